"""The targets of on_disk.py, on a volume with snapshots. One input in three is in mid-rollback."""

import asyncio
import functools
import logging
from contextlib import suppress

from fsserver.format.block import seal
from fsserver.format.errors import Damaged
from fsserver.format.snapshots import (
    COPIED_KINDS,
    SnapshotNode,
    SnapshotRoot,
    as_copy,
    parse_copy,
    parse_password,
    parse_snapshot,
    password_keys,
)
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.snapshots import DeleteSnapshot, ListSnapshots, Rollback, TakeSnapshot
from tests.fsserver.damage.snapshots import readable_in
from tests.fsserver.offline.snapshots.volumes import reader_of, story
from tests.fsserver.rig import SMALL, Rig, check, problems
from tests.fuzzing.on_disk import Specimen

_OWN_KINDS = {kind.KIND: kind for kind in (SnapshotRoot, SnapshotNode)}


class _Specimen(Specimen):
    def __init__(self, device, superblock):
        super().__init__(device, superblock, {*_OWN_KINDS, *COPIED_KINDS, b"GTAB", b"BMAP"})
        reader = reader_of(device)
        self._homes = {place: home for home, its in reader.copies.items() for _, place in its}
        own = [record for record in self.records if record[0] in (reader.root_block, *reader.nodes)]
        others = [r for r in self.records if r[0] in self._homes or r[1][:4] in (b"GTAB", b"BMAP")]
        self.records = own * 5 + others

    def _resealed(self, number, raw, original):
        if original[:4] in COPIED_KINDS:
            kind, home = original[:4].upper(), self._homes[number]
            return as_copy(seal(kind, bytes(raw[8:]), self.volume_id, home))
        return super()._resealed(number, raw, original)


@functools.cache
def _specimens():
    told = story(SMALL)
    devices = (told.device, told.device, told.rolling_back[len(told.rolling_back) // 2])
    return [_Specimen(device, told.superblock) for device in devices]


def _specimen_for(data):
    return _specimens()[data[0] // 86 if data else 0]


def snapshot_decoders(data):
    """A block or a key is refused, or comes back the same from being encoded again."""
    specimen = _specimen_for(data)
    for number, raw in specimen.edited(data).items():
        if kind := _OWN_KINDS.get(raw[:4]):
            with suppress(Damaged):
                block = kind.decode(raw, specimen.volume_id, number)
                again = block.encode(specimen.volume_id, number)
                assert kind.decode(again, specimen.volume_id, number) == block
                if kind is SnapshotNode:
                    for entry in zip(block.names, block.values, strict=True):
                        _parse(*entry)


def _parse(key, value):
    for parse in (parse_copy, parse_snapshot):
        with suppress(ValueError):
            assert parse(key, value).key() == key
    with suppress(ValueError):
        assert password_keys(*parse_password(key))[0][:12] == key[:12]


def snapshots_on_disk(data):
    """A server serves or refuses each request. After one repair only marked snapshots fail."""
    specimen = _specimen_for(data)
    logging.disable(logging.ERROR)
    try:
        asyncio.run(_serve(specimen.device(data)))
        asyncio.run(_repair(specimen.device(data)))
    finally:
        logging.disable(logging.NOTSET)


async def _serve(device):
    try:
        rig = await Rig.start(device)
    except OSError:
        return
    rig.peer.uid = fs.SUPERUSER
    await readable_in(rig, b"two")
    for request in (
        ListSnapshots(),
        fs.Unlink(b"/shared"),
        TakeSnapshot(b"four"),
        DeleteSnapshot(b"two"),
        Rollback(b"one", True),
    ):
        with suppress(OSError):
            await rig(request)
    try:
        await rig.service.close()
    except OSError as error:
        assert "Error(" not in error.strerror


async def _repair(device):
    report = await check(device)
    if report.problems:
        await fsck.repair(Disk(device), report)
        assert not (left := await problems(device)), left
    rig = await Rig.start(device)
    rig.peer.uid = fs.SUPERUSER
    if (await rig(fs.Statfs())).available_blocks > 8:  # `exposed` may overstate.
        await rig.put(b"/new", b"n" * 9000)
    for name, *_, is_damaged in await rig(ListSnapshots()):
        assert is_damaged or not (await readable_in(rig, name))[1]
        await rig(DeleteSnapshot(name))
    await rig.finish()
