"""The same system calls on the mount and on a host directory. Any difference is a failure."""

import contextlib
import ctypes
import os
import shutil
import stat
import tempfile

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.mounting import acting_as

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)

paths = st.sampled_from(["a", "b", "c", "d", "e", "d/a", "d/b", "d/d", "e/a", "d/d/a", "x" * 256])
users = st.sampled_from([0, 0, 0, 1001, 1002])
modes = st.sampled_from([0o777, 0o755, 0o666, 0o640, 0o600, 0o444, 0, 0o1777, 0o2775, 0o6777])
slots = st.integers(0, 2)
sizes = st.sampled_from([0, 1, 100, 3968, 3969, 4096, 4097, 70_000, 300_000])
attribute_names = st.sampled_from(["user.a", "user.b", "trusted.a", "unknown.a"])
open_flags = st.builds(
    lambda access, others: access | sum(others),
    st.sampled_from([os.O_RDWR, os.O_WRONLY, os.O_RDONLY]),
    st.sets(st.sampled_from([os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW])),
)


def renameat2(old, new, flags):
    if _libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def facts(found):
    """A directory's size and link count are each file system's own affair."""
    sized = () if stat.S_ISDIR(found.st_mode) else (found.st_size, found.st_nlink)
    return oct(found.st_mode), found.st_uid, found.st_gid, *sized


class Side:
    def __init__(self, parent):
        self.root = tempfile.mkdtemp(dir=parent)
        os.chmod(self.root, 0o777)
        self.files = {}

    def __truediv__(self, path):
        return f"{self.root}/{path}"

    def file(self, slot):
        return self.files.get(slot, -1)

    def open(self, slot, path, flags, mode):
        descriptor = os.open(self / path, flags | os.O_NONBLOCK, mode)
        if slot in self.files:
            os.close(self.files[slot])
        self.files[slot] = descriptor

    def tree(self, directory=""):
        found = {}
        for entry in list(os.scandir(self / directory)):
            name, known = f"{directory}/{entry.name}", entry.stat(follow_symlinks=False)
            assert entry.inode() == known.st_ino
            attributes = sorted(os.listxattr(entry, follow_symlinks=False))
            found[name] = [facts(known), [name for name in attributes if name.endswith(".a")]]
            if os.geteuid() and stat.S_IMODE(known.st_mode) & 0o500 != 0o500:
                os.chmod(entry, 0o700)
            if stat.S_ISDIR(known.st_mode):
                found |= self.tree(name)
            elif stat.S_ISREG(known.st_mode):
                with open(entry, "rb") as file:
                    found[name].append(file.read())
        return found

    def remove(self):
        for descriptor in self.files.values():
            os.close(descriptor)
        for directory, names, _ in os.walk(self.root):
            for name in names:
                if not os.path.islink(f"{directory}/{name}"):
                    os.chmod(f"{directory}/{name}", 0o700)
        shutil.rmtree(self.root)


class SideBySide(RuleBasedStateMachine):
    def __init__(self, *parents):
        super().__init__()
        self.sides = [Side(parent) for parent in parents]
        self.user = 0
        self.writes = 0

    def both(self, call):
        outcomes = []
        for side in self.sides:
            with contextlib.nullcontext() if os.getuid() else acting_as(self.user):
                try:
                    outcomes.append(call(side))
                except OSError as error:
                    outcomes.append(os.strerror(error.errno))
        assert outcomes[0] == outcomes[1]

    def teardown(self):
        try:
            assert self.sides[0].tree() == self.sides[1].tree()
        finally:
            for side in self.sides:
                side.remove()

    @initialize()
    def populate(self):
        for path in ("d", "d/d", "e"):
            self.mkdir(path, 0o777)
            self.chmod(path, 0o777)
        for slot, path in enumerate(("a", "b", "d/a")):
            self.open(slot, path, os.O_RDWR | os.O_CREAT, 0o666)

    @rule(user=users)
    def become(self, user):
        self.user = user

    @rule(slot=slots, path=paths, flags=open_flags, mode=modes)
    def open(self, slot, path, flags, mode):
        self.both(lambda side: side.open(slot, path, flags, mode))

    @rule(slot=slots, offset=sizes, size=sizes)
    def write(self, slot, offset, size):
        self.writes += 1
        data = (b"%d," % self.writes * size)[:size]
        self.both(lambda side: os.pwrite(side.file(slot), data, offset))

    @rule(slot=slots, offset=sizes, size=sizes)
    def read(self, slot, offset, size):
        self.both(lambda side: os.pread(side.file(slot), size, offset))

    @rule(slot=slots, size=sizes)
    def ftruncate(self, slot, size):
        self.both(lambda side: os.ftruncate(side.file(slot), size))

    @rule(slot=slots)
    def fstat(self, slot):
        self.both(lambda side: facts(os.fstat(side.file(slot))))

    @rule(path=paths, size=sizes)
    def truncate(self, path, size):
        self.both(lambda side: os.truncate(side / path, size))

    @rule(path=paths, mode=modes)
    def mkdir(self, path, mode):
        self.both(lambda side: os.mkdir(side / path, mode))

    @rule(path=paths, kind=st.sampled_from([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFREG]), mode=modes)
    def mknod(self, path, kind, mode):
        self.both(lambda side: os.mknod(side / path, kind | mode))

    @rule(text=paths, path=paths)
    def symlink(self, text, path):
        self.both(lambda side: os.symlink(text, side / path))

    @rule(old=paths, new=paths)
    def link(self, old, new):
        self.both(lambda side: os.link(side / old, side / new, follow_symlinks=False))

    @rule(old=paths, new=paths, flags=st.sampled_from([0, NOREPLACE, EXCHANGE]))
    def rename(self, old, new, flags):
        self.both(lambda side: renameat2(side / old, side / new, flags))

    @rule(path=paths, call=st.sampled_from([os.unlink, os.rmdir, os.readlink]))
    def by_name(self, path, call):
        self.both(lambda side: call(side / path))

    @rule(path=paths)
    def listdir(self, path):
        self.both(lambda side: sorted(os.listdir(side / path)))

    @rule(path=paths, follow=st.booleans())
    def stat(self, path, follow):
        self.both(lambda side: facts(os.stat(side / path, follow_symlinks=follow)))

    @rule(path=paths, mode=modes)
    def chmod(self, path, mode):
        self.both(lambda side: os.chmod(side / path, mode))

    @rule(path=paths, uid=users | st.just(-1), gid=users | st.just(-1))
    def chown(self, path, uid, gid):
        self.both(lambda side: os.lchown(side / path, uid, gid))

    @rule(path=paths, ns=st.integers(-(10**18), 10**18))
    def utime(self, path, ns):
        self.both(lambda side: os.utime(side / path, ns=(ns, ns + 1)))
        self.both(lambda side: os.stat(side / path).st_mtime_ns == ns + 1)

    @rule(path=paths, name=attribute_names, value=st.binary(max_size=20), flags=st.integers(0, 2))
    def setxattr(self, path, name, value, flags):
        self.both(lambda side: os.setxattr(side / path, name, value, flags))

    @rule(path=paths, name=attribute_names, call=st.sampled_from([os.getxattr, os.removexattr]))
    def by_attribute(self, path, name, call):
        self.both(lambda side: call(side / path, name))


def compare(mounted, examples, steps):
    with tempfile.TemporaryDirectory() as host:
        os.chmod(host, 0o755)
        # Shrinking through real system calls outlasts the timeout. The steps are printed anyway.
        budget = settings(max_examples=examples, stateful_step_count=steps, phases=[Phase.generate])
        run_state_machine_as_test(lambda: SideBySide(mounted, host), settings=budget)
