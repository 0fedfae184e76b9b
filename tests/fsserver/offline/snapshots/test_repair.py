"""What a repair makes of snapshots: it keeps them, marks them or deletes them, and says which."""

import pytest

from fsserver.format.snapshots import SnapshotNode, SnapshotRoot, as_copy, decode_copy
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.snapshots.volumes import (
    NAMES,
    block_with,
    files_under_their_names,
    judge_snapshots,
    mend,
    reader_of,
)
from tests.fsserver.offline.volumes import close, fill
from tests.fsserver.rig import Rig, check, problems

WHOLE = dict.fromkeys(NAMES, False)


def in_use(story):
    tags = story.device.blocks[story.superblock.bitmap_block(0)]
    used = [n for n in range(story.superblock.blocks) if tags[12 + n // 8] >> n % 8 & 1]
    return {n: tags[460 + n] for n in used if n >= story.superblock.table_block(0)}


async def after_losing(story, *numbers):
    device = story.device.clone()
    for number in numbers:
        device.poke(number, ZEROS)
    report, rig = await mend(device), await Rig.start(device)
    assert report.problems
    return report, rig, await judge_snapshots(rig, story)


async def test_any_block_can_be_lost(story):
    live = files_under_their_names(story.trees[None])
    for number, tag in in_use(story).items():
        device = story.device.clone()
        device.poke(number, ZEROS)
        await mend(device)
        rig = await Rig.start(device)
        await judge_snapshots(rig, story)
        tree = await rig.tree()
        assert files_under_their_names(tree).items() <= live.items()
        assert tree == story.trees[None] or tag not in (1, 2, 3, 4)
        assert not any(b"deleted" in (facts[4] or b"") for facts in tree.values())
        rig.kill()


async def test_lost_bookkeeping_costs_no_snapshot(story):
    superblock = story.superblock
    for lost in ([superblock.table_block(0)], [superblock.bitmap_block(0)], [0, superblock.blocks]):
        report, rig, marks = await after_losing(story, *lost)
        assert (marks, report.losses, await rig.tree()) == (WHOLE, [], story.trees[None])
        await rig.finish()


async def test_the_leaves_of_the_index_are_found_without_the_root_or_the_nodes_above(tall_story):
    reader = reader_of(tall_story.device)
    assert reader.body(reader.nodes[0], b"SNAP")[0] >= 2
    for number in (reader.root_block, *reader.nodes[:2]):
        _, rig, marks = await after_losing(tall_story, number)
        assert marks == WHOLE
        await rig.finish()


async def test_a_lost_leaf_of_the_index_costs_the_snapshots_and_frees_their_space(tall_story):
    report, rig, marks = await after_losing(tall_story, reader_of(tall_story.device).nodes[2])
    assert marks == {} and "the snapshot two" in report.losses
    assert await rig.tree() == tall_story.trees[None]
    await rig.finish()
    assert not reader_of(rig.device).root_block


async def test_damage_to_kept_data_marks_its_snapshot_and_is_then_only_a_note(story):
    number = block_with(story.device, b"second")
    report, rig, marks = await after_losing(story, number)
    cause = f"block {number} is damaged (wrong checksum)"
    assert report.problems == [f"/changing in the snapshot two: {cause}"]
    assert (report.losses, marks) == (["part of the snapshot two"], WHOLE | {b"two": True})
    assert await rig.get(b"/.snapshots/two/d/small") == b"second"
    with pytest.raises(OSError, match="the snapshot is damaged"):
        await rig(Rollback(b"two", True))
    await rig.finish()
    assert (await check(rig.device)).notes == ["an earlier repair found damage in the snapshot two"]


async def test_damage_to_a_newer_snapshot_does_not_stop_a_rollback_to_an_older(story):
    reader = reader_of(story.device).snapshot(b"two")
    leaf = reader.children(reader.inode(reader.root))[b"d"].start
    assert reader.place(leaf) != leaf
    _, rig, marks = await after_losing(story, reader.place(leaf))
    assert marks == WHOLE | {b"two": True}
    await rig(Rollback(b"one", True))
    assert await rig.tree() == story.trees[b"one"]
    await rig.finish()


async def test_a_repair_of_the_live_tree_leaves_the_snapshots_as_they_were(story):
    report, rig, marks = await after_losing(story, block_with(story.device, b"newest"))
    assert (marks, report.losses) == (WHOLE, ["part of /newest"])
    await rig(Rollback(b"three"))
    assert await rig.tree() == story.trees[b"three"]
    await rig.finish()


async def test_a_deleted_file_stays_deleted_when_names_and_the_table_are_lost(story):
    superblock = story.superblock
    lost = superblock.table_block(0), superblock.root_inode // 32
    _, rig, _ = await after_losing(story, *lost)
    assert not any(b"deleted" in (facts[4] or b"") for facts in (await rig.tree()).values())
    await rig.finish()


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [
        ("blocks", 2, "counts 2 blocks"),
        ("exposed", 0, "0 blocks exposed"),
        ("exposed", 1 << 20, "more blocks exposed"),
        ("changed", False, "nothing has changed"),
        ("last_id", 2, "wrong last_id"),
    ],
)
async def test_the_figures_in_the_root_are_checked_and_mended(story, field, value, problem):
    device, volume_id = story.device.clone(), story.superblock.volume_id
    number = reader_of(device).root_block
    root = SnapshotRoot.decode(device.blocks[number], volume_id, number)
    setattr(root, field, value)
    device.poke(number, root.encode(volume_id, number))
    (found,) = (await mend(device)).problems
    assert problem in found
    assert await judge_snapshots(await Rig.start(device), story) == WHOLE


async def test_a_server_refuses_an_index_that_points_outside_the_volume(story):
    device, volume_id = story.device.clone(), story.superblock.volume_id
    (number,) = reader_of(device).nodes
    node = SnapshotNode.decode(device.blocks[number], volume_id, number)
    node.values[2] = 1 << 20
    device.poke(number, node.encode(volume_id, number))
    with pytest.raises(OSError, match="outside the volume"):
        await (await Rig.start(device.clone()))(Rollback(b"one", True))
    assert "the snapshot one" in (await mend(device)).losses


async def test_an_index_that_lacks_a_copy_is_not_believed(story):
    rig = await Rig.start(story.device.clone())
    await rig(fs.Create(b"/d/other"))
    await rig.finish()
    (leaf,) = reader_of(rig.device).nodes
    assert rig.device.blocks[leaf] != story.device.blocks[leaf]
    rig.device.poke(leaf, story.device.blocks[leaf])
    assert "the snapshot three" in (await mend(rig.device)).losses


async def test_with_no_room_for_copies_the_oldest_snapshot_goes():
    rig = await Rig.start()
    await rig.put(b"/old", b"o" * 200_000)
    await rig(TakeSnapshot(b"old"))
    await rig(fs.Unlink(b"/old"))
    for number in range(50):
        await rig.put(b"/%d" % number, b"%02d" % number * 1900)
    await rig.put(b"/filler", b"")
    await rig(TakeSnapshot(b"new"))
    await fill(rig)
    tree = await rig.tree()
    device, _ = await close(rig, keep_log=False)
    for number in [n for n, raw in device.blocks.items() if raw.startswith(b"SLIC")]:
        device.flip(number, 40)
    report = await mend(device)
    assert report.losses == ["the snapshot old, for lack of room", "part of the snapshot new"]
    rig = await Rig.start(device)
    assert (await rig.tree(), await rig.names(b"/.snapshots")) == (tree, [b"new"])
    await rig.finish()


@pytest.mark.parametrize("label", [b"shared", b"newest"])
async def test_a_repair_that_is_cut_short_spoils_no_snapshot(tall_story, label, monkeypatch):
    device, moments = tall_story.device.clone(), []
    device.flip(block_with(device, label), 0)
    report = await check(device)
    device.after_write = lambda: moments.append(device.clone())
    with monkeypatch.context() as patch:
        patch.setattr(fsck, "_commits", lambda _, blocks: ({n: blocks[n]} for n in blocks))
        await fsck.repair(Disk(device), report)
    for moment in moments[label == b"shared" :: 2]:
        await mend(moment)
        rig = await Rig.start(moment)
        assert await judge_snapshots(rig, tall_story) == dict.fromkeys(NAMES, label == b"shared")
        await rig.service.close()
        assert await problems(moment) == []


async def test_a_lost_copy_of_a_bitmap_does_not_hide_a_reused_block_in_other_snapshots(story):
    """`one` uses a block that `two` does not, and that the live tree then has again."""
    superblock, device = story.superblock, story.device.clone()
    home, volume_id = superblock.bitmap_block(0), superblock.volume_id
    one, _, three = (place for _, place in sorted(reader_of(device).copies[home]))
    past = decode_copy(device.blocks[one], volume_id, home, one)
    past.used[block_with(device, b"newest")] = 1
    device.poke(one, as_copy(past.encode(volume_id, home)))
    device.poke(three, ZEROS)
    await mend(device)
    assert await judge_snapshots(await Rig.start(device), story) == {b"two": False}
