"""An NBD session. Its requests share the queue, the head and the counters with all the others."""

from collections.abc import Sequence
from itertools import islice

from diskserver.dialects.nbd import GREETING, Handshake, Request, Transmission
from diskserver.service.connection import Connection, Session
from platterfs_shared.host import file_runs
from protocol import nbd
from protocol.inbox import Inbox

MAX_STATUS_RUNS = 1024


class NbdSession(Session):
    dialect = "NBD"

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._drive = connection.host.drive
        self._inbox = Inbox()
        self.feed = self._inbox.feed
        self._handshake = Handshake(self._inbox, self._drive.geometry.size_bytes)
        self._wire: Transmission
        connection.send(GREETING)

    def finish(self) -> None:
        """Half a write is not a request."""

    def farewell(self, error: OSError) -> None:
        """NBD has no way to say why."""

    def step(self) -> bool:
        if not self._handshake.done:
            return self._haggle()
        if (taken := self._wire.take()) is None:
            return False
        request, payload = taken
        _, flags, command, _, offset, length = request
        connection, drive = self._connection, self._drive
        try:
            self._wire.check(request)
            if command == nbd.READ and drive.instant:
                data = drive.read_now(offset, length)
                connection.send(self._wire.success(request))
                connection.send(data)
            elif command == nbd.WRITE and drive.instant and not flags:
                connection.host.admit_write(connection.name)
                drive.write_now(offset, payload)
                connection.send(self._wire.success(request))
            else:
                self._run(request, payload)
        except OSError as error:
            self.answer(request, error)
        return self._inbox.size_bytes > 0

    def answer(self, tag: Request, outcome: Sequence[bytes] | OSError) -> None:
        connection = self._connection
        if isinstance(outcome, OSError):
            connection.refused(outcome)
            connection.send(self._wire.failure(tag, outcome))
        elif tag.flags & nbd.FLAG_FUA and tag.command not in (nbd.READ, nbd.FLUSH):
            connection.submit(tag._replace(flags=0), "flush")
        else:
            connection.send(self._wire.success(tag))
            if outcome:
                connection.send(outcome[0])

    def _haggle(self) -> bool:
        if (answer := self._handshake.step()) is None:
            return False
        self._connection.send(answer)
        if self._handshake.aborted:
            self._connection.leave()
        elif self._handshake.done:
            self._wire = Transmission(self._inbox, self._drive.geometry.size_bytes, self._handshake)
            self._connection.logged_in()
        return True

    def _run(self, request: Request, payload: bytes) -> None:
        _, flags, command, _, offset, length = request
        submit, ranges = self._connection.submit, ((offset, length),)
        if command == nbd.READ:
            submit(request, "read", ranges, (), length)
        elif command == nbd.WRITE:
            submit(request, "write", ranges, (payload,), length)
        elif command == nbd.FLUSH:
            submit(request, "flush")
        elif command == nbd.DISC:
            self._connection.leave()
        elif command == nbd.TRIM:
            submit(request, "trim", ranges)
        elif command == nbd.WRITE_ZEROES:
            submit(request, "provision" if flags & nbd.FLAG_NO_HOLE else "zero", ranges)
        else:
            most = 1 if flags & nbd.FLAG_REQ_ONE else MAX_STATUS_RUNS
            runs = islice(file_runs(self._drive.image.fd, offset, offset + length), most)
            lengths = [(end - start, hole) for start, end, hole in runs]
            self._connection.send(self._wire.status(request, lengths))
