"""Keeps an event loop awake for a moment after a request, since the next is likely close behind.

Going to sleep and being woken costs more than serving a request does, above all on a virtual
machine. The processor is offered to others on every round, and an idle program still sleeps.
"""

import asyncio
import time

from platterfs_shared import host

AWAKE_S = 0.0003
_STREAM_BYTES = 32 << 10
"""More at once is part of a stream, whose other stages need the processor more."""


class Poller:
    def __init__(self) -> None:
        self._call_soon = asyncio.get_running_loop().call_soon
        self._until: float | None = None

    def extend(self, received_bytes: int = 0) -> None:
        if received_bytes > _STREAM_BYTES:
            return
        if self._until is None:
            self._call_soon(self._keep)
        self._until = time.monotonic() + AWAKE_S

    def _keep(self) -> None:
        if self._until is not None and time.monotonic() < self._until:
            host.yield_processor()
            self._call_soon(self._keep)
        else:
            self._until = None
