"""No one stretch of damage loses a volume, wherever it lies."""

import random

import pytest

from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from tests.fsserver.faulty import ZEROS
from tests.fsserver.rig import Rig, check
from tests.fsserver.storage.test_recovery import start_or_repair


def stretches(superblock):
    """Each starts or ends at a block that the volume cannot do without."""
    vital = [0, 1, superblock.blocks]
    for zone in (0, 1, superblock.zones - 1):
        vital += [superblock.marker_block(zone), superblock.table_block(zone)]
    found = {
        range(max(start, 0), min(start + length, superblock.blocks + 1))
        for number in vital
        for length in (1, 3, 256)
        for start in (number, number + 1 - length)
    }
    return sorted(found, key=lambda blocks: (blocks.start, blocks.stop))


@pytest.mark.parametrize("kind", ["zeros", "noise", "unreadable"])
async def test_no_stretch_of_a_mebibyte_loses_a_volume(kind):
    rig = await Rig.start((512, 128))
    superblock = rig.store.superblock
    await rig.put(b"filler", bytes(2 << 20))
    for number in range(40):  # These lie beyond any stretch, but for their names.
        await rig.put(b"%d" % number, b"%d" % number * 3000)
    spared = {await rig.get(b"%d" % number) for number in range(31, 40)}
    await rig.finish()
    for blocks in stretches(superblock):
        device, noise = rig.device.clone(), random.Random(blocks.start)
        if kind == "unreadable":
            device.bad_sectors = set(range(blocks.start * 8, blocks.stop * 8))
        else:
            for number in blocks:
                device.poke(number, ZEROS if kind == "zeros" else noise.randbytes(4096))
        again, _ = await start_or_repair(device)
        if superblock.root_inode // 32 in blocks:
            again.kill()
            await fsck.repair(Disk(device), await check(device))
            again = await Rig.start(device)
        assert spared <= {node[4] for node in (await again.tree()).values()}, blocks
        again.kill()
