"""Punching, filling and copying, against a bytearray; and unnamed files."""

import asyncio
import errno

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import fs
from protocol.holes import Allocate, CopyRange, OpenUnnamed, Punch
from protocol.mounts import (
    FIRST_OWN_HANDLE,
    MakeSpares,
    NameSpare,
    ReadFiles,
    RenameWhiteout,
    Reopen,
)
from protocol.quotas import SetQuota
from protocol.snapshots import TakeSnapshot
from tests.fsserver.operations.test_access import refusal, seven  # noqa: F401
from tests.fsserver.rig import SMALL, Rig, small_nodes

places = st.integers(0, 30).map(lambda blocks: blocks * 4096) | st.integers(0, 120_000)
kinds = st.sampled_from(["write", "insert", "punch", "allocate", "copy"])


async def in_steps(rig, request):
    while request.size and (done := await rig(request)):
        request = request._replace(offset=request.offset + done, size=request.size - done)
        if isinstance(request, CopyRange):
            request = request._replace(new_offset=request.new_offset + done)


def overwrite(model, offset, data):
    if data:
        model += bytes(max(offset - len(model), 0))
        model[offset : offset + len(data)] = data


async def edit_both(edits):
    rig, model, other = await Rig.start((256, 64)), bytearray(), bytes(50_000) + b"other" * 3000
    await rig.put(b"f", b"")
    await rig.put(b"other", b"")
    await rig(fs.Write(b"other", None, 50_000, other[50_000:]))
    for kind, offset, size in edits:
        if kind == "write":
            await rig(fs.Write(b"f", None, offset, b"x" * size))
            overwrite(model, offset, b"x" * size)
        elif kind == "insert":  # After this the blocks no longer line up with the pages.
            await rig(fs.Insert(b"f", None, offset, b"abc"))
            model[offset:offset] = b"abc"
        elif kind == "punch":
            await rig(Punch(b"f", None, offset, size))
            overwrite(model, offset, bytes(len(model[offset : offset + size])))
        elif kind == "allocate":
            await in_steps(rig, Allocate(b"f", None, offset, size))
            model += bytes(max(offset + size - len(model), 0) if size else 0)
        else:
            await in_steps(rig, CopyRange(b"other", None, size // 3, b"f", None, offset, size))
            overwrite(model, offset, other[size // 3 :][:size])
        assert await rig.get(b"f") == model
    await rig(Punch(b"f", None, 0, 1 << 40))
    assert (await rig(fs.Lookup(b"f"))).used_bytes < 4096
    await rig.finish()


@settings(max_examples=40)
@given(st.lists(st.tuples(kinds, places, places), min_size=3, max_size=12))
def test_a_file_holds_what_a_bytearray_does(edits):
    with small_nodes():
        asyncio.run(edit_both(edits))


async def test_a_hole_can_be_punched_on_a_full_disk():
    rig = await Rig.start(SMALL)
    await rig.put(b"f", b"")
    with pytest.raises(OSError, match="no space"):
        while True:
            await rig(fs.Write(b"f", None, None, b"x" * 4096))
    await rig(Punch(b"f", None, 100, 40_000))
    assert (await rig(fs.Statfs())).available_blocks >= 8
    await rig.finish()


@pytest.mark.parametrize(
    "request_",
    [
        Punch(b"/7/public", None, 0, 1),
        Allocate(b"/7/public", None, 0, 9000),
        CopyRange(b"/7/public", None, 0, b"/7/public", None, 9, 1),
        CopyRange(b"/7/private", None, 0, b"/8/own", None, 0, 1),
        OpenUnnamed(b"/7"),
    ],
    ids=lambda request: type(request).__name__,
)
async def test_another_user_is_refused(rig, seven, request_):  # noqa: F811
    eight = await rig.user(8)
    await eight.put(b"own", b"")
    assert await refusal(eight, request_) == errno.EACCES
    await rig(request_)


async def test_a_mounts_requests_get_around_no_check(rig, seven):  # noqa: F811
    eight = await rig.user(8)
    private, folder = [(await eight(fs.Lookup(path))).node for path in (b"/7/private", b"/7")]
    assert await refusal(eight, Reopen(private, 1, FIRST_OWN_HANDLE)) == errno.EACCES
    home = (await eight(fs.Lookup(b"."))).node
    assert await eight(ReadFiles((private, home, b"forged"))) == [None] * 3
    assert await refusal(eight, MakeSpares(home, 1)) == errno.EINVAL
    assert await refusal(seven, RenameWhiteout(b"public", None, b"new")) == errno.EPERM
    eight.peer.may_have_spares = True
    assert await refusal(eight, MakeSpares(folder, 1)) == errno.EACCES
    assert await refusal(eight, MakeSpares(home, 1, (7, 7))) == errno.EPERM
    ((spare, _),) = await eight(MakeSpares(home, 1))
    assert await refusal(eight, NameSpare(b"new", folder, spare, 0o644)) == errno.EACCES
    public, _ = await eight(fs.Open(b"/7/public"))
    assert await refusal(eight, NameSpare(b"new", home, public, 0o666)) == errno.EBADF


async def test_snapshots_and_quotas_hold(rig, seven):  # noqa: F811
    await rig(TakeSnapshot(b"s"))
    past = b"/.snapshots/s/7/private"
    for request in (Punch(past, None, 0, 1), Allocate(past, None, 0, 1)):
        assert await refusal(seven, request) == errno.EROFS
    assert await refusal(seven, CopyRange(b"public", None, 0, past, None, 0, 1)) == errno.EROFS
    assert await seven(CopyRange(past, None, 0, b"public", None, 0, 99)) == 7
    assert await seven.get(b"public") == b"private"

    await rig(SetQuota(7, 100_000, None))
    handle, _ = await seven(OpenUnnamed(b"."))
    await rig.put(b"/large", b"x" * 200_000)
    for request in (
        Allocate(b"", handle, 0, 200_000),
        CopyRange(b"/large", None, 0, b"", handle, 0, 200_000),
    ):
        assert await refusal(seven, request) == errno.EDQUOT


async def test_only_a_file_that_never_had_a_name_can_be_given_one(rig):
    handle, _ = await rig(OpenUnnamed(b"/"))
    await rig(fs.Link(b"", handle, b"f"))
    await rig(fs.Unlink(b"f"))
    assert await refusal(rig, fs.Link(b"", handle, b"f")) == errno.ENOENT
