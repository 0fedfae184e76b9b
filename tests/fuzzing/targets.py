"""Functions of arbitrary bytes that must never fail. `make fuzz` guides them by coverage.

A refusal is an OSError. Any other exception, and any broken assertion, is a finding.
"""

import asyncio
import functools
import io
import stat
import zlib
from contextlib import suppress

from client.script import ScriptDecoder
from client.shell.language import parser
from diskserver.dialects import text
from fsserver.format.block import seal
from fsserver.offline import fsck
from fsserver.operations.table import OPERATIONS
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.errors import ProtocolError
from protocol.framing import LENGTH, FrameReader
from tests.diskserver.dialects.in_memory import GEOMETRY, converse
from tests.diskserver.running import framed, packed, unpacked
from tests.fsserver import specimen
from tests.fsserver.rig import SMALL, Rig, check, problems


def _text_dialect(framing_class, data):
    """However the bytes are cut into packets, the commands are the same, and on the disk."""

    def commands(packets):
        framing, found = framing_class(), []
        for packet in packets:
            framing.feed(packet)
            while True:
                try:
                    if (message := framing.take()) is None:
                        break
                    found.append(text.parse(message, GEOMETRY))
                except ProtocolError:
                    return None
                except OSError as error:
                    found.append(error.strerror)
        return found

    assert len(converse([data.lstrip(b"\xc1")])[1]) == GEOMETRY.size_bytes
    whole = commands([data])
    split = commands([data[: len(data) // 3], data[len(data) // 3 :]])
    assert whole == split or whole is None
    for letter, offset, sector in (command for command in whole or () if type(command) is tuple):
        assert 0 <= offset < GEOMETRY.size_bytes and len(sector) == (512 if letter == b"W" else 0)


def disk_lines(data):
    _text_dialect(text.Lines, data)


def disk_frames(data):
    _text_dialect(text.LengthPrefixed, data)


def _request(body):
    reader = FrameReader(requests=True)
    reader.feed(LENGTH.pack(len(body)) + body)
    with suppress(OSError):
        return fs.CATALOG.parse(*reader.take()[1:3])


def disk_msgpack(data):
    """Requests, parted by 0xc1, through the whole server. Each is answered, or ends the talk."""
    frames = [packed(1, "hello", []), *map(framed, data.split(b"\xc1"))]
    answers, image = converse([b"\xc1", *frames])
    replies = unpacked(answers)
    assert len(replies) == len(frames) or 0 in [reply[0] for reply in replies]
    assert len(image) == GEOMETRY.size_bytes


def shell_commands(data):
    decoder = ScriptDecoder()
    for line in decoder.feed(data) + decoder.feed(b""):
        if not line.problem:
            try:
                parser.parse(line.text, 7)
            except OSError as error:
                assert error.strerror.isprintable()


@functools.cache
def _specimen():
    """A closed volume, and one that still has commits in its log."""

    async def make():
        rig = await specimen.build(SMALL)
        await rig(fs.DropCaches())
        await rig.put(b"/logged", b"only in the log")
        await rig(fs.Sync())
        rig.kill()
        return rig.device.clone(), rig.store.superblock

    return asyncio.run(make())


def fs_protocol(data):
    """Requests, parted by 0xc1, run on a real volume as an ordinary user with open files."""
    requests = [_request(body) for body in data.split(b"\xc1")[:8]]
    if requests := [request for request in requests if type(request) in OPERATIONS]:
        asyncio.run(_run_requests(_specimen()[0].clone(), requests))


async def _run_requests(device, requests):
    rig = await Rig.start(device)
    user = await rig.user(7)
    await user(fs.Open(b"diary", None, 3))
    await user(fs.Stage(b"staged"))
    for request in requests:
        try:
            await user(request)
        except OSError as error:
            assert "damaged" not in error.strerror.rpartition(": ")[2]
    await rig.finish()


def on_disk(data):
    """Each five bytes change one byte of some metadata block, whose checksum is then made right."""
    original, superblock = _specimen()
    device = original.clone()
    kinds = (b"Plat", b"GTAB", b"BMAP", b"INOD", b"SLIC", b"DIRN", b"FMAP", b"LOGR")
    last_commit = superblock.log_start(0)
    numbers = [
        number
        for number, block in sorted(device.blocks.items())
        if block[:4] in kinds and (block[:4] != b"LOGR" or number == last_commit)
    ]
    edits = io.BytesIO(data[:40])
    while len(edit := edits.read(5)) == 5:
        number = numbers[edit[0] % len(numbers)]
        block = bytearray(device.blocks[number])
        used = 8 + max(len(block[8 : 508 if block[:4] == b"Plat" else None].rstrip(b"\0")), 1)
        block[8 + (int.from_bytes(edit[1:3]) >> edit[3] % 12) % (used - 8)] = edit[4]
        device.poke(number, bytes(block))
        _reseal(device, number, superblock.volume_id, original)
    asyncio.run(_use_and_repair(device))


def _reseal(device, number, volume_id, original):
    block = device.blocks[number]
    if block.startswith(b"Plat"):
        device.poke(
            number, block[:508] + zlib.crc32(block[:508]).to_bytes(4, "little") + block[512:]
        )
        return
    count = original.blocks[number][36] if block.startswith(b"LOGR") else 1
    whole = device.read_now(number * 8, count * 8)
    device.poke(number, seal(block[:4], whole[8:], volume_id, number, len(whole))[:4096])


async def _use_and_repair(device):
    with suppress(OSError):
        rig = await Rig.start(device.clone())
        rig.peer.uid = 1
        await _touch_everything(rig)
        await rig.service.close()
    try:
        report = await check(device)
    except OSError:
        return  # No superblock is left, or it asks for a later release.
    if report.problems:
        await fsck.repair(Disk(device), report)
    assert await problems(device) == []
    rig = await Rig.start(device)
    rig.peer.uid = 1
    assert not [cause for cause in await _touch_everything(rig) if "is damaged" in cause]
    await rig.finish()


async def _touch_everything(rig):
    """Read, change and remove each file. Returns the refusals."""
    refusals, folders = [], [b"/"]

    async def attempt(request):
        try:
            return await rig(request)
        except OSError as error:
            refusals.append(error.strerror)

    for folder in folders:
        page = await attempt(fs.List(folder, stat=True))
        for name, _, kind, _ in (
            page[0][::5] if page and len(page[0]) > 20 else page[0] if page else ()
        ):
            path = folder + name
            if stat.S_ISDIR(kind) and len(folders) < 8:
                folders.append(path + b"/")
            await attempt(fs.Read(path, None, 0, 300_000))
            await attempt(fs.Listxattr(path))
            await attempt(fs.Insert(path, None, 5000, b"x" * 300))
            await attempt(
                fs.Rename(path, None, path + b"2") if folder != b"/" else fs.Readlink(path)
            )
            await attempt(fs.Unlink(path + b"2" * (folder != b"/")))
    await attempt(fs.Replace(b"/new", None, b"n" * 9000, 0o644))
    return refusals


TARGETS = [disk_lines, disk_frames, disk_msgpack, shell_commands, fs_protocol, on_disk]
