"""Volumes of format version 1, which every later release must open. Never remake them."""

import json
import lzma
import struct
from zlib import crc32

import pytest

from fsserver.format.guard import Guard
from protocol import fs
from tests.frozen.manifest import IMAGES, PASSWORD, UID, take_manifest
from tests.frozen.reader import Reader
from tests.fsserver import specimen
from tests.fsserver.service.wire import Wire
from tests.stack import Server, Stack, run

GEOMETRY = (330, 64)
each_image = pytest.mark.parametrize("name", ["v1-clean", "v1-unreplayed"])


def thaw(name):
    return lzma.decompress((IMAGES / f"{name}.xz").read_bytes())


def manifest_of(name):
    return json.loads((IMAGES / f"{name}.json").read_text())


def asking(wire):
    async def ask(name, *fields):
        error, result = wire.call(name, *fields)
        assert error is None, result
        return result

    return ask


def with_feature(image, offset, name):
    image = bytearray(image)
    for start in (0, Reader(bytes(image)).blocks * 4096):
        image[start + offset : start + offset + len(name)] = name
        struct.pack_into("<I", image, start + 508, crc32(image[start : start + 508]))
    return bytes(image)


@each_image
async def test_a_frozen_image_opens_whole_and_can_be_written(name, tmp_path):
    stack = Stack(tmp_path, GEOMETRY)
    stack.image.write_bytes(thaw(name))
    checked = run("platterfs-fsck", stack.image, "--data")
    assert checked.returncode == 0, checked.stdout + checked.stderr
    assert stack.image.read_bytes() == thaw(name)

    with stack:
        with Wire(stack.socket) as wire:
            ask, frozen = asking(wire), manifest_of(name)
            assert await take_manifest(ask) == frozen
            files = [facts for facts in frozen.values() if facts["mode"] >> 12 == 8]
            # One file has two names, and the orphan must be gone.
            assert (await ask("stats"))["files"] == len(files) - 1

            assert wire.call("login", UID)[0] == "ENOKEY"
            assert wire.call("login", UID, b"wrong")[0] == "EACCES"
            await ask("login", UID, PASSWORD)
            assert await ask("read", b"diary", None, 0, 99) == b"dear diary"

            await ask("login", 1)
            tall = await ask("read", b"/docs/tall", None, 0, 1 << 20)
            await ask("insert", b"/docs/tall", None, 5, b"new")
            await ask("replace", b"/many/new", None, tall * 15, 0o644)
            await ask("unlink", b"/far/2")
            assert (
                await ask("read", b"/docs/tall", None, 0, 1 << 20) == tall[:5] + b"new" + tall[5:]
            )
            written = await take_manifest(ask)
        stack.fsck()
    assert written.keys() == frozen.keys() - {"/far/2"} | {"/many/new"}
    assert Reader(stack.image.read_bytes()).manifest() == written


@each_image
def test_the_page_is_enough_to_read_a_frozen_image(name):
    reader = Reader(thaw(name))
    assert reader.manifest() == manifest_of(name)
    assert reader.passwords()[UID].startswith(b"$argon2id$v=19$")


async def test_the_page_is_enough_to_read_a_fresh_volume_and_its_log():
    rig = await specimen.build()
    expected = await take_manifest(lambda name, *fields: rig(fs.CATALOG.parse(name, fields)))
    await rig(fs.Sync())
    sectors = rig.device.geometry.total_sectors
    running = Reader(rig.device.read_now(0, sectors))
    await rig.finish()
    assert running.logged and running.manifest() == expected
    assert Reader(rig.device.read_now(0, sectors)).manifest() == expected


def test_the_clean_image_uses_every_structure():
    reader = Reader(thaw("v1-clean"))
    assert (len(reader.markers), reader.zone_groups, reader.logged) == (2, 4, {})
    assert {f["mode"] >> 12 for f in manifest_of("v1-clean").values()} == {1, 2, 4, 6, 8, 10, 12}
    top = reader.children(reader.inode(reader.root))
    assert reader.body(top[b"many"].start, b"DIRN")[0] >= 2
    assert reader.children(top[b"docs"])[b"tall"].map_levels >= 3
    far = reader.children(top[b"far"]).values()
    assert any(not inode.map_levels and inode.start // 32 > reader.markers[1] for inode in far)
    tables = [reader.body(marker + 1 + reader.log_blocks, b"GTAB") for marker in reader.markers]
    assert all(struct.unpack_from("<q", table, 8)[0] for table in tables), "inodes in each zone"
    assert {flags & 1 for table in tables for flags in table[67:80:4]} == {0, 1}
    assert Guard.decode(reader.block(1)) == Guard()


def test_the_unreplayed_image_needs_both_logs_and_has_an_orphan():
    reader = Reader(thaw("v1-unreplayed"))
    assert reader.replayed_zones == [1, 0, 1, 0]
    assert Reader(reader.image, replay=False).manifest() == manifest_of("v1-clean")
    tables = [reader.body(marker + 1 + reader.log_blocks, b"GTAB") for marker in reader.markers]
    assert any(flags & 4 for table in tables for flags in table[67:80:4])


def test_a_guard_held_by_version_1_is_understood():
    """The images' guards are released, since a held one makes every program wait."""
    body = struct.pack("<16sQ64s", b"h" * 16, 3, b"host").ljust(504, b"\0")
    checksum = crc32(bytes(16) + struct.pack("<I", 1) + b"GARD" + body)
    assert Guard.decode(b"GARD" + struct.pack("<I", checksum) + body) == (b"h" * 16, 3, b"host")


def test_an_unknown_incompatible_feature_is_refused_by_name_and_untouched(tmp_path):
    image, before = tmp_path / "disk.img", with_feature(thaw("v1-unreplayed"), 192, b"time-travel")
    image.write_bytes(before)
    with Server("platterfs-disk", image, "--port", 0, log=tmp_path / "disk.log") as disk:
        served = run("platterfs-server", "--disk", disk.address, "--socket", "fs", cwd=tmp_path)
    repaired = run("platterfs-fsck", image, "--repair")
    assert (served.returncode, repaired.returncode) == (2, 8)
    assert "time-travel" in served.stderr and "time-travel" in repaired.stderr
    assert image.read_bytes() == before
