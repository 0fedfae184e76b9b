import json
import random
from collections import Counter

import pytest

from fsserver.format.block import HEADER, seal
from fsserver.views.fields import annotate
from platterfs_shared.display.sector import show_sector
from platterfs_shared.display.styles import Styler, columns
from protocol import fs, views
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import Rig
from tests.fsserver.views.asking import first_block, inspect_block, make_unreadable

OPTIONAL_KINDS = ("kept", "copy", "snapshot_root", "snapshot_index", "quota")


def bytes_at(rig, place, length, skip=0):
    sector = place["cylinder"] * rig.device.geometry.sectors + place["sector"]
    return rig.device.read_now(sector, length // 512 + 2)[skip : skip + length]


def values(view, record):
    return {field["name"]: field["value"] for field in view["fields"] if field["record"] == record}


async def test_every_file_can_be_read_from_the_sectors_that_inspect_names(aged):
    files = {path: entry[4] for path, entry in (await aged.tree()).items() if entry[4]}
    assert len(files) > 40
    for path, content in files.items():
        found = b""
        for piece in (await aged(views.InspectFile(path)))["pieces"]:
            if piece["kind"] != "map":
                assert piece["offset"] == len(found)
                skip = piece.get("first_slice", 0) * 128 % 512
                hole = piece["kind"] == "hole"
                length = piece["length"]
                found += bytes(length) if hole else bytes_at(aged, piece, length, skip)
        assert found == content, path


async def test_the_levels_of_a_tree_add_up(aged):
    tall = await aged(views.InspectFile(b"/docs/tall"))
    assert tall["levels"] >= 2
    for height in range(tall["levels"]):
        level = [piece for piece in tall["pieces"] if piece.get("height") == height]
        assert sum(piece["length"] for piece in level) == tall["inode"]["size"]
    many = await aged(views.InspectFile(b"/many"))
    assert many["levels"] >= 2
    assert sum(piece["entries"] for piece in many["pieces"] if not piece["height"]) == 40


async def test_a_long_list_of_pieces_says_how_many_it_leaves_out(aged, monkeypatch):
    whole = await aged(views.InspectFile(b"/docs/tall"))
    monkeypatch.setattr("fsserver.views.file.MAX_PIECES", 5)
    cut = await aged(views.InspectFile(b"/docs/tall"))
    assert (cut["pieces"], cut["omitted"]) == (whole["pieces"][:5], len(whole["pieces"]) - 5)


async def test_every_block_in_use_is_explained_to_the_last_byte(aged):
    superblock, kinds = aged.store.superblock, Counter()
    drawn = await aged(views.Map())
    numbers = [*range(superblock.table_block(0) + 150), superblock.blocks]
    for number in numbers:
        part = number % 8 if number % 3 == 1 else 0
        view = await inspect_block(aged, number, part)
        kinds[view["kind"]] += 1
        shown = bytes.fromhex("".join(field["hex"] for field in view["fields"]))
        assert shown == aged.device.read_now(number * 8 + part, 1)
        assert view["sound"] or view["kind"] in ("free", "log", "guard"), view
        assert all(owner["path"] for owner in view["owners"])
        assert json.loads(json.dumps(view)) == view
        assert max(map(columns, show_sector(view, Styler(False)).splitlines())) < 80
    assert set(kinds) == set(views.KINDS) - {"unknown", *OPTIONAL_KINDS}
    for kind in ("inodes", "directory", "map", "slices", "data", "superblock"):
        assert kinds[kind] == drawn["totals"][kind]


async def test_an_inodes_fields_are_those_that_stat_gives(aged):
    info = await aged(fs.Lookup(b"/hard"))
    place = (await aged(views.InspectFile(b"/hard")))["inode"]
    view = await aged(views.InspectSector(place["cylinder"], place["sector"]))
    found = values(view, f"inode {info.inode}")
    for name in ("mode", "links", "size", "generation", "atime_ns", "mtime_ns"):
        assert found[name] == getattr(info, name)


async def test_a_sliced_block_shows_each_file_once_with_its_slices(rig):
    for name, size in ((b"one", 5), (b"gone", 200), (b"three", 300)):
        await rig.put(name, b"x" * size)
    await rig(fs.Unlink(b"gone"))
    view = await inspect_block(rig, await first_block(rig, b"one", "slices"))
    owners = [(owner["path"], owner["first_slice"], owner["slices"]) for owner in view["owners"]]
    assert owners == [("/one", 1, 1), ("/three", 4, 3)]
    assert view["used_slices"] == [1, 4, 5, 6]
    assert "[H a . .] b b b . " in show_sector(view, Styler(False))
    assert "next checkpoint" in view["notes"][0] and view["sound"]


async def test_files_outside_the_tree_are_named_too(aged):
    holder = (await aged(views.InspectFile(b"/docs")))["inode"]["xattrs"]
    view = await inspect_block(aged, holder // 32)
    paths = {owner["inode"]: owner["path"] for owner in view["owners"]}
    assert paths[holder] == "/docs (extended attributes)"


async def test_a_commit_is_explained_in_each_of_its_blocks(rig):
    await rig(views.ExplainBegin())
    await rig.put(b"a", b"z" * 20_000)
    (commit,) = (await rig(views.ExplainEnd()))["commits"]
    head = await inspect_block(rig, commit["block"])
    assert values(head, "commit")["count"] == commit["blocks"]
    later = await inspect_block(rig, commit["block"] + 2)
    assert later["sound"] and "would replay" in later["notes"][0]
    assert later["fields"][0]["record"].startswith("new contents of block")
    await rig(fs.DropCaches())
    assert "retired" in (await inspect_block(rig, commit["block"]))["notes"][0]


async def test_file_data_that_imitates_metadata_is_still_file_data(aged):
    await aged.put(b"/forged", b"INOD" + bytes(5000))
    view = await inspect_block(aged, await first_block(aged, b"/forged", "data"))
    assert (view["kind"], view["owners"][0]["path"]) == ("data", "/forged")


@pytest.mark.parametrize("unreadable", [False, True])
@pytest.mark.parametrize(
    ("path", "kind"),
    [("/docs/tall", "data"), ("/docs/tall", "map"), ("/many", "directory"), ("/7/diary", "slices")],
)
async def test_a_damaged_block_still_has_its_kind_and_owner(aged, path, kind, unreadable):
    block = await first_block(aged, path.encode(), kind)
    await aged.cold()
    make_unreadable(aged.device, block) if unreadable else aged.device.flip(block, 9999)
    view = await inspect_block(aged, block)
    assert (view["kind"], view["sound"]) == (kind, False)
    assert path in [owner["path"] for owner in view["owners"]]
    assert ("a bad sector" if unreadable else "wrong checksum") in view["damage"]
    assert "DAMAGED" in show_sector(view, Styler(False))


async def test_a_file_is_shown_beyond_a_damaged_node(aged):
    whole = await aged(views.InspectFile(b"/docs/tall"))
    block = await first_block(aged, b"/docs/tall", "map", height=0)
    await aged.cold()
    aged.device.flip(block, 100)
    pieces = (await aged(views.InspectFile(b"/docs/tall")))["pieces"]
    assert [piece["block"] for piece in pieces if piece.get("damage")] == [block]
    assert pieces[-1] == whole["pieces"][-1]


async def test_without_its_bitmap_a_block_is_known_by_its_owner(aged):
    block = await first_block(aged, b"/docs/tall", "data")
    await aged.cold()
    aged.device.flip(aged.store.superblock.bitmap_block(0), 100)
    view = await inspect_block(aged, block)
    assert (view["kind"], view["sound"], view["owners"][0]["path"]) == ("data", True, "/docs/tall")
    assert (await aged(views.Map()))["totals"]["unknown"] > 0


async def test_a_foreign_disk_is_shown_as_plain_bytes_up_to_its_last_sector():
    rig = await Rig.start(FaultyDevice((100, 9), {0: b"not ours" * 512}))
    view = await rig(views.InspectSector(0, 0))
    assert (view["kind"], view["sound"]) == ("unknown", None)
    assert bytes.fromhex(view["fields"][0]["hex"]) == b"not ours" * 64
    assert (await rig(views.InspectSector(99, 8)))["block"] == 112
    with pytest.raises(OSError, match="no such sector"):
        await rig(views.InspectSector(100, 0))


@pytest.mark.parametrize("kind", views.KINDS)
async def test_any_bytes_at_all_are_annotated_without_gap_or_overlap(aged, kind):
    chance = random.Random(kind)
    template = await inspect_block(aged, 0) | {"kind": kind}
    for _ in range(12):
        alphabet = chance.choice([range(256), [0, 0, 0, 1, 2, 27, 255]])
        raw = seal(b"JUNK", bytes(chance.choices(alphabet, k=4096 - HEADER.size)), bytes(16), 9)
        start = chance.choice([0, 512 * chance.randrange(8)])
        fields = annotate(kind, raw, 9, start)
        assert bytes.fromhex("".join(field["hex"] for field in fields)) == raw[start : start + 512]
        text = show_sector(template | {"fields": fields}, Styler(False))
        assert "\x1b" not in text and max(map(columns, text.splitlines())) < 80
