"""Volumes to damage, and short ways to damage and repair them."""

from fsserver.format.directory import DirectoryNode
from fsserver.offline import fsck
from fsserver.operations import paths
from fsserver.storage.disk import Disk
from protocol import fs
from tests.fsserver.faulty import ZEROS
from tests.fsserver.rig import Rig, check, problems
from tests.fsserver.storage.test_recovery import as_release_1_wrote_it


async def inode_of(rig, path):
    return await rig.store.run(lambda txn: paths.resolve(txn, rig.peer, path, None, follow=False))


async def close(rig, *, release_1=False, keep_log=True):
    """Without its log, a volume is like one whose changes were made long ago."""
    superblock = rig.store.superblock
    await rig.finish()
    if release_1:
        as_release_1_wrote_it(rig.device, superblock)
    for zone in range(superblock.zones) if not keep_log else ():
        for number in range(superblock.log_start(zone), superblock.table_block(zone)):
            rig.device.poke(number, ZEROS)
    return rig.device, superblock


def zero_sector(device, block, sector):
    data = device.blocks[block]
    device.poke(block, data[: sector * 512] + bytes(512) + data[(sector + 1) * 512 :])


async def repaired(device):
    """One run is enough. Returns its report, and a server on the volume."""
    report = await check(device)
    assert report.problems
    await fsck.repair(Disk(device), report)
    assert await problems(device) == []
    return report, await Rig.start(device)


async def contents(rig):
    return {path: node[4] for path, node in (await rig.tree()).items() if node[4] is not None}


async def fill(rig):
    for size in (1 << 20, 1 << 16, 4096):
        try:
            while True:
                await rig(fs.Write(b"/filler", None, None, bytes(size)))
        except OSError:
            pass


async def full_disk_loses_a_directory_root(geometry, entries, *, release_1):
    rig = await Rig.start(geometry)
    await rig.mkdir(b"/large")
    await rig.put(b"/filler", b"")
    names = sorted(b"a-rather-long-file-name-%06d" % n for n in range(entries))
    for name in names:
        await rig(fs.Create(b"/large/" + name))
    await fill(rig)
    root = (await inode_of(rig, b"/large")).start
    device, superblock = await close(rig, release_1=release_1, keep_log=False)
    assert DirectoryNode.decode(device.blocks[root], superblock.volume_id, root).height
    device.poke(root, ZEROS)
    report, rig = await repaired(device)
    assert (report.losses, report.moves) == ([], [])
    assert await rig.names(b"/large") == names
    await rig.finish()
