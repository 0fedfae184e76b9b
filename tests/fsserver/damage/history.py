"""A seeded life of a volume: every write to its disk, and every version of every file."""

import errno
import itertools
import random
import stat
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

from argon2 import PasswordHasher

from fsserver.format.log import Marker
from protocol import fs
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import SMALL, TWO_ZONES, Rig, small_nodes

USERS = (7, 8)
NOTE = b"user.note"
FOUR_ZONES = (650, 64)
_SIZES = (0, 20, 100, 100, 128, 129, 300, 300, 700, 1500, 3968, 4096, 9000, 9000, 40_000)
_CHANGES = {
    "create": 9, "mkdir": 1, "symlink": 1, "link": 1, "unlink": 5, "rmdir": 1, "rename": 3,
    "replace": 4, "overwrite": 3, "insert": 2, "hole": 1, "chmod": 2, "note": 2, "orphan": 0.3,
    "password": 0.3, "commit": 5, "checkpoint": 0.8, "restart": 0.3,
}  # fmt: skip


@contextmanager
def repeatable(seed, *, day):
    """The same seed gives the same bytes on the disk. Passwords are quick, and no timer commits."""
    chance = random.Random(f"{seed} {day}")
    clock = itertools.count((20_000 + day) * 86_400 * 10**9, 1000)
    with (
        mock.patch("time.time_ns", clock.__next__),
        mock.patch("os.urandom", chance.randbytes),
        mock.patch("secrets.randbits", chance.getrandbits),
        mock.patch("fsserver.storage.committer.COMMIT_DELAY_S", 3600),
        mock.patch("fsserver.service.passwords._HASHER", PasswordHasher(1, 8, 1)),
        mock.patch("fsserver.service.passwords.FIRST_PENALTY_S", 0),
    ):
        yield


@contextmanager
def _writing_as_release_1():
    """One marker for each epoch, and no checksums of small files, in the logs as well."""

    def single(epoch, written_ns, clean, doubled=False):
        return Marker(epoch, written_ns, clean)

    with (
        mock.patch("fsserver.storage.journal.Marker", single),
        mock.patch("fsserver.structures.contents.crc32", lambda data: 0, create=True),
    ):
        yield


def allows(file, uid, bit):
    return bool(file.mode >> (6 if file.uid == uid else 0) & bit)


@dataclass(eq=False)
class Life:
    """One file, from its making to its end. Its bytes spell out its `serial` again and again."""

    serial: int
    mode: int
    uid: int
    versions: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    readers: set = field(default_factory=set)
    """The users who could read it at some time."""


class History:
    def __init__(self, seed):
        self.seed = seed
        self.is_full, self.is_release_1 = seed % 4 == 1, seed % 3 == 2
        shapes = (SMALL, (128, 32)) if self.is_full else (SMALL, TWO_ZONES, TWO_ZONES, FOUR_ZONES)
        self._chance = random.Random(seed)
        self.geometry = TWO_ZONES if seed % 32 == 17 else self._chance.choice(shapes)
        self.is_grown = seed % 5 == 3 and not self.is_release_1
        self.writes = []
        """(first sector, bytes, how many writes up to this one had been flushed)"""
        self.lives = {}
        """By generation, which no two files of a volume share."""
        self.bearers = {}
        """For each name, the lives that ever had it."""
        self.undone = set()
        """The lives that a rollback has ended."""
        self.passwords = {uid: [] for uid in USERS}
        self._tree = {}
        self._counter = itertools.count(1)

    async def live(self):
        cylinders, sectors = self.geometry
        final_bytes = cylinders * sectors * 512
        if self.is_grown:
            cylinders = max(cylinders // self._chance.choice([2, 4, 40]), 512 // sectors)
        device = self._device = FaultyDevice((cylinders, sectors))
        device.after_write = self._note_write
        with ExitStack() as stack:
            stack.enter_context(repeatable(self.seed, day=0))
            stack.enter_context(
                mock.patch("fsserver.structures.placement.for_directory", self._anywhere)
            )
            if self.is_release_1:
                stack.enter_context(_writing_as_release_1())
            if self._chance.random() < 0.7:
                stack.enter_context(small_nodes())
            self._rig = await Rig.start(device)
            self.superblock = self._rig.store.superblock
            await self._grow(max(final_bytes * 3 // 5, 900_000))
            await self._settle_in()
            await self._change(100)
            await self._grow(final_bytes)
            if self.is_full:
                await self._fill()
            self.first_cut = len(self.writes)
            await self._change(100)
            if self.is_full:
                await self._fill()
            await self._rig.service.close()
        return self

    def _note_write(self):
        if unflushed := self._device.unflushed:  # There is none when the disk has just grown.
            self.writes.append((*unflushed[-1], len(self.writes) + 1 - len(unflushed)))

    async def _grow(self, size_bytes):
        if self.is_grown and size_bytes > self._device.geometry.size_bytes:
            await self._rig(fs.Grow(size_bytes))
            self.geometry, self.superblock = self._device.geometry, self._rig.store.superblock

    def _anywhere(self, txn, near):
        """Directories spread over the zones, as they do on a volume that holds far more."""
        return self._chance.randrange(txn.superblock.blocks)

    async def _settle_in(self):
        for uid in USERS:
            home = b"/%d" % uid
            await self._rig(fs.Create(home, None, stat.S_IFDIR | 0o755, (uid, uid)))
            await self._born(home, self._life(stat.S_IFDIR | 0o755, uid))
            await self._password(uid)
        for uid in USERS:
            await self._mkdir(uid, mode=0o700)
            await self._mkdir(uid, mode=0o755)
            await self._create(uid, size=self._chance.choice([30_000, 70_000]))
        large = self._chance.choice(self._owned(7, stat.S_IFDIR))
        for _ in range(24):
            path = large + b"/" + self._name().ljust(200, b"-")
            await self._create(7, path, self._chance.choice([20, 100, 200]))

    async def _change(self, count):
        for kind in self._chance.choices(list(_CHANGES), list(_CHANGES.values()), k=count):
            try:
                await getattr(self, "_" + kind)(self._chance.choice(USERS))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    async def _fill(self):
        for size in (400_000, 60_000, 8000, 3900):
            try:
                while True:
                    await self._create(self._chance.choice(USERS), size=size)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    async def _as(self, uid, request):
        self._rig.peer.uid = uid
        try:
            return await self._rig(request)
        finally:
            self._rig.peer.uid = fs.SUPERUSER

    def _life(self, mode, uid):
        return Life(next(self._counter), mode, uid)

    def _name(self):
        return b"n%d" % next(self._counter)

    def _bytes(self, life, size=None):
        size = self._chance.choice(_SIZES) if size is None else size
        data = bytearray(self._chance.randbytes(size))
        for at, letter in enumerate(b"<%04d>" % life.serial):
            data[at::64] = bytes([letter]) * len(range(at, size, 64))
        return bytes(data)

    def _owned(self, uid, kind):
        lives = self._tree.items()
        return [path for path, life in lives if life.uid == uid and stat.S_IFMT(life.mode) == kind]

    def _new_path(self, uid):
        """Now and then the name is one that a file had before."""
        folder, name = self._chance.choice(self._owned(uid, stat.S_IFDIR)), self._name()
        if self._chance.random() < 0.1:
            in_use = {path.rpartition(b"/")[2] for path in self._tree}
            name = self._chance.choice([name, *(old for old in self.bearers if old not in in_use)])
        return folder + b"/" + name

    def _some_file(self, uid, *, large=False):
        paths = self._owned(uid, stat.S_IFREG)
        weights = [min(len(self._tree[p].versions[-1]), 40_000) * large + 1 for p in paths]
        path = self._chance.choices(paths, weights)[0]
        return path, self._tree[path]

    async def _born(self, path, life):
        self.lives[(await self._rig(fs.Lookup(path, None, False))).generation] = life
        self._named(path, life)

    def _named(self, path, life):
        self._tree[path] = life
        self.bearers.setdefault(path.rpartition(b"/")[2], set()).add(life)
        self._note_readers(path)

    def _note_readers(self, top):
        for path, life in self._tree.items():
            if path.startswith(top):
                above = [self._tree[path[:at]] for at in range(1, len(path)) if path[at] == 47]
                for uid in USERS:
                    if allows(life, uid, 4) and all(allows(folder, uid, 1) for folder in above):
                        life.readers.add(uid)

    async def _create(self, uid, path=None, size=None):
        path, mode = path or self._new_path(uid), self._chance.choice([0o600, 0o644])
        life = self._life(stat.S_IFREG | mode, uid)
        life.versions.append(self._bytes(life, size))
        await self._as(uid, fs.Replace(path, None, life.versions[0], mode))
        await self._born(path, life)

    async def _mkdir(self, uid, mode=None):
        path = self._new_path(uid)
        life = self._life(stat.S_IFDIR | (mode or self._chance.choice([0o700, 0o711, 0o755])), uid)
        await self._as(uid, fs.Create(path, None, life.mode))
        await self._born(path, life)

    async def _symlink(self, uid):
        path, life = self._new_path(uid), self._life(stat.S_IFLNK | 0o777, uid)
        life.versions.append(b"<%04d>/nowhere" % life.serial)
        await self._as(uid, fs.Create(path, None, stat.S_IFLNK, None, life.versions[0]))
        await self._born(path, life)

    async def _link(self, uid):
        (path, life), new = self._some_file(uid), self._new_path(uid)
        await self._as(uid, fs.Link(path, None, new))
        self._named(new, life)

    async def _unlink(self, uid, *, held_open=False):
        if len(self._owned(uid, stat.S_IFREG)) > 2:
            path, _ = self._some_file(uid)
            if held_open:
                await self._as(uid, fs.Open(path))
            await self._as(uid, fs.Unlink(path))
            del self._tree[path]

    async def _orphan(self, uid):
        await self._unlink(uid, held_open=True)

    async def _rmdir(self, uid):
        parents = {path.rpartition(b"/")[0] for path in self._tree}
        if empty := [path for path in self._owned(uid, stat.S_IFDIR)[1:] if path not in parents]:
            await self._as(uid, fs.Rmdir(empty[0]))
            del self._tree[empty[0]]

    async def _rename(self, uid):
        (old, _), new, dice = self._some_file(uid), self._new_path(uid), self._chance.random()
        if dice < 0.2:
            old = self._chance.choice(self._owned(uid, stat.S_IFDIR))
        elif dice < 0.5 and len(self._owned(uid, stat.S_IFREG)) > 2:
            new, _ = self._some_file(uid)
        is_home = old.count(b"/") == 1
        if is_home or new.startswith(old + b"/") or self._tree.get(new) is self._tree[old]:
            return
        await self._as(uid, fs.Rename(old, None, new))
        for path in [path for path in self._tree if path.startswith(old + b"/")]:
            self._tree[new + path[len(old) :]] = self._tree.pop(path)
        self._named(new, self._tree.pop(old))

    async def _replace(self, uid):
        path, life = self._some_file(uid)
        data = self._bytes(life, self._chance.choice([None, min(len(life.versions[-1]), 9000)]))
        await self._as(uid, fs.Replace(path, None, data))
        life.versions.append(data)

    async def _overwrite(self, uid, gap=0):
        path, life = self._some_file(uid, large=not gap)
        old, data = life.versions[-1], self._bytes(life, self._chance.choice([20, 4096]))
        at = len(old) + gap if gap else self._chance.randint(0, len(old))
        await self._as(uid, fs.Write(path, None, at, data))
        life.versions.append(old[:at].ljust(at, b"\0") + data + old[at + len(data) :])

    async def _hole(self, uid):
        await self._overwrite(uid, gap=20_000)

    async def _insert(self, uid):
        path, life = self._some_file(uid, large=True)
        old, data = life.versions[-1], self._bytes(life, self._chance.choice([20, 5000]))
        at = self._chance.randint(0, len(old))
        await self._as(uid, fs.Insert(path, None, at, data))
        life.versions.append(old[:at] + data + old[at:])

    async def _chmod(self, uid):
        path = self._chance.choice(
            self._owned(uid, stat.S_IFDIR)[1:] + [self._some_file(uid)[0]] * 9
        )
        life = self._tree[path]
        mode = life.mode ^ (0o055 if stat.S_ISDIR(life.mode) else 0o044)
        await self._as(uid, fs.Setattr(path, mode=stat.S_IMODE(mode)))
        life.mode = mode
        self._note_readers(b"/")

    async def _note(self, uid):
        path, life = self._some_file(uid)
        value = self._bytes(life, self._chance.choice([30, 30, 5000]))
        await self._as(uid, fs.Setxattr(path, None, NOTE, value))
        life.notes.append(value)

    async def _password(self, uid):
        password = self._name()
        await self._rig(fs.Passwd(password, uid))
        self.passwords[uid].append(password)

    async def _commit(self, uid):
        self._rig.store.disk.head = self._chance.randrange(self.superblock.blocks)
        await self._rig(fs.Sync())

    async def _checkpoint(self, uid):
        await self._commit(uid)
        await self._rig(fs.DropCaches())

    async def _restart(self, uid):
        await self._commit(uid)
        if self._chance.random() < 0.5:
            await self._rig.service.close()
        self._rig.kill()
        self._rig = await Rig.start(self._device)
