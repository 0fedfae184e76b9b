"""A session in either text dialect. Its requests run one at a time, so answers keep their order."""

from collections.abc import Sequence

from diskserver.dialects import text
from diskserver.service.connection import Connection, Session
from platterfs_shared.host import acknowledge_now
from protocol.errors import ProtocolError, error_message
from protocol.units import SECTOR_BYTES


class TextSession(Session):
    max_in_flight = 1

    def __init__(self, connection: Connection, framing: text.Framing) -> None:
        self.dialect = "lines" if isinstance(framing, text.Lines) else "length-prefixed"
        self._connection = connection
        self._host = connection.host
        self._drive = connection.host.drive
        self._framing = framing
        self._yes = framing.words(b"Yes")
        self.feed = framing.feed
        if not self._host.secret:
            connection.logged_in()

    def finish(self) -> None:
        self._framing.finish()

    def step(self) -> bool:
        framing, drive = self._framing, self._drive
        if self._host.secret:
            raise ProtocolError("this disk has a secret: use `platterfs disk`")
        try:
            if (message := framing.take()) is None:
                self._acknowledge()
                return False
            letter, offset, data = text.parse(message, drive.geometry)
            if letter == b"R" and drive.instant:
                self._connection.send(
                    framing.sector(b"Yes " + drive.read_now(offset, SECTOR_BYTES))
                )
            elif letter == b"W" and drive.instant:
                self._host.admit_write(self._connection.name)
                drive.write_now(offset, data)
                self._connection.send(self._yes)
            else:
                self._run(letter, offset, data)
        except ProtocolError:
            raise
        except OSError as error:
            self.answer(b"", error)
        return framing.start < len(framing.buffer)

    def _acknowledge(self) -> None:
        """A client that sends a request in pieces holds each back until the last is acknowledged,
        and the kernel would put that off for 40 ms in the hope of an answer to carry it."""
        transport = self._connection.transport
        if not transport.is_closing():
            acknowledge_now(transport.get_extra_info("socket"))

    def _run(self, letter: bytes, offset: int, data: bytes) -> None:
        connection, words = self._connection, self._framing.words
        if letter == b"W":
            connection.submit(letter, "write", ((offset, SECTOR_BYTES),), (data,))
        elif letter == b"I":
            connection.send(words(self._host.info_prefix + b"%d %d" % self._drive.geometry))
        elif letter == b"E":
            connection.send(words(b"Bye!"))
            connection.leave()
        else:
            connection.submit(letter, "read", ((offset, SECTOR_BYTES),))

    def answer(self, tag: bytes, outcome: Sequence[bytes] | OSError) -> None:
        if isinstance(outcome, OSError):
            self._connection.refused(outcome)
            self.farewell(outcome)
        elif tag == b"W":
            self._connection.send(self._yes)
        else:
            content = outcome[0] if tag == b"R" else outcome[0].hex().encode()
            self._connection.send(self._framing.sector(b"Yes " + content))

    def farewell(self, error: OSError) -> None:
        self._connection.send(self._framing.words(text.refusal(error_message(error))))
