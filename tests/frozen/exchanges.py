"""Recorded exchanges: their text form, the servers that they run on, and what may vary in them.

In a file under wire/, `>` is bytes sent, `<` is the bytes that came back, and `#` is a comment.
"""

import ast
import hmac
import socket
from contextlib import contextmanager
from pathlib import Path

import msgpack

from tests.diskserver.running import Disk
from tests.stack import Stack

WIRE = Path(__file__).parent / "wire"
SECRET = b"a secret that is only for these recordings"
CLOCK_NS = 10**18
"""A later time came from the server's clock. An earlier one was set by a request."""

_STAT_RESULTS = {"stat", "create", "link", "setattr"}
_FIGURES = {
    "stats", "attach", "inspect_file", "inspect_sector", "map", "activity", "explain_end",
    "defrag", "scrub", "queue", "costs", "crash_judge", "list_snapshots",
    "watch", "watch_blocks", "peek_file", "delegate", "make_spares",
}  # fmt: skip


def load(name):
    """Pairs of what was sent and what came back."""
    lines = (WIRE / f"{name}.txt").read_text().splitlines()
    sent, received = ([ast.literal_eval(x[2:]) for x in lines if x[:1] == way] for way in "><")
    return list(zip(sent, received, strict=True))


@contextmanager
def connection(name, folder):
    """A stream to a new server of the kind that this recording was made on."""
    if name.startswith("fs"):
        with Stack(folder, (64, 32)) as stack, socket.socket(socket.AF_UNIX) as client:
            client.settimeout(20)
            client.connect(stack.socket)
            with client.makefile("rwb") as stream:
                yield stream
        return
    options = ()
    if name == "disk-msgpack":
        (folder / "secret").touch(0o600)
        (folder / "secret").write_bytes(SECRET)
        options = ("--faults", "--secret-file", folder / "secret")
    with Disk(folder, *options) as disk, disk.dial() as client, client.makefile("rwb") as stream:
        yield stream


def exchange(stream, request, *, framed=True):
    stream.write(request)
    stream.flush()
    if framed:
        length = stream.read(4)
        return length + stream.read(int.from_bytes(length))
    start = stream.read(4)
    if request.startswith(b"R") and start == b"Yes ":
        start += stream.read(512)
    return start if start == b"Yes\n" else start + stream.readline()


def decoded(frame):
    return msgpack.unpackb(frame.removeprefix(b"\xc1")[4:])


def proof(side, servers_challenge, clients_challenge):
    message = b"platterfs-disk " + side + servers_challenge + clients_challenge
    return hmac.digest(SECRET, message, "sha256")


class Comparison:
    """Holds the live answers of one connection to the recorded ones."""

    def __init__(self):
        self.renamed = {}
        """For recorded bytes that are random, such as a node, the live ones."""

    def reply(self, name, old, new):
        assert new[:2] == old[:2]
        old, new, failed = old[2], new[2], old[1]
        if failed:
            assert isinstance(new, str) and new
        elif name in _STAT_RESULTS:
            self._stat(old, new)
        elif name in ("open", "pin", "open_unnamed"):
            assert new[0] == old[0]
            self._stat(old[1], new[1])
        elif name in ("list", "peek_list"):
            self._listing(old, new)
        elif name == "statfs":
            assert new[:2] == old[:2] and [type(n) for n in new[2:4]] == [int, int]
            assert new[4] == old[4]
        elif name == "hello":
            _same_shape([old], new)
            assert (new["version"], new.get("uid")) == (old["version"], old.get("uid"))
        elif name in _FIGURES:
            _same_shape([old], new)
        elif name == "read_sector":
            assert (len(new), new[:24]) == (512, old[:24])  # The volume's id comes next.
        else:
            assert (type(new), new) == (type(old), old)

    def _stat(self, old, new):
        assert [type(field) for field in new[:14]] == [type(field) for field in old]
        # Inode, generation and used bytes follow from placement.
        exact = [2, 3, 4, 5, 6, 8, *(index for index in range(9, 13) if old[index] < CLOCK_NS)]
        assert [new[index] for index in exact] == [old[index] for index in exact]
        self.renamed[old[13]] = new[13]

    def _listing(self, old, new):
        assert new[1] is old[1]
        for was, now in zip(old[0], new[0], strict=True):
            assert (now[0], type(now[1]), now[2]) == (was[0], int, was[2])
            if was[3] is None:
                assert now[3] is None
            else:
                self._stat(was[3], now[3])


def _same_shape(samples, new):
    """`new` has the type of a recorded sample, and every key that the samples share."""
    if all(sample is None for sample in samples):
        return  # The recording does not show its type.
    alike = [sample for sample in samples if type(sample) is type(new)]
    assert alike, f"{new!r} is not like {samples[0]!r}"
    if isinstance(new, dict):
        for key in set.intersection(*map(set, alike)):
            assert key in new, f"the key {key} is gone"
            _same_shape([sample[key] for sample in alike], new[key])
    elif isinstance(new, list) and (items := [item for sample in alike for item in sample]):
        for item in new:
            _same_shape(items, item)
