"""The installed programs together, on our own disk server and on nbdkit."""

import asyncio
import os
import random
import signal
import stat

import pytest

import client
from tests.stack import Stack, run
from tests.system import story
from tests.system.backends import NbdkitStack
from tests.system.load import kill_under_load


@pytest.fixture(params=[Stack, pytest.param(NbdkitStack, marks=pytest.mark.needs("nbdkit"))])
def backend(request, tmp_path):
    with request.param(tmp_path, geometry=(1024, 128)) as running:
        yield running
        running.fsck()


def snapshot(top):
    """Each path's mode, time and contents, and which paths are the same file."""
    found, first_names = {}, {}
    for path in sorted(top.rglob("*")):
        info, name = path.lstat(), path.relative_to(top)
        if stat.S_ISLNK(info.st_mode):
            content = os.readlink(path)
        else:
            content = hash(path.read_bytes()) if stat.S_ISREG(info.st_mode) else None
        same_as = first_names.setdefault(info.st_ino, name)
        found[name] = (info.st_mode, info.st_mtime_ns, content, same_as)
    return found


def make_tree(top):
    chance = random.Random(1)
    for index in range(60):
        path = top / f"d{index % 5}" / f"sub {index % 2}" / f"fé{index}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(chance.randbytes(chance.choice([0, 90, 4000, 70_000])))
        path.chmod(chance.choice([0o644, 0o755, 0o400]))
        os.utime(path, ns=(0, chance.randrange(1 << 60)))
    (top / "large").write_bytes(chance.randbytes(9 << 20))
    (top / "hard").hardlink_to(top / "large")
    (top / "soft").symlink_to("d0/nowhere")
    return top


def test_three_users_work_survives_a_restart_and_a_kill(backend):
    story.tell(backend.shell, story.BUILD)
    backend.restart()
    story.tell(backend.shell, story.CHECK)
    story.tell(backend.shell, story.BUILD)
    backend.restart(signal.SIGKILL)
    story.tell(backend.shell, story.CHECK)


def test_a_tree_comes_back_as_it_went_in(backend, tmp_path):
    source = make_tree(tmp_path / "source")
    assert backend.answers(f"put -r {source} tree") == ["Yes"]
    backend.restart()
    assert backend.shell(f"get -r tree {tmp_path / 'copy'}").returncode == 0
    assert snapshot(tmp_path / "copy") == snapshot(source)


async def test_fifty_clients_lose_no_update(backend):
    async def work(index):
        async with client.connect(backend.socket) as fs:
            await fs.login(100 + index)
            for step in range(20):
                line = b"%02d %02d %s\n" % (index, step, b"." * 40)
                await fs.append("/appended", line)
                await fs.insert("/inserted", len(line) * (step * 7 % (step + 1)), line)
                await fs.write("/slots", index * 100, line)
                await fs.write_file(f"own{step % 3}", line)
                await fs.create(f"/pool/{index}-{step}")
            await fs.sync()
            assert await fs.read("own1") == line

    async with client.connect(backend.socket) as fs:
        for name in ("appended", "inserted", "slots"):
            await fs.create(name, 0o666)
        await fs.mkdir("pool", 0o1777)
        await asyncio.gather(*map(work, range(50)))
        await fs.drop_caches()
        expected = [b"%02d %02d %s" % (i, step, b"." * 40) for i in range(50) for step in range(20)]
        for name in ("appended", "inserted"):
            assert sorted((await fs.read(name)).splitlines()) == expected
        slots = await fs.read("slots")
        assert [slots[i * 100 :][:5] for i in range(50)] == [b"%02d 19" % i for i in range(50)]
        assert len(await fs.listdir("pool")) == 1000


async def test_killing_either_server_under_load_loses_no_confirmed_write(backend):
    assert await kill_under_load(backend, ["disk", "fs", "disk"], seed=1) >= 27


def test_a_second_file_system_server_is_refused_by_name(backend, tmp_path):
    second = run(
        "platterfs-server", "--disk", backend.disk.address, "--socket", backend.socket + "2"
    )
    assert second.returncode == 2 and "file-system server" in second.stderr
    assert backend.answers("mk still-mine") == ["Yes"]
