"""Functions of arbitrary bytes that must never fail. `make fuzz` guides them by coverage.

A refusal is an OSError. Any other exception, and any broken assertion, is a finding.
"""

import asyncio
import functools
import sys
from contextlib import suppress

from client.mount import kernel
from client.script import ScriptDecoder
from client.shell.language import parser
from diskserver.dialects import text
from fsserver.operations.table import OPERATIONS
from protocol import fs
from protocol.errors import ProtocolError
from protocol.framing import LENGTH, FrameReader
from protocol.quotas import GetQuota, ListQuotas, SetQuota
from tests.diskserver.dialects.in_memory import GEOMETRY, converse
from tests.diskserver.running import framed, packed, unpacked
from tests.fsserver import specimen
from tests.fsserver.rig import SMALL, Rig
from tests.fuzzing.on_disk import on_disk, on_disk_decoders, on_disk_server
from tests.fuzzing.with_snapshots import snapshot_decoders, snapshots_on_disk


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
    has_grown = b"grow" in data and len(image) > GEOMETRY.size_bytes
    assert len(image) == GEOMETRY.size_bytes or has_grown


def shell_commands(data):
    decoder = ScriptDecoder()
    for line in decoder.feed(data) + decoder.feed(b""):
        if not line.problem:
            try:
                parser.parse(line.text, 7)
            except OSError as error:
                assert error.strerror.isprintable()


def kernel_messages(data):
    """What /dev/fuse gives. The length is put right too, or few would get past the header."""
    for message in (data, len(data).to_bytes(4, sys.byteorder) + data[4:]):
        with suppress(OSError):
            call = kernel.Call(message)
            if not call.is_whole:
                continue
            assert b"\0" not in call.name + call.second_name
            assert message.endswith(call.data) and call.name + b"\0" * bool(call.name) in message
            if call.opcode == kernel.WRITE:
                assert len(call.data) == call.fields[2]
            elif call.opcode == kernel.BATCH_FORGET:
                assert len(call.forgotten()) == call.fields[0]
            elif call.opcode == kernel.INIT:
                assert len(kernel.agree(call)[1]) == 64


@functools.cache
def _specimen():
    """A volume that still has a commit in its log."""

    async def make():
        rig = await specimen.build(SMALL)
        await rig(SetQuota(7, 100_000, 6))
        await rig(fs.DropCaches())
        await rig.put(b"/logged", b"only in the log")
        await rig(fs.Sync())
        rig.kill()
        return rig.device.clone()

    return asyncio.run(make())


def fs_protocol(data):
    """Requests, parted by 0xc1, run on a real volume as an ordinary user with open files."""
    requests = [_request(body) for body in data.split(b"\xc1")[:8]]
    kinds = {*OPERATIONS, GetQuota, ListQuotas, SetQuota}
    if requests := [request for request in requests if type(request) in kinds]:
        asyncio.run(_run_requests(_specimen().clone(), requests))


async def _run_requests(device, requests):
    rig = await Rig.start(device)
    user = await rig.user(7)
    await user(fs.Open(b"diary", None, 3))
    await user(fs.Stage(b"staged"))
    for request in requests:
        try:
            await (rig if type(request) in (ListQuotas, SetQuota) else user)(request)
        except OSError as error:
            assert "damaged" not in error.strerror.rpartition(": ")[2]
    await rig.finish()


TARGETS = [
    disk_lines,
    disk_frames,
    disk_msgpack,
    shell_commands,
    kernel_messages,
    fs_protocol,
    on_disk_decoders,
    on_disk_server,
    on_disk,
    snapshot_decoders,
    snapshots_on_disk,
]
