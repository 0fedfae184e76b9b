"""The access matrix again, with every path leading into a snapshot."""

import errno
import stat

import pytest

from protocol import fs
from protocol.snapshots import DeleteSnapshot, ListSnapshots, Rollback, TakeSnapshot
from tests.fsserver.operations.test_access import (  # noqa: F401  The last is a fixture.
    OWNER,
    RULES,
    refusal,
    seven,
)

PAST = b"/.snapshots/s"
ONLY_LOOK = fs.Lookup | fs.List | fs.Chdir | fs.Readlink | fs.Listxattr
READ_BYTES = fs.Read | fs.Extents | fs.Getxattr


def in_the_past(request):
    return request._replace(path=PAST + request.path)


def reads_bytes(request):
    is_open = isinstance(request, fs.Open | fs.Pin) and request.flags == fs.OpenFlag.READ
    return is_open or isinstance(request, READ_BYTES)


@pytest.fixture
async def users(rig, seven):  # noqa: F811
    await rig(TakeSnapshot(b"s"))
    return {1: rig, 7: seven, 8: await rig.user(8)}


async def test_only_the_superuser_takes_deletes_and_rolls_back(rig, users):
    nobody = await rig.user(7)
    await nobody(fs.Logout())
    for request in (TakeSnapshot(b"t"), Rollback(b"t"), DeleteSnapshot(b"t")):
        for user in (nobody, users[7]):
            assert await refusal(user, request) in (errno.EACCES, errno.EPERM)
        await rig(request)
    assert await refusal(nobody, ListSnapshots()) == errno.EACCES
    assert len(await users[8](ListSnapshots())) == 1


async def test_nothing_changes_a_snapshot_and_only_its_owner_reads_a_file(rig, users):
    before = await rig.everything()
    with_paths = [rule for rule in RULES if getattr(rule[0], "path", None)]
    assert len(with_paths) > 40
    for request, allowed in with_paths:
        allowed = allowed & OWNER if reads_bytes(request) else allowed
        for uid, user in users.items():
            if not (reads_bytes(request) or isinstance(request, ONLY_LOOK)):
                reasons = {errno.EROFS} | ({errno.EACCES} if uid == 8 else set())
                assert await refusal(user, in_the_past(request)) in reasons, request
            elif uid in allowed:
                await user(in_the_past(request))
            else:
                assert await refusal(user, in_the_past(request)) == errno.EACCES, request
    assert await rig.everything() == before


async def test_no_node_handle_or_second_path_gets_around_that(rig, users):
    handle, known = await rig(fs.Open(PAST + b"/7/public"))
    directory = (await rig(fs.Lookup(PAST + b"/7"))).node
    await rig(fs.Chdir(PAST + b"/7"))
    for request in (
        fs.Setattr(b"", handle, mode=0),
        fs.Write(b"", known.node, 0, b"x"),
        fs.Open(b"", known.node, 3),
        fs.Link(b"", handle, b"/new"),
        fs.Create(b"new", directory),
        fs.Unlink(b"public"),
        fs.Rename(b"/7/public", None, b"new"),
        fs.Rename(b"/7/public", None, b"public", directory, exchange=True),
        fs.Link(b"/7/public", None, b"new"),
    ):
        assert await refusal(rig, request) == errno.EROFS, request
    await rig.put(b"../../../live", b"a path that leaves the snapshot again")
    node = (await users[8](fs.Lookup(PAST + b"/7/public"))).node
    for request in (fs.Read(b"", node, 0, 9), fs.Open(b"", node), fs.Pin(b"", node)):
        assert await refusal(users[8], request) == errno.EACCES
    unchecked, _ = await users[8](fs.Open(b"", node, 0))
    assert await refusal(users[8], fs.Read(b"", unchecked, 0, 9)) == errno.EBADF


async def test_closing_or_removing_a_directory_closes_its_past(rig, users):
    await rig(fs.Create(b"/shared", None, stat.S_IFDIR | 0o777))
    await users[8].put(b"/shared/mine", b"mine")
    await rig(TakeSnapshot(b"t"))
    assert b"public" in await users[8].names(PAST + b"/7")
    await users[7](fs.SetLevel(b"/7", None, 0))
    for request in (fs.List(PAST + b"/7"), fs.Lookup(PAST + b"/7/public")):
        assert await refusal(users[8], request) == errno.EACCES
    await rig(fs.Unlink(b"/shared/mine"))
    await rig(fs.Rmdir(b"/shared"))
    assert await refusal(users[8], fs.List(b"/.snapshots/t/shared")) == errno.EACCES
    assert await users[8].get(b"/.snapshots/t/shared/mine") == b"mine"


async def test_moving_a_directory_into_a_closed_one_closes_its_past(rig):
    owner, eight = await rig.user(7), await rig.user(8)
    for path in (b"plans", b"closed", b"closed/inner"):
        await owner.mkdir(path)
    await owner.put(b"plans/surprise", b"")
    await rig(TakeSnapshot(b"s"))
    await owner(fs.Rename(b"plans", None, b"closed/inner/plans"))
    assert await eight.names(b"/.snapshots/s/7/plans") == [b"surprise"]
    await owner(fs.Setattr(b"closed", mode=0o700))
    assert await refusal(eight, fs.List(b"/.snapshots/s/7/plans")) == errno.EACCES
    assert await owner.names(b"/.snapshots/s/7/plans") == [b"surprise"]
