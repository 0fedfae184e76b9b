import random

import pytest

from protocol import fs
from tests.fsserver.rig import small_nodes


async def test_a_file_moves_between_slices_and_blocks_with_its_size(rig):
    await rig.put(b"f", b"")
    for size, used, sliced in [
        (1, 128, 1),
        (129, 256, 1),
        (3968, 3968, 1),
        (3969, 4096, 0),
        (5, 128, 1),
        (0, 0, 0),
    ]:
        await rig.put(b"f", b"x" * size)
        assert await rig.get(b"f") == b"x" * size
        assert (await rig(fs.Lookup(b"f"))).used_bytes == used
        figures = await rig(fs.Stats())
        assert (figures["sliced_blocks"], figures["small_files"]) == (sliced, sliced)
        assert figures["total_free_slices"] == (31 - used // 128) * sliced
        assert (figures["total_data_size"], figures["total_used_size"]) == (size, 4096 * bool(size))


async def test_freed_slices_are_reused_before_a_new_block_is_sliced(rig):
    for index in range(62):
        await rig.put(b"%d" % index, b"x")
    for index in (3, 4, 40):
        await rig(fs.Unlink(b"%d" % index))
    await rig.put(b"two slices", b"y" * 256)
    await rig.put(b"one slice", b"z")
    assert (await rig.figure("sliced_blocks"), await rig.figure("total_free_slices")) == (2, 0)


async def test_ten_thousand_small_files_take_at_most_400_bytes_each_and_give_all_back(rig):
    free = await rig.figure("free_blocks")
    for index in range(10_000):
        await rig.put(b"file-%d" % index, b"x" * 100)
    assert (free - await rig.figure("free_blocks")) * 4096 <= 400 * 10_000
    for index in range(10_000):
        await rig(fs.Unlink(b"file-%d" % index))
    assert await rig.figure("free_blocks") == free


@pytest.mark.parametrize("seed", range(3))
async def test_many_small_edits_keep_a_file_right_and_under_twice_its_size(rig, seed):
    chance = random.Random(seed)
    data = bytearray(chance.randbytes(600_000))
    with small_nodes():
        await rig.put(b"f", bytes(data))
        for step in range(500):
            at = chance.randrange(len(data))
            size = chance.choice([1, 3, 2000, 4095, 4097, 40_000 if step % 10 == 0 else 7])
            piece = chance.randbytes(size)
            request, start, end, piece = chance.choice(
                [
                    (fs.Insert(b"f", None, at, piece), at, at, piece),
                    (fs.Write(b"f", None, at, piece), at, at + size, piece),
                    (fs.DeleteRange(b"f", None, at, size), at, at + size, b""),
                ]
            )
            await rig(request)
            data[start:end] = piece
            assert (await rig(fs.Lookup(b"f"))).used_bytes <= 2 * len(data) + 4096
    assert await rig.get(b"f") == data


async def test_thinning_every_block_of_a_file_merges_what_is_left(rig):
    await rig.put(b"f", b"x" * 4096 * 100)
    for block in reversed(range(100)):
        await rig(fs.DeleteRange(b"f", None, block * 4096 + 100, 3996))
    assert (await rig(fs.Lookup(b"f"))).used_bytes <= 2 * 10_000 + 4096


async def test_small_appends_fill_whole_blocks(rig):
    await rig.put(b"f", b"")
    for _ in range(200):
        await rig(fs.Write(b"f", None, None, b"x" * 1000))
    assert (await rig(fs.Lookup(b"f"))).used_bytes == 49 * 4096


async def test_a_hole_of_any_size_takes_no_space(rig):
    await rig.put(b"f", b"")
    await rig(fs.Setattr(b"f", size=1 << 60))
    await rig(fs.Write(b"f", None, (1 << 50) + 5, b"middle"))
    await rig(fs.DeleteRange(b"f", None, 1, 1 << 40))
    assert await rig(fs.Read(b"f", None, (1 << 50) - (1 << 40) + 4, 8)) == b"\0middle\0"
    assert (await rig(fs.Lookup(b"f"))).used_bytes == 4096


async def test_an_insert_in_a_large_file_touches_few_blocks(rig):
    await rig.put(b"f", b"")
    for _ in range(20):
        await rig(fs.Write(b"f", None, None, b"x" * (4 << 20)))
    await rig.cold()
    await rig(fs.Insert(b"f", None, 40 << 20 | 123, b"abc"))
    await rig(fs.DropCaches())
    figures = await rig(fs.Stats())
    assert figures["sectors_written"] * 512 <= 64 << 10
    assert figures["sectors_read"] * 512 <= 64 << 10
    assert await rig(fs.Read(b"f", None, 40 << 20 | 122, 5)) == b"xabcx"


async def test_cutting_out_most_of_a_tall_file_returns_its_blocks(rig):
    free = await rig.figure("free_blocks")
    data = random.Random(1).randbytes(3_000_000)
    with small_nodes():
        await rig.put(b"f", data)
        await rig(fs.DeleteRange(b"f", None, 5000, 2_990_000))
    assert await rig.get(b"f") == data[:5000] + data[2_995_000:]
    assert free - await rig.figure("free_blocks") <= 6
