"""Takes a snapshot every so often, and retires the oldest of those that it took."""

import asyncio
import logging
import time
from functools import partial

from fsserver.service import snapshots
from fsserver.service.state import Service
from protocol.errors import error_message

DEFAULT_KEEP = 24

log = logging.getLogger(__name__)


class Schedule:
    def __init__(self, service: Service, every_s: float, keep: int) -> None:
        self._service, self._every_s, self._keep = service, every_s, keep
        self._timer: asyncio.TimerHandle | None = None
        self._is_stopped = False

    def __enter__(self) -> None:
        """A restart does not put the next turn off, or a server that is often restarted would
        never take one."""
        last_ns = time.time_ns()
        if self._service.has_volume:
            store = self._service.volume.store
            taken = [one.time_ns for one in store.snapshots.by_id.values() if one.is_automatic]
            last_ns = max(taken, default=store.superblock.created_ns)
        self._wait(self._every_s - max(time.time_ns() - last_ns, 0) / 1e9)

    def __exit__(self, *_: object) -> None:
        self._is_stopped = True
        if self._timer:
            self._timer.cancel()

    async def take_turn(self) -> None:
        """The old ones go only once there is a new one, so a full disk does not use them up."""
        listed = self._service.volume.store.snapshots
        if listed.root.changed or not listed.newest:
            name = time.strftime("auto-%Y-%m-%d-%H%M%S", time.gmtime()).encode()
            if name not in listed.by_name:
                await snapshots.take(self._service, name, is_automatic=True)
        automatic = [one for one in listed.by_id.values() if one.is_automatic]
        for old in automatic[: -self._keep]:
            if old.id in listed.by_id:  # Or the superuser has just deleted it.
                await snapshots.delete(self._service, old.name)

    def _wait(self, delay_s: float) -> None:
        if not self._is_stopped:
            begin = partial(self._service.when_unpaused, self._begin_turn)
            self._timer = asyncio.get_running_loop().call_later(max(delay_s, 0), begin)

    def _begin_turn(self) -> None:
        if not self._is_stopped:
            self._service.spawn(self._take_turn_unattended())

    async def _take_turn_unattended(self) -> None:
        began = time.monotonic()
        try:
            await self.take_turn()
        except OSError as error:
            log.warning("no automatic snapshot this time: %s", error_message(error))
        finally:
            self._wait(self._every_s - (time.monotonic() - began))
