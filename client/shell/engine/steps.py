"""What a command gives back: its answer, or the work that leads to it.

None is the answer of a change. It is printed as `Yes`, and only once the change is durable.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from types import CoroutineType
from typing import Any, NamedTuple

from protocol.errors import error_name
from protocol.link import Link
from protocol.schema import Request


class Shown(NamedTuple):
    """Something to show: `value` with --json, and otherwise `text`, as whole lines.

    The text is printed as it is, so names in it must have passed through `answers.harmless`.
    """

    value: object
    text: str


class Rows(NamedTuple):
    """A list of any length: a JSON array, or one line for each row."""

    rows: AsyncGenerator[Any, None]
    line: Callable[[Any], str]
    value: Callable[[Any], object] = lambda row: row


class Content(NamedTuple):
    """A file's bytes. Unless `exact`, they get a line end if they lack one."""

    data: bytes | AsyncGenerator[bytes, None]
    exact: bool = False


class Answered:
    """The command has printed all that it has to say."""


class SyncFailed(OSError):
    """A command made its change, and then the Sync that was to make it durable failed."""


Answer = Shown | Rows | Content | Answered | None

YES_AT_ONCE = Shown(None, "Yes")
"""For a change that is durable already, or that is not to the file system."""


class Ahead(NamedTuple):
    """One request that is the whole command, so later commands need not wait for its reply.

    A function that returns this may be called again for the same line, and must change nothing.
    """

    request: Request
    show: Callable[[Any], Shown | Content] | None = None
    """Makes the answer from the result. Without it the answer is `Yes`."""
    size_bytes: int = 0
    """The most data that the request and its reply can carry."""
    instead_on: tuple[str, ...] = ()
    """Errno names that call for `instead`. Nothing that was sent behind it runs before that."""
    instead: "Callable[[], Step] | None" = None
    then: Request | None = None
    """A question that is sent right behind. `show` gets its result, or None if it failed."""


Step = Answer | Ahead | Coroutine[Any, Any, "Step"]
"""A coroutine runs alone: after every earlier command, and before any later one."""


async def carry_out(link: Link, step: Step) -> Answer:
    """Take a step to its answer, with nothing sent ahead."""
    while True:
        if isinstance(step, Coroutine):
            step = await step
        elif isinstance(step, Ahead):
            try:
                result = await link.send(step.request)
            except OSError as error:
                if step.instead is None or error_name(error) not in step.instead_on:
                    raise
                step = step.instead()
            else:
                if step.then is not None:
                    result = await result_or_none(link.send(step.then))
                return step.show(result) if step.show else None
        else:
            return step


async def result_or_none(reply: Awaitable[Any]) -> Any:
    try:
        return await reply
    except OSError:
        return None


def discard(step: Step) -> None:
    if isinstance(step, CoroutineType):
        step.close()
