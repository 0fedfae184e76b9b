"""A volume with quotas: closed, and cut off in its first count. Later releases must open both."""

import errno

import pytest

from protocol import fs
from protocol.quotas import GetQuota
from tests.frozen.manifest import take_manifest
from tests.frozen.quota_reader import QuotaReader
from tests.frozen.test_images import GEOMETRY, manifest_of, thaw
from tests.fsserver.faulty import BLOCK, FaultyDevice
from tests.fsserver.rig import Rig, problems

ALL = 1 << 40
LIMITS = {b"d.b": 1 << 20, b"d.f": 100, b"l0000000007.b": 60_000, b"l0000000007.f": (1 << 64) - 1}


@pytest.mark.parametrize("name", ["quotas", "quotas-counting"])
async def test_a_frozen_image_keeps_its_files_its_limits_and_exact_use(name):
    image = thaw(name)
    reader = QuotaReader(image)
    counted = reader.quotas()[b"c"]
    assert reader.features == {b"quotas"} and reader.quota_root(0) == reader.quota_root(1)
    assert counted == ALL if name == "quotas" else reader.use(counted) not in ({}, reader.use(ALL))
    assert reader.quotas() == {b"c": counted, **LIMITS, **reader.use(counted)}
    assert reader.manifest() == manifest_of("quotas")

    blocks = {at // BLOCK: image[at : at + BLOCK] for at in range(0, len(image), BLOCK)}
    device = FaultyDevice(GEOMETRY, blocks)
    assert await problems(device) == []
    rig = await Rig.start(device)
    found = await take_manifest(lambda request, *fields: rig(fs.CATALOG.parse(request, fields)))
    assert found == manifest_of("quotas")
    use = reader.use(ALL)
    assert (await rig(GetQuota(7)))[1:5] == (use[b"u0000000007.b"], 60_000, 7, None)
    with pytest.raises(OSError) as caught:
        await rig(fs.Write(b"/7/all hole", None, 0, bytes(60_000)))
    assert caught.value.errno == errno.EDQUOT
    await rig(fs.Unlink(b"/hard"))
    await rig.finish()
    after = QuotaReader(device.read_now(0, device.geometry.total_sectors))
    assert after.quotas() == {b"c": ALL, **LIMITS, **after.use(ALL)}
