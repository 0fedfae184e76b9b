"""The disk server's msgpack requests and results.

A connection starts with the byte PREAMBLE, then Hello, then Prove if the server has a secret.
Replies may come in any order. Requests that overlap a write, or that lie on either side of a Flush,
run in the order sent. Sectors are numbered from the start of the disk.
"""

from typing import Annotated, NamedTuple

from protocol.schema import U32, U63, Catalog

VERSION = 1
PREAMBLE = b"\xc1"
"""The one byte that msgpack never uses, and that starts no text."""
DEFAULT_PORT = 10356

MAX_RANGES = 1024
"""In one Read or Write. Together they hold at most framing.MAX_DATA_BYTES."""
MAX_QUEUE = 128
"""Reads in one Queue. A scheduler sees no more than this at once."""
MAX_COSTS = 16384
"""Visits that the server remembers for Costs."""
MAX_IN_FLIGHT = 256
MAX_IN_FLIGHT_BYTES = 64 << 20
"""Past either of these, the server stops reading a connection until it has answered some."""

CATALOG = Catalog()


@CATALOG.request("hello", open_ended=True)
class Hello(NamedTuple):
    """Returns a map: `version`, `server` (the release) and `challenge` (nil with no secret)."""

    version: U32 = VERSION


@CATALOG.request("prove")
class Prove(NamedTuple):
    """Answer the server's challenge and pose one. Returns the server's proof."""

    proof: bytes
    challenge: bytes


@CATALOG.request("ping")
class Ping(NamedTuple):
    """Answered at once, whatever the disk is doing."""


@CATALOG.request("geometry")
class GetGeometry(NamedTuple):
    """Returns [cylinders, sectors]."""


@CATALOG.request("attach")
class Attach(NamedTuple):
    """Become the only writer until this connection ends, or fail with EBUSY.

    Returns a map: `boot_id`, random for each start of the disk, and `foreign_writes`, the writes
    accepted since then from clients that were not attached.
    """


@CATALOG.request("read")
class Read(NamedTuple):
    """Returns the bytes of each [first sector, count]. The head visits them in this order."""

    spans: tuple[tuple[U63, U32], ...]


@CATALOG.request("write")
class Write(NamedTuple):
    """Write each [first sector, whole sectors of data], in this order."""

    extents: tuple[tuple[U63, bytes], ...]


@CATALOG.request("flush")
class Flush(NamedTuple):
    """Make every write that was sent before it durable."""


@CATALOG.request("is_blank")
class IsBlank(NamedTuple):
    """Returns whether the whole disk holds zeros. The head does not move."""


@CATALOG.request("park")
class Park(NamedTuple):
    """After the requests before it, put the head at cylinder 0 without counting the travel."""


@CATALOG.request("stats")
class Stats(NamedTuple):
    """Returns a map of figures by name. With `reset`, zeroes the counters first."""

    reset: bool = False


@CATALOG.request("queue")
class Queue(NamedTuple):
    """Read these sectors, as requests that all arrive at one instant, and drop the bytes.

    Returns a map for each, in the order served: `sector`, `via` (the edges that the head went to
    first), `distance`, `seek_time_us`, `rotation_time_us` and `transfer_time_us`.
    """

    sectors: tuple[U63, ...]


@CATALOG.request("costs")
class Costs(NamedTuple):
    """Returns a map of where the head's time has gone. Times are [seek, rotation, transfer] in us.

    `count` is how many ranges it has visited, and `total` their times. `visits` has [first sector,
    sectors, *times] for those after the first `since`, as far as they are remembered.
    """

    since: U63


@CATALOG.request("grow")
class Grow(NamedTuple):
    """Add cylinders of zeros until there are this many, durably. Returns [cylinders, sectors].

    Only the attached writer may. A disk never shrinks: fewer than it has is EINVAL.
    """

    cylinders: U63


# Faults. A server that was started without --faults refuses these with EPERM.


@CATALOG.request("mark")
class Mark(NamedTuple):
    """Make reads and writes of a sector fail with EIO, or work again."""

    sector: U63
    bad: bool


@CATALOG.request("flip")
class Flip(NamedTuple):
    """Invert one bit of a sector. Bit 0 is the lowest of its first byte."""

    sector: U63
    bit: Annotated[int, range(4096)]


@CATALOG.request("cut_power")
class CutPower(NamedTuple):
    """Undo a seeded subset of the unflushed sectors, and hang up on every other client.

    Returns [sectors lost, sectors that were unflushed].
    """

    seed: U63
