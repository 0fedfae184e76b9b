"""Targets that change a volume's metadata and then make its checksums right, to get past them.

An input is a row of edits, four bytes each: which block, where in it, and the new byte. The volume
has one of every structure and no more, since each input pays for all of it.
"""

import asyncio
import functools
import logging
import stat
import struct
import zlib
from contextlib import suppress

from fsserver.format.block import seal
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.groups import Bitmap, GroupTable
from fsserver.format.inode import InodeBlock
from fsserver.format.log import Commit, Marker
from fsserver.format.quotas import QuotaNode
from fsserver.format.slices import SlicedBlock
from fsserver.format.superblock import Superblock
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.quotas import ListQuotas, SetQuota
from tests.fsserver.damage.history import repeatable
from tests.fsserver.faulty import FaultyDevice, put_sectors
from tests.fsserver.rig import TINY, Rig, check, problems, small_nodes

EDIT = struct.Struct("<BHB")
_MAX_EDITS = 8
_DECODERS = {
    kind.KIND: kind
    for kind in (GroupTable, Bitmap, InodeBlock, SlicedBlock, DirectoryNode, MapNode, QuotaNode)
}


class Specimen:
    def __init__(self, device, superblock, kinds):
        self.blocks, self.volume_id = dict(device.blocks), superblock.volume_id
        self.geometry, self.records = device.geometry, []
        """(block number, its bytes, the offsets worth changing); a commit is one record."""
        for number, raw in sorted(self.blocks.items()):
            if raw[:4] in kinds:
                size = raw[36] * 8 if raw.startswith(b"LOGR") else 8
                size = 1 if raw.startswith((b"Plat", b"MARK")) else size
                raw = device.read_now(number * 8, size)
                self.records.append((number, raw, _offsets_near_fields(raw)))

    def edited(self, data):
        """The records that the input changes, by block number."""
        found, originals = {}, {}
        whole = data[: min(len(data) // EDIT.size, _MAX_EDITS) * EDIT.size]
        for which, where, value in EDIT.iter_unpack(whole):
            number, originals[number], offsets = self.records[which % len(self.records)]
            raw = found.setdefault(number, bytearray(originals[number]))
            raw[offsets[where % len(offsets)]] = value
        return {n: self._resealed(n, raw, originals[n]) for n, raw in found.items()}

    def device(self, data):
        blocks = dict(self.blocks)
        for number, raw in self.edited(data).items():
            put_sectors(blocks, number * 8, raw * 8 if raw.startswith(b"MARK") else raw)
        return FaultyDevice(self.geometry, blocks)

    def _resealed(self, number, raw, original):
        if original.startswith(b"Plat"):
            return bytes(raw[:508]) + zlib.crc32(raw[:508]).to_bytes(4, "little")
        if raw.startswith(b"LOGR"):  # The blocks in it have checksums too.
            at = 44 + 6 * original[40]
            for home, length in struct.iter_unpack("<IH", original[44:at]):
                if (kind := original[at : at + 4]) in _DECODERS:
                    body = bytes(raw[at + 8 : at + length])
                    raw[at : at + 8] = seal(kind, body, self.volume_id, home)[:8]
                elif kind == b"Plat":
                    raw[at : at + length] = self._resealed(0, raw[at : at + length], b"Plat")
                at += length
        return seal(original[:4], bytes(raw[8:]), self.volume_id, number, len(raw))


def _offsets_near_fields(raw):
    """Most of a block is padding, or the letters of long names."""
    dull = (bytes(16), b"n" * 16)
    return [at for at in range(8, len(raw)) if raw[at - 8 : at + 8] not in dull]


async def _build():
    rig = await Rig.start(TINY)
    with small_nodes():
        await rig.mkdir(b"/d")
        for letter in b"abcd":
            await rig.put(b"/d/" + b"n" * 200 + bytes([letter]), b"n" * (letter - 97) * 100)
        await rig.put(b"/tall", b"t" * 60_000)
        await rig(fs.Write(b"/tall", None, 70_000, b"after a hole"))
        await rig.put(b"/run", b"r" * 5000)
    await rig(fs.Link(b"/run", None, b"/d/hard"))
    await rig(fs.Create(b"/soft", None, stat.S_IFLNK, None, b"d/hard"))
    await rig(fs.Create(b"/null", None, stat.S_IFCHR | 0o666, device=0x103))
    await rig(fs.Setxattr(b"/run", None, b"user.note", b"a note"))
    await rig(fs.Passwd(b"password", 7))
    await rig(fs.Setattr(b"/run", uid=7))
    await rig(SetQuota(7, 1 << 20, 9))
    await rig.service.close()
    superblock = rig.store.superblock
    closed = Specimen(rig.device, superblock, {b"Plat", *_DECODERS})
    # The inodes have more fields than all the rest.
    closed.records += [record for record in closed.records if record[1].startswith(b"INOD")] * 5

    rig = await Rig.start(rig.device)
    await rig.put(b"/logged", b"only in the log")
    await rig(fs.Sync())
    await rig(fs.Open(b"/tall"))
    await rig(fs.Unlink(b"/tall"))
    await rig(fs.Sync())
    rig.kill()
    crashed = Specimen(rig.device, superblock, {b"MARK", b"LOGR"})
    crashed.records = crashed.records[:3]  # The marker, and the two commits that are current.
    return closed, crashed, await _grow(rig.device.clone())


async def _grow(device):
    """It has grown once, and the power goes just after a second growth has been committed."""
    rig, moments = await Rig.start(device), []
    await rig(fs.Grow(480_000))
    await rig.put(b"/far", b"f" * 130_000)
    device.after_write = lambda: moments.append(device.clone())
    await rig(fs.Grow(700_000))
    rig.kill()
    superblock = rig.store.superblock
    cut = [one for one in moments if not any(one.blocks.get(superblock.blocks, b""))][-1]
    grown = Specimen(cut, superblock, {b"Plat", b"GTAB", b"BMAP", b"LOGR"})
    commits = [record for record in grown.records if record[1].startswith(b"LOGR")]
    newest = max(commits, key=lambda record: struct.unpack_from("<QI", record[1], 24))
    grown.records = [record for record in grown.records if record not in commits] + [newest] * 3
    return grown


@functools.cache
def _specimens():
    with repeatable(0, day=0):
        return asyncio.run(_build())


def _specimen_for(data):
    """One input in four meets the log, and one in four a volume in mid-growth."""
    return _specimens()[(0, 0, 2, 1)[data[0] // 64] if data else 0]


def _run(work, data):
    logging.disable(logging.ERROR)
    try:
        device = _specimen_for(data).device(data)
        asyncio.run(work(device))
    finally:
        logging.disable(logging.NOTSET)


def on_disk_decoders(data):
    """A record is refused as damaged, or comes back the same from being encoded again."""
    specimen = _specimen_for(data)
    volume_id = specimen.volume_id
    for number, raw in specimen.edited(data).items():
        if raw.startswith(b"Plat"):
            with suppress(OSError):
                found = Superblock.decode(raw, number)
                assert Superblock.decode(found.encode(), number) == found
        elif raw.startswith(b"MARK"):
            found = Marker.decode(raw * 8, volume_id, number)
            assert Marker.decode(found.encode(volume_id, number), volume_id, number) == found
        elif raw.startswith(b"LOGR"):
            if found := Commit.decode(raw, 0, volume_id, number):
                assert Commit.decode(found.encode(volume_id, number), 0, volume_id, number) == found
        else:
            kind = _DECODERS[raw[:4]]
            try:
                again = kind.decode(raw, volume_id, number).encode(volume_id, number)
            except Damaged:
                continue
            assert kind.decode(again, volume_id, number).encode(volume_id, number) == again


def on_disk_server(data):
    """A server recovers the volume, and then serves or refuses each request."""
    _run(_serve, data)


def on_disk(data):
    """One repair leaves a volume that is clean, and on which nothing meets damage."""
    _run(_repair, data)


async def _serve(device):
    try:
        rig = await Rig.start(device)
    except OSError:
        return
    await _touch_everything(rig)
    try:
        await rig.service.close()
    except OSError as error:
        assert "Error(" not in error.strerror  # The committer passes on a traceback as its repr.


async def _repair(device):
    try:
        report = await check(device)
    except OSError:
        return  # No superblock is left, or it asks for a later release.
    if report.problems:
        await fsck.repair(Disk(device), report)
        assert not (left := await problems(device)), left
    rig = await Rig.start(device)
    damage = [cause for cause in await _touch_everything(rig) if "is damaged" in cause]
    assert not damage, damage
    await rig.service.close()


async def _touch_everything(rig):
    """Read, change and remove each file. Returns the refusals."""
    rig.peer.uid = fs.SUPERUSER
    refusals, folders = [], [b"/"]

    async def attempt(request):
        try:
            return await rig(request)
        except OSError as error:
            refusals.append(error.strerror)

    for folder in folders:
        page = await attempt(fs.List(folder, stat=True))
        for name, _, kind, info in page[0] if page else ():
            path = folder + name
            if stat.S_ISDIR(kind):
                folders += [path + b"/"] if len(folders) < 8 else []
                continue
            await attempt(fs.Read(path, None, 0, 300_000))
            if info and info.links > 1:
                await attempt(fs.Listxattr(path))
            if not info or info.size >= 300:
                await attempt(fs.Insert(path, None, 5000, b"x" * 300))
            await attempt(fs.Unlink(path))
    await attempt(fs.Rename(b"/d", None, b"/moved"))
    await attempt(fs.Grow(800_000))
    await attempt(SetQuota(7, "default", "default"))
    await attempt(ListQuotas())
    await attempt(fs.Replace(b"/new", None, b"n" * 9000, 0o644))
    return refusals
