import pytest

from protocol import fs, views
from tests.fsserver.rig import TINY, Rig


def marked_blocks(view):
    width = view["cell_blocks"]
    return {
        row["block"] + column * width + index
        for row in view["rows"]
        for column in row["marked"]
        for index in range(width)
    }


async def test_the_totals_agree_with_stats(aged):
    totals, stats = (await aged(views.Map()))["totals"], await aged(fs.Stats())
    assert sum(totals.values()) == stats["total_blocks"]
    assert (totals["free"], totals["slices"]) == (stats["free_blocks"], stats["sliced_blocks"])


async def test_with_a_cell_for_each_block_the_map_is_what_inspect_says():
    rig = await Rig.start(TINY)
    await rig.put(b"small", b"x")
    await rig.put(b"large", bytes(60_000))
    view = await rig(views.Map(b"large"))
    kinds = [(await rig(views.InspectSector(block, 0)))["kind"] for block in range(63)]
    assert view["rows"][0]["cells"] == "".join(views.KINDS[kind].letter for kind in kinds)
    inode_block = (await rig(views.InspectFile(b"large")))["inode"]["block"]
    own = {block for block, kind in enumerate(kinds) if kind in ("data", "map")}
    assert marked_blocks(view) == own | {inode_block}
    await rig.finish()


@pytest.mark.parametrize("geometry", [(1, 1300), (100, 100), (1024, 63), (2_097_152, 1024)])
async def test_the_rows_cover_any_disk_within_a_screen(geometry):
    rig = await Rig.start(geometry)
    await rig.put(b"a", bytes(100_000))
    view = await rig(views.Map(b"a"))
    ends = [row["block"] + row["blocks"] for row in view["rows"]]
    assert [row["block"] for row in view["rows"]] == [0, *ends[:-1]]
    assert ends[-1] == rig.store.superblock.blocks and len(ends) <= 19
    assert view["totals"]["free"] == await rig.figure("free_blocks")
    assert (await rig(views.InspectFile(b"a")))["pieces"][-1]["block"] in marked_blocks(view)
    await rig.service.close()


async def test_groups_share_rows_when_too_many_hold_files(rig, monkeypatch):
    monkeypatch.setattr("fsserver.views.diskmap._MAX_ROWS", 2)
    await rig(fs.Create(b"big"))
    for _ in range(8):
        await rig(fs.Write(b"big", None, None, bytes(4 << 20)))
    view = await rig(views.Map())
    assert len(view["rows"]) <= 3 and view["rows"][0]["last_group"] > 0
    assert view["totals"]["data"] == 8192
