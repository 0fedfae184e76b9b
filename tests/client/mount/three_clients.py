"""Two mounts and a Python client on one small volume, against one model.

They take turns of several calls, so each gets the delegation and has it recalled. A mount may be
killed or stopped straight after a call, and the disk may be full. Every call that returned must be
seen by whoever looks next.
"""

import contextlib
import errno
import os
import time

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import platterfs
from fsserver.service.delegation import QUIET_S
from platterfs import OpenFlag
from tests.client.mount.test_holes import PUNCH, fallocate
from tests.mounting import Mount, failure
from tests.stack import Stack

FOLDERS = ["d", "e"]
folders = st.sampled_from(FOLDERS)
paths = st.tuples(folders, st.sampled_from("abcd"))
sizes = st.sampled_from([1, 100, 3968, 4096, 5000, 70_000])
offsets = st.just(0) | sizes


class Mounted:
    """The Python client's methods, as system calls."""

    def __init__(self, socket):
        self.socket, self.mount = socket, Mount("--socket", socket)

    def kill_and_mount_again(self):
        self.mount.kill()
        self.mount.__exit__()
        self.mount = Mount("--socket", self.socket)

    @contextlib.contextmanager
    def _opened(self, path, flags):
        file = os.open(self.mount.path / path, flags)
        try:
            yield file
        finally:
            os.close(file)

    def touch(self, path):
        with self._opened(path, os.O_CREAT | os.O_WRONLY):
            pass

    def write(self, path, offset, data):
        with self._opened(path, os.O_WRONLY) as file:
            assert os.pwrite(file, data, offset) == len(data)

    def append(self, path, data):
        with self._opened(path, os.O_WRONLY | os.O_APPEND) as file:
            assert os.write(file, data) == len(data)

    def punch_hole(self, path, offset, size):
        with self._opened(path, os.O_RDWR) as file:
            fallocate(file, PUNCH, offset, size)

    def read(self, path):
        return (self.mount.path / path).read_bytes()

    def rename(self, path, new_path):
        os.rename(self.mount.path / path, self.mount.path / new_path)

    def __getattr__(self, name):
        return lambda path, *others: getattr(os, name)(self.mount.path / path, *others)


class Python:
    def __init__(self, client):
        self.client = client

    def touch(self, path):
        self.client.open(path, OpenFlag.CREATE | OpenFlag.WRITE).close()

    def __getattr__(self, name):
        return getattr(self.client, name)


class ThreeClients(RuleBasedStateMachine):
    def __init__(self, mounts, python, seen):
        super().__init__()
        self.mounts, self.python, self.seen = mounts, python, seen
        self.actor, self.is_full, self.writes = mounts[0], False, 0
        python.format()
        python.mkdir("d")
        self.model = {"d": {}}

    def call(self, expected_error, name, *arguments):
        """Returns whether it was carried out."""
        words = ["/".join(each) if isinstance(each, tuple) else each for each in arguments]
        error = failure(getattr(self.actor, name), *words)
        if error == errno.ENOSPC and self.is_full and not expected_error:
            self.seen.add("a full disk")
        else:
            assert error == expected_error
        return not error

    def file(self, path):
        return self.model.get(path[0], {}).get(path[1])

    def call_on_file(self, name, path, *arguments):
        return self.call(errno.ENOENT if self.file(path) is None else None, name, path, *arguments)

    def data(self, size):
        self.writes += 1
        return (b"%d," % self.writes * size)[:size]

    def compare(self, actor):
        assert sorted(set(actor.listdir(".")) - {"ballast"}) == sorted(self.model)
        for folder, files in self.model.items():
            assert {name: actor.read(f"{folder}/{name}") for name in actor.listdir(folder)} == files

    def teardown(self):
        for actor in (self.python, *self.mounts):
            self.compare(actor)

    @rule(index=st.integers(0, 2), pause=st.booleans())
    def take_over(self, index, pause):
        self.actor = [*self.mounts, self.python][index]
        time.sleep(QUIET_S * pause)

    @rule(path=paths)
    def touch(self, path):
        if self.call(None if path[0] in self.model else errno.ENOENT, "touch", path):
            self.model[path[0]].setdefault(path[1], bytearray())

    @rule(folder=folders, size=sizes)
    def make_several(self, folder, size):
        for name in "abcd":
            self.touch((folder, name))
            self.append((folder, name), size)

    @rule(path=paths, offset=offsets, size=sizes)
    def write(self, path, offset, size):
        if self.call_on_file("write", path, offset, data := self.data(size)):
            file = self.file(path)
            file += bytes(max(offset - len(file), 0))
            file[offset : offset + size] = data

    @rule(path=paths, size=sizes)
    def append(self, path, size):
        if self.call_on_file("append", path, data := self.data(size)):
            self.file(path).extend(data)

    @rule(path=paths, size=offsets)
    def truncate(self, path, size):
        if self.call_on_file("truncate", path, size):
            self.file(path)[:] = self.file(path)[:size].ljust(size, b"\0")

    @rule(path=paths, offset=offsets, size=sizes)
    def punch_hole(self, path, offset, size):
        if self.call_on_file("punch_hole", path, offset, size):
            file = self.file(path)
            file[offset : offset + size] = bytes(len(file[offset : offset + size]))

    @rule(path=paths)
    def read(self, path):
        if self.file(path) is None:
            self.call(errno.ENOENT, "read", path)
        else:
            assert self.actor.read("/".join(path)) == self.file(path)

    @rule(path=paths)
    def unlink(self, path):
        if self.call_on_file("unlink", path):
            del self.model[path[0]][path[1]]

    @rule(path=paths, new=paths)
    def rename(self, path, new):
        is_possible = self.file(path) is not None and new[0] in self.model
        # The kernel answers a rename of a name to itself from its cache.
        if path != new and self.call(None if is_possible else errno.ENOENT, "rename", path, new):
            self.model[new[0]][new[1]] = self.model[path[0]].pop(path[1])

    @rule(folder=folders)
    def mkdir(self, folder):
        if self.call(errno.EEXIST if folder in self.model else None, "mkdir", folder):
            self.model[folder] = {}

    @rule(folder=folders)
    def rmdir(self, folder):
        error = errno.ENOTEMPTY if self.model.get(folder) else None
        if self.call(error if folder in self.model else errno.ENOENT, "rmdir", folder):
            del self.model[folder]

    @rule(order=st.permutations(FOLDERS))
    def rename_folder(self, order):
        old, new = order
        error = errno.ENOTEMPTY if self.model.get(new) else None
        if self.call(error if old in self.model else errno.ENOENT, "rename", old, new):
            self.model[new] = self.model.pop(old)

    @rule(left=st.sampled_from([None, 0, 100_000, 1_400_000]))
    def fill_the_disk(self, left):
        failure(self.python.unlink, "ballast")
        self.is_full = left is not None
        if left is not None and not failure(self.python.create, "ballast"):
            size = self.python.statfs().available_blocks * 4096 - left
            assert failure(self.python.allocate, "ballast", 0, max(size, 0)) in (None, errno.ENOSPC)

    @rule(how=st.sampled_from(["killed", "stopped", None, None, None, None]))
    def lose_the_mount(self, how):
        if self.actor is self.python or not how:
            return
        self.seen.add(how)
        if how == "killed":
            self.actor.kill_and_mount_again()
            self.compare(self.python)
        else:
            with self.actor.mount.stopped():
                self.compare(self.python)


def run(folder, examples, steps):
    """Returns which troubles it met."""
    seen = set()
    with Stack(folder, geometry=(256, 64)) as stack:
        with platterfs.connect(stack.socket) as python, contextlib.ExitStack() as ending:
            mounts = []
            for _ in range(2):
                mounts.append(Mounted(stack.socket))
                ending.callback(lambda last=mounts[-1]: last.mount.__exit__())
            budget = settings(
                max_examples=examples, stateful_step_count=steps, phases=[Phase.generate]
            )
            run_state_machine_as_test(
                lambda: ThreeClients(mounts, Python(python), seen), settings=budget
            )
            assert [each.mount.unmount() for each in mounts] == [0, 0]
        stack.fsck()
    return seen
