import random

import pytest

from protocol import fs
from tests.fsserver.rig import problems, small_nodes


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
async def test_a_directory_grows_tall_and_shrinks_back_to_nothing(rig, order):
    chance = random.Random(order)
    free = await rig.figure("free_blocks")
    names = sorted({b"%s%d" % (b"p" * chance.randrange(250), n) for n in range(600)})
    arrival = {"rising": names, "falling": names[::-1], "shuffled": chance.sample(names, 600)}[
        order
    ]
    with small_nodes():
        for name in arrival:
            await rig(fs.Create(name))
        assert await rig.names(b"/") == names
        for count, name in enumerate(chance.sample(names, 600)):
            await rig(fs.Unlink(name))
            names.remove(name)
            if count % 150 == 0:
                assert await rig.names(b"/") == names
                await rig(fs.Sync())
                assert await problems(rig.device.clone()) == []
    assert await rig.figure("free_blocks") == free


async def test_a_directory_that_empties_gives_back_nodes_as_it_goes(rig):
    await rig(fs.Create(b"target"))
    used = await rig.figure("used_blocks")
    for index in range(5000):
        await rig(fs.Link(b"target", None, b"%030d" % index))
    grown = await rig.figure("used_blocks") - used
    for index in range(5000):
        if index % 20:
            await rig(fs.Unlink(b"%030d" % index))
    assert await rig.figure("used_blocks") - used <= grown // 4


async def test_long_names_that_differ_early_do_not_make_a_lookup_longer(rig):
    await rig(fs.Create(b"target"))
    await rig.mkdir(b"big")
    names = [b"big/%06d" % index + b"x" * 240 for index in range(12_000)]
    for name in names:
        await rig(fs.Link(b"target", None, name))
    for name in (names[0], names[7777]):
        await rig.cold()
        await rig(fs.Lookup(name))
        # The inodes, the root's one node, and three levels of the directory.
        assert await rig.figure("sectors_read") == 5 * 8
