"""Answers on their way to standard output, in order, as text or as JSON.

Every answer is held until `release`. The pipeline calls that only once the changes among them are
durable, or with the reason why they may not be, and then each held `Yes` becomes a `No`.
"""

import codecs
import os
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Protocol

from client.api import decode, encode
from client.shell.engine.steps import Content, Rows, Shown
from platterfs_shared.host import wait_writable
from protocol.errors import error_message, error_name, printable

HELD_BYTES = 256 << 10
"""A long answer is released in pieces of this size."""

_CONTROLS = "\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff"
_HARMFUL_IN_CONTENT = re.compile(f"[{_CONTROLS}]+")
_HARMFUL_IN_NAMES = re.compile(f"[\t\n{_CONTROLS}]+")

SyncAndPrint = Callable[[], Awaitable[None]]


def harmless(name: bytes | str) -> str:
    """A name as one line that cannot act on a terminal. Unusual spaces and joiners stay."""
    text = decode(name) if isinstance(name, bytes) else name
    return text if text.isprintable() else _HARMFUL_IN_NAMES.sub(_escape, text)


def whole_lines(text: str) -> bytes:
    return encode(text.removesuffix("\n") + "\n") if text else b""


def _escape(match: re.Match[str]) -> str:
    return printable(match[0])


class OutputFailed(Exception):
    """Standard output takes no more. Not an OSError, which would be answered with a `No`."""

    def __init__(self, cause: OSError) -> None:
        self.cause = cause


class Sink(Protocol):
    is_terminal: bool

    def write(self, data: bytes) -> None: ...


class Descriptor:
    """A sink that writes at once."""

    def __init__(self, number: int) -> None:
        self._number = number
        self.is_terminal = os.isatty(number)

    def write(self, data: bytes) -> None:
        left = memoryview(data)
        while left:
            try:
                left = left[os.write(self._number, left) :]
            except BlockingIOError:
                wait_writable(self._number)
            except OSError as error:
                raise OutputFailed(error) from None


class Answers:
    """Answers as text."""

    _YES = b"Yes\n"

    def __init__(self, sink: Sink) -> None:
        self.sink = sink
        self._held: list[bytes] = []
        self._yeses: list[tuple[int, int]] = []
        """For each held `Yes`, its place in `_held` and its line's number."""

    @property
    def holds_yes(self) -> bool:
        return bool(self._yeses)

    def yes(self, line_number: int) -> None:
        self._yeses.append((len(self._held), line_number))
        self._held.append(self._YES)

    def no(self, error: OSError) -> None:
        self._held.append(self._refusal(error))

    def show(self, answer: Shown | Content) -> None:
        """Hold an answer that is whole in memory."""
        if isinstance(answer, Shown):
            self._held.append(whole_lines(answer.text))
            return
        data = answer.data
        assert isinstance(data, bytes)
        if self.sink.is_terminal:
            data = for_terminal(decode(data)).encode()
        self._held.append(data if answer.exact or data.endswith(b"\n") else data + b"\n")

    async def stream(self, answer: Rows | Content, sync_and_print: SyncAndPrint) -> None:
        """Print an answer of any length. A failure may leave its first part printed."""
        held_bytes, last_byte, complete = 0, b"", False
        try:
            async with aclosing(self._pieces(answer)) as pieces:
                async for piece in pieces:
                    self._held.append(piece)
                    held_bytes, last_byte = held_bytes + len(piece), piece[-1:] or last_byte
                    if held_bytes >= HELD_BYTES:
                        held_bytes = 0
                        await sync_and_print()
            complete = True
        finally:
            if not complete and last_byte not in (b"", b"\n"):
                self._held.append(b"\n")  # The `No` gets a line of its own.
        if isinstance(answer, Content) and not answer.exact and last_byte != b"\n":
            self._held.append(b"\n")

    def release(self, failure: OSError | None = None) -> list[int]:
        """Print what is held. With a `failure`, each `Yes` is withdrawn, and becomes that `No`.

        Returns the numbers of the lines whose `Yes` was withdrawn.
        """
        held, yeses = self._held, self._yeses
        self._held, self._yeses = [], []
        withdrawn = []
        if failure is not None:
            for place, line_number in yeses:
                held[place] = self._refusal(failure)
                withdrawn.append(line_number)
        if held:
            self.sink.write(b"".join(held))
        return withdrawn

    def forget(self) -> None:
        """Drop the rest of an answer that its reader has left."""
        self._held, self._yeses = [], []

    def _refusal(self, error: OSError) -> bytes:
        return encode(f"No: {harmless(error_message(error))}\n")

    async def _pieces(self, answer: Rows | Content) -> AsyncGenerator[bytes, None]:
        if isinstance(answer, Rows):
            async with aclosing(answer.rows) as rows:
                async for row in rows:
                    yield encode(answer.line(row) + "\n")
        elif self.sink.is_terminal:
            async with aclosing(_as_text(answer)) as texts:
                async for text in texts:
                    yield for_terminal(text).encode()
        else:
            assert not isinstance(answer.data, bytes)
            async with aclosing(answer.data) as chunks:
                async for chunk in chunks:
                    yield chunk


def for_terminal(text: str) -> str:
    """A file's text, with escapes for whatever could act on a terminal."""
    return _HARMFUL_IN_CONTENT.sub(_escape, text)


async def _as_text(content: Content) -> AsyncGenerator[str, None]:
    """Decoded so that a character that spans two chunks stays whole."""
    if isinstance(content.data, bytes):
        yield decode(content.data)
        return
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    async with aclosing(content.data) as chunks:
        async for chunk in chunks:
            yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)


async def value_of(answer: Shown | Rows | Content) -> object:
    """An answer as one JSON value, in memory."""
    if isinstance(answer, Rows):
        return [answer.value(row) async for row in answer.rows]
    if isinstance(answer, Content):
        return "".join([text async for text in _as_text(answer)])
    return answer.value


class JsonAnswers(Answers):
    """One JSON object on one line for each answer. Bytes that are not UTF-8 become U+DC80 up."""

    _YES = b'{"ok": true, "result": null}\n'

    def __init__(self, sink: Sink) -> None:
        import json

        super().__init__(sink)
        self._dumps = json.dumps

    def show(self, answer: Shown | Content) -> None:
        if isinstance(answer, Content):
            assert isinstance(answer.data, bytes)
            answer = Shown(decode(answer.data), "")
        self._held.append(self._dumps({"ok": True, "result": answer.value}).encode() + b"\n")

    async def stream(self, answer: Rows | Content, sync_and_print: SyncAndPrint) -> None:
        """The object is spooled first, since a failure at its very end must replace it whole."""
        import tempfile

        with tempfile.SpooledTemporaryFile(HELD_BYTES) as spool:
            async with aclosing(self._pieces(answer)) as pieces:
                async for piece in pieces:
                    spool.write(piece)
            spool.seek(0)
            self._held.append(spool.read(HELD_BYTES))
            while piece := spool.read(HELD_BYTES):
                await sync_and_print()
                self._held.append(piece)

    def _refusal(self, error: OSError) -> bytes:
        refusal = {"ok": False, "error": error_name(error), "message": error_message(error)}
        if hasattr(error, "result"):  # A failure that has findings to report, as scrub's does.
            refusal["result"] = error.result
        return self._dumps(refusal).encode() + b"\n"

    async def _pieces(self, answer: Rows | Content) -> AsyncGenerator[bytes, None]:
        if isinstance(answer, Rows):
            yield b'{"ok": true, "result": ['
            separator = b""
            async with aclosing(answer.rows) as rows:
                async for row in rows:
                    yield separator + self._dumps(answer.value(row)).encode()
                    separator = b", "
            yield b"]}\n"
        else:
            yield b'{"ok": true, "result": "'
            async with aclosing(_as_text(answer)) as texts:
                async for text in texts:
                    yield self._dumps(text)[1:-1].encode()
            yield b'"}\n'
