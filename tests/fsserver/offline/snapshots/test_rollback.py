"""A volume that was cut off in mid-rollback: damaged, repaired, copied out and unlocked."""

import asyncio

import pytest

from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from tests.frozen.test_grown_images import device_of
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.snapshots.test_repair import in_use
from tests.fsserver.offline.snapshots.volumes import (
    Story,
    block_with,
    files_under_their_names,
    judge_snapshots,
    mend,
    reader_of,
)
from tests.fsserver.offline.test_command import run, save
from tests.fsserver.rig import Rig, check


async def judge(device, story, times=(b"two",)):
    """Whatever has its name is of one time, and the old password stays dead."""
    rig = await Rig.start(device)
    tree = await rig.tree()
    named = files_under_their_names(tree).items()
    assert any(named <= files_under_their_names(story.trees[time]).items() for time in times)
    for password in (b"old password", None):
        with pytest.raises(OSError, match="password"):
            await rig.user(7, password, trusted=False)
    older = Story(None, None, {b"one": story.trees[b"one"]}, [])
    assert b"three" not in await judge_snapshots(rig, older)
    await rig.finish()
    return tree


def midway(story):
    """Some copies are back, and others are not."""
    counts = [
        sum(its[-1][0] == 2 for its in reader_of(cut).copies.values()) for cut in story.rolling_back
    ]
    return next(
        cut for cut, n in zip(story.rolling_back, counts, strict=True) if 0 < n < max(counts)
    )


async def test_any_block_can_be_lost_in_mid_rollback(story):
    cuts = story.rolling_back
    for cut, stride in ((cuts[0], 5), (midway(story), 1), (cuts[-1], 5)):
        for number in list(in_use(Story(cut, story.superblock, {}, [])))[::stride]:
            device = cut.clone()
            device.poke(number, ZEROS)
            report = await mend(device)
            is_lost = any("the rollback that" in loss for loss in report.losses)
            assert is_lost == (cut.blocks[number][:4] in (b"SNRT", b"SNAP"))
            await judge(device, story, (b"two", None) if is_lost else (b"two",))


async def test_the_repair_can_itself_be_cut_short(story, monkeypatch):
    device, moments = story.rolling_back[0].clone(), []
    device.flip(block_with(device, b"second"), 0)
    report = await check(device)
    device.after_write = lambda: moments.append(device.clone())
    with monkeypatch.context() as patch:
        patch.setattr(fsck, "_commits", lambda _, blocks: ({n: blocks[n]} for n in blocks))
        await fsck.repair(Disk(device), report)
    for moment in moments:
        await mend(moment)
        tree = await judge(moment, story)
        contents = sorted(facts[4][1:7] for facts in tree.values() if facts[4] is not None)
        assert contents == [b"econd", b"econd ", b"hared "]


def test_extract_gives_the_snapshot_and_writes_nothing(story, tmp_path):
    image = save(midway(story), tmp_path / "disk.img")
    before, out = image.read_bytes(), tmp_path / "out"
    assert run(image, "--extract", out) == 0 and image.read_bytes() == before
    found = {
        b"/" + bytes(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()
    }
    assert found == files_under_their_names(story.trees[b"two"])


def test_a_repair_can_be_tried_and_undone(story, tmp_path):
    device = midway(story).clone()
    device.flip(block_with(device, b"shared"), 0)
    image = save(device, tmp_path / "disk.img")
    before = image.read_bytes()
    assert run(image, "--repair", "--dry-run") == 4 and image.read_bytes() == before
    assert run(image, "--repair", "--undo-file", tmp_path / "undo") == 1
    assert run(image, "--data") == 0
    assert run(image, "--undo", tmp_path / "undo") == 0 and image.read_bytes() == before


@pytest.mark.parametrize("is_rolling_back", [False, True])
def test_a_password_that_is_reset_stays_so(story, is_rolling_back, tmp_path):
    image = save(midway(story) if is_rolling_back else story.device, tmp_path / "disk.img")
    assert run(image, "--reset-password", 7) == 0 and run(image, "--data") == 0
    device = device_of(image.read_bytes())
    assert reader_of(device).passwords() == {}

    async def snapshots_are_whole():
        assert not any((await judge_snapshots(await Rig.start(device), story)).values())

    asyncio.run(snapshots_are_whole())
