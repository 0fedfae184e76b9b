import asyncio

import pytest

from fsserver.format.inode import InodeBlock
from fsserver.storage import committer
from fsserver.storage.cache import Cache
from protocol import fs
from tests.fsserver.rig import MEDIUM, Rig


async def turns(count=20):
    for _ in range(count):
        await asyncio.sleep(0)


def test_the_least_recently_used_block_goes_first():
    cache = Cache(3 * 4096, count_blocks=True)
    cache.update({1: InodeBlock(), 2: InodeBlock(), 3: InodeBlock()})
    cache.get(1)
    cache.update({4: InodeBlock()})
    assert [number in cache for number in (1, 2, 3, 4)] == [True, False, True, True]


def test_a_decoded_block_counts_for_the_memory_that_it_takes():
    cache = Cache(100 * 4096)
    cache.update({number: InodeBlock() for number in range(100)})
    assert len(cache) == 100 * 4096 // InodeBlock().memory_bytes()


async def test_a_streamed_file_does_not_push_out_the_metadata():
    rig = await Rig.start(MEDIUM, cache_bytes=1 << 20)
    await rig.put(b"small", b"s")
    await rig.put(b"large", b"l" * (4 << 20))
    await rig.cold()
    await rig.get(b"small")
    for offset in range(0, 4 << 20, 1 << 17):
        await rig(fs.Read(b"large", None, offset, 1 << 17))
    await rig(fs.Stats(reset=True))
    await rig.get(b"small")
    assert await rig.figure("cache_misses") == 0
    assert len(rig.store.cache) <= 256
    await rig.finish()


async def test_concurrent_misses_share_one_fetch(rig):
    await rig.put(b"f", b"x" * 100)
    users = [await rig.user(1) for _ in range(10)]
    await rig.cold()
    assert await asyncio.gather(*(user.get(b"f") for user in users)) == [b"x" * 100] * 10
    assert len(rig.device.reads) == len(set(rig.device.reads)) == 3


async def test_a_wait_for_the_disk_holds_up_no_client_whose_blocks_are_cached(rig):
    await rig.put(b"warm", b"warm")
    await rig.put(b"cold", b"c" * 9000)
    await rig.cold()
    await rig.put(b"warm", b"hot")
    rig.device.read_gate = asyncio.Event()
    waiting = asyncio.create_task((await rig.user(1)).get(b"cold"))
    await turns()
    await rig.put(b"warm", b"hotter")
    await rig(fs.Sync())
    assert await rig.get(b"warm") == b"hotter" and not waiting.done()
    rig.device.read_gate.set()
    assert await waiting == b"c" * 9000


async def test_a_slow_fetch_never_replaces_a_newer_version(rig):
    await rig.put(b"f", b"")
    await rig.cold()
    await rig.put(b"f", b"x" * 5000)
    await rig.put(b"f", b"")
    first = rig.store.superblock.allocatable(0).start
    gate = rig.device.read_gate = asyncio.Event()
    rig.store.fetcher.read_ahead(list(range(first, first + 20)))
    await turns()
    rig.device.read_gate = None
    await rig.put(b"f", b"new" * 10_000)
    await rig.store.committer.checkpoint()
    gate.set()
    await turns()
    assert await rig.get(b"f") == b"new" * 10_000


async def test_one_read_may_need_far_more_blocks_than_the_cache_holds():
    rig = await Rig.start(MEDIUM, cache_blocks=1)
    await rig.put(b"f", b"x" * (4 << 20))
    await rig.cold()
    assert await rig.get(b"f") == b"x" * (4 << 20)
    assert await rig.figure("disk_requests") <= 8
    assert len(rig.store.cache) == 1
    await rig.finish()


async def test_writers_wait_when_too_much_is_dirty():
    rig = await Rig.start(MEDIUM, cache_bytes=4 << 20)
    await rig.put(b"f", b"")
    for _ in range(100):
        await rig(fs.Write(b"f", None, None, b"x" * 100_000))
        assert len(rig.store.committer.running.blocks) < 256 + 40
    await rig.finish()


@pytest.mark.parametrize("write_through", [False, True])
async def test_only_write_through_has_a_change_at_home_when_it_is_answered(write_through):
    rig = await Rig.start(write_through=write_through)
    await rig.put(b"f", b"find me")
    home = [data for data in rig.device.durable.values() if data.startswith(b"SLIC")]
    assert any(b"find me" in data for data in home) == write_through
    await rig.finish()


async def test_a_change_that_nobody_syncs_is_committed_by_itself(rig):
    assert committer.COMMIT_DELAY_S < 1
    await rig.put(b"f", b"unattended")
    while not rig.store.committer.commits:
        await asyncio.sleep(0.05)
    restarted = await Rig.start(rig.device.after_cut([]))
    assert await restarted.get(b"f") == b"unattended"
    await restarted.finish()


async def test_one_commit_covers_many_clients(rig):
    async def change(index):
        user = await rig.user(1)
        await user.put(b"%d" % index, b"x")
        await user(fs.Sync())

    await asyncio.gather(*map(change, range(50)))
    assert await rig.figure("commits") <= 3


async def test_with_write_through_a_cached_read_still_waits_for_nobody():
    rig = await Rig.start(write_through=True)
    await rig.put(b"warm", b"warm")
    writing = asyncio.create_task((await rig.user(1)).put(b"other", b"x"))
    await turns(2)
    assert await rig.get(b"warm") == b"warm" and not writing.done()
    await writing
    await rig.finish()


async def test_a_file_larger_than_the_cache_passes_through_without_pushing_out_other_data():
    rig = await Rig.start(MEDIUM, cache_bytes=8 << 20)
    await rig.put(b"kept", b"k" * 100_000)
    await rig.put(b"large", b"")
    for _ in range(20):
        await rig(fs.Write(b"large", None, None, b"l" * (1 << 20)))
    await rig.cold()
    await rig.get(b"kept")
    for offset in range(0, 20 << 20, 1 << 18):
        assert await rig(fs.Read(b"large", None, offset, 1 << 18)) == b"l" * (1 << 18)
    await rig(fs.Stats(reset=True))
    await rig.get(b"kept")
    assert await rig.figure("cache_misses") == 0
    await rig.finish()
