"""`changes` and `restore`, and the snapshot commands, against real servers."""

import asyncio
import errno
import json
import random
import signal
import stat
import time

import pytest

import client
import platterfs
from client.connection import dial
from protocol import fs as wire
from tests.client.shell.inprocess import run
from tests.fsserver.model import Model
from tests.fsserver.rig import User
from tests.fsserver.workload import apply_to_both, some_request
from tests.stack import Stack
from tests.stack import run as run_program


@pytest.fixture
def fs(served):
    with platterfs.connect(served.socket) as connected:
        yield connected


class Remote(User):
    """The rig's helpers, over a socket."""

    def __init__(self, link):
        self.link, self.peer = link, wire.Login(1)

    async def __call__(self, request):
        result = await self.link.send(request)
        return wire.Stat._make(result) if isinstance(request, wire.Lookup) else result


@pytest.mark.parametrize("seed", range(6))
async def test_changes_agree_with_the_model_and_restore_undoes_them(served, seed):
    chance, model, link = random.Random(seed), Model(), await dial(served.socket)
    user, fs = Remote(link), client.Client(link)
    for step in range(240):
        if step == 150:
            then = model.tree()
            await fs.snapshot("s")
        await apply_to_both(user, model, some_request(chance, model))
    now = model.tree()
    found = {(kind, path.encode()) for kind, path in await fs.changes("s")}
    assert {path for kind, path in found if kind == "added"} >= now.keys() - then.keys()
    assert {path for kind, path in found if kind == "removed"} >= then.keys() - now.keys()

    def substance(node):
        return node[:3] + node[4:]  # A file has not changed for having another name elsewhere.

    differ = {p for p in then.keys() & now.keys() if substance(then[p]) != substance(now[p])}
    assert differ and differ <= {path for _, path in found}

    await fs.restore("s", "/")
    assert await user.tree() == then
    assert await fs.changes("s") == []
    await fs.close()


def test_only_real_differences_are_changes(fs):
    for name in ("same", "moved and back", "touched", "sly", "attribute"):
        fs.write_file(name, b"12345")
    fs.write_file("sparse", b"start")
    fs.write("sparse", 1 << 50, b"end")
    fs.mkdir("d")
    fs.snapshot("s")
    for name in ("moved and back", "sparse"):
        fs.rename(name, "d/x")
        fs.rename("d/x", name)
    fs.utime("touched")
    fs.setxattr("attribute", "user.k", b"v")
    known = fs.stat("sly")
    fs.write("sly", 0, b"54321")
    fs.utime("sly", (known.atime_ns, known.mtime_ns))
    assert fs.changes("s") == [("changed", f"/{name}") for name in ("attribute", "sly", "touched")]
    fs.unlink("sparse")
    fs.restore("s", "sparse")
    assert (fs.stat("sparse").used_bytes, fs.read("sparse", 1 << 50)) == (8192, b"end")


def test_restore_finds_a_path_as_a_person_would_give_it(fs):
    fs.mkdir("a", 0o750)
    fs.mkdir("a/b")
    fs.write_file("a/b/f", b"old")
    fs.write_file("a/sibling", b"")
    fs.symlink("/a/b", "absolute")
    fs.snapshot("s")
    for path in ("absolute/f", "/.snapshots/s/a/b/f", "a/b/../b/./f"):
        fs.write_file("a/b/f", b"new")
        fs.restore("s", path)
        assert fs.read("a/b/f") == b"old"
    fs.rename("a", "elsewhere")
    fs.restore("s", "absolute/f")
    assert (fs.listdir("a"), stat.S_IMODE(fs.stat("a").mode)) == (["b"], 0o750)
    for name, path, cause in [("s", "elsewhere", "not in the snapshot"), ("t", "a", "no snapshot")]:
        with pytest.raises(FileNotFoundError, match=cause):
            fs.restore(name, path)
    assert fs.read("elsewhere/b/f") == b"old"


def test_a_user_restores_their_own_files_and_nobody_elses(fs):
    fs.login(8)
    fs.write_file("open", b"eight's", 0o666)
    fs.chmod(".", 0o777)
    fs.login(7)
    fs.mkdir("d")
    fs.write_file("d/f", b"old", 0o400)
    fs.chmod("d", 0o500)
    fs.login(1)
    fs.snapshot("s")
    fs.write_file("/7/d/f", b"new")
    fs.write_file("/8/open", b"today's")
    fs.login(7)
    fs.restore("s", "d")
    assert (fs.read("d/f"), fs.changes("s", ".")) == (b"old", [])
    with pytest.raises(PermissionError, match="only user 8 may read"):
        fs.restore("s", "/8")
    assert (fs.listdir("/8"), fs.read("/8/open")) == (["open"], b"today's")


def test_restore_never_pours_old_bytes_into_anothers_file(fs):
    fs.write_file("secret", b"secret", 0o600)
    fs.snapshot("s")
    fs.unlink("secret")
    fs.write_file("secret", b"planted", 0o666)
    with fs.open("secret") as planted:
        fs.restore("s", "secret")
        assert (fs.read(planted), fs.read("secret")) == (b"planted", b"secret")


def test_a_restore_that_does_not_fit_leaves_the_file_that_was_there(tmp_path):
    with Stack(tmp_path, (64, 32)) as stack, platterfs.connect(stack.socket) as fs:
        fs.write_file("f", bytes(600_000))
        fs.snapshot("s")
        fs.unlink("f")
        fs.write_file("f", b"today's")
        with pytest.raises(OSError) as caught:
            fs.restore("s", "f")
        assert caught.value.errno == errno.ENOSPC
        assert (fs.listdir(), fs.read("f")) == (["f"], b"today's")
        fs.rollback("s")
        assert fs.read("f") == bytes(600_000)


def test_the_shell_shows_them_as_text_and_as_json(served):
    script = ["echo 1 > f", "snapshot 'a b'", "rm f", "mk g", "changes 'a b'", "snapshots"]
    lines = run(served.socket, *script).decode().splitlines()
    assert lines[4:6] == ["removed /f", "added   /g"]
    assert lines[6].startswith("a b  20") and lines[6].endswith(" KiB")
    asked = ["changes 'a b' /f", "snapshots", "rollback 'a b'", "cat f"]
    answers = [json.loads(line) for line in run(served.socket, *asked, json=True).splitlines()]
    assert answers[0]["result"] == [{"kind": "removed", "path": "/f"}]
    assert [one["name"] for one in answers[1]["result"]] == ["a b"]
    assert [answer["ok"] for answer in answers] == [True] * 4


async def test_clients_that_write_through_a_rollback_get_answers_and_lose_no_later_write(served):
    async def write_on(number, stop):
        async with client.connect(served.socket) as fs:
            handle, stale = await fs.open(f"/{number}", client.OpenFlag.WRITE), 0
            while not stop.is_set() or not stale:
                try:
                    await fs.append(handle, b"x" * 5000)
                except OSError as error:
                    assert error.errno == errno.ESTALE
                    handle, stale = await fs.open(f"/{number}", client.OpenFlag.WRITE), stale + 1
            await fs.write_file(f"/{number}", b"last")

    async with client.connect(served.socket) as fs:
        for number in range(3):
            await fs.write_file(f"/{number}", b"")
        await fs.snapshot("s")
        stop = asyncio.Event()
        writers = asyncio.gather(*(write_on(number, stop) for number in range(3)))
        while not all([(await fs.stat(f"/{number}")).size for number in range(3)]):
            pass
        for _ in range(3):
            await fs.rollback("s")
        stop.set()
        await writers
        assert [await fs.read(f"/{number}") for number in range(3)] == [b"last"] * 3


def test_the_server_takes_and_retires_snapshots_on_a_schedule(tmp_path, monkeypatch):
    monkeypatch.setenv("PLATTERFS_SNAPSHOT_KEEP", "1")
    with Stack(tmp_path, fs_args=("--snapshot-every", "1s")) as stack:
        with platterfs.connect(stack.socket) as fs:
            seen, deadline = set(), time.monotonic() + 60
            while len(seen) < 2 or len(fs.snapshots()) > 1:
                assert time.monotonic() < deadline
                fs.write_file("f", b"x")
                seen |= {one.name for one in fs.snapshots() if one.automatic}
                time.sleep(0.1)
        stack.restart(signal.SIGKILL)
        assert stack.answers("snapshots")[0].startswith("auto-20")
        stack.fsck()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--snapshot-every", "60"), "write it as in 30s"),
        (("--snapshot-every", "0h"), "too short"),
        (("--snapshot-keep", "3"), "needs --snapshot-every"),
        (("--snapshot-every", "1h", "--snapshot-keep", "0"), "not in the range"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, options, cause):
    result = run_program("platterfs-server", "--socket", tmp_path / "s", *options)
    assert result.returncode == 2 and cause in result.stderr
