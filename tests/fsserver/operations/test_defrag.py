import asyncio
import errno
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fsserver.jobs.defrag import Defragmenter, defragment
from fsserver.jobs.defrag_slices import SmallFile, pack
from protocol import fs, views
from tests.fsserver.rig import MEDIUM, SMALL, TWO_ZONES, Rig, small_nodes
from tests.fsserver.views.asking import first_block

SIZES = {
    "100 bytes": lambda chance: 100,
    "up to 1 KiB": lambda chance: chance.randint(1, 1024),
    "any": lambda chance: chance.randint(1, 3968),
    "two that pair up": lambda chance: chance.choice([11 * 128, 20 * 128]),
}


async def snapshot(rig):
    tree = await rig.tree()
    return tree, [await rig(fs.Lookup(path, None, False)) for path in tree]


def but_for_space(state):
    return state[0], [info._replace(used_bytes=0) for info in state[1]]


async def thin_out(rig, count, size, chance):
    sizes = {b"%d" % number: size(chance) for number in range(count)}
    for name, length in sizes.items():
        await rig.put(name, chance.randbytes(length))
    for name in chance.sample(sorted(sizes), count * 3 // 4):
        await rig(fs.Unlink(name))
        del sizes[name]
    return [-(-length // 128) for length in sizes.values()]


async def interleave(rig, names, rounds, chance, piece=8192):
    for name in names:
        await rig(fs.Create(name))
    for _ in range(rounds):
        for name in names:
            await rig(fs.Write(name, None, None, chance.randbytes(piece)))


@pytest.mark.parametrize("sizes", SIZES)
async def test_after_three_of_four_are_deleted_the_rest_pack_within_a_tenth_of_the_least(
    rig, sizes
):
    slices = await thin_out(rig, 1200, SIZES[sizes], random.Random(1))
    least = max(-(-sum(slices) // 31), sum(count > 15 for count in slices))
    before = await snapshot(rig)
    result = await defragment(rig.store)
    assert result["before"]["sliced_blocks"] > 1.3 * least
    assert result["after"]["sliced_blocks"] == await rig.figure("sliced_blocks") <= 1.1 * least
    assert await snapshot(rig) == before


@settings(max_examples=60)
@given(st.lists(st.lists(st.integers(1, 31), min_size=1, max_size=6), min_size=1, max_size=20))
def test_a_plan_moves_a_file_at_most_once_and_overfills_nothing(blocks):
    contents = {}
    for number, sizes in enumerate(blocks):
        files, first = contents.setdefault(number, []), 1
        for size in sizes:
            if first + size <= 32:
                files.append(SmallFile(number * 32 + first, size, (number, first)))
                first += size
    fills = list(pack(contents))
    home = {file: number for number, files in contents.items() for file in files}
    moves = [move for fill in fills for move in fill]
    assert len({move.file for move in moves}) == len(moves)
    home |= dict(moves)
    assert len(set(home.values())) == len(fills)
    assert all(sum(f.slices for f in home if home[f] == number) <= 31 for number in contents)


@pytest.mark.parametrize("options", [{}, {"first_fit": True}, {"cache_blocks": 1}])
async def test_scattered_files_become_whole_and_a_second_run_moves_nothing(options):
    rig, chance = await Rig.start(MEDIUM, **options), random.Random(2)
    await interleave(rig, [b"a", b"b", b"c"], 40, chance, piece=32768)
    for _ in range(30):
        await rig(fs.Insert(b"b", None, chance.randrange(1_000_000), b"x" * 700))
    await rig(fs.Write(b"c", None, 3_000_000, b"after a hole"))
    before = await snapshot(rig)
    result = await defragment(rig.store)
    assert (result["before"]["fragmented_files"], result["after"]["fragmented_files"]) == (3, 0)
    assert result["after"]["used_blocks"] <= result["before"]["used_blocks"]
    for name in (b"a", b"b", b"c"):
        pieces = (await rig(views.InspectFile(name)))["pieces"]
        assert sum(piece["kind"] == "data" for piece in pieces) <= 5
    assert but_for_space(await snapshot(rig)) == but_for_space(before)
    again = await defragment(rig.store)
    assert again["moved_blocks"] == again["moved_small_files"] == 0
    await rig.finish()


@pytest.mark.parametrize("seed", range(6))
async def test_a_full_disk_with_tall_maps_gets_no_worse(seed):
    rig, chance = await Rig.start(SMALL), random.Random(seed)
    with small_nodes():
        await thin_out(rig, 60, SIZES["up to 1 KiB"], chance)
        with pytest.raises(OSError) as full:
            await interleave(
                rig, [b"a", b"b", b"c"], 1000, chance, piece=chance.randint(3000, 9000)
            )
        assert full.value.errno == errno.ENOSPC
        if seed % 2:
            await rig(fs.DeleteRange(b"b", None, 5000, 100_000))
        before = await snapshot(rig)
        result = await defragment(rig.store)
    assert result["after"]["sliced_blocks"] < result["before"]["sliced_blocks"]
    assert result["after"]["used_blocks"] < result["before"]["used_blocks"]
    assert result["after"]["breaks"] <= result["before"]["breaks"] - seed % 2
    assert but_for_space(await snapshot(rig)) == but_for_space(before)
    await rig.finish()


@pytest.mark.parametrize("seed", range(3))
async def test_clients_may_change_anything_between_its_steps(seed):
    rig, chance = await Rig.start(TWO_ZONES), random.Random(seed)
    await thin_out(rig, 200, SIZES["up to 1 KiB"], chance)
    await interleave(rig, [b"a", b"b", b"c"], 30, chance)
    model = {name: await rig.get(name) for name in await rig.names(b"/")}

    async def meddle():
        while not work.done():
            name = chance.choice([*model, b"a", b"b", b"new%d" % chance.randrange(99)])
            data, choice = chance.randbytes(chance.choice([10, 700, 5000])), chance.random()
            if name in model and choice < 0.2:
                await rig(fs.Unlink(name))
                del model[name]
            elif name in model and choice < 0.7:
                at = chance.randint(0, len(model[name]))
                await rig(fs.Insert(name, None, at, data))
                model[name] = model[name][:at] + data + model[name][at:]
            else:
                await rig.put(name, data)
                model[name] = data
            for _ in range(3):
                await asyncio.sleep(0)

    work = asyncio.create_task(defragment(rig.store))
    await meddle()
    assert (await work)["moved_small_files"] > 0
    assert {name: await rig.get(name) for name in await rig.names(b"/")} == model
    await rig.finish()


async def test_damage_is_left_alone_and_never_given_a_fresh_checksum():
    rig, chance = await Rig.start(TWO_ZONES), random.Random(3)
    await thin_out(rig, 100, SIZES["up to 1 KiB"], chance)
    small = (await rig.names(b"/"))[0]
    await interleave(rig, [b"a", b"b"], 10, chance)
    blocks = [await first_block(rig, small, "slices"), await first_block(rig, b"a", "data")]
    await rig.cold()
    for block in blocks:
        rig.device.flip(block, 2000)
    result = await defragment(rig.store)
    assert (result["damaged_files"], result["after"]["fragmented_files"]) == (1, 1)
    assert result["after"]["sliced_blocks"] < result["before"]["sliced_blocks"]
    for name in (small, b"a"):
        with pytest.raises(OSError, match="damaged"):
            await rig.get(name)
    await rig.service.close()


async def test_it_can_be_dropped_after_any_step(rig):
    chance = random.Random(4)
    await thin_out(rig, 60, SIZES["up to 1 KiB"], chance)
    await interleave(rig, [b"a", b"b"], 10, chance)
    before, used = await snapshot(rig), await rig.figure("used_blocks")
    for stop in range(1, 60, 3):
        steps = Defragmenter(rig.store).steps()
        with suppress(StopAsyncIteration):
            for _ in range(stop):
                await anext(steps)
        await steps.aclose()
        assert await rig.figure("used_blocks") <= used
        used = await rig.figure("used_blocks")
    assert await snapshot(rig) == before
