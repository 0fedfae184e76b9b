"""fsck notices each broken invariant, although every checksum holds, and mends it."""

import stat

import pytest

from fsserver.format.directory import DirectoryNode, entry_value
from fsserver.format.filemap import MapNode
from fsserver.format.slices import SlicedBlock
from fsserver.operations import paths
from fsserver.structures import allocator, directories, groups, inodes
from protocol import fs
from tests.fsserver import specimen
from tests.fsserver.offline.test_damage import repair
from tests.fsserver.rig import problems


def bump(thing, name, by=1):
    setattr(thing, name, getattr(thing, name) + by)


def miscount_children(txn, at):
    tall = at(b"/docs/tall")
    first, *rest = tall.map.entries
    tall.map = MapNode(tall.map.height, [first._replace(data_blocks=1), *rest])


def misorder_nodes(txn, at):
    node = txn.edit(at(b"/many").start, DirectoryNode)
    node.values.reverse()


def share_blocks(txn, at):
    copy, original = at(b"/docs/holes"), at(b"/hard")
    copy.map, copy.size = original.map, original.size


def share_slices(txn, at):
    copy, original = at(b"/7/diary"), at(b"/soft")
    copy.start, copy.size, copy.checksum = original.start, original.size, original.checksum


def name(txn, directory, inode, kind=None):
    directories.insert(txn, directory, b"extra", entry_value(inode.number, kind or inode.type))


BREAKAGES = {
    "links, not": lambda txn, at: bump(at(b"/hard"), "links"),
    "has 3 links, not 4": lambda txn, at: bump(at(b"/docs"), "links"),
    "entries, but its inode says": lambda txn, at: bump(at(b"/many"), "size"),
    "`..` is wrong": lambda txn, at: bump(at(b"/docs/empty"), "parent_or_device"),
    "1 unused blocks marked used": lambda txn, at: allocator.allocate(txn, 0, 1),
    "in use, but marked free": lambda txn, at: allocator.free(
        txn, at(b"/hard").map.entries[0].block
    ),
    "1 wrong tags": lambda txn, at: groups.set_tag(txn, at(b"/soft").start // 32, 0),
    "wrong files": lambda txn, at: bump(txn.edit_table(1), "files"),
    "wrong used_slices": lambda txn, at: bump(txn.edit_table(0), "used_slices"),
    "wrong free_blocks": lambda txn, at: txn.edit_table(1).free_blocks.__setitem__(0, 5),
    "wrong slice_room": lambda txn, at: txn.edit_table(0).slice_room.__setitem__(0, 0),
    "wrong flags": lambda txn, at: txn.edit_table(0).flags.__setitem__(0, 1),
    "disagrees with its files": lambda txn, at: setattr(
        txn.edit(at(b"/soft").start // 32, SlicedBlock), "used", 1
    ),
    "the same slice": share_slices,
    "used twice": share_blocks,
    "count of blocks": miscount_children,
    "does not belong": misorder_nodes,
    "no directory names it": lambda txn, at: directories.remove(txn, at(b"/"), b"docs"),
    "second name for a directory": lambda txn, at: name(txn, at(b"/docs/empty"), at(b"/")),
    "wrong type": lambda txn, at: name(txn, at(b"/"), at(b"/fifo"), stat.S_IFREG),
    "not a file of this tree": lambda txn, at: inodes.free(txn, at(b"/fifo")),
    "is not a file of": lambda txn, at: name(txn, at(b"/"), inodes.load(txn, at(b"/docs").xattrs)),
    "nothing uses this internal": lambda txn, at: setattr(at(b"/docs"), "xattrs", 0),
    "attributes cannot be read": lambda txn, at: setattr(at(b"/7"), "xattrs", at(b"/soft").number),
    "has 1 link, not 0": lambda txn, at: inodes.set_links(txn, at(b"/soft"), 0),
}


@pytest.mark.parametrize("finding", BREAKAGES)
async def test_a_broken_invariant_is_found_and_mended(finding):
    rig = await specimen.build()

    def break_it(txn):
        def at(path):
            return inodes.edit(txn, paths.resolve(txn, rig.peer, path, None, follow=False))

        BREAKAGES[finding](txn, at)

    await rig(fs.Sync())
    await rig.store.run(break_it)
    await rig.service.close()
    assert finding in "\n".join(await problems(rig.device))
    await repair(rig.device)
    assert await problems(rig.device) == []


async def test_an_orphan_and_an_unreplayed_log_are_no_problem(rig):
    await rig(fs.Write(b"", await rig(fs.Stage(b"half")), None, b"x" * 10_000))
    await rig(fs.Sync())
    assert await problems(rig.device.clone()) == []
