"""Commands that take several requests, with a failure or another client at each one in turn."""

import asyncio
import json
import os
import random
import re
import shutil
import sys

import pytest

import client
from tests.client.interposer import Cut, Fail, Interposer
from tests.client.shell.inprocess import folder, run, volume

CHUNK = 4096
OLD, NEW = (b"".join(b"%s %04d\n" % (word, n) for n in range(1000)) for word in (b"old", b"NEW"))
SCENE = [
    "mkdir -p t/sub u/t",
    "put old big",
    "put new u/t/f",
    "put old t/f",
    "ln t/f t/sub/hard",
    "ln -s f t/soft",
    "echo small > s",
    "echo gone > u/t/soft",
]
READERS = [
    *("cat big", "cat s big", "head -n 900 big", "tail -n 900 big", "hexdump big", "get big -"),
    *("grep 0 big", "wc big", "grep -r 999 t", "ls t", "ls -R t", "tree t", "find t", "du t"),
    *("stat t/soft", "ls -1 t/*/h*"),
]
WHOLE = [
    *("cp big s", "cp big c", "put new big", "put new c", "get big new", "get big c", "edit big"),
    *("edit c", "cat big s > s", "ls -1 > c", "cat big >> c", "echo x >> c", "truncate c 9K"),
    *(f"w big {len(NEW)} {'x' * len(NEW)}", "mv s t", "ln -s s t", "touch c", "chmod +x s"),
    *("time mv s t", "explain mv s t"),
]
PIECEWISE = [
    *(
        "cp -r t c",
        "cp -a t u",
        "cp -p big s",
        "put -r tree/. u/t",
        "get -r t tree",
    ),
    *("get -r t/. tree", "rm -rf t", "rm -f t/*f*", "chmod -R go= t", "chown -R 7 t", "mv s big t"),
    *("mkdir -p a/b", "rmdir u/absent u/t", "source script"),
]


@pytest.fixture
def world(sh, tmp_path, monkeypatch):
    """Limits are small here, so that a file of 9 KB takes several requests."""
    sh("help")  # Loads every command.
    limits = dict.fromkeys(("CHUNK_BYTES", "SMALL_FILE_BYTES", "CAT_AHEAD_BYTES"), CHUNK)
    limits |= {"MAX_DATA_BYTES": CHUNK, "_TAIL_STEP_BYTES": CHUNK}
    for name, module in list(sys.modules.items()):
        for limit, size in limits.items():
            if name.startswith("client.") and hasattr(module, limit):
                monkeypatch.setattr(module, limit, size)
    (host := tmp_path / "host").mkdir()
    monkeypatch.chdir(host)
    monkeypatch.setenv("VISUAL", "cp new")
    with Interposer(sh.socket) as proxy:
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
        yield World(sh, host, proxy)


class World:
    def __init__(self, sh, host, proxy):
        self.sh, self.host, self.proxy = sh, host, proxy
        self.reset()

    def reset(self):
        for path in self.host.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        (self.host / "tree").mkdir()
        for name, data in {"old": OLD, "new": NEW, "tree/f": NEW[:5000], "tree/soft": b"x"}.items():
            (self.host / name).write_bytes(data)
        (self.host / "script").write_text("echo new > s\nrm big\ntouch c")
        assert set(self.sh("rm -rf /*", *SCENE).split()) == {"Yes"}

    def state(self):
        return volume(self.sh.socket) | folder(self.host)

    def run(self, line):
        """What was shown, and the refusal that ended it, if any."""
        shown, no, cause = run(self.proxy.socket, line).partition(b"No: ")
        self.proxy.disarm()
        return shown, (no + cause).decode()


def brief(line):
    return line[:20]


@pytest.mark.parametrize("line", READERS, ids=brief)
def test_a_reader_shows_everything_or_a_prefix_and_an_error(world, line):
    whole, refusal = world.run(line)
    assert whole and not refusal
    for fault in (Fail("EIO"), Cut(runs=False)):
        for _ in world.proxy.at_every_request(fault):
            shown, refusal = world.run(line)
            if refusal:
                assert line[:2] == "du" or in_order(shown, whole), world.proxy.struck
            else:
                assert shown == whole and world.proxy.struck in (None, "close", "read")


def in_order(shown, whole):
    """A file or directory that fails is passed over, so lines may be missing."""
    lines = iter(whole.splitlines())
    return all(any(one.startswith(line) for one in lines) for line in shown.splitlines())


@pytest.mark.parametrize("line", WHOLE + PIECEWISE, ids=brief)
def test_a_change_is_whole_or_is_refused_and_leaves_no_mixture(world, line):
    before = world.state()
    expected = world.run(line)
    after = world.state()
    assert after != before or expected[1]
    state = after
    for fault in (Fail("ENOSPC" if line in WHOLE else "EIO"), Cut(runs=True)):
        for _ in world.proxy.at_every_request(fault):
            if state != before:
                world.reset()
            answer, state = world.run(line), world.state()
            where = fault, world.proxy.seen
            if not answer[1]:
                assert state == after, where
            elif line in WHOLE:
                assert state == before or (state == after and doubtful(line, answer[1])), where
            else:
                for path in before.keys() | after.keys() | state.keys():
                    versions = [
                        one.get(path, [None, None, "absent"])[2] for one in (state, before, after)
                    ]
                    spare = isinstance(fault, Cut) and "/.platterfs-" in path and path[0] == "/"
                    assert spare or versions[0] in versions[1:], (path, *where)


def doubtful(line, refusal):
    admission = {"edit": "kept", "explain": "has run"}.get(line.split()[0], "outcome unknown")
    return "outcome unknown" in refusal or admission in refusal


@pytest.mark.parametrize("line", ["login 7", "login 8", "f", "cd t"])
def test_a_session_is_as_its_answer_says(sh, monkeypatch, line):
    monkeypatch.setenv("PLATTERFS_PASSWORD", "secret")

    def outcome():
        """The line's answer with what the session then says of itself, and the volume."""
        shown = run(proxy.socket, line, "whoami", "pwd", "ls -1d ~")
        proxy.disarm()
        return shown.decode().splitlines(), volume(sh.socket)

    def set_scene():
        sh("f", "mkdir t", *["passwd 8"] * (line == "login 8"))

    set_scene()
    before = ["1", "/", "/"], volume(sh.socket)
    with Interposer(sh.socket) as proxy:
        (answer, *session), state = outcome()
        after, answers = (session, state), set()
        assert answer == "Yes" and after != before
        for fault in (Fail("EIO"), Cut(runs=True)):
            for _ in proxy.at_every_request(fault):
                if state != before[1]:
                    set_scene()
                (answer, *session), state = outcome()
                possible = [after] if answer == "Yes" else [before]
                possible += [after] * ("outcome unknown" in answer)
                assert any(
                    state == files
                    and all(
                        got == one or "No: " in got for got, one in zip(session, said, strict=False)
                    )
                    for said, files in possible
                ), (fault, proxy.seen, answer, session)
                answers.add(answer[:3])
    assert answers == {"Yes", "No:"}


def test_a_long_append_says_how_much_was_added(world):
    added = set()
    for _ in world.proxy.at_every_request(Fail("ENOSPC")):
        world.sh("echo -n > s")
        _, refusal = world.run("cat big >> s")
        stated = re.search(r"the first (\d+) of", refusal)
        size = int(stated[1]) if stated else 0 if refusal and "unknown" not in refusal else len(OLD)
        assert world.state()["/s"][2] == OLD[:size]
        added.add(size)
    assert added == {0, CHUNK, 2 * CHUNK, len(OLD)}


RIVALS = [["put new big"], ["put new c2", "mv c2 big"], ["truncate big 5"], ["echo more >> big"]]


@pytest.mark.parametrize("line", [*READERS[:8], "cp big c", "get big c", "cat big > c"], ids=brief)
def test_a_reader_meets_one_version_whatever_another_client_does(world, line):
    def outcome():
        shown, refusal = world.run(line)
        copy = world.host / "c"
        world.sh("put old big", *(() if line in READERS else ("get c", "rm c")))
        copied = copy.read_bytes() if copy.exists() else None
        copy.unlink(missing_ok=True)
        return (shown, copied), refusal

    first, _ = outcome()
    for rival in RIVALS:
        world.sh(*rival)
        second, _ = outcome()
        for _ in world.proxy.at_every_request(lambda rival=rival: world.sh(*rival)):
            result, refusal = outcome()
            if refusal:
                assert rival in RIVALS[::2] and in_order(result[0], first[0]) and result[1] is None
            else:
                assert result in (first, second), world.proxy.seen


@pytest.mark.parametrize("rival", [*RIVALS, ["rm big"]], ids=str)
def test_edit_never_overwrites_what_it_did_not_see(world, rival, monkeypatch):
    monkeypatch.setenv("VISUAL", "echo mine >>")
    world.sh(*rival)
    theirs = world.state().get("/big", [0, 0, b""])[2]
    for _ in world.proxy.at_every_request(lambda: world.sh(*rival)):
        world.sh("put old big")
        _, refusal = world.run("edit big")
        now = world.state().get("/big", [0, 0, b""])[2]
        if kept := re.search(r"on the host, in (.*)", refusal):
            assert open(kept[1], "rb").read().endswith(b"mine\n")  # noqa: SIM115
        if refusal:
            assert now == theirs
        elif world.proxy.struck:  # One came wholly before the other.
            assert now in (theirs, theirs + b"mine\n", OLD + b"mine\nmore\n")
            assert now != theirs or world.proxy.struck in ("stat", "sync", "close")


@pytest.mark.parametrize("line", ["echo mine >> c", "touch c", "truncate c 7"])
def test_a_file_that_another_client_makes_meanwhile_is_not_replaced(world, line):
    for _ in world.proxy.at_every_request(lambda: world.sh("echo theirs >> c")):
        world.sh("rm -f c")
        assert world.run(line) == (b"Yes\n", "")
        assert ("theirs" in world.sh("cat c")) == bool(world.proxy.struck)


@pytest.mark.parametrize("line", ["cp -r t c", "get -r t c"])
def test_a_tree_copy_has_a_file_that_moved_or_names_the_directory(world, line):
    world.sh("mkdir t/z")
    refusals = set()
    for _ in world.proxy.at_every_request(lambda: world.sh("mv t/z/s t/sub")):
        world.sh("rm -rf c t/sub/s", "echo moving > t/z/s")
        shutil.rmtree("c", ignore_errors=True)
        _, refusal = world.run(line)
        copied = {path.removeprefix("host"): one[2] for path, one in world.state().items()}
        assert copied["/c/f"] == OLD
        assert (
            refusal or [copied.get(f"/c/{name}/s") for name in ("sub", "z")].count(b"moving\n") == 1
        )
        refusals.add(refusal[:21])
    assert refusals == {"", "No: t/sub: changed wh", "No: t/z: changed whil"}


@pytest.mark.parametrize("line", ["chmod -R 700 t", "chown -R 7 t", "rm -r t"])
def test_a_walk_is_not_led_outside_by_a_swapped_name(world, line):
    swap = ("mv t/sub t/sub2", "ln -s /u t/sub", "rm t/f", "ln -s /big t/f")
    outside = {path: one for path, one in world.state().items() if not path.startswith("/t")}
    for _ in world.proxy.at_every_request(lambda: world.sh(*swap)):
        world.reset()
        world.run(line)
        assert world.state().items() >= outside.items()


def test_rm_takes_one_tree_or_the_other_when_a_directory_above_is_swapped(sh):
    files = ["t/a", "t/sub/b", "t/z"]
    scene = [
        "mkdir -p p/t/sub u/t/sub",
        *(f"mk {top}/{file}" for top in "pu" for file in files),
    ]
    swap = ("mv p moved", "ln -s u p")
    kept = set()
    with Interposer(sh.socket) as proxy:
        for _ in proxy.at_every_request(lambda: sh(*swap)):
            sh("rm -rf /*", *scene)
            assert run(proxy.socket, "rm -r p/t") == b"Yes\n"
            (top,) = {path.split("/")[0] for path in sh("find -name t").replace("./", "").split()}
            assert sh(f"find {top} -type f").split() == [f"{top}/{file}" for file in files]
            kept.add(top)
    assert kept == {"moved", "u"}


def test_a_long_listing_misses_no_file_that_is_renamed(world):
    world.sh("mkdir d", "cd d", *(f"mk m{number}" for number in range(1030)))
    for line in ("ls -1 d", "find d -type f", "ls -1 d/?"):
        for _ in world.proxy.at_every_request(lambda: world.sh("mv d/z d/a")):
            world.proxy.disarm()  # The last round's shell may have left a Close on its way.
            world.sh("rm -f d/a", "touch d/z")
            world.proxy.rearm()
            shown, refusal = world.run(line)
            assert refusal or len(re.findall(rb"\b[az]$", shown, re.MULTILINE)) == 1


def test_a_pattern_does_not_hide_a_directory_that_cannot_be_listed(sh):
    sh("mkdir d", "mk d/f", "chmod 733 d")
    assert "permission denied" in sh("login 7", "rm -f /d/*")


def test_ls_says_why_it_knows_nothing_of_an_entry_unless_it_merely_may_not(world):
    world.sh("chmod 744 u")
    assert run(world.proxy.socket, "login 7", "ls /u").endswith(b" t\n")
    world.proxy.arm(world.proxy.seen.index("list") + 2, Fail("EIO"))
    assert run(world.proxy.socket, "login 7", "ls /u").endswith(b" t\nNo: /u/t: injected EIO\n")


def test_put_notices_a_host_file_that_is_rewritten_but_not_one_that_grows(world):
    def change(mode):
        with open("old", mode) as file:
            file.write(NEW)
        os.utime("old", ns=(0, random.getrandbits(50)))

    world.proxy.arm("stage", lambda: change("ab"))
    assert world.run("put old c") == (b"Yes\n", "")
    world.proxy.arm("stage", lambda: change("r+b"))
    assert "changed while" in world.run("put old c")[1]
    assert world.state()["/c"][2] == OLD
    world.proxy.arm("create", lambda: os.rename("tree/soft", "tree/a"))
    assert "tree" in world.run("put -r tree")[1]
    world.proxy.arm("create", lambda: os.link("tree/f", "tree/late"))
    assert "tree: changed while" in world.run("put -r tree again")[1]


def test_more_than_fits_leaves_no_new_file(stack):
    answers = stack.answers("truncate hole 40M\ncat hole >> new\ncat hole > other\nls -1")
    assert ["No: " in line and "space" in line for line in answers] == [False, True, True, False]
    assert answers[-1] == "hole"


@pytest.mark.parametrize("size", [1 << 19, 1 << 30])
def test_every_copy_keeps_holes(sh, tmp_path, monkeypatch, size):
    monkeypatch.chdir(tmp_path)
    os.mkdir("d")
    with open("d/f", "wb") as file:
        file.seek(size // 2)
        file.write(b"middle")
        file.truncate(size)
    lines = ["put -r d", "put d/f a", "cp a b", "cp -r d e", "cp -p a c", "get b", "get -r e"]
    assert sh(*lines) == "Yes\n" * len(lines)

    async def middle(path):
        async with client.connect(sh.socket) as fs:
            return await fs.read(path, size // 2 - 1, 8)

    for path in ("a", "b", "c", "d/f", "e/f"):
        stat = json.loads(sh(f"stat {path}", json=True))["result"]
        assert stat["size"] == size and stat["used_bytes"] <= 64 << 10
        assert asyncio.run(middle(path)) == b"\0middle\0"
    for path in ("b", "e/f"):
        assert os.stat(path).st_size == size and os.stat(path).st_blocks <= 128
        with open(path, "rb") as file:
            assert os.pread(file.fileno(), 8, size // 2 - 1) == b"\0middle\0"
