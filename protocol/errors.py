"""Errors as they cross a socket: an errno's name and a sentence for a person.

A refused request is a standard OSError on both sides, and the connection goes on.
A ProtocolError means that the peer's bytes cannot be trusted, and the connection ends.
"""

import errno

from platterfs_shared import host


class ProtocolError(ConnectionError):
    """The peer broke the protocol."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EPROTO, message)


def error_name(error: OSError) -> str:
    """Linux's name for it, such as ENOENT. Numbers differ between systems, so none is sent."""
    return host.errno_name(error.errno or errno.EIO) or "EIO"


def error_message(error: OSError) -> str:
    """The cause, without Python's `[Errno 2]` prefix."""
    cause = error.strerror or str(error) or type(error).__name__
    if isinstance(error.filename, str | bytes):
        return f"{printable(error.filename)}: {cause}"
    return cause


def error_from_wire(name: str, message: str) -> OSError:
    """The OSError subclass that Python uses for this errno."""
    return OSError(host.errno_number(name) or errno.EIO, message)


def printable(text: bytes | str) -> str:
    """Text that is safe on a terminal: control characters and stray bytes become escapes."""
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    if "\udc80" <= char <= "\udcff":
        return f"\\x{ord(char) - 0xDC00:02x}"
    return char.encode("unicode_escape").decode()
