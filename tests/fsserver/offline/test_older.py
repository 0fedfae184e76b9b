"""An older block contradicts sound ones. No file and no snapshot is lost over that."""

from unittest import mock

import pytest

from fsserver.format.groups import GroupTable
from fsserver.jobs import kept_passwords
from protocol import fs
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.volumes import close, contents, inode_of, repaired, zero_sector
from tests.fsserver.rig import TWO_ZONES, Rig
from tests.fsserver.storage.test_recovery import as_release_1_wrote_it


async def with_empty_files(rig, prefix, count):
    for number in range(count):
        await rig.put(b"/%s%d" % (prefix, number), b"")


async def test_slices_with_no_checksum_go_to_the_later_of_two_files():
    rig = await Rig.start(TWO_ZONES)
    await rig.put(b"/keeps-the-block", b"k")
    await rig.put(b"/old", b"o" * 250)
    await with_empty_files(rig, b"pad", 40)
    old = await inode_of(rig, b"/old")
    await rig(fs.DropCaches())
    earlier = rig.device.clone()
    as_release_1_wrote_it(earlier, rig.store.superblock)

    await rig(fs.Unlink(b"/old"))
    await rig.put(b"/takes-the-slot", b"")
    await rig.put(b"/new", b"new")
    new = await inode_of(rig, b"/new")
    assert new.start == old.start and new.block > old.block
    device, _ = await close(rig, release_1=True, keep_log=False)
    device.poke(old.block, earlier.blocks[old.block])
    _, rig = await repaired(device)
    assert b"new" in (await contents(rig)).values()


@pytest.mark.parametrize("its_block", ["doubted", "damaged"])
async def test_an_older_name_for_a_directory_does_not_replace_the_file_in_its_slot(its_block):
    rig = await Rig.start(TWO_ZONES)
    await rig.mkdir(b"/p")
    await rig.put(b"/p/stays", b"")
    await with_empty_files(rig, b"pad", 40)
    await rig.mkdir(b"/p/gone")
    gone, leaf = await inode_of(rig, b"/p/gone"), (await inode_of(rig, b"/p")).start
    await rig(fs.DropCaches())
    earlier = rig.device.clone()

    await rig(fs.Rmdir(b"/p/gone"))
    await rig.put(b"/file", b"precious")
    await rig.put(b"/p/other", b"")
    assert (await inode_of(rig, b"/file")).number == gone.number
    root_leaf = (await inode_of(rig, b"/")).start
    device, superblock = await close(rig, keep_log=False)
    device.poke(leaf, earlier.blocks[leaf])
    if its_block == "doubted":
        device.poke(superblock.table_block(0), earlier.blocks[superblock.table_block(0)])
    else:
        device.flip(gone.block, 8 * 4095)
        device.poke(root_leaf, ZEROS)
    _, rig = await repaired(device)
    assert b"precious" in (await contents(rig)).values()


@pytest.mark.parametrize("since", ["nothing", "the files changed", "a sector was lost"])
async def test_a_file_in_a_misplaced_inode_block_does_not_displace_the_directory_in_its_slot(since):
    rig = await Rig.start(TWO_ZONES)
    for index in range(70):
        await rig.put(b"/f%d" % index, b"bytes")
    await rig.mkdir(b"/d")
    await with_empty_files(rig, b"d/pad", 40)
    await rig.put(b"/d/file", b"precious")
    source, target = [(await inode_of(rig, path)).block for path in (b"/f40", b"/d")]
    await rig(fs.DropCaches())
    misplaced = rig.device.blocks[source]
    if since == "the files changed":
        for index in range(70):
            await rig(fs.Write(b"/f%d" % index, None, 0, b"bytes"))
    device, _ = await close(rig, keep_log=False)
    device.poke(target, misplaced)
    if since == "a sector was lost":
        zero_sector(device, target, 7)
    _, rig = await repaired(device)
    assert (await rig.get(b"/d/file"), await rig.get(b"/f40")) == (b"precious", b"bytes")


async def test_a_lost_table_does_not_make_an_older_bitmap_the_judge_of_younger_files():
    rig = await Rig.start(TWO_ZONES)
    await rig(fs.DropCaches())
    earlier, first = rig.device.clone(), (await inode_of(rig, b"/")).block
    await with_empty_files(rig, b"pad", 40)
    await rig.put(b"/file", b"precious" * 1000)
    assert (await inode_of(rig, b"/file")).block != first
    device, superblock = await close(rig, keep_log=False)
    device.poke(superblock.table_block(0), ZEROS)
    for number in (superblock.bitmap_block(0), first):
        device.poke(number, earlier.blocks[number])
    _, rig = await repaired(device)
    assert b"precious" * 1000 in (await contents(rig)).values()


async def test_an_older_bitmap_and_table_do_not_outvote_a_file_whose_name_is_lost():
    rig = await Rig.start(TWO_ZONES)
    await rig.mkdir(b"/d")
    await rig.put(b"/d/empty", b"")
    await rig(fs.DropCaches())
    earlier, leaf = rig.device.clone(), (await inode_of(rig, b"/d")).start
    await rig.put(b"/d/file", b"precious" * 1000)
    device, superblock = await close(rig, keep_log=False)
    device.poke(leaf, ZEROS)
    device.poke(superblock.bitmap_block(0), earlier.blocks[superblock.bitmap_block(0)])
    number, volume_id = superblock.table_block(0), superblock.volume_id
    table = GroupTable.decode(earlier.blocks[number], volume_id, number)
    table.next_generation += 5  # So the file's generation does not give the table's age away.
    device.poke(number, table.encode(volume_id, number))
    _, rig = await repaired(device)
    assert b"precious" * 1000 in (await contents(rig)).values()


async def test_one_lost_write_of_the_snapshots_root_does_not_repeat_a_rollback():
    rig = await Rig.start(TWO_ZONES)
    await rig(TakeSnapshot(b"kept"))
    await rig.put(b"/undone", b"")
    root, real_restore = rig.store.snapshots.root_block, kept_passwords.restore

    async def restore(store):
        await store.committer.checkpoint()  # As when the log fills in mid-rollback.
        await real_restore(store)

    versions = []
    rig.device.after_write = lambda: versions.append(rig.device.blocks.get(root))
    with mock.patch.object(kept_passwords, "restore", restore):
        await rig(Rollback(b"kept", True))
    await rig.put(b"/later", b"precious")
    device, _ = await close(rig)
    device.poke(root, next(raw for raw in reversed(versions) if raw != device.blocks[root]))
    rig = await Rig.start(device)
    assert await rig.get(b"/later") == b"precious"


async def test_with_an_older_superblock_nothing_changes_until_a_repair_has_found_the_snapshots():
    rig = await Rig.start(TWO_ZONES)
    await rig.put(b"/file", b"then")
    await rig(fs.DropCaches())
    earlier = rig.device.clone()
    await rig(TakeSnapshot(b"kept"))
    device, superblock = await close(rig)
    device.poke(0, ZEROS)
    device.poke(superblock.blocks, earlier.blocks[superblock.blocks])
    rig = await Rig.start(device)
    assert await rig.get(b"/file") == b"then"
    with pytest.raises(OSError, match="platterfs-fsck"):
        await rig.put(b"/file", b"now")
    await rig.service.close()
    _, rig = await repaired(device)
    await rig.put(b"/file", b"now")
    assert await rig.get(b"/.snapshots/kept/file") == b"then"


async def test_a_doubted_log_is_not_dropped_because_only_it_knows_of_nameless_files():
    rig = await Rig.start(TWO_ZONES)
    await rig.mkdir(b"/d")
    await with_empty_files(rig, b"d/pad", 40)
    await rig.put(b"/d/file", b"precious")
    file, leaf = await inode_of(rig, b"/d/file"), (await inode_of(rig, b"/d")).start
    await rig(fs.DropCaches())
    await rig(fs.Setattr(b"/d/file", mode=0o600))
    await rig(fs.Setattr(b"/d", mode=0o700))
    await rig(fs.Sync())
    crashed, first = rig.device.clone(), (await inode_of(rig, b"/d")).block
    device, superblock = await close(rig)
    crashed.poke(first, device.blocks[first])  # The checkpoint had got this far.
    for number in (file.block, leaf, superblock.marker_block(0)):
        crashed.poke(number, ZEROS)
    _, rig = await repaired(crashed)
    assert b"precious" in (await contents(rig)).values()
