"""A session in the msgpack dialect, whose requests protocol.disk declares.

Until the hello, and the challenge if there is a secret, any other request ends the connection.
"""

import asyncio
import errno
import hmac
import logging
import os
from collections.abc import Sequence

from diskserver.drive.faults import Faults
from diskserver.drive.request import DiskRequest, Verb
from diskserver.service.connection import Connection, Session
from protocol import VERSION, disk
from protocol.errors import ProtocolError
from protocol.framing import MAX_DATA_BYTES, FrameReader, error_frame, frame, frame_parts
from protocol.liveness import keep_alive
from protocol.schema import Request
from protocol.security import CHALLENGE_BYTES, proof
from protocol.units import SECTOR_BYTES

MAX_LOGIN_BYTES = 4096
"""How much of a request is kept for a client that has not logged in."""

_log = logging.getLogger(__name__)


class NativeSession(Session):
    dialect = "msgpack"

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._host = connection.host
        self._drive = connection.host.drive
        self._reader = FrameReader(requests=True)
        self.feed = self._feed_first
        self._challenge: bytes | None = None
        self._logged_in = False

    def _feed_first(self, data: bytes) -> None:
        self._reader.feed(data.removeprefix(disk.PREAMBLE))
        self.feed = self._reader.feed

    def room(self) -> memoryview | None:
        return self._reader.room()

    def finish(self) -> None:
        # A writer that has died must not hold the disk while its queue drains.
        if self._host.writer == self._connection.name:
            self._connection.close()

    def step(self) -> bool:
        message = self._reader.take()
        if message is None:
            if not self._logged_in and len(self._reader) > MAX_LOGIN_BYTES:
                raise ProtocolError(f"a request before login is at most {MAX_LOGIN_BYTES} bytes")
            return False
        request_id, name, fields = message[:3]
        try:
            request = disk.CATALOG.parse(name, fields)
            if self._logged_in:
                self._run(request_id, request)
            else:
                self._reply(request_id, self._log_in(request))
        except OSError as error:
            self.answer(request_id, error)
            if not self._logged_in:
                self._connection.leave()
        return len(self._reader) > 0

    def answer(self, tag: int, outcome: Sequence[bytes] | OSError) -> None:
        if isinstance(outcome, OSError):
            self._connection.refused(outcome)
            self._connection.send(error_frame(tag, outcome))
        elif outcome:
            for part in frame_parts((tag, None, outcome), outcome):
                self._connection.send(part)
        else:
            self._reply(tag, None)

    def farewell(self, error: OSError) -> None:
        self._connection.send(error_frame(0, error))

    def _reply(self, request_id: int, result: object) -> None:
        self._connection.send(frame((request_id, None, result)))

    def _log_in(self, request: Request) -> object:
        secret, ours = self._host.secret, self._challenge
        match request:
            case disk.Hello(version) if ours is None:
                if not version:  # A later client is told our version, and speaks that.
                    cause = "protocol versions start at 1"
                    raise OSError(errno.EPROTONOSUPPORT, cause)
                self._challenge = os.urandom(CHALLENGE_BYTES) if secret else None
                result: object = {
                    "version": disk.VERSION,
                    "server": VERSION,
                    "challenge": self._challenge,
                }
                self._logged_in = not secret
            case disk.Prove(shown, theirs) if secret and ours:
                if not hmac.compare_digest(shown, proof(secret, "client", ours, theirs)):
                    raise OSError(errno.EACCES, "the secret is not the disk server's")
                result = proof(secret, "server", ours, theirs)
                self._logged_in = True
            case _:
                raise OSError(errno.EACCES, f"send {'prove' if ours else 'hello'} first")
        if self._logged_in:
            self._connection.logged_in()
        return result

    def _run(self, request_id: int, request: Request) -> None:
        match request:
            case disk.Read(spans):
                lengths = [(first, count * SECTOR_BYTES) for first, count in spans]
                self._transfer(request_id, "read", lengths, ())
            case disk.Write(extents):
                lengths = [(first, len(data)) for first, data in extents]
                self._transfer(request_id, "write", lengths, [data for _, data in extents])
            case disk.Flush():
                self._connection.submit(request_id, "flush")
            case disk.Park():
                self._connection.submit(request_id, "park")
            case disk.Queue(sectors):
                self._queue(request_id, sectors)
            case disk.IsBlank():
                self._connection.in_flight += 1
                self._drive.is_blank().add_done_callback(lambda s: self._scanned(request_id, s))
            case _:
                self._reply(request_id, self._control(request))

    def _transfer(
        self,
        request_id: int,
        operation: Verb,
        lengths: list[tuple[int, int]],
        data: Sequence[bytes],
    ) -> None:
        """`lengths` holds each range's first sector and its length in bytes."""
        size_bytes = sum(length for _, length in lengths)
        if not 1 <= len(lengths) <= disk.MAX_RANGES or size_bytes > MAX_DATA_BYTES:
            cause = f"a request has 1 to {disk.MAX_RANGES} ranges of {MAX_DATA_BYTES} bytes in all"
            raise OSError(errno.EINVAL, cause)
        for first, length in lengths:
            if not length or length % SECTOR_BYTES:
                raise OSError(errno.EINVAL, f"a range is whole sectors, and not {length} bytes")
            self._check(first + length // SECTOR_BYTES - 1)
        ranges = [(first * SECTOR_BYTES, length) for first, length in lengths]
        self._connection.submit(request_id, operation, ranges, data, size_bytes)

    def _queue(self, request_id: int, sectors: Sequence[int]) -> None:
        if not 1 <= len(sectors) <= disk.MAX_QUEUE:
            raise OSError(errno.EINVAL, f"a queue holds 1 to {disk.MAX_QUEUE} reads")
        served: list[dict[str, object]] = []
        failures: list[OSError] = []

        def done(read: DiskRequest, outcome: Sequence[bytes] | OSError) -> None:
            self._connection.in_flight -= 1
            served.append(_as_served(read))
            if isinstance(outcome, OSError):
                failures.append(outcome)
            if len(served) == len(sectors):
                if failures:
                    self.answer(request_id, failures[0])
                else:
                    self._reply(request_id, served)
                self._connection.pump()

        name = self._connection.name
        reads = [
            DiskRequest("read", [(sector * SECTOR_BYTES, SECTOR_BYTES)], (), name, done, sector, 0)
            for sector in map(self._check, sectors)
        ]
        self._connection.in_flight += len(reads)
        self._drive.submit_together(reads)

    def _check(self, sector: int) -> int:
        if sector >= (total := self._drive.geometry.total_sectors):
            raise OSError(errno.EINVAL, f"sector {sector} is past the disk's last, {total - 1}")
        return sector

    def _scanned(self, request_id: int, scan: asyncio.Future[bool]) -> None:
        self._connection.in_flight -= 1
        try:
            self._reply(request_id, scan.result())
        except OSError as error:
            self.answer(request_id, error)
        self._connection.pump()

    def _control(self, request: Request) -> object:
        """The requests that need no turn under the head."""
        host, name = self._host, self._connection.name
        match request:
            case disk.Ping():
                pass
            case disk.GetGeometry():
                return self._drive.geometry
            case disk.Stats(reset):
                if reset:
                    self._drive.reset_stats()
                return self._drive.stats()
            case disk.Costs(since):
                return self._drive.costs.since(since)
            case disk.Attach():
                host.attach(name)
                keep_alive(self._connection.transport, bound_sends=True)
                return {"boot_id": host.boot_id, "foreign_writes": host.foreign_writes}
            case disk.Grow(cylinders):
                if host.writer != name:
                    raise OSError(errno.EPERM, "only the attached writer may grow the disk")
                self._drive.grow(cylinders)
                _log.info("%s has grown the disk to %s", name, self._drive.geometry)
                return self._drive.geometry
            case disk.Mark(sector, bad):
                self._faults(request).mark(self._check(sector), bad)
            case disk.Flip(sector, bit):
                self._faults(request).flip(self._check(sector), bit)
            case disk.CutPower(seed):
                faults = self._faults(request)
                host.hang_up_all("the power was cut", but=name)
                host.boot()
                return faults.cut_power(seed)
            case _:
                raise OSError(errno.EINVAL, "this connection has already logged in")
        return None

    def _faults(self, request: Request) -> Faults:
        if not self._drive.faults:
            raise OSError(errno.EPERM, "faults are off: start the disk server with --faults")
        _log.info("%s asked for the fault %r", self._connection.name, request)
        return self._drive.faults


def _as_served(read: DiskRequest) -> dict[str, object]:
    (cost,) = read.costs
    return {
        "sector": read.tag,
        "via": read.via,
        "distance": cost.distance,
        "seek_time_us": cost.seek_us,
        "rotation_time_us": cost.rotation_us,
        "transfer_time_us": cost.transfer_us,
    }
