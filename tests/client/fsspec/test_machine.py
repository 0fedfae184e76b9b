"""Random calls, beside fsspec's local file system.

Every file that is written has contents of its own, so a lost file shows as lost contents. Two rules
hold after each call. If both sides accept it, they agree. And whether or not it is refused, the
only contents that vanish are those which the call asked to remove or to write over.
"""

import contextlib
import itertools
import posixpath
import random
from pathlib import PurePosixPath

import pytest
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

DIRECTORIES = ["", "/d", "/d/e", "/k"]
FILES = ["a.txt", "b.txt", "c"]
PATTERNS = ["*", "*.txt", "?", "**/*.txt", "*/c", "[ab].txt"]
REFUSALS = (OSError, ValueError, AssertionError)


class Machine:
    def __init__(self, system, folder, seed):
        self.ours, self.local, self.folder = system, LocalFileSystem(auto_mkdir=True), str(folder)
        self.top, self.random, self.serial = "/top", random.Random(seed), itertools.count()
        system.makedirs(self.top)
        self.agreed = 0

    def file(self):
        return f"{self.random.choice(DIRECTORIES)}/{self.random.choice(FILES)}"

    def name(self):
        directory = self.random.choice(DIRECTORIES[1:])
        return self.random.choice([self.file(), self.file(), directory, directory + "/"])

    def source(self):
        pattern = f"{self.random.choice(DIRECTORIES)}/{self.random.choice(PATTERNS)}"
        several = [self.name() for _ in range(self.random.randint(1, 3))]
        return self.random.choice([self.name(), pattern, pattern, several])

    def target(self, source):
        if isinstance(source, list) and self.random.random() < 0.6:
            return [self.name() for _ in source[self.random.random() < 0.1 :]]
        return self.name()

    def data(self):
        return b"%d;" % next(self.serial)

    def spell(self, path):
        """For our side: as a string, a URL or a path object."""
        if isinstance(path, list):
            return [self.spell(each) for each in path]
        ways = [str, "platterfs://{}".format] + [PurePosixPath] * (not path.endswith("/"))
        return self.random.choice(ways)(self.top + path)

    def on_host(self, path):
        return (
            [self.folder + each for each in path] if isinstance(path, list) else self.folder + path
        )

    @staticmethod
    def contents(system, top):
        return {name.removeprefix(top): system.cat_file(name) for name in system.find(top)}

    def step(self):
        before = self.contents(self.ours, self.top)
        rule = self.random.choice([self.write] * 3 + [self.mv] * 3 + [self.cp, self.rm, self.glob])
        ours, local, may_go = rule(before)
        results = [attempt(ours), attempt(local)]
        after = self.contents(self.ours, self.top)
        kept = b"".join(b";" + data for data in after.values())
        lost = {name for name, data in before.items() if b";" + data not in kept}
        spared = {data for name, data in before.items() if not may_go(name, after)}
        assert not {name for name in lost if before[name] in spared}, (self.call, before, after)
        if not any(isinstance(result, REFUSALS) for result in results):
            assert results[0] == results[1], self.call
            assert after == self.contents(self.local, self.folder), (self.call, before)
            self.agreed += 1
        self.mirror(after)

    def mirror(self, files):
        """Start the next step level, whatever the local side did with a call that one refused."""
        self.local.rm(self.folder, recursive=True)
        for name in self.ours.find(self.top, withdirs=True):
            name = name.removeprefix(self.top)
            if name in files:
                self.local.pipe_file(self.folder + name, files[name])
            else:
                self.local.makedirs(self.folder + name, exist_ok=True)

    def write(self, before):
        writes = {self.file(): self.data() for _ in range(self.random.randint(1, 3))}
        mode = self.random.choice(["wb", "wb", "w", "ab", "xb"])
        ending = self.random.choice([None, None, "commit", "fail"])
        self.call = ("write", writes, mode, ending)

        def run(system, spell):
            if ending and mode[0] != "w" and system is self.local:
                raise ValueError  # It has transactions for these modes only in name.
            with system.transaction if ending else contextlib.nullcontext():
                for name, data in writes.items():
                    with system.open(spell(name), mode) as file:
                        file.write(data if "b" in mode else data.decode())
                if ending == "fail":
                    raise ValueError

        replaced = writes if mode[0] == "w" and ending != "fail" else ()
        return (
            lambda: run(self.ours, self.spell),
            lambda: run(self.local, self.on_host),
            lambda name, _: name in replaced,
        )

    def cp(self, before):
        source, recursive = self.source(), self.random.random() < 0.6
        target = self.target(source)
        self.call = ("cp", source, target, recursive)
        return (
            lambda: self.ours.cp(self.spell(source), self.spell(target), recursive=recursive),
            lambda: self.local.cp(self.on_host(source), self.on_host(target), recursive=recursive),
            lambda name, _: is_within(name, target),
        )

    def mv(self, before):
        source, recursive = self.source(), self.random.random() < 0.6
        target = self.target(source)
        self.call = ("mv", source, target, recursive)
        moving = self.meant(source, recursive)
        if isinstance(target, str) and target.rstrip("/") in moving:  # A pattern matched it too.
            moving = {name for name in moving if not is_within(name, target)} | {target}
        one = isinstance(source, str) and not set(source) & set("*?[")

        def local():
            if one:
                return self.local.mv(self.on_host(source), self.on_host(target))
            # fsspec's own way is a copy and a removal. It is sound only where the two are apart.
            if (
                not recursive
                or isinstance(target, list)
                or any(is_within(name, target) or is_within(target, name) for name in moving)
            ):
                raise ValueError
            # It also leaves out a directory that is the only match, and flattens one in a list.
            tops = self.local.expand_path(self.on_host(source))
            if any(map(self.local.isdir, tops)) and (len(tops) == 1 or isinstance(source, list)):
                raise ValueError
            return AbstractFileSystem.mv(
                self.local, self.on_host(source), self.on_host(target), True
            )

        def may_go(name, after):
            """It was at a target, was not itself to move, and a moved file has taken its name."""
            arrivals = {before[each] for each in moving & before.keys()}
            named = isinstance(target, list) and name in target and name not in source
            return (
                (named or name not in moving)
                and is_within(name, target)
                and after.get(name) in arrivals
            )

        return (
            lambda: self.ours.mv(self.spell(source), self.spell(target), recursive=recursive),
            local,
            may_go,
        )

    def rm(self, before):
        source, recursive = self.source(), self.random.random() < 0.5
        self.call = ("rm", source, recursive)
        doomed = self.meant(source, recursive)
        return (
            lambda: self.ours.rm(self.spell(source), recursive=recursive),
            lambda: self.local.rm(self.local.expand_path(self.on_host(source)), recursive),
            lambda name, _: name in doomed,
        )

    def glob(self, before):
        pattern = f"{self.random.choice(DIRECTORIES)}/{self.random.choice([*PATTERNS, '**', '*/'])}"
        self.call = ("glob", pattern)
        return (
            lambda: [x.removeprefix(self.top) for x in self.ours.glob(self.spell(pattern))],
            lambda: [x.removeprefix(self.folder) for x in self.local.glob(self.folder + pattern)],
            lambda *_: False,
        )

    def meant(self, source, recursive):
        """The paths that a source stands for, by the local side's reading."""
        whole = recursive or isinstance(source, list) or not set(source) & set("*?[")
        found = attempt(lambda: self.local.expand_path(self.on_host(source), recursive=whole))
        return (
            set() if isinstance(found, REFUSALS) else {x.removeprefix(self.folder) for x in found}
        )


def attempt(call):
    try:
        return call()
    except REFUSALS as error:
        return error


def is_within(name, places):
    places = places if isinstance(places, list) else [places]
    return any(posixpath.join(name, "").startswith(posixpath.join(place, "")) for place in places)


@pytest.mark.parametrize("seed", range(3))
def test_no_call_loses_a_file_and_accepted_calls_agree_with_the_local_system(
    system, tmp_path, seed
):
    (tmp_path / "top").mkdir()
    machine = Machine(system, tmp_path / "top", seed)
    for _ in range(200):
        machine.step()
    assert machine.agreed > 50
