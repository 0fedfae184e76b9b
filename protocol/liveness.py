"""Telling a peer that is gone from one that is slow."""

import asyncio
from collections.abc import Callable

from platterfs_shared import host

KEEPALIVE_IDLE_S = 10
KEEPALIVE_INTERVAL_S = 5
KEEPALIVE_PROBES = 3
_TICKS = 10


def keep_alive(transport: asyncio.BaseTransport, *, bound_sends: bool = False) -> None:
    """Have the kernel end a connection whose other machine has vanished, within about 25 s.

    Probes wait while sent data is unacknowledged. `bound_sends` puts the same limit on that,
    which also ends a peer that is alive but leaves its socket full for so long.
    """
    limit_s = KEEPALIVE_IDLE_S + KEEPALIVE_INTERVAL_S * KEEPALIVE_PROBES
    host.keep_tcp_alive(
        transport.get_extra_info("socket"),
        KEEPALIVE_IDLE_S,
        KEEPALIVE_INTERVAL_S,
        KEEPALIVE_PROBES,
        unacknowledged_s=limit_s if bound_sends else 0,
    )


class Watchdog:
    """Gives up on a peer that owes an answer and has sent nothing for `silence_s`.

    It counts its own ticks, not the clock, so a pause of this process never blames the peer.
    """

    def __init__(
        self,
        silence_s: float,
        *,
        owed: Callable[[], object],
        give_up: Callable[[], None],
        prod: Callable[[], None] | None = None,
    ) -> None:
        self.quiet_ticks = 0
        """The owner sets this to 0 whenever it hears from the peer."""
        self._tick_s = silence_s / _TICKS
        self._owed, self._give_up, self._prod = owed, give_up, prod
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(self._tick_s, self._tick)

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        self.quiet_ticks = self.quiet_ticks + 1 if self._owed() else 0
        if self.quiet_ticks > _TICKS:
            self._give_up()
            return
        self._timer = self._loop.call_later(self._tick_s, self._tick)
        if self.quiet_ticks == 2 and self._prod:
            self._prod()
