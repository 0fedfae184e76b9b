"""Waiting for space that is on its way back.

Space comes back in two stages. An orphan's blocks are freed a step at a time, and a freed block is
held until the next checkpoint. A writer that needs such space joins a queue. While anybody waits
there, only the first of them may allocate, so nobody takes what another has waited for.

A change that shrinks a file is the exception. It may always allocate its few blocks, and if it has
to wait for them it goes ahead of the writers.
"""

import asyncio
from array import array
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Waiter:
    shrinking: bool
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class SpaceQueue:
    def __init__(self) -> None:
        self.waiters: list[Waiter] = []

    def join(self, *, shrinking: bool) -> Waiter:
        waiter = Waiter(shrinking)
        ahead = sum(other.shrinking for other in self.waiters) if shrinking else len(self.waiters)
        self.waiters.insert(ahead, waiter)
        return waiter

    def is_first(self, waiter: Waiter | None) -> bool:
        return waiter is not None and self.waiters[0] is waiter

    async def wait_until_first(self, waiter: Waiter) -> None:
        while not self.is_first(waiter):
            waiter.woken.clear()
            await waiter.woken.wait()

    def leave(self, waiter: Waiter) -> None:
        self.waiters.remove(waiter)
        if self.waiters:
            self.waiters[0].woken.set()


class Freeing:
    """The tasks that are freeing orphans, or the blocks of deleted snapshots."""

    def __init__(self) -> None:
        self.tasks: set[asyncio.Task[Any]] = set()
        self.in_background: set[asyncio.Task[Any]] = set()
        """Those of them whose request has been answered already."""
        self.postponed = array("Q")
        """Orphans that a snapshot shares, and that the disk is too full to free for now."""
        self._stepped = asyncio.Event()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """The work calls `note_step` as it goes, and `note_end` last of all."""
        task = asyncio.create_task(work)
        self.tasks.add(task)
        return task

    def note_step(self) -> None:
        self._stepped.set()
        self._stepped.clear()

    def note_end(self, task: asyncio.Task[Any]) -> None:
        self.tasks.discard(task)
        self.in_background.discard(task)
        self.note_step()

    async def wait_for_step(self) -> None:
        if self.tasks:
            await self._stepped.wait()

    async def wait(self) -> None:
        """Return once all that has been deleted so far is free."""
        if self.tasks:
            await asyncio.wait(self.tasks.copy())
