from protocol import fs, views
from tests.fsserver.rig import TINY, Rig
from tests.fsserver.views.asking import inspect_block


async def test_map_and_inspect_know_the_blocks_of_added_zones():
    rig = await Rig.start(TINY)
    await rig(fs.Grow(12 << 20))
    await rig.put(b"/f", bytes(3 << 20))
    superblock = rig.store.superblock
    zones, last = range(superblock.zones), superblock.zones - 1
    assert superblock.log_size(last) > superblock.group_blocks

    totals = (await rig(views.Map()))["totals"]
    assert totals["log"] == sum(map(superblock.log_size, zones))
    assert totals["superblock"] == 1 + superblock.zones and totals["data"] == 768
    assert totals["free"] == (await rig(fs.Statfs())).free_blocks

    table = superblock.table_block(last)
    for block, kind, sound in [
        (superblock.first_block(1), "superblock", True),
        (superblock.first_block(last), "superblock", True),
        (superblock.marker_block(last), "marker", True),
        (superblock.first_block(last) + superblock.group_blocks, "log", None),
        (table - 1, "log", None),
        (table, "table", True),
        (table + 1, "bitmap", None),
        (superblock.blocks, "superblock", True),
    ]:
        view = await inspect_block(rig, block)
        assert (view["kind"], view["sound"]) == (kind, sound), block
    fields = {field["name"]: field["value"] for field in (await inspect_block(rig, 0))["fields"]}
    assert (fields["incompatible"], fields["first_zones"]) == ("grown", 1)
