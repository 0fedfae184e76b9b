"""Recovery when a marker, or part of a log, is lost."""

import itertools
import time
from unittest import mock

import pytest

from fsserver.format.inode import InodeBlock
from fsserver.format.log import Marker
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from fsserver.storage.recovery import read_logs
from protocol import fs, mounts
from tests.fsserver.rig import SMALL, TWO_ZONES, Rig, check

ZEROS = bytes(4096)


def as_release_1_wrote_it(device, superblock):
    """One marker for each epoch, and no checksums of small files."""
    volume_id, places = (
        superblock.volume_id,
        list(map(superblock.marker_block, range(superblock.zones))),
    )
    for place in places:
        marker = Marker.decode(device.blocks[place], volume_id, place)
        if marker.doubled and place != places[0]:
            marker = Marker(0, superblock.created_ns, clean=True)
        device.poke(place, marker._replace(doubled=False).encode(volume_id, place))
    for number, raw in list(device.blocks.items()):
        if raw.startswith(InodeBlock.KIND):
            block = InodeBlock.decode(raw, volume_id, number)
            for inode in block.inodes():
                inode.checksum = 0
            device.poke(number, block.encode(volume_id, number))


async def commit_in(rig, zone):
    rig.store.disk.head = zone * rig.store.superblock.zone_blocks
    await rig(fs.Sync())


async def slices_change_hands():
    """The first commit lies in zone 1. The second, in zone 0, gives its slices to another file."""
    rig = await Rig.start(TWO_ZONES)
    seven, eight = await rig.user(7), await rig.user(8)
    await rig(fs.DropCaches())
    await seven.put(b"secret", b"private!" * 9, 0o600)
    await commit_in(rig, 1)
    await seven(fs.Unlink(b"secret"))
    await eight.put(b"public", b"harmless" * 9)
    await commit_in(rig, 0)
    return rig


async def start_or_repair(device):
    try:
        rig = await Rig.start(device)
        if rig.service.has_volume:
            return rig, False
        await rig(fs.List(b"/"))
    except OSError as error:
        assert "platterfs-fsck --repair" in error.strerror
    await fsck.repair(Disk(device), await check(device))
    return await Rig.start(device), True


@pytest.mark.parametrize("release_1", [False, True])
@pytest.mark.parametrize("marker_is", ["zeros", "stale"])
async def test_half_of_a_retired_epoch_is_never_replayed(release_1, marker_is):
    rig = await slices_change_hands()
    superblock, device, tree = rig.store.superblock, rig.device, await rig.tree()
    marker = superblock.marker_block(0)
    before = device.clone()
    await rig.finish()
    if release_1:
        as_release_1_wrote_it(device, superblock)
    device.poke(marker, ZEROS if marker_is == "zeros" else before.blocks[marker])
    device.poke(marker + 1, ZEROS)
    again, repaired = await start_or_repair(device)
    assert await again.tree() == tree
    assert repaired == release_1  # Today's second marker settles it without a repair.
    await again.finish()


async def test_a_crash_is_recovered_from_whichever_marker_is_lost():
    rig = await slices_change_hands()
    tree = await rig.tree()
    rig.kill()
    for lost in ([0], [1], [0, 1]):
        device = rig.device.clone()
        for zone in lost:
            device.poke(rig.store.superblock.marker_block(zone), ZEROS)
        again = await Rig.start(device)
        assert await again.tree() == tree
        await again.finish()


async def test_a_last_commit_that_is_lost_in_mid_checkpoint_stops_the_start():
    rig = await slices_change_hands()
    rig.kill()
    for number, data in rig.store.committer.journal.logged.items():
        rig.device.poke(number, data)
    tree = await rig.tree()
    rig.device.poke(rig.store.superblock.log_start(0), ZEROS)
    again, repaired = await start_or_repair(rig.device)
    assert repaired and await again.tree() == tree


@pytest.mark.parametrize("checkpoint_after_the_step", [False, True])
async def test_a_clock_that_was_set_back_does_not_stop_a_recovery(checkpoint_after_the_step):
    rig = await Rig.start(SMALL)
    await rig.put(b"f", b"old")
    await rig(fs.DropCaches())
    with mock.patch("time.time_ns", itertools.count(time.time_ns() - 3600 * 10**9).__next__):
        if checkpoint_after_the_step:
            await rig.put(b"other", b"")
            await rig(fs.DropCaches())
        await rig.put(b"f", b"new")
        await rig(fs.Sync())
    rig.kill()
    again = await Rig.start(rig.device)
    assert await again.get(b"f") == b"new"
    await again.finish()


async def test_a_small_file_never_shows_the_bytes_of_an_older_sliced_block():
    rig = await Rig.start(SMALL)
    await rig.put(b"kept", b"kept")
    await rig.put(b"secret", b"private!", 0o600)
    await rig(fs.DropCaches())
    ((number, old),) = [item for item in rig.device.blocks.items() if item[1][:4] == b"SLIC"]
    await rig(fs.Unlink(b"secret"))
    await rig.put(b"public", b"harmless")
    await rig(fs.DropCaches())
    rig.device.poke(number, old)
    assert await rig.get(b"kept") == b"kept"
    with pytest.raises(OSError, match=f"block {number} is damaged"):
        await rig.get(b"public")


async def test_an_unreadable_log_stops_only_a_start_that_may_need_it():
    rig = await slices_change_hands()
    tree, crashed = await rig.tree(), rig.device.clone()
    await rig.finish()
    first = rig.store.superblock.marker_block(0) * 8
    for device in (crashed, rig.device):
        device.bad_sectors, device.bad_for_good = set(range(first, first + 40)), True
    before = dict(crashed.blocks)
    with pytest.raises(OSError, match=r"log cannot be read \(bad sector\).*--repair"):
        await Rig.start(crashed)
    assert crashed.blocks == before
    crashed.bad_sectors.clear()
    for device in (crashed, rig.device):
        again = await Rig.start(device)
        await again.put(b"/new", b"new")
        await again(fs.Sync())
        await again(fs.Unlink(b"/new"))
        await again.service.close()
        assert await (await Rig.start(device)).tree() == tree


async def test_a_log_with_a_bad_sector_is_passed_over_for_the_next():
    rig = await Rig.start(TWO_ZONES)
    rig.device.bad_sectors, rig.device.bad_for_good = {rig.store.superblock.log_start(0) * 8}, True
    await rig.put(b"f", b"data")
    await commit_in(rig, 0)
    rig.kill()
    rig.device.bad_sectors.clear()
    assert await (await Rig.start(rig.device)).get(b"f") == b"data"


async def test_an_old_marker_that_says_closed_does_not_hide_the_log():
    rig = await Rig.start(SMALL)
    await rig.finish()
    place = rig.store.superblock.marker_block(0)
    closed = rig.device.blocks[place]
    rig = await Rig.start(rig.device)
    await rig.put(b"f", b"confirmed")
    await rig(fs.Sync())
    rig.kill()
    rig.device.poke(place, closed)
    assert await (await Rig.start(rig.device)).get(b"f") == b"confirmed"


@pytest.mark.parametrize("has_gone_home", [False, True])
async def test_a_damaged_log_is_current_only_until_its_checkpoint_begins(has_gone_home):
    rig = await slices_change_hands()
    await rig.put(b"third", b"")
    await commit_in(rig, 1)
    rig.kill()
    for number, data in rig.store.committer.journal.logged.items() if has_gone_home else ():
        rig.device.poke(number, data)
    rig.device.poke(rig.store.superblock.log_start(0), ZEROS)
    found = await read_logs(Disk(rig.device), rig.store.superblock)
    assert found.doubt and (found.commits, found.lost_commits) == (1, 1)
    assert found.is_current != has_gone_home


async def test_a_lost_write_at_home_does_not_prove_a_retired_epoch_current():
    rig = await Rig.start(TWO_ZONES)
    for number in range(40):
        await rig.put(b"%d" % number, b"")
    await rig(fs.DropCaches())
    superblock = rig.store.superblock
    first = (await rig(fs.Lookup(b"0"))).inode // 32
    older = rig.device.blocks[first]
    await rig(fs.Setattr(b"0", mode=0o666))
    await commit_in(rig, 1)
    await rig(fs.Setattr(b"39", mode=0o600))
    await commit_in(rig, 0)
    await rig.finish()
    as_release_1_wrote_it(rig.device, superblock)
    rig.device.poke(first, older)
    for number in (superblock.marker_block(0), superblock.log_start(0)):
        rig.device.poke(number, ZEROS)
    with pytest.raises(OSError, match="may be stale"):
        await Rig.start(rig.device)


async def test_a_retired_log_is_not_replayed_though_its_marker_and_table_have_gone_back_with_it():
    rig = await Rig.start(TWO_ZONES)
    await rig.put(b"spared", b"old")
    await rig(fs.DropCaches())
    await rig.put(b"other", b"")
    await rig(fs.Sync())
    superblock = rig.store.superblock
    fixed = [
        n
        for zone in (0, 1)
        for n in range(superblock.marker_block(zone), superblock.table_block(zone) + 1)
    ]
    older = {number: rig.device.blocks.get(number, ZEROS) for number in fixed}
    await rig.put(b"spared", b"new")
    await rig.finish()
    for number, raw in older.items():
        rig.device.poke(number, raw)
    with pytest.raises(OSError, match="newer than its log"):
        await Rig.start(rig.device)
    repaired, _ = await start_or_repair(rig.device)
    assert await repaired.get(b"spared") == b"new"


async def test_a_spare_that_is_named_after_the_clock_was_set_back_does_not_stop_a_recovery():
    """Its new block went straight home, so the log has the newer inode with the earlier time."""
    rig = await Rig.start(TWO_ZONES)
    rig.peer.may_have_spares = True
    top = (await rig(fs.Lookup(b"/"))).node
    for index in range(70):  # Too many new blocks to ride in the log.
        await rig.mkdir(b"%d" % index)
        await rig.put(b"%d/f" % index, b"")
    for _ in range(2):
        handle, _ = (await rig(mounts.MakeSpares(top, mounts.MAX_SPARES)))[-1]
    await rig(fs.Sync())
    with mock.patch("time.time_ns", itertools.count(time.time_ns() - 3600 * 10**9).__next__):
        await rig(mounts.NameSpare(b"f", top, handle, 0o644))
        await rig(fs.Sync())
    rig.kill()
    again = await Rig.start(rig.device)
    assert await again.get(b"f") == b""
    await again.finish()
