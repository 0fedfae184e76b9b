"""What a quota counts, what it refuses, and what it never refuses."""

import asyncio
import errno
import random
import stat
from contextlib import suppress

import pytest

from fsserver.jobs.defrag import defragment
from protocol import fs
from protocol.quotas import GetQuota, ListQuotas, SetQuota
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.fsserver.quota_model import recount, reported_use
from tests.fsserver.rig import DIRECTORY, SMALL, TINY, Rig, small_nodes

HOME = 4096 + 256
LIMIT = 200_000


@pytest.fixture
async def seven(rig):
    await rig(SetQuota(7, LIMIT))
    return await rig.user(7)


async def refusal(user, request):
    with pytest.raises(OSError) as caught:
        await user(request)
    return caught.value.errno


async def used(user):
    return (await user(GetQuota())).used_bytes


async def fill_the_disk(user):
    await user.put(b"filler", b"")
    with suppress(OSError):
        while True:
            await user(fs.Write(b"filler", None, None, bytes(4096)))
    assert (await user(fs.Statfs())).available_blocks <= 1


@pytest.mark.parametrize(
    ("request_", "allowed"),
    [
        (GetQuota(), {1, 7, 8}),
        (GetQuota("default"), {1, 7, 8}),
        (GetQuota(7), {1, 7}),
        (ListQuotas(), {1}),
        (SetQuota(7, 1 << 30), {1}),
        (SetQuota(7, None, None), {1}),
        (SetQuota("default", 1 << 30), {1}),
    ],
)
async def test_a_request_is_allowed_to_exactly_those_it_should_be(rig, seven, request_, allowed):
    nobody = await rig.user(7)
    await nobody(fs.Logout())
    for user in [nobody, *[await rig.user(uid) for uid in {1, 7, 8} - allowed]]:
        assert await refusal(user, request_) in (errno.EACCES, errno.EPERM)
    assert (await seven(GetQuota())).max_bytes == LIMIT
    for uid in allowed:
        await (await rig.user(uid))(request_)


async def test_looking_and_bad_requests_leave_a_volume_without_the_feature(rig):
    seven = await rig.user(7)
    await seven.put(b"a", bytes(5000))
    assert await seven(GetQuota()) == (7, HOME + 256 + 8192, None, 2, None, True, True)
    assert await reported_use(rig) == await recount(rig)
    for bad in (SetQuota(1, 5), SetQuota(0, 5), SetQuota("x", 5), SetQuota(7, 5, "lots")):
        assert await refusal(rig, bad) == errno.EINVAL
    await rig(SetQuota("default", None))
    assert rig.store.superblock.features == []
    await rig(SetQuota(7, 5))
    assert rig.store.superblock.features == [b"quotas"]


async def test_the_error_gives_the_use_and_the_limit(seven):
    with pytest.raises(OSError, match=f"user 7 uses {HOME} bytes, the limit is {LIMIT}") as caught:
        await seven.put(b"a", bytes(LIMIT))
    assert caught.value.errno == errno.EDQUOT and await seven.names(b"/7") == []


ROUTES = {
    "empty files": lambda n, _: fs.Create(b"%d" % n),
    "directories": lambda n, _: fs.Create(b"%d" % n, None, DIRECTORY),
    "symlinks": lambda n, _: fs.Create(b"%d" % n, None, stat.S_IFLNK, None, b"x" * 4000),
    "links elsewhere": lambda n, _: fs.Link(b"a", None, b"/tmp/%0200d" % n),
    "attributes": lambda n, _: fs.Setxattr(b"a", None, b"user.%d" % n, bytes(3000)),
    "filled holes": lambda n, _: fs.Write(b"a", None, n * 8192, b"x"),
    "inserts": lambda n, _: fs.Insert(b"a", None, 0, bytes(3000)),
    "a staged file": lambda n, staged: fs.Write(b"", staged, None, bytes(3000)),
    "staged files": lambda n, _: fs.Stage(b"a"),
}


@pytest.mark.parametrize("route", ROUTES)
async def test_no_route_gets_around_the_limit(rig, seven, route):
    await rig(SetQuota(7, 60_000))
    await rig(fs.Create(b"/tmp", None, stat.S_IFDIR | 0o1777))
    await seven.put(b"a", b"")
    await seven(fs.Setattr(b"a", size=1 << 40))
    staged, free = await seven(fs.Stage(b"a")), await rig.figure("free_blocks")
    with pytest.raises(OSError) as caught:
        for turn in range(300):
            await seven(ROUTES[route](turn, staged))
    assert caught.value.errno == errno.EDQUOT
    assert 50_000 < await used(seven) <= 60_000
    assert (free - await rig.figure("free_blocks")) * 4096 < 70_000


async def test_the_limit_is_the_owners_whoever_writes(rig, seven):
    await seven.put(b"open", b"", 0o666)
    for writer in (rig, await rig.user(8)):
        assert await refusal(writer, fs.Write(b"/7/open", None, 0, bytes(LIMIT))) == errno.EDQUOT
        staged = await writer(fs.Stage(b"/7/open"))
        await writer(fs.Write(b"", staged, 0, bytes(LIMIT)))
        assert await refusal(writer, fs.Replace(b"/7/open", None, staged)) == errno.EDQUOT


async def test_chown_moves_the_charge_with_the_attributes_even_past_a_limit(rig, seven):
    await rig.put(b"/a", bytes(LIMIT))
    await rig(fs.Setxattr(b"/a", None, b"user.k", bytes(1000)))
    await rig(fs.Setattr(b"/a", uid=7))
    assert await used(seven) == HOME + 256 + 49 * 4096 + 1024
    assert await used(rig) == HOME


async def test_over_every_limit_a_user_can_log_in_tidy_up_and_overwrite(rig):
    await rig(SetQuota("default", 0, 0))
    seven = await rig.user(7)
    await rig(fs.Create(b"/tmp", None, stat.S_IFDIR | 0o1777))
    await rig(SetQuota(7, None, None))
    await seven.put(b"a", bytes(50_000))
    await seven(fs.Setxattr(b"a", None, b"user.k", b"v"))
    await seven.mkdir(b"d")
    await rig(SetQuota(7, "default", "default"))
    assert await refusal(seven, fs.Create(b"new")) == errno.EDQUOT
    for request in (
        fs.Write(b"a", None, 4000, b"x" * 9000),
        fs.Replace(b"a", None, b"y" * 50_000),
        fs.Setattr(b"a", mtime_ns=True),
        fs.Rename(b"a", None, b"d/a"),
        fs.Rename(b"d/a", None, b"/tmp/a"),
        fs.Setxattr(b"/tmp/a", None, b"user.k", None),
        fs.DeleteRange(b"/tmp/a", None, 5, 7),
        fs.Setattr(b"/tmp/a", size=100),
        fs.Unlink(b"/tmp/a"),
        fs.Rmdir(b"d"),
    ):
        await seven(request)
    assert await used(seven) == HOME


async def test_no_delete_in_a_sparse_file_costs_more(rig, seven):
    chance = random.Random(1)
    await rig(SetQuota(7, None))
    for _ in range(8):
        expected = bytearray(200_000)
        await seven.put(b"a", b"")
        await seven(fs.Setattr(b"a", size=len(expected)))
        for at in chance.sample(range(190_000), 12):
            expected[at : at + 9] = data = chance.randbytes(9)
            await seven(fs.Write(b"a", None, at, data))
        while expected:
            before, at = await used(seven), chance.randrange(len(expected))
            size = chance.choice([2, 3000, 9000])
            await seven(fs.DeleteRange(b"a", None, at, size))
            del expected[at : at + size]
            assert await used(seven) <= before and await seven.get(b"a") == expected


async def test_at_the_limit_on_files_one_can_be_replaced_in_steps_and_none_added(rig, seven):
    await seven.put(b"a", bytes(90_000))
    await rig(SetQuota(7, "keep", 2))
    assert await refusal(seven, fs.Stage(b"new")) == errno.EDQUOT
    staged = await seven(fs.Stage(b"a"))
    await seven(fs.Write(b"", staged, 0, bytes(80_000)))
    assert await refusal(seven, fs.Replace(b"new", None, staged, 0o644)) == errno.EDQUOT
    await seven(fs.Replace(b"a", None, staged))
    assert await reported_use(rig) == await recount(rig)
    for _ in range(8):
        await seven(fs.Stage(b"a"))
    assert await refusal(seven, fs.Stage(b"a")) == errno.EDQUOT


@pytest.mark.parametrize("set_first", [True, False])
async def test_a_removed_file_is_charged_for_as_long_as_it_is_open(rig, set_first):
    seven = await rig.user(7)
    if set_first:
        await rig(SetQuota(7, LIMIT))
    await seven.put(b"a", bytes(40 * 4096))
    handle, _ = await seven(fs.Open(b"a", None, 3))
    await seven(fs.Unlink(b"a"))
    await rig(SetQuota(7, LIMIT))
    assert await used(seven) == HOME + 256 + 40 * 4096
    assert await refusal(seven, fs.Write(b"", handle, None, bytes(40_000))) == errno.EDQUOT
    await seven(fs.Logout())
    assert await reported_use(rig) == await recount(rig)


async def test_a_large_file_stops_costing_before_it_has_been_freed(rig, seven):
    with small_nodes():
        await rig(SetQuota(7, 4 << 20))
        await seven.put(b"a", bytes(3 << 20))
        await seven(fs.Unlink(b"a"))
        assert rig.store.freeing.tasks and await used(seven) == HOME
        await rig.store.freeing.wait()


async def test_statfs_shows_exactly_what_a_new_file_can_hold(rig, seven):
    whole = await rig(fs.Statfs())
    assert await (await rig.user(8))(fs.Statfs()) == await rig(fs.Statfs())
    await rig(SetQuota(7, "keep", 10))
    usage = await seven(fs.Statfs())
    assert (usage.total_blocks, *usage[4:]) == (49, 1, 9) and whole.total_blocks > 30_000
    size = usage.available_blocks * 4096
    assert await refusal(seven, fs.Replace(b"a", None, bytes(size + 1), 0o644)) == errno.EDQUOT
    await seven.put(b"a", bytes(size))
    assert (await seven(fs.Statfs())).available_blocks == 0


async def test_limits_survive_a_rollback_and_snapshots_cost_nothing(rig, seven):
    await seven.put(b"a", bytes(150_000))
    await rig(TakeSnapshot(b"s"))
    await seven(fs.Unlink(b"a"))
    await seven.put(b"b", bytes(160_000))
    await rig(SetQuota(7, 100_000))
    await rig(Rollback(b"s"))
    assert (await seven(GetQuota()))[1:3] == (HOME + 256 + 37 * 4096, 100_000)
    await rig(DeleteSnapshot(b"s"))


async def test_on_a_full_disk_a_limit_can_be_set_and_a_postponed_orphan_is_free():
    rig = await Rig.start(TINY)
    seven = await rig.user(7)
    for name in range(4):
        await seven.put(b"%d" % name, bytes(3000))
    await rig(TakeSnapshot(b"s"))
    await fill_the_disk(rig)
    await rig(SetQuota(7, 1000))
    for name in range(4):
        await seven(fs.Unlink(b"%d" % name))
    assert await used(seven) == HOME
    await rig(DeleteSnapshot(b"s"))
    await rig.finish()


async def test_defragmenting_works_over_the_limit_and_lowers_the_charge(rig, seven):
    await seven.put(b"a", bytes(100_000))
    for at in range(1000, 90_000, 9000):
        await seven(fs.Insert(b"a", None, at, b"x"))
    before = await used(seven)
    await rig(SetQuota(7, 0))
    await defragment(rig.store)
    assert await used(seven) < before and await reported_use(rig) == await recount(rig)


@pytest.mark.parametrize("cache_blocks", [1, None])
async def test_the_first_count_is_exact_while_others_change_the_volume(cache_blocks):
    rig, chance = await Rig.start((256, 64), cache_blocks=cache_blocks), random.Random(1)
    names = [b"/%d" % number for number in range(1200)]
    for name in names:
        await rig(fs.Create(name, owner=(chance.randrange(2, 400), 1)))
    setting, meanwhile = asyncio.create_task(rig(SetQuota("default", 1 << 20))), 0
    while not setting.done():
        name = chance.choice(names)
        await rig(chance.choice([fs.Setattr(name, uid=7), fs.Write(name, None, 0, b"x" * 500)]))
        await rig(fs.Unlink(name := chance.choice(names)))
        await rig(fs.Create(name, owner=(8, 8)))
        meanwhile += 0 < rig.store.quotas.counted < 1 << 40
        await asyncio.sleep(0)
    await setting
    assert meanwhile >= 2 and await reported_use(rig) == await recount(rig)
    await rig.finish()


async def test_many_users_are_listed_in_pages_and_every_block_comes_back():
    rig = await Rig.start(SMALL, cache_blocks=1)
    for uid in range(2, 300):
        await rig(fs.Create(b"/%d" % uid, owner=(uid, uid)))
    free = await rig.figure("free_blocks")
    for limit in (None, 1000):
        await rig(SetQuota("default", limit))
        assert [one.uid for one in await rig(ListQuotas(100, 30))] == list(range(100, 130))
        assert [one.uid for one in await rig(ListQuotas(290, 30))] == list(range(290, 300))
    assert await rig.figure("free_blocks") < free - 2
    await rig(SetQuota("default", None))
    assert await rig.figure("free_blocks") == free
    await rig.finish()
