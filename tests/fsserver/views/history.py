"""A volume with a history of three snapshots, and ways to look at it."""

import random

from platterfs_shared.display.styles import Styler
from protocol import fs
from protocol.snapshots import TakeSnapshot
from tests.fsserver.rig import Rig
from tests.fsserver.views.asking import inspect_block
from tests.fsserver.views.test_types import matches

PLAIN = Styler(False)


async def overwrite(user, path, offset, data):
    await user(fs.Write(path, None, offset, data))


async def build():
    rig, chance = await Rig.start((128, 32)), random.Random(1)
    await rig.mkdir(b"/old")
    for index in range(62):
        await rig.put(b"/old/%040d" % index, chance.randbytes(120))
    for path in (b"/tall", b"/old/tall", b"/steady"):
        await rig.put(path, chance.randbytes(90_000 if path.endswith(b"tall") else 9000))
    await (await rig.user(7)).put(b"mine", chance.randbytes(9000))
    await rig(TakeSnapshot(b"mon"))
    await overwrite(rig, b"/tall", 0, b"tuesday")
    await rig.put(b"/brief", chance.randbytes(9000))
    await rig(fs.Unlink(b"/old/%040d" % 0))
    await rig(TakeSnapshot(b"tue"))
    await overwrite(rig, b"/tall", 50_000, b"wednesday")
    await rig(fs.Unlink(b"/brief"))
    await rig(TakeSnapshot(b"wed"))
    await overwrite(rig, b"/7/mine", 0, b"today")
    await overwrite(rig, b"/tall", 80_000, b"today")
    for name in await rig.names(b"/old"):
        await rig(fs.Unlink(b"/old/" + name))
    await rig.service.close()
    return rig.device


async def blocks_in_use(rig, count=160):
    found = [
        await inspect_block(rig, block) for block in rig.store.superblock.allocatable(0)[:count]
    ]
    assert found[-1]["kind"] == "free"
    return [view for view in found if view["kind"] != "free"]


def matches_on_the_wire(view, declared):
    def sent(value):
        if isinstance(value, dict):
            return {key: sent(item) for key, item in value.items()}
        return tuple(map(sent, value)) if isinstance(value, list) else value

    return matches(sent(view), declared)
