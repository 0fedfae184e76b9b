"""Running the parts of one device call at once."""

import asyncio
from collections.abc import Awaitable, Iterable
from typing import TypeVar, cast

_T = TypeVar("_T")


async def gather_all(parts: Iterable[Awaitable[_T]]) -> list[_T]:
    """Start the parts in order and return their results, or raise the first failure.

    It waits for all of them even then, so that no write of a failed call lands later.
    """
    started = list(parts)
    if len(started) == 1:
        return [await started[0]]
    outcomes = await asyncio.gather(*started, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return cast(list[_T], outcomes)
