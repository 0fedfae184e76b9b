"""The terms that `help TERM` explains. docs/glossary.md is made from this."""

TERMS = {
    "allocator": "The part of the file system that chooses which free blocks a file gets.",
    "bitmap": "One bit for each block of a cylinder group, which says whether it is in use.",
    "block": "The unit that the file system works in: 4 KiB, which is 8 sectors.",
    "B+tree": (
        "A sorted tree with wide nodes, one block each. A directory is one, so finding a name"
        " among a million reads only a few blocks."
    ),
    "cache": (
        "The blocks that the server keeps in memory. A hit finds its block there, and a miss has"
        " to read the disk. bdrop empties the cache."
    ),
    "checkpoint": (
        "Writing every logged block to its own place on the disk, so that the log can be used"
        " again. It ends an epoch."
    ),
    "checksum": (
        "A small number that is computed from a block and stored. If the two no longer agree, the"
        " block is damaged."
    ),
    "commit": (
        "One record in the log, with the changes of one or more transactions. After a power cut,"
        " either all of it counts or none of it does."
    ),
    "cylinder": "The sectors that the head can reach without moving.",
    "cylinder group": (
        "A stretch of neighbouring cylinders with its own bitmap. Keeping related files in one"
        " group keeps the head's travel short."
    ),
    "directory": "A file that maps names to inodes.",
    "durable": "Safe on the disk, so that a power cut cannot undo it. Yes means durable.",
    "epoch": (
        "The time from one checkpoint to the next. Recovery replays only the commits of the newest"
        " epoch."
    ),
    "file map": "The tree that says which blocks hold a larger file's bytes, and in what order.",
    "flush": "A request that the disk answers only once all earlier writes are durable.",
    "fragmented": (
        "Said of a file whose blocks lie in many separate places, so that reading it takes many"
        " seeks. defrag mends that."
    ),
    "generation": "A number that tells a file from an earlier one with the same inode number.",
    "geometry": "A disk's shape: its number of cylinders, and of sectors in each.",
    "group table": "A zone's summary of how much room each of its cylinder groups has.",
    "guard": "A block that a running server keeps marked, so that a second one stays off the disk.",
    "hard link": "One of a file's names. The file lives until its last name is removed.",
    "hole": "A part of a file that was never written. It reads as zeros and takes no space.",
    "home": (
        "A block's own place on the disk, as opposed to its copy in the log. Also a user's own"
        " directory, such as /7."
    ),
    "image": "The file on the host that holds the disk's sectors.",
    "inode": (
        "The record of one file: its type, owner, mode, size and times, and where its bytes lie."
        " The name is not in it, but in a directory."
    ),
    "level": "A short way to say what others may do with a file: 0 nothing, 1 read, 2 write too.",
    "log": (
        "The part of the disk where changes are written first, each commit in one piece. A power"
        " cut therefore never leaves half of a change. It is also called the journal."
    ),
    "marker": "The block that a checkpoint writes last. It says that a new epoch has begun.",
    "metadata": "All that the file system stores besides the files' own bytes.",
    "mode": "A file's permissions: read, write and execute, for its owner, its group and others.",
    "orphan": "A file with no name, whose space is freed once nobody has it open.",
    "quota": "A limit on how many bytes and files one user may have.",
    "recovery": "What a start does after a crash: it replays the commits in the log.",
    "rollback": "Returning the whole volume to a snapshot, which undoes every change since.",
    "rotation": "The wait, after a seek, for the turning platter to bring a sector under the head.",
    "run": "Consecutive blocks that hold consecutive bytes of a file. Also called an extent.",
    "scheduler": "The part of the disk that chooses which of the waiting requests to serve next.",
    "sector": "The unit that the disk reads and writes: 512 bytes.",
    "seek": (
        "A move of the disk's head to another cylinder. Its travel is the number of cylinders that"
        " it crosses, and takes time."
    ),
    "skew": (
        "Starting each track a few sectors later than the one before, so that a long read does not"
        " lose a whole turn while the head moves on."
    ),
    "slice": "128 bytes of a block. Small files share blocks, and take a few slices each.",
    "snapshot": (
        "The whole volume, frozen as it was at one moment. It shares its blocks with the live"
        " files until they change."
    ),
    "superblock": "The block that says what the volume is, and how large. There are two copies.",
    "superuser": "User 1, whom no permission stops.",
    "symbolic link": "A small file that holds a path. Using its name leads to that path.",
    "torn write": "A write of which only some sectors reached the disk before the power was cut.",
    "track": "One ring of sectors on one surface. A cylinder has a track on each surface.",
    "transaction": "The changes of one request, which all happen or do not happen at all.",
    "transfer": "The time that the sectors of a request take to pass under the head.",
    "volume": "The file system on one disk, with all its files.",
    "zone": "A large part of the disk, usually a sixteenth, with its own log and group table.",
}

_ALSO = {
    "btree": "B+tree",
    "cache hit": "cache",
    "cache miss": "cache",
    "extent": "run",
    "fragmentation": "fragmented",
    "group": "cylinder group",
    "journal": "log",
    "link": "hard link",
    "sliced block": "slice",
    "sparse": "hole",
    "symlink": "symbolic link",
    "table": "group table",
    "travel": "seek",
}
_BY_SPELLING = {term.lower(): term for term in TERMS} | _ALSO


def find_term(text: str) -> str | None:
    """In any case, in the plural too, and by its other names."""
    text = text.lower().replace("-", " ").replace("_", " ")
    return _BY_SPELLING.get(text) or _BY_SPELLING.get(text.removesuffix("s"))
