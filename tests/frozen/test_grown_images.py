"""A grown volume: after a crash, in mid-growth, and closed. Every later release must open each."""

from struct import unpack_from

import pytest

from protocol import fs
from tests.frozen.manifest import take_manifest
from tests.frozen.reader import Reader
from tests.frozen.test_images import manifest_of, thaw
from tests.fsserver.faulty import BLOCK, FaultyDevice
from tests.fsserver.rig import Rig, problems


def device_of(image):
    blocks = {at // BLOCK: image[at : at + BLOCK] for at in range(0, len(image), BLOCK)}
    return FaultyDevice((len(blocks), 8), blocks)


@pytest.mark.parametrize("name", ["grown", "growing", "grown-closed"])
async def test_a_frozen_grown_image_opens_whole_at_the_size_of_its_disk_and_grows_on(name):
    image = thaw(name)
    reader, device = Reader(image), device_of(image)
    assert reader.manifest() == manifest_of("grown")
    assert reader.blocks == len(image) // BLOCK - 1
    assert await problems(device) == []

    rig = await Rig.start(device)

    def ask(request, *fields):
        return rig(fs.CATALOG.parse(request, fields))

    superblock = rig.store.superblock
    zones = range(superblock.zones)
    assert reader.markers == list(map(superblock.marker_block, zones))
    assert reader.logs == list(map(superblock.log_size, zones))
    assert await take_manifest(ask) == manifest_of("grown")
    await rig(fs.Grow(20 << 20))
    await rig.put(b"/new", bytes(range(256)) * 9000)
    written = await take_manifest(ask)
    await rig.finish()
    assert Reader(device.read_now(0, device.geometry.total_sectors)).manifest() == written


def test_the_images_use_what_growth_adds():
    grown, growing = Reader(thaw("grown")), thaw("growing")
    assert grown.features == {b"grown"} and grown.replayed_zones == [len(grown.markers) - 1]
    assert grown.logs[-1] > grown.markers[1], "a log that is larger than a group"
    assert all(grown.block(marker - 1).startswith(b"PlatterF") for marker in grown.markers[1:])
    closed = Reader(thaw("grown-closed"))
    assert {unpack_from("<I", closed.block(n), 26)[0] for n in closed.markers} == {closed.blocks}
    assert Reader(growing, replay=False).blocks == grown.blocks < Reader(growing).blocks
