"""The five text commands, and the two ways that they are cut out of a stream of bytes.

Every message gives exactly one command or one refusal, so answers never fall out of step.
"""

import errno
import re
from abc import ABC, abstractmethod

from protocol.errors import ProtocolError
from protocol.framing import LENGTH
from protocol.units import SECTOR_BYTES, Geometry

MAX_MESSAGE_BYTES = 64 << 10
MAX_REFUSAL_BYTES = 64

_USAGE = {b"I": "I", b"E": "E", b"R": "R c s", b"X": "X c s", b"W": "W c s l data"}
_READ = re.compile(rb" *([RX]) +0*([0-9]{1,19}) +0*([0-9]{1,19})[ \r\n\0]*")
_WRITE = re.compile(rb" *(W) +0*([0-9]{1,19}) +0*([0-9]{1,19}) +0*([0-9]{1,19}) ")
_HTTP = re.compile(rb"(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE) /|[A-Z-]+ \S+ HTTP/")


Command = tuple[bytes, int, bytes]
"""Its letter, the offset of its sector in bytes, and for W a whole sector of data."""


def parse(message: bytes, geometry: Geometry) -> Command:
    """The command, or an OSError with a short reason."""
    if match := _READ.fullmatch(message) or _WRITE.match(message):
        cylinders, sectors = geometry
        cylinder, sector = int(match[2]), int(match[3])
        if cylinder >= cylinders:
            raise OSError(errno.EINVAL, f"the cylinder must be 0 to {cylinders - 1}")
        if sector >= sectors:
            raise OSError(errno.EINVAL, f"the sector must be 0 to {sectors - 1}")
        offset = (cylinder * sectors + sector) * SECTOR_BYTES
        if match.re is _READ:
            return match[1], offset, b""
        length, start = int(match[4]), match.end()
        if not 1 <= length <= SECTOR_BYTES:
            raise OSError(errno.EINVAL, f"l must be 1 to {SECTOR_BYTES}")
        if start + length > len(message):
            raise OSError(
                errno.EINVAL, f"l is {length} but the data has {len(message) - start} bytes"
            )
        return b"W", offset, message[start : start + length].ljust(SECTOR_BYTES, b"\0")
    letter, _, rest = message.rstrip(b" \r\n\0").lstrip(b" ").partition(b" ")
    if letter in (b"I", b"E") and not rest:
        return letter, 0, b""
    if letter not in _USAGE:
        raise OSError(errno.EINVAL, "unknown command: use I, R, X, W or E")
    digits = "" if letter in b"IE" else ", with numbers of 1 to 19 digits"
    raise OSError(errno.EINVAL, f"usage: {_USAGE[letter]}{digits}")


def _too_long() -> OSError:
    return OSError(errno.E2BIG, f"a request is at most {MAX_MESSAGE_BYTES} bytes")


class Framing(ABC):
    """Takes bytes as they arrive and gives back messages. One that is too long is never kept."""

    def __init__(self) -> None:
        self.buffer = b""
        self.start = 0

    def feed(self, data: bytes) -> None:
        self.buffer, self.start = self.buffer[self.start :] + data, 0

    @abstractmethod
    def take(self) -> bytes | None:
        """The next message, or None until it is whole. One that is too long raises an OSError."""

    @abstractmethod
    def finish(self) -> None:
        """The client will send no more."""

    @abstractmethod
    def words(self, answer: bytes) -> bytes:
        """An answer in words, as it is sent."""

    @abstractmethod
    def sector(self, answer: bytes) -> bytes:
        """An answer that holds a sector, as it is sent."""


class Lines(Framing):
    def __init__(self) -> None:
        super().__init__()
        self._skipping = False
        self._first = True

    def take(self) -> bytes | None:
        buffer, start = self.buffer, self.start
        end = buffer.find(b"\n", start)
        # A web page can make a browser post to this port, and its body would run as commands.
        if self._first and _HTTP.match(buffer):
            raise ProtocolError("it sent HTTP")
        if end < 0:
            if len(buffer) - start > MAX_MESSAGE_BYTES:
                self.start, self._skipping, self._first = len(buffer), True, False
            return None
        self.start, self._first = end + 1, False
        if self._skipping or end - start > MAX_MESSAGE_BYTES:
            self._skipping = False
            raise _too_long()
        return buffer[start:end].removesuffix(b"\r")

    def finish(self) -> None:
        if self._skipping or (self.start < len(self.buffer) and self.buffer[-1:] != b"\n"):
            self.feed(b"\n")

    def words(self, answer: bytes) -> bytes:
        return answer + b"\n"

    sector = words


class LengthPrefixed(Framing):
    def __init__(self) -> None:
        super().__init__()
        self._skip_bytes = 0

    def take(self) -> bytes | None:
        buffer = self.buffer
        if self._skip_bytes:
            skipped = min(self._skip_bytes, len(buffer) - self.start)
            self._skip_bytes -= skipped
            self.start += skipped
        start = self.start + LENGTH.size
        if len(buffer) < start:
            return None
        (length,) = LENGTH.unpack_from(buffer, self.start)
        if length > MAX_MESSAGE_BYTES:
            self.start, self._skip_bytes = start, length
            raise _too_long()
        if len(buffer) < start + length:
            return None
        self.start = start + length
        return buffer[start : self.start]

    def finish(self) -> None:
        """Half a frame is not a request."""

    def words(self, answer: bytes) -> bytes:
        return LENGTH.pack(len(answer) + 1) + answer + b"\0"

    def sector(self, answer: bytes) -> bytes:
        return LENGTH.pack(len(answer)) + answer


def refusal(reason: str) -> bytes:
    """`No` and the reason, short enough to fit the old clients' buffers with its ending."""
    return f"No {reason}".encode("ascii", "replace")[: MAX_REFUSAL_BYTES - 1]
