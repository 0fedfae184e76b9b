"""A session in either text dialect. Its requests run one at a time, so answers keep their order."""

from collections.abc import Sequence

from diskserver.dialects import text
from diskserver.service.connection import Connection, Session
from protocol.errors import ProtocolError, error_message
from protocol.units import SECTOR_BYTES


class TextSession(Session):
    max_in_flight = 1

    def __init__(self, connection: Connection, framing: text.Framing) -> None:
        self.dialect = "lines" if isinstance(framing, text.Lines) else "length-prefixed"
        self._connection = connection
        self._host = connection.host
        self._geometry = connection.host.drive.geometry
        self._framing = framing
        if not self._host.secret:
            connection.logged_in()

    def feed(self, data: bytes) -> None:
        self._framing.feed(data)

    def finish(self) -> None:
        self._framing.finish()

    def step(self) -> bool:
        if self._host.secret:
            raise ProtocolError("this disk has a secret: use `platterfs disk`")
        try:
            message = self._framing.take()
            if message is None:
                return False
            self._run(*text.parse(message, self._geometry))
        except ProtocolError:
            raise
        except OSError as error:
            self.answer(b"", error)
        return True

    def _run(self, letter: bytes, offset: int, data: bytes) -> None:
        connection = self._connection
        if letter == b"W":
            connection.submit(letter, "write", ((offset, SECTOR_BYTES),), (data,))
        elif letter == b"I":
            connection.send(self._framing.words(self._host.info_prefix + b"%d %d" % self._geometry))
        elif letter == b"E":
            connection.send(self._framing.words(b"Bye!"))
            connection.leave()
        else:
            connection.submit(letter, "read", ((offset, SECTOR_BYTES),))

    def answer(self, tag: bytes, outcome: Sequence[bytes] | OSError) -> None:
        if isinstance(outcome, OSError):
            self._connection.refused(outcome)
            self.farewell(outcome)
        elif tag == b"W":
            self._connection.send(self._framing.words(b"Yes"))
        else:
            content = outcome[0] if tag == b"R" else outcome[0].hex().encode()
            self._connection.send(self._framing.sector(b"Yes " + content))

    def farewell(self, error: OSError) -> None:
        self._connection.send(self._framing.words(text.refusal(error_message(error))))
