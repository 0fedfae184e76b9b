import asyncio
import errno
import stat

import pytest

from fsserver.operations import session
from protocol import fs
from tests.fsserver.operations.test_access import refusal
from tests.fsserver.rig import TINY, Rig


async def test_a_directory_cannot_move_into_its_own_descendant_even_in_a_race(rig):
    for path in (b"/a", b"/a/x", b"/b", b"/b/y"):
        await rig.mkdir(path)
    assert await refusal(rig, fs.Rename(b"/a", None, b"/a/x/a")) == errno.EINVAL
    assert await refusal(rig, fs.Rename(b"/a/x", None, b"/a", exchange=True)) == errno.EINVAL
    one, other = await rig.user(1), await rig.user(1)
    await one(fs.Chdir(b"/b/y"))
    await other(fs.Chdir(b"/a/x"))
    await rig.cold()
    moves = one(fs.Rename(b"/a", None, b"a")), other(fs.Rename(b"/b", None, b"b"))
    outcomes = await asyncio.gather(*moves, return_exceptions=True)
    assert sorted(getattr(outcome, "errno", 0) for outcome in outcomes) == [0, errno.EINVAL]
    assert len(await rig.tree()) == 4


async def test_deleting_during_a_listing_neither_skips_nor_repeats(rig):
    names = [b"%04d" % n + b"x" * 100 for n in range(300)]
    for name in names:
        await rig(fs.Create(name))
    seen, more = [], True
    while more:
        page, more = await rig(fs.List(b"/", None, seen[-1] if seen else b"", 7))
        for name, *_ in page:
            seen.append(name)
            await rig(fs.Unlink(name))
    assert seen == names


async def test_an_unlinked_file_stays_usable_until_its_last_handle_closes(rig):
    free = await rig.figure("free_blocks")
    await rig.put(b"f", b"x" * 3_000_000)
    other = await rig.user(1)
    handle, info = await rig(fs.Open(b"f", None, fs.OpenFlag.READ | fs.OpenFlag.WRITE))
    await other(fs.Open(b"f"))
    await rig(fs.Unlink(b"f"))
    await rig(fs.Setattr(b"", handle, size=2_000_000))
    await rig(fs.Write(b"", handle, None, b"end"))
    assert await rig(fs.Read(b"", handle, 1_999_999, 9)) == b"xend"
    assert await refusal(rig, fs.Link(b"", handle, b"back")) == errno.ENOENT
    await rig(fs.Close(handle))
    assert await rig.figure("free_blocks") < free
    await other(fs.Logout())
    assert await rig.figure("free_blocks") == free
    assert await refusal(rig, fs.Lookup(b"", info.node)) == errno.ESTALE


async def test_a_working_directory_follows_a_rename(rig):
    for path in (b"a", b"a/b", b"c"):
        await rig.mkdir(path)
    await rig(fs.Create(b"link", None, stat.S_IFLNK, None, b"a/b"))
    inside = await rig.user(1)
    await inside(fs.Chdir(b"link"))
    assert await inside(fs.Getcwd()) == b"/a/b"
    await rig(fs.Rename(b"a", None, b"c/z"))
    await rig.mkdir(b"a")
    await rig.mkdir(b"a/b")
    await inside(fs.Create(b"here"))
    assert await inside(fs.Getcwd()) == b"/c/z/b"
    assert await rig.names(b"/c/z/b") == [b"here"]


@pytest.mark.parametrize("neighbours", [0, 29])
async def test_a_removed_working_directory_never_leads_into_a_reused_inode_or_block(
    rig, neighbours
):
    for index in range(neighbours):  # Then the directory is alone in a block, which goes with it.
        await rig(fs.Create(b"%d" % index))
    old = await rig.mkdir(b"gone")
    inside = await rig.user(1)
    await inside(fs.Chdir(b"gone"))
    await rig(fs.DropCaches())
    await rig(fs.Rmdir(b"gone"))
    await rig(fs.DropCaches())
    assert await refusal(inside, fs.Create(b"x")) == errno.ENOENT
    assert (await rig.mkdir(b"gone")).inode == old.inode
    for request in (fs.Create(b"x"), fs.List(b"."), fs.Chdir(b".."), fs.Getcwd()):
        with pytest.raises(FileNotFoundError, match="working directory has been removed"):
            await inside(request)
    await inside(fs.Chdir(b"/gone"))


async def test_removing_your_own_working_directory_moves_you_to_its_parent(rig):
    await rig.mkdir(b"a")
    await rig.mkdir(b"a/b")
    await rig(fs.Chdir(b"a/b"))
    await rig(fs.Rmdir(b"../b"))
    assert await rig(fs.Getcwd()) == b"/a"


@pytest.mark.parametrize("size", [0, 100, 5000])
async def test_a_full_disk_refuses_cleanly_and_still_deletes(size):
    rig = await Rig.start(TINY)
    free = await rig.figure("free_blocks")
    for _ in range(2):
        names = []
        with pytest.raises(OSError, match="no space left"):
            while True:
                await rig.put(b"%0200d" % len(names), b"d" * size)
                names.append(b"%0200d" % len(names))
        assert await rig.names(b"/") == names
        await rig(fs.DeleteRange(names[0], None, 0, size // 2))
        for name in names:
            await rig(fs.Unlink(name))
        assert await rig.figure("free_blocks") == free
    await rig.finish()


async def test_limits_are_refused_by_name(rig, monkeypatch):
    await rig(fs.Create(b"n" * 255))
    await rig(fs.Create(b"loop", None, stat.S_IFLNK, None, b"loop"))
    await rig(fs.Create(b"f"))
    monkeypatch.setattr(session, "MAX_HANDLES", 1)
    await rig(fs.Open(b"f"))
    for request, expected in [
        (fs.Create(b"n" * 256), errno.ENAMETOOLONG),
        (fs.Lookup(b"./" * 2048), errno.ENAMETOOLONG),
        (fs.Create(b"a\0b"), errno.EINVAL),
        (fs.Create(b""), errno.ENOENT),
        (fs.Create(b"x", None, 0o644), errno.EINVAL),
        (fs.Lookup(b"loop"), errno.ELOOP),
        (fs.Lookup(b"f/"), errno.ENOTDIR),
        (fs.Rmdir(b"/"), errno.EBUSY),
        (fs.Write(b"f", None, fs.MAX_FILE_BYTES, b"x"), errno.EFBIG),
        (fs.Write(b"f", None, 0, bytes((4 << 20) + 1)), errno.EINVAL),
        (fs.Setxattr(b"f", None, b"user.k", bytes(fs.MAX_XATTR_BYTES)), errno.ENOSPC),
        (fs.Setxattr(b"f", None, b"system.k", b""), errno.ENOTSUP),
        (fs.Open(b"f"), errno.EMFILE),
        (fs.Passwd(b"p" * 1025), errno.EINVAL),
        (fs.ReadSector(2048, 0), errno.EINVAL),
    ]:
        assert await refusal(rig, request) == expected, request[0]
    assert (await rig(fs.Lookup(b"f"))).size == 0


async def test_an_error_names_the_path_without_its_escapes(rig):
    with pytest.raises(FileNotFoundError) as caught:
        await rig(fs.Rename(b"\x1b[2J\xff", None, b"to"))
    assert caught.value.strerror == r"\x1b[2J\xff -> to: no such file or directory"


async def test_a_staged_file_replaces_contents_and_keeps_the_inode(rig):
    await rig.put(b"f", b"old" * 500_000, 0o640)
    await rig(fs.Link(b"f", None, b"g"))
    before = await rig(fs.Lookup(b"f"))
    handle = await rig(fs.Stage(b"f"))
    await rig(fs.Write(b"", handle, None, b"new"))
    assert await rig(fs.Read(b"g", None, 0, 3)) == b"old"
    await rig(fs.Replace(b"f", None, handle, 0o666, 1, 2))
    after = await rig(fs.Lookup(b"g"))
    assert (after.inode, after.mode, after.mtime_ns) == (before.inode, before.mode, 2)
    assert await rig.get(b"g") == b"new"
    assert await rig.figure("inodes") == 3


async def test_a_path_through_very_long_links_is_refused(rig):
    await rig(fs.Create(b"long", None, stat.S_IFLNK, None, b"./" * 2000))
    await rig(fs.Lookup(b"long/" * 4))
    assert await refusal(rig, fs.Lookup(b"long/" * 5)) == errno.ELOOP


async def test_a_write_that_cannot_fit_is_refused_although_others_keep_freeing_blocks():
    rig = await Rig.start((128, 64))
    await rig.put(b"large", b"x" * 2_400_000)
    await rig(fs.Sync())
    other = await rig.user(1)
    writing = asyncio.create_task(refusal(rig, fs.Replace(b"large", None, b"y" * 2_400_000)))
    for _ in range(500):
        await other.put(b"busy", b"b" * 8192)
        await other(fs.Sync())
        if writing.done():
            break
    assert writing.result() == errno.ENOSPC
    await rig.finish()


async def test_shrinking_sparse_files_cannot_use_up_what_deleting_needs():
    rig = await Rig.start((128, 64))
    for index in range(40):
        await rig(fs.Create(b"%d" % index))
        await rig(fs.Setattr(b"%d" % index, size=1 << 20))
    await rig.put(b"large", b"")
    with pytest.raises(OSError, match="no space"):
        while True:
            await rig(fs.Write(b"large", None, None, b"x" * 4096))
    with pytest.raises(OSError, match="no space"):
        for index in range(40):
            await rig(fs.Setattr(b"%d" % index, size=3900))
    await rig(fs.DeleteRange(b"large", None, 100_000, 10_000))
    await rig.finish()


async def test_every_change_moves_the_change_time_on_even_if_the_clock_goes_back(rig, monkeypatch):
    await rig.put(b"f", b"data")
    times = [(await rig(fs.Lookup(b"f"))).ctime_ns]
    monkeypatch.setattr("time.time_ns", lambda: 5)
    for change in (
        fs.Write(b"f", None, 0, b"x"),
        fs.Setattr(b"f", mode=0o600),
        fs.Setxattr(b"f", None, b"user.k", b"v"),
        fs.Link(b"f", None, b"g"),
        fs.Rename(b"g", None, b"h"),
        fs.Unlink(b"h"),
    ):
        await rig(change)
        times.append((await rig(fs.Lookup(b"f"))).ctime_ns)
    assert times == sorted(set(times))
