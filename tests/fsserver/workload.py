"""Seeded requests that mostly hit existing names, and their comparison with the model."""

import errno
import stat

from protocol import fs
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.fsserver.model import Refused

SIZES = [0, 1, 100, 128, 129, 1000, 3968, 3969, 4096, 4097, 8192, 10_000, 30_000, 70_000]
NAMES = [b"a", b"b", b"c", *(b"long" * 50 + b"%d" % n for n in range(6)), b"z" * 255]
KINDS = {
    "create": 3, "mkdir": 2, "symlink": 1, "link": 1, "unlink": 2, "rmdir": 1, "rename": 3,
    "write": 5, "replace": 4, "insert": 5, "delete": 4, "truncate": 2, "chmod": 1, "chown": 1,
    "level": 2, "xattr": 1, "read": 2, "list": 1,
}  # fmt: skip
SNAPSHOT_NAMES = [b"s%d" % n for n in range(5)]
SNAPSHOT_KINDS = {"take": 5, "delete": 2, "rollback": 2, "read": 3, "list": 2, "change": 1}
NEVER_SHORT_OF_SPACE = fs.Unlink | fs.Rmdir | DeleteSnapshot | Rollback


def some_snapshot_request(random, model, kind=None):
    name = random.choice(model.snapshot_names() or SNAPSHOT_NAMES)
    past = random.choice([b"/.snapshots/" + name, *model.everything().get(name, {})])
    past += random.choice([b"", b"", b"", b"/..", b"/../../..", b"/a"])
    makers = {
        "take": lambda: TakeSnapshot(random.choice(SNAPSHOT_NAMES)),
        "delete": lambda: DeleteSnapshot(name),
        "rollback": lambda: Rollback(name, random.random() < 0.7),
        "read": lambda: fs.Read(past, None, 0, 1 << 20),
        "list": lambda: fs.List(past),
        "change": lambda: random.choice([fs.Write(past, None, 0, b"x"), fs.Setattr(past, uid=7)]),
    }
    return makers[kind or random.choices(list(SNAPSHOT_KINDS), list(SNAPSHOT_KINDS.values()))[0]]()


def some_request(random, model, kind=None):
    tree = model.tree()
    files = [path for path, node in tree.items() if stat.S_ISREG(node[0])]
    folders = [b"", *(path for path, node in tree.items() if node[4] is None and len(path) < 900)]

    def fresh():
        return random.choice(folders) + b"/" + random.choice(NAMES)

    def old(usual=tuple(tree)):
        if usual and random.random() < 0.9:
            return random.choice(usual)
        return random.choice([*tree, b""]) + random.choice([b"/a", b"/..", b"/../b"])

    file = old(files)
    length = len(tree[file][4]) if file in files else 0
    size = random.choice(SIZES) if random.random() < 0.7 else random.randrange(9000)
    data = random.randbytes(size)
    at = random.choice(
        [0, length, length + size, length // 8192 * 4096, *[random.randint(0, length)] * 4]
    )
    exchange = random.random() < 0.2
    makers = {
        "create": lambda: fs.Create(fresh()),
        "mkdir": lambda: fs.Create(fresh(), None, stat.S_IFDIR | random.choice([0o755, 0o1777])),
        "symlink": lambda: fs.Create(
            fresh(), None, stat.S_IFLNK, None, random.choice([old(), b"a"])
        ),
        "link": lambda: fs.Link(old(), None, fresh()),
        "unlink": lambda: fs.Unlink(old()),
        "rmdir": lambda: fs.Rmdir(old(folders[1:])),
        "rename": lambda: fs.Rename(
            old(), None, random.choice([old, fresh])(), None, exchange or size != 100, exchange
        ),
        "write": lambda: fs.Write(file, None, at if random.random() < 0.8 else None, data),
        "replace": lambda: fs.Replace(random.choice([file, fresh()]), None, data, 0o644),
        "insert": lambda: fs.Insert(file, None, at, data),
        "delete": lambda: fs.DeleteRange(file, None, at, size),
        "truncate": lambda: fs.Setattr(file, size=random.choice([at, size])),
        "chmod": lambda: fs.Setattr(old(), mode=random.choice([0o777, 0o750, 0o555, 0o666, 0o300])),
        "chown": lambda: fs.Setattr(old(), uid=random.choice([1, 7, 8])),
        "level": lambda: fs.SetLevel(old(), None, random.randrange(3)),
        "xattr": lambda: fs.Setxattr(old(), None, b"user.k", random.choice([data[:5000], None])),
        "read": lambda: fs.Read(file, None, at, size),
        "list": lambda: fs.List(old(folders[1:])),
    }
    return makers[kind or random.choices(list(KINDS), list(KINDS.values()))[0]]()


async def apply_to_both(user, model, request):
    """Returns the errno, if it was refused. Only a disk that is nearly full may be called full."""
    result = refusal = None
    try:
        result = await user(request)
    except OSError as error:
        is_trouble = error.errno == errno.EROFS and "a snapshot is" not in error.strerror
        if error.errno == errno.EIO or is_trouble:
            raise
        refusal = error.errno
    if refusal == errno.ENOSPC:
        assert not isinstance(request, NEVER_SHORT_OF_SPACE), f"{str(request)[:300]} needed space"
        needed = len(getattr(request, "data", b"")) // 4096 + 24
        if isinstance(request, TakeSnapshot):  # It reserves a block for each that is metadata.
            needed += 2 * len(model.tree())
        assert (await user(fs.Statfs())).available_blocks < needed
        return refusal
    try:
        expected = model.apply(user.peer.uid, request)
    except Refused as refused:
        assert refusal in refused.errnos, f"{str(request)[:300]} gave {refusal}, not {refused}"
        return refusal
    assert refusal is None, f"{str(request)[:300]} was refused with {errno.errorcode[refusal]}"
    if isinstance(request, fs.List):
        assert [entry[0] for entry in result[0]] == expected
    elif isinstance(request, fs.Read):
        assert result == expected
    return None
