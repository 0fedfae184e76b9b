import asyncio
import dataclasses
import random

import pytest

from fsserver.format import superblock
from tests.fsserver.crash.harness import outcomes
from tests.fsserver.rig import TINY, Rig


async def test_a_power_cut_leaves_the_old_superblock_or_the_new_and_no_file_is_touched(monkeypatch):
    monkeypatch.setattr(superblock, "KNOWN_FEATURES", (b"example",))
    rig = await Rig.start(TINY)
    await rig.put(b"f", b"data")
    await rig.store.committer.sync()
    old, moments = rig.store.superblock, []
    new = dataclasses.replace(old, incompatible=b"example")
    rig.device.after_write = lambda: moments.append(rig.device.clone(keep_unflushed=True))
    await rig.store.enable_feature(b"example")
    rig.kill()

    found = []
    for device in (one for moment in moments for one in outcomes(moment, random.Random(1))):
        again = await Rig.start(device)
        found.append(again.store.superblock)
        assert await again.get(b"f") == b"data"
        await again.finish()
    assert set(found) == {old, new}

    assert (await Rig.start(rig.device.after_cut([]))).store.superblock == new
    monkeypatch.undo()
    with pytest.raises(OSError, match="needs the feature example"):
        await Rig.start(rig.device.after_cut([]))


async def test_features_that_are_enabled_at_once_are_all_kept_and_a_bad_one_is_not(monkeypatch):
    monkeypatch.setattr(superblock, "KNOWN_FEATURES", (b"a", b"b", b"long" * 32))
    rig = await Rig.start(TINY)
    await asyncio.gather(*map(rig.store.enable_feature, (b"a", b"b", b"a")))
    for name in (b"typo", b"long" * 32):
        with pytest.raises(ValueError, match="unknown, or its name does not fit"):
            await rig.store.enable_feature(name)
    await rig.finish()
    assert (await Rig.start(rig.device)).store.superblock.features == [b"a", b"b"]
