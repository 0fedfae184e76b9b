"""A volume with snapshots, cut off in mid-deletion and in mid-rollback. Never remake them."""

import json
import lzma

import pytest

from protocol import fs
from protocol.snapshots import DeleteSnapshot, ListSnapshots
from tests.frozen.manifest import IMAGES, UID, take_manifest
from tests.frozen.snapshot_reader import SnapshotReader
from tests.frozen.test_grown_images import device_of
from tests.frozen.test_images import thaw
from tests.fsserver.rig import Rig, problems

NEW_PASSWORD = b"set after the snapshots"
TARGET = "with.dots and spaces"
each_image = pytest.mark.parametrize(
    ("image", "live", "names"),
    [("snapshots", "", ["first", TARGET, "last"]), ("rolling-back", TARGET, ["first", TARGET])],
)


def frozen():
    """By snapshot, and for the live tree under the empty name."""
    return json.loads(lzma.decompress((IMAGES / "snapshots.json.xz").read_bytes()))


async def manifest_in(rig, top):
    def ask(request, path, *fields):
        return rig(fs.CATALOG.parse(request, (top + path, *fields)))

    return await take_manifest(ask)


@each_image
def test_the_page_is_enough_to_read_every_snapshot(image, live, names):
    reader, manifests = SnapshotReader(thaw(image)), frozen()
    assert [name.decode() for name in reader.ids] == names
    assert reader.manifest() == manifests[live]
    for name in names:
        assert reader.snapshot(name.encode()).manifest() == manifests[name]
    assert reader.passwords() == SnapshotReader(thaw("snapshots")).passwords()


@each_image
async def test_a_frozen_image_opens_with_its_snapshots_whole(image, live, names):
    device, manifests = device_of(thaw(image)), frozen()
    assert await problems(device) == []
    rig = await Rig.start(device)
    assert await manifest_in(rig, b"") == manifests[live]
    await rig.user(UID, NEW_PASSWORD, trusted=False)
    await rig(fs.Unlink(b"/docs/tall"))
    assert [name.decode() for name, *_ in await rig(ListSnapshots())] == names
    for name in names:
        assert await manifest_in(rig, b"/.snapshots/" + name.encode()) == manifests[name]
        await rig(DeleteSnapshot(name.encode()))
    await rig.finish()
    assert not SnapshotReader(device.read_now(0, device.geometry.total_sectors)).root_block


def test_the_images_use_what_snapshots_add():
    deleting, rolling_back = SnapshotReader(thaw("snapshots")), SnapshotReader(thaw("rolling-back"))
    assert deleting.garbage and len(deleting.nodes) > 2 and deleting.logged
    places = [place for copies in deleting.copies.values() for _, place in copies if place]
    kinds = {deleting.block(place)[:4] for place in places}
    assert kinds == {b"inod", b"slic", b"dirn", b"fmap", b"bmap", b"gtab"}
    before = deleting.snapshot(TARGET.encode())
    moved = [home for home in before.copies if before.place(home) != home]
    assert rolling_back.saved and {rolling_back.place(n) == n for n in moved} == {False, True}
