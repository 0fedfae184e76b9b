"""Space that is on its way back: who waits for it, in what order, and who does not."""

import asyncio
import errno

import pytest

import client
from protocol import fs, views
from tests.fsserver.rig import MEDIUM, Rig, problems, small_nodes
from tests.stack import Stack

BLOCK, MEBIBYTE = 4096, 1 << 20
FOUR_MEBIBYTES = (128, 64)


async def leave_free(user, blocks):
    await user.put(b"filler", b"")
    while (spare := (await user(fs.Statfs())).available_blocks - blocks) > 0:
        await user(fs.Write(b"filler", None, None, bytes(BLOCK * min(-(-spare // 2), 256))))
    await user(fs.DropCaches())


async def turns(count=200):
    for _ in range(count):
        await asyncio.sleep(0)


def hold_flushes(device):
    """No flush ends until the returned event is set."""
    gate, flush = asyncio.Event(), device.flush

    async def held():
        await gate.wait()
        await flush()

    device.flush = held
    return gate


async def test_24_clients_overwrite_a_mebibyte_each_with_one_and_a_half_free(tmp_path):
    order = []

    async def overwrite(index):
        async with client.connect(stack.socket) as mine:
            for round_ in range(4):
                await mine.write_file(f"f{index}", bytes([round_]) * MEBIBYTE)
                await mine.sync()
                order.append(index)

    with Stack(tmp_path) as stack:
        async with client.connect(stack.socket) as admin:
            for index in range(24):
                await admin.write_file(f"f{index}", b"x" * MEBIBYTE)
            spare = (await admin.statfs()).available_blocks * BLOCK - 3 * MEBIBYTE // 2
            await admin.write_file("filler", b"x" * spare)
            await admin.sync()
            await asyncio.gather(*map(overwrite, range(24)))
            for index in range(24):
                assert await admin.read(f"f{index}") == b"\3" * MEBIBYTE
        stack.fsck()
    assert len(set(order[:48])) == 24, "somebody waited while others had turn after turn"


async def test_waiting_writers_go_in_order_and_hold_up_no_read_delete_or_hopeless_write():
    rig = await Rig.start(FOUR_MEBIBYTES)
    for name in (b"0", b"1", b"2", b"3", b"4", b"read", b"cut", b"gone"):
        await rig.put(name, b"x" * 40 * BLOCK)
    await leave_free(rig, 30)
    await rig.tree()
    await rig.put(b"0", b"y" * 40 * BLOCK)
    gate, done = hold_flushes(rig.device), []

    async def write(name, blocks):
        await rig.put(name, b"y" * blocks * BLOCK)
        done.append(name)

    # The last two would fit at once.
    sizes = {b"1": 40, b"2": 40, b"3": 2, b"4": 1}
    writers = [asyncio.create_task(write(*each)) for each in sizes.items()]
    await turns()
    assert await rig.get(b"read") == b"x" * 40 * BLOCK
    await rig(fs.DeleteRange(b"cut", None, 100, 5000))
    await rig(fs.Unlink(b"gone"))
    with pytest.raises(OSError, match="no space"):
        await rig.put(b"huge", bytes(2 * MEBIBYTE))
    assert done == []
    gate.set()
    await asyncio.gather(*writers)
    assert done == list(sizes)
    await rig.finish()


async def test_a_delete_that_has_to_wait_for_space_goes_ahead_of_the_writers():
    rig = await Rig.start(FOUR_MEBIBYTES)
    names = [b"%d" % index for index in range(6)]
    for name in [*names, b"cut"]:
        await rig.put(name, b"x" * 40 * BLOCK)
    await leave_free(rig, 8)  # With the reserve, one overwrite takes every free block.
    await rig.tree()
    await rig.put(b"0", b"y" * 40 * BLOCK)
    done = []

    async def note(name, work):
        await work
        done.append(name)

    await asyncio.gather(
        *(note(name, rig.put(name, b"y" * 30 * BLOCK + b"z" * 10 * BLOCK)) for name in names[1:]),
        note(b"cut", rig(fs.DeleteRange(b"cut", None, 100, 5000))),
    )
    assert done == [b"cut", *names[1:]]
    await rig.finish()


async def test_a_stream_of_small_writers_does_not_starve_a_large_one():
    rig = await Rig.start(FOUR_MEBIBYTES)
    names = [b"%d" % index for index in range(8)]
    for name in names:
        await rig.put(name, b"x" * 8 * BLOCK)
    await rig.put(b"large", b"x" * 256 * BLOCK)
    await leave_free(rig, 230)
    rounds, large = 0, None

    async def keep_writing(name):
        nonlocal rounds, large
        while not (large and large.done()):
            await rig.put(name, b"y" * 8 * BLOCK)
            await rig(fs.Sync())
            if (rounds := rounds + 1) == 20:
                large = asyncio.create_task(rig.put(b"large", b"y" * 256 * BLOCK))

    await asyncio.gather(*map(keep_writing, names))
    await large
    assert rounds <= 20 + 3 * len(names)
    await rig.finish()


async def test_waiting_writers_are_told_when_the_disk_fails():
    rig = await Rig.start(FOUR_MEBIBYTES)
    await rig.put(b"f", b"x" * 40 * BLOCK)
    await leave_free(rig, 20)
    await rig.put(b"f", b"y" * 40 * BLOCK)
    await rig(fs.Sync())
    rig.device.fail_at(0, persistently=True)
    writers = [rig.put(b"f", b"z" * 40 * BLOCK) for _ in range(3)]
    errors = await asyncio.gather(*writers, return_exceptions=True)
    assert [error.errno for error in errors] == [errno.EROFS] * 3


@pytest.fixture
def tall_maps():
    with small_nodes():
        yield


async def with_large_file(blocks, geometry=MEDIUM):
    rig = await Rig.start(geometry)
    await rig.put(b"large", b"")
    for _ in range(blocks // 20):
        await rig(fs.Write(b"large", None, None, b"x" * 20 * BLOCK))
    await rig(fs.DropCaches())
    return rig


DELETES = {
    "delete_range": lambda blocks: fs.DeleteRange(b"large", None, 5000, (blocks - 3) * BLOCK),
    "truncate": lambda _: fs.Setattr(b"large", size=5000),
    "replace": lambda _: fs.Replace(b"large", None, b"small"),
    "unlink": lambda _: fs.Unlink(b"large"),
}


@pytest.mark.parametrize("kind", DELETES)
async def test_deleting_16_times_as_much_touches_few_more_blocks_before_it_is_durable(
    tall_maps, kind
):
    before, in_all = {}, {}
    for blocks in (400, 6400):
        rig, seen = await with_large_file(blocks), set()
        rig.store.observers.append(lambda txn, seen=seen: seen.update(txn.seen))
        await rig(DELETES[kind](blocks))
        await rig(fs.Sync())
        before[blocks] = len(seen)
        await rig.finish()
        in_all[blocks] = len(seen)
    assert before[6400] <= 3 * before[400] and in_all[6400] >= 8 * in_all[400]


@pytest.mark.parametrize(
    "question",
    [fs.Statfs(), fs.Stats(), views.Map()],
    ids=lambda request: type(request).__name__,
)
async def test_whoever_asks_after_a_delete_sees_all_of_its_space_free(tall_maps, question):
    rig = await with_large_file(800)
    await rig(fs.Unlink(b"large"))
    assert rig.store.freeing.tasks
    at_once = await rig(question)
    await turns(2000)
    later = await rig(question)
    if isinstance(question, fs.Stats):
        at_once, later = at_once["free_blocks"], later["free_blocks"]
    elif isinstance(question, views.Map):
        at_once, later = ({**view, "head": None} for view in (at_once, later))
    assert at_once == later
    await rig.finish()


async def test_a_writer_waits_for_the_space_that_a_delete_is_still_freeing(tall_maps):
    rig = await with_large_file(600, FOUR_MEBIBYTES)
    await leave_free(rig, 0)
    await rig(fs.Unlink(b"large"))
    assert rig.store.freeing.tasks
    await rig.put(b"new", b"y" * 500 * BLOCK)
    with pytest.raises(OSError, match="no space"):
        await rig.put(b"more", b"y" * 500 * BLOCK)
    await rig.finish()


@pytest.mark.parametrize("ending", ["stop", "format", "power cut"])
async def test_nothing_leaks_if_the_end_comes_while_a_delete_is_still_freeing(tall_maps, ending):
    rig = await with_large_file(800)
    await rig(fs.Unlink(b"large"))
    await rig(fs.Sync())
    assert rig.store.freeing.tasks
    if ending == "power cut":
        rig.kill()
    else:
        await (rig(fs.Format(True)) if ending == "format" else asyncio.sleep(0))
        await rig.service.close()
        assert await problems(rig.device) == []
    again, fresh = await Rig.start(rig.device.after_cut([])), await Rig.start(MEDIUM)
    assert await again(fs.Statfs()) == await fresh(fs.Statfs())
    await again.finish()
