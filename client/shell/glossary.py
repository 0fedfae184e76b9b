"""The terms that `help TERM` explains. docs/glossary.md is made from this."""

TERMS = {
    "aged": (
        "Said of a disk that has been in use for a long time, so that deleted files have left gaps"
        " all over it."
    ),
    "allocator": "The part of the file system that chooses which free blocks a file gets.",
    "atomic": "Said of a change that happens whole or not at all, even if the power fails.",
    "batch": "The transactions that are waiting to go into the log together, as one commit.",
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
    "cold miss": (
        "The first read of a block after the cache was emptied. Reading ahead can avoid it."
    ),
    "commit": (
        "One record in the log, with the changes of one or more transactions. After a power cut,"
        " either all of it counts or none of it does."
    ),
    "copy-on-write": (
        "Sharing a block until one of its users changes it, and only then making a second one."
    ),
    "cylinder": "The sectors that the head can reach without moving.",
    "cylinder group": (
        "A stretch of neighbouring cylinders with its own bitmap. Keeping related files in one"
        " group keeps the head's travel short."
    ),
    "directory": "A file that maps names to inodes.",
    "durable": "Safe on the disk, so that a power cut cannot undo it. Yes means durable.",
    "entry": "One name in a directory, with the number of its inode.",
    "epoch": (
        "The time from one checkpoint to the next. Recovery replays only the commits of the newest"
        " epoch."
    ),
    "FCFS": (
        "First come, first served: the scheduler that takes requests in the order of their arrival."
    ),
    "file map": "The tree that says which blocks hold a larger file's bytes, and in what order.",
    "first-fit": (
        "The allocator that takes the first free space on the disk, wherever the file's directory"
        " is."
    ),
    "flush": "A request that the disk answers only once all earlier writes are durable.",
    "fragmented": (
        "Said of a file whose blocks lie in many separate places, so that reading it takes many"
        " seeks. defrag mends that."
    ),
    "fsck": (
        "The file-system checker, platterfs-fsck. It finds blocks that contradict each other, and"
        " can repair them."
    ),
    "FUSE": (
        "The part of Linux that lets an ordinary program serve a file system. The mount uses it."
    ),
    "generation": "A number that tells a file from an earlier one with the same inode number.",
    "geometry": "A disk's shape: its number of cylinders, and of sectors in each.",
    "group table": "A zone's summary of how much room each of its cylinder groups has.",
    "guard": "A block that a running server keeps marked, so that a second one stays off the disk.",
    "hard link": "One of a file's names. The file lives until its last name is removed.",
    "head": "What reads and writes the sectors. An arm moves it from cylinder to cylinder.",
    "hit rate": "The share of all lookups in the cache that find their block there.",
    "hole": "A part of a file that was never written. It reads as zeros and takes no space.",
    "home": (
        "A block's own place on the disk, as opposed to its copy in the log. Also a user's own"
        " directory, such as /7."
    ),
    "host": "The computer that PlatterFS runs on, with its own files.",
    "image": "The file on the host that holds the disk's sectors.",
    "indirect": "Said of a file map that has outgrown the inode, and has blocks of its own.",
    "inode": (
        "The record of one file: its type, owner, mode, size and times, and where its bytes lie."
        " The name is not in it, but in a directory."
    ),
    "level": "A short way to say what others may do with a file: 0 nothing, 1 read, 2 write too.",
    "live tree": "The files as they are now, and not as a snapshot has them.",
    "locality": (
        "Keeping things that are used together near each other, so that the head travels little."
    ),
    "log": (
        "The part of the disk where changes are written first, each commit in one piece. A power"
        " cut therefore never leaves half of a change. It is also called the journal."
    ),
    "LOOK": (
        "The scheduler that sweeps up and down like a lift, and turns at the last request. C-LOOK"
        " serves only on the way up."
    ),
    "lost+found": (
        "The directory where a repair puts files whose names are lost, or whose bytes are in doubt."
    ),
    "LRU": "Least recently used: a full cache drops the block that has gone unused for longest.",
    "marker": "The block that a checkpoint writes last. It says that a new epoch has begun.",
    "metadata": "All that the file system stores besides the files' own bytes.",
    "mode": "A file's permissions: read, write and execute, for its owner, its group and others.",
    "NBD": (
        "Network block device: a standard way to use a disk over a network. One such disk is an"
        " export."
    ),
    "node": (
        "One block of a tree, such as a directory or a file map. A leaf is a node with none below"
        " it."
    ),
    "orphan": "A file with no name, whose space is freed once nobody has it open.",
    "platter": "One of the spinning discs that hold the sectors.",
    "quota": "A limit on how many bytes and files one user may have.",
    "read ahead": "To fetch blocks before they are asked for, in the hope that they will be.",
    "recovery": "What a start does after a crash: it replays the commits in the log.",
    "replay": "To copy the blocks of a commit from the log to their homes, as recovery does.",
    "rollback": "Returning the whole volume to a snapshot, which undoes every change since.",
    "rotation": "The wait, after a seek, for the turning platter to bring a sector under the head.",
    "run": "Consecutive blocks that hold consecutive bytes of a file. Also called an extent.",
    "SATF": (
        "Shortest access time first: the scheduler that takes the quickest request, counting both"
        " seek and rotation."
    ),
    "SCAN": (
        "The scheduler that sweeps from one edge of the disk to the other and back. C-SCAN serves"
        " only on the way up."
    ),
    "scheduler": "The part of the disk that chooses which of the waiting requests to serve next.",
    "scrub": "To read every block in use and test its checksum, so that damage is found early.",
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
    "slot": "The place of one inode in a block of inodes, which has 31.",
    "snapshot": (
        "The whole volume, frozen as it was at one moment. It shares its blocks with the live"
        " files until they change."
    ),
    "SSTF": (
        "Shortest seek time first: the scheduler that takes the request on the nearest cylinder."
    ),
    "starvation": "Waiting without end, because other requests are always served first.",
    "superblock": "The block that says what the volume is, and how large. There are two copies.",
    "superuser": "User 1, whom no permission stops.",
    "suspect": "A file whose bytes a repair could not prove right. It goes to lost+found.",
    "symbolic link": "A small file that holds a path. Using its name leads to that path.",
    "torn write": "A write of which only some sectors reached the disk before the power was cut.",
    "trace": "A record of every request that the disk served, a line for each.",
    "track": "One ring of sectors on one surface. A cylinder has a track on each surface.",
    "transaction": "The changes of one request, which all happen or do not happen at all.",
    "transfer": "The time that the sectors of a request take to pass under the head.",
    "virtual clock": (
        "A clock that counts the time that the disk would take, while nobody waits for it."
    ),
    "volume": "The file system on one disk, with all its files.",
    "working set": (
        "The blocks that a program keeps coming back to. A cache helps most once they all fit."
    ),
    "zone": "A large part of the disk, usually a sixteenth, with its own log and group table.",
}

_ALSO = {
    "aging": "aged",
    "btree": "B+tree",
    "c look": "LOOK",
    "c scan": "SCAN",
    "cache hit": "cache",
    "cache miss": "cache",
    "directories": "directory",
    "directory node": "node",
    "entries": "entry",
    "export": "NBD",
    "extent": "run",
    "fragmentation": "fragmented",
    "group": "cylinder group",
    "hit": "cache",
    "journal": "log",
    "leaf": "node",
    "link": "hard link",
    "live": "live tree",
    "map node": "node",
    "miss": "cache",
    "sliced block": "slice",
    "sparse": "hole",
    "starve": "starvation",
    "symlink": "symbolic link",
    "table": "group table",
    "torn": "torn write",
    "travel": "seek",
}
_BY_SPELLING = {term.lower().replace("-", " "): term for term in TERMS} | _ALSO


def find_term(text: str) -> str | None:
    """In any case, in the plural too, and by its other names."""
    text = text.lower().replace("-", " ").replace("_", " ")
    spellings = text, text.removesuffix("s"), text.removesuffix("es")
    return next((_BY_SPELLING[each] for each in spellings if each in _BY_SPELLING), None)
