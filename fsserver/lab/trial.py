"""One command on a scratch volume: the real service runs it, and its writes are recorded.

Each operation gets a commit of its own, as it may on a busy server. So a cut can fall between two.
"""

import asyncio
import errno
import time
from collections.abc import AsyncIterator
from typing import Self

from fsserver.devices.memory import MemoryDisk
from fsserver.format.errors import needs_repair
from fsserver.format.log import Marker
from fsserver.format.superblock import Superblock
from fsserver.lab.contents import Contents, differences, read_contents, superuser
from fsserver.lab.outcomes import MAX_LISTED, Cuts, Outcome, check
from fsserver.lab.writes import RecordingDisk, Write, without_journal
from fsserver.service.dispatch import Dispatcher
from fsserver.service.lab_process import Start
from fsserver.service.state import Service
from fsserver.storage.store import Settings
from platterfs_shared.display.styles import size
from protocol.framing import FrameReader
from protocol.views.crash import CrashProgress, CrashView, CutView

MAX_WRITES = 100
MAX_WRITTEN_BYTES = 8 << 20


class Trial:
    def __init__(
        self, service: Service, disk: RecordingDisk, before: Contents, orders: Start
    ) -> None:
        self._service, self._disk, self._before = service, disk, before
        self._journal = orders.journal
        self._start = MemoryDisk(disk.geometry, disk.blocks)
        self._answered = asyncio.Event()
        peer = superuser(service)
        peer.become(peer.uid, (orders.cwd[0], orders.cwd[1]) if orders.cwd else None)
        peer.cwd_path = orders.cwd_path
        self._dispatcher = Dispatcher(service, peer, self._answered.set)
        self._progress: AsyncIterator[CrashProgress] | None = None

    @classmethod
    async def start(cls, blocks: dict[int, bytes], orders: Start) -> Self:
        """`blocks` has no logs or markers: it is a volume in which everything is home."""
        superblock = Superblock.decode(blocks[0], 0)
        for place in map(superblock.marker_block, range(superblock.zones)):
            blocks[place] = Marker(0, time.time_ns(), True).encode(superblock.volume_id, place)
        disk, found = RecordingDisk(orders.geometry, blocks), Outcome()
        await check(disk, found)
        if found.problems:
            cause = f"the volume is damaged already ({found.problems[0]})"
            raise needs_repair(cause)
        service = await Service.attach(disk, Settings(first_fit=orders.first_fit))
        before = await read_contents(service)
        await service.volume.store.drop_caches()
        disk.writes.clear()
        return cls(service, disk, before, orders)

    async def run(self, frame: bytes) -> bytes:
        """One request of the command. Returns the frame of its reply."""
        frames = FrameReader(requests=True)
        frames.feed(frame)
        if (message := frames.take()) is None or len(frames):
            raise OSError(errno.EINVAL, "crash_send takes one whole frame")
        if self._progress or str(message[1]).startswith("crash_"):
            raise OSError(errno.EINVAL, "the scratch volume takes no such request now")
        self._check_size()
        dispatcher = self._dispatcher
        dispatcher.start(message)
        while dispatcher.is_waiting or dispatcher.pending_syncs:
            self._answered.clear()
            await self._answered.wait()
        await self._end_operation()
        return b"".join(dispatcher.take_replies())

    async def judge_next_cut(self) -> CrashProgress:
        """The first call ends the command."""
        self._progress = self._progress or self._judge()
        if (progress := await anext(self._progress, None)) is None:
            raise OSError(errno.EINVAL, "every cut has been judged")
        return progress

    async def _end_operation(self) -> None:
        store, disk = self._service.volume.store, self._disk
        await store.freeing.wait()
        await store.committer.sync()
        if disk.operation and disk.writes and disk.writes[-1].operation == disk.operation:
            disk.operation += 1

    def _writes(self) -> list[Write]:
        return self._disk.writes if self._journal else without_journal(self._disk.writes)

    def _check_size(self) -> None:
        writes = self._writes()
        if len(writes) > MAX_WRITES or sum(len(w.data) for w in writes) > MAX_WRITTEN_BYTES:
            limit = f"up to {MAX_WRITES} writes, of {size(MAX_WRITTEN_BYTES)} in all"
            cause = f"the crash lab takes a command of {limit}, and this one makes more"
            raise OSError(errno.E2BIG, cause)

    async def _judge(self) -> AsyncIterator[CrashProgress]:
        after = await read_contents(self._service)
        self._disk.operation = None
        await self._service.volume.store.committer.checkpoint()
        self._check_size()
        writes = self._writes()
        cuts = Cuts(self._start, writes, self._before, after, journal=self._journal)
        judged: list[CutView] = []
        async for cut in cuts.judged():
            judged.append(cut)
            yield {"done": len(judged), "total": len(cuts), "result": None}
        view: CrashView = {
            "journal": self._journal,
            "operations": cuts.operations,
            "changes": _abridged(differences(self._before, after)),
            "writes": [write.view() for write in writes],
            "cuts": judged,
        }
        yield {"done": len(judged), "total": len(judged), "result": view}


def _abridged(changes: list[str]) -> list[str]:
    more = len(changes) - MAX_LISTED
    return [*changes[:MAX_LISTED], f"makes {more} more changes"] if more > 1 else changes
