import asyncio
import errno
import pathlib
import random
import re
import stat

import pytest

import client
from client import OpenFlag
from client.streams import to_stat

DOCS = pathlib.Path(__file__).parents[2] / "docs" / "python-api.md"


@pytest.fixture
async def fs(served):
    async with client.connect(served.socket) as connected:
        yield connected


async def test_connect_can_be_awaited_and_finds_the_socket_in_the_environment(served, monkeypatch):
    with pytest.raises(OSError, match="PLATTERFS_SOCKET"):
        await client.connect()
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    fs = await asyncio.create_task(client.connect())
    assert await fs.whoami() == 1
    await fs.close()
    with pytest.raises(ConnectionError):
        await fs.whoami()


async def test_a_missing_server_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"cannot reach a file-system server at .*absent"):
        await client.connect(tmp_path / "absent")


async def test_bytes_are_inserted_deleted_overwritten_and_appended(fs):
    await fs.write_file("f", b"hello world")
    await fs.insert("f", 5, b",")
    await fs.delete_range(b"f", 0, 1)
    assert await fs.write(pathlib.PurePosixPath("f"), 0, bytearray(b"E")) == 11
    assert await fs.append("f", b"!") == 12
    await fs.truncate("f", 14)
    assert await fs.read("f") == b"Ello, world!\0\0"
    assert await fs.read("f", 6, 5) == b"world"


async def test_reads_and_writes_of_many_requests(fs):
    data = random.Random(1).randbytes((9 << 20) + 5)
    await fs.write_file("f", data)
    assert await fs.read("f") == data
    assert await fs.read("f", 7, 5 << 20) == data[7 : 7 + (5 << 20)]
    assert await fs.write("f", 3, data) == len(data) + 3
    assert await fs.read("f") == data[:3] + data
    with pytest.raises(OSError, match="insert it in parts"):
        await fs.insert("f", 0, data)


async def test_a_whole_file_write_that_does_not_fit_changes_nothing(stack):
    async with client.connect(stack.socket) as fs:
        await fs.write_file("f", b"old")
        with pytest.raises(OSError) as refusal:
            await fs.write_file("f", bytes(40 << 20))
        assert (refusal.value.errno, await fs.read("f")) == (errno.ENOSPC, b"old")
        await fs.write_file("f", bytes(20 << 20))  # The half-built copy has given its space back.


async def test_refusals_are_the_standard_subclasses(fs):
    await fs.mkdir("d", 0o700)
    for expected, call in [
        (FileNotFoundError, fs.read("absent")),
        (FileNotFoundError, fs.stat("")),
        (FileExistsError, fs.create("d")),
        (IsADirectoryError, fs.unlink("d")),
    ]:
        with pytest.raises(expected):
            await call
    await fs.login(7)
    with pytest.raises(PermissionError):
        await fs.listdir("/d")


async def test_a_listing_spans_pages_and_keeps_any_name(fs):
    names = [f"{number:04}" for number in range(2100)] + ["\udcff"]
    await asyncio.gather(*map(fs.create, names))
    assert await fs.listdir() == names
    assert {entry.stat.mode async for entry in fs.scandir("/", stat=True)} == {0o100644}


async def test_a_handle_outlives_the_name_and_a_staged_file_swaps_in(fs):
    flags = OpenFlag.READ | OpenFlag.WRITE | OpenFlag.CREATE
    async with await fs.open("f", flags) as handle:
        await fs.unlink("f")
        await fs.write(handle, 0, b"still here")
        assert await fs.read(handle) == b"still here"
    with pytest.raises(OSError, match="closed"):
        await fs.read(handle)
    async with await fs.stage("g") as staged:
        await fs.append(staged, b"whole")
        assert await fs.listdir() == []
        await fs.write_file("g", staged)
    assert await fs.read("g") == b"whole"


async def test_names_and_attributes(fs):
    await fs.mkdir("d")
    await fs.chdir("d")
    await fs.create("a")
    await fs.link("a", "b")
    await fs.symlink("b", "s")
    await fs.rename("a", "c")
    await fs.chmod("s", 0o400)
    await fs.set_level("s", 2)
    await fs.chown("s", 7, 8)
    await fs.utime("s", (1, 2))
    await fs.setxattr("b", "user.k", b"v")
    found = await fs.stat("c")
    assert (found.mode, found.links, found.uid, found.gid) == (0o100466, 2, 7, 8)
    assert (found.atime_ns, found.mtime_ns) == (1, 2)
    assert stat.S_ISLNK((await fs.stat("s", follow=False)).mode)
    assert (await fs.getcwd(), await fs.readlink("s")) == ("/d", "b")
    assert (await fs.listxattr("c"), await fs.getxattr("c", "user.k")) == (["user.k"], b"v")
    await fs.removexattr("c", "user.k")
    assert await fs.listxattr("c") == []


async def test_fields_that_a_later_server_appends_are_ignored(fs):
    known = await fs.stat("/")
    assert to_stat((*known, "new")) == known


def test_the_docs_name_every_method():
    methods = {name for name in vars(client.Client) if not name.startswith("_")}
    assert methods <= set(re.findall(r"`(\w+)\(", DOCS.read_text()))


def test_the_asyncio_example_in_the_docs_runs(served, monkeypatch, capsys):
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    code, printed = re.findall(r"```(?:python|text)\n(.*?)```", DOCS.read_text(), re.DOTALL)[2:4]
    exec(code, {})
    assert capsys.readouterr().out == printed
