"""Valid inputs for each target, to mutate."""

import random
import struct

import msgpack

from client.mount import kernel
from protocol import disk, fs
from protocol.framing import LENGTH
from protocol.holes import Allocate, CopyRange, OpenUnnamed, Punch
from protocol.quotas import GetQuota, ListQuotas, SetQuota
from protocol.schema import WIRE_NAMES
from tests.fsserver.operations.test_access import RULES
from tests.system.story import BUILD


def _bodies(*requests):
    return b"\xc1".join(msgpack.packb([1, WIRE_NAMES[type(r)], r]) for r in requests)


def _from_kernel(opcode, body):
    return kernel.IN_HEADER.pack(40 + len(body), opcode, 2, 1, 0, 0, 9) + body


_TEXT = [b"I", b"R 1 2", b"X 11 4", b"W 0 0 5 hello", b"E"]
_ON_OWN_FILES = [
    fs.Write(b"", 1, 9000, b"data"),
    fs.Insert(b"diary", None, 3, b"data"),
    fs.DeleteRange(b"", 1, 1, 5000),
    fs.Setattr(b"", 2, True, 0o600, 7, 7, 70_000, 5, True),
    fs.Replace(b"diary", None, 2, 0o644, 1, 2),
    fs.Rename(b"diary", None, b"../7/moved", None, True, False),
    Punch(b"", 1, 2, 9000),
    Allocate(b"diary", None, 5000, 9000, False),
    CopyRange(b"diary", None, 0, b"", 2, 4000, 9000),
    OpenUnnamed(b".", None, 3, 0o600),
    fs.Unlink(b"diary"),
    fs.Close(1),
    SetQuota(7, "default", None),
    SetQuota("default", 5000, 3),
    fs.Write(b"", 2, 0, b"data"),
    GetQuota(7),
    ListQuotas(1, 5),
]
_EDITS = [random.Random(seed).randbytes(4 + seed % 3 * 4) for seed in range(60)]

SEEDS = {
    "disk_lines": [b"\r\n".join(_TEXT) + b"\n"],
    "disk_frames": [b"".join(LENGTH.pack(len(line) + 1) + line + b"\0" for line in _TEXT)],
    "disk_msgpack": [
        _bodies(request)
        for request in (
            disk.Read(((1, 2), (3, 4))),
            disk.Write(((1, b"x" * 512),)),
            disk.Flip(1, 2),
        )
    ]
    + [_bodies(disk.Attach(), disk.Grow(40), disk.Write(((150, b"x" * 512),)))],
    "shell_commands": [line[:80].encode() for line, _ in BUILD]
    + [
        b"grow 10G",
        b"quota default 10M none",
        b"echo -e 'a\\n' >> \"b c\"",
        "ls -la ~/*.t?t\r\nfind . -name x".encode("utf-16"),
    ],
    "kernel_messages": [
        _from_kernel(kernel.INIT, struct.pack("=5I", 7, 45, 0, 0xFFFF_FFFF, 0xFF)),
        _from_kernel(kernel.LOOKUP, b"name\0"),
        _from_kernel(kernel.RENAME2, bytes(16) + b"old\0new\0"),
        _from_kernel(kernel.WRITE, struct.pack("=16xI20x", 4) + b"data"),
        _from_kernel(kernel.SETXATTR, struct.pack("=II", 2, 0) + b"user.a\0\0v"),
        _from_kernel(kernel.BATCH_FORGET, struct.pack("=I4x4Q", 2, 2, 1, 3, 1)),
        _from_kernel(kernel.SETATTR, bytes(88)),
    ],
    "fs_protocol": [_bodies(request) for request, _ in RULES]
    + [_bodies(*_ON_OWN_FILES[first : first + 3]) for first in range(len(_ON_OWN_FILES))],
    "on_disk_decoders": _EDITS,
    "on_disk_server": _EDITS,
    "on_disk": _EDITS,
    "snapshot_decoders": _EDITS,
    "snapshots_on_disk": _EDITS,
}
