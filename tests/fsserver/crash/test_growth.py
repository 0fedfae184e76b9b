import errno

import pytest

from protocol import fs
from tests.fsserver.crash import growing
from tests.fsserver.crash.harness import Violation
from tests.fsserver.rig import TINY, TWO_ZONES, Rig, problems

CASES = {
    "full, with a one-block cache": (TINY, [400_000, 480_000], {"full": True, "cache_blocks": 1}),
    "a short zone gains groups": (TINY, [4_050_000, 5 << 20], {}),
    "zones of the format are filled out": (TWO_ZONES, [12 << 20], {}),
    "recovery is cut short too": (TINY, [400_000], {"recovery_cuts": 0.25}),
}


@pytest.mark.parametrize("case", CASES)
async def test_a_cut_at_any_write_leaves_the_old_size_or_the_new(case):
    geometry, sizes, options = CASES[case]
    assert await growing.grow_once(geometry, sizes, **options) >= 40


async def test_a_start_makes_a_killed_growth_durable_before_it_builds_on_it():
    rig, moments = await Rig.start(TINY), []
    rig.device.after_write = lambda: moments.append(rig.device.clone(keep_unflushed=True))
    await rig(fs.Grow(400_000))
    for killed in moments:
        cuts = []
        killed.after_write = lambda d=killed, cuts=cuts: cuts.append(
            d.after_cut(d.unflushed_sectors()[-8:])  # Only the newest block has reached the disk.
        )
        (await Rig.start(killed)).kill()
        assert [await problems(device) for device in cuts] == [[]] * len(cuts)


async def test_a_run_that_keeps_growing_leaves_a_prefix_at_every_cut():
    assert await growing.run_with_growth(5, 12) >= 100


async def test_the_harness_catches_a_start_that_leaves_the_volume_behind_its_disk(monkeypatch):
    async def nothing(store, geometry):
        pass

    monkeypatch.setattr("fsserver.volume.finish_growth", nothing)
    with pytest.raises(Violation, match="volume is on"):
        await growing.grow_once(TINY, [400_000])


@pytest.mark.parametrize("persistently", [False, True])
@pytest.mark.parametrize("number", [errno.EIO, errno.ENOSPC])
async def test_a_disk_that_fails_at_any_request_of_a_growth_loses_nothing(number, persistently):
    for nth in range(100):
        rig = await Rig.start(TINY)
        await rig.put(b"f", b"f" * 9000)
        await rig(fs.Sync())
        first, failed = rig.device.counts["requests"] + 1 + nth, []

        def fail(kind, device=rig.device, first=first, failed=failed):
            seen = device.counts["requests"]
            if seen == first or (persistently and seen > first):
                failed.append(kind)
                raise OSError(number, "it was made to fail")

        rig.device.before_request = fail
        try:
            await rig(fs.Grow(1 << 20))
        except OSError:
            assert failed
        rig.device.before_request = None
        wrote = True
        try:  # Either it is read-only now, or what it confirms is kept.
            await rig.put(b"g", b"g" * 50_000)
            await rig(fs.DropCaches())
        except OSError as error:
            assert error.errno == errno.EROFS
            wrote = False
        rig.kill()

        again = await Rig.start(rig.device.after_cut([]))
        assert again.store.superblock.geometry == again.device.geometry
        assert await again.get(b"f") == b"f" * 9000
        assert not wrote or await again.get(b"g") == b"g" * 50_000
        await again.finish()
        if not failed:
            break
    assert 15 < nth < 99
