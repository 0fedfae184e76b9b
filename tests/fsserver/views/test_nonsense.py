"""Blocks whose checksums hold and whose contents are wrong get past the first line of defence."""

import random
from contextlib import suppress

import pytest

from fsserver.format.block import HEADER, seal
from fsserver.jobs.defrag import defragment
from protocol import views
from tests.fsserver.rig import Rig
from tests.fsserver.views.asking import inspect_block, run_job

ROUNDS = 4


@pytest.mark.parametrize("kind", [b"INOD", b"DIRN", b"FMAP", b"SLIC", b"BMAP", b"GTAB"])
async def test_every_view_ends_with_a_result_or_a_refusal(specimen_disk, aged, kind):
    chance, superblock = random.Random(kind), aged.store.superblock
    blocks = {n: raw for n, raw in sorted(specimen_disk.blocks.items()) if raw.startswith(kind)}
    for _ in range(ROUNDS):
        number = chance.choice(list(blocks))
        body = bytearray(blocks[number][HEADER.size :])
        for _ in range(chance.randint(1, 3)):
            body[chance.randrange(len(body.rstrip(b"\0")))] ^= 1 << chance.randrange(8)
        device = specimen_disk.clone()
        device.poke(number, seal(kind, bytes(body), superblock.volume_id, number))
        rig = await Rig.start(device)
        if rig.peer.uid:
            assert (await inspect_block(rig, number))["fields"]
            assert (await run_job(rig, views.Scrub))["checked_blocks"]
            assert (await rig(views.Map()))["rows"]
            for path in (b"/many", b"/docs/tall"):
                with suppress(OSError):
                    await rig(views.Map(path))
                    await rig(views.InspectFile(path))
        with suppress(OSError):
            await defragment(rig.store)
        rig.kill()
