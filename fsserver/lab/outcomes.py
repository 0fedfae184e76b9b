"""Makes the disk that each power cut leaves, and gives it to the real recovery and the real fsck.

A sound outcome has every operation that was durable, and the one under way whole or not at all.
"""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from fsserver.devices.memory import MemoryDisk
from fsserver.lab.contents import Contents, differences, read_contents
from fsserver.lab.writes import Write
from fsserver.offline import fsck
from fsserver.offline.labels import find_label
from fsserver.service.state import Service
from fsserver.storage.disk import Disk
from fsserver.storage.recovery import read_logs
from fsserver.storage.store import Settings
from protocol.errors import error_message
from protocol.units import SECTOR_BYTES
from protocol.views.crash import CutView, State

MAX_LISTED = 10
"""Findings of one cut, and changes of the command."""


@dataclass
class Outcome:
    contents: Contents | None = None
    """None if they could not be read."""
    replayed_commits: int = 0
    replayed_blocks: int = 0
    finished_work: bool = False
    problems: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)


async def check(device: MemoryDisk, outcome: Outcome) -> None:
    report = await fsck.check(Disk(device), device.read_now, read_data=True)
    outcome.problems += report.problems
    outcome.losses += report.losses


async def restart(device: MemoryDisk, *, journal: bool) -> Outcome:
    """With no journal fsck comes first, as it had to on the file systems that had none."""
    outcome = Outcome()
    try:
        if not journal:
            await check(device, outcome)
        if not outcome.problems:
            await _recover(device, outcome, journal)
        if journal:
            await check(device, outcome)
    except OSError as error:
        outcome.problems.append(error_message(error))
    return outcome


async def _recover(device: MemoryDisk, outcome: Outcome, journal: bool) -> None:
    disk = Disk(device)
    superblock = (await find_label(disk)).superblock
    if journal:
        logs = await read_logs(disk, superblock)
        outcome.replayed_commits, outcome.replayed_blocks = logs.commits, len(logs.blocks)
    service = await Service.attach(device, Settings())
    try:
        store = service.volume.store
        await store.freeing.wait()
        await store.committer.sync()
        outcome.finished_work = bool(store.committer.commits) or store.superblock != superblock
        outcome.contents = await read_contents(service)
    finally:
        await service.close()


class Cuts:
    def __init__(
        self,
        start: MemoryDisk,
        writes: list[Write],
        before: Contents,
        after: Contents,
        *,
        journal: bool,
    ) -> None:
        self._start, self._writes, self._journal = start, writes, journal
        self._before, self._after = before, after
        self.operations = max((write.operation or 0 for write in writes), default=0)
        self._contents_after: dict[int, Contents | None] = {self.operations: after, 0: before}
        """By how many operations are done."""

    def __len__(self) -> int:
        return sum(2 if write.data else 1 for write in self._writes) + bool(self._writes)

    async def judged(self) -> AsyncIterator[CutView]:
        """Before the first write, and then within each and after it."""
        for done, write in enumerate(self._writes):
            yield await self._judge(done, 0)
            if write.data:
                yield await self._judge(done, self._where_to_tear(done))
        if self._writes:
            yield await self._judge(len(self._writes), 0)

    def _disk_after(self, done: int, torn_sectors: int = 0) -> MemoryDisk:
        kept = [(write.first_sector, write.data) for write in self._writes[:done]]
        if torn_sectors:
            torn = self._writes[done]
            kept.append((torn.first_sector, torn.data[: torn_sectors * SECTOR_BYTES]))
        device = self._start.after_cut(kept)
        device.geometry = self._writes[done - 1].geometry if done else device.geometry
        return device

    def _where_to_tear(self, done: int) -> int:
        """Halfway, or earlier if the second half would change nothing on the disk."""
        half = len(self._writes[done].data) // SECTOR_BYTES // 2
        return next((kept for kept in range(half, 0, -1) if self._lacks_news(done, kept)), half)

    def _lacks_news(self, done: int, kept: int) -> bool:
        """Whether the rest of this write, after `kept` sectors, would change the disk."""
        write = self._writes[done]
        rest = write.data[kept * SECTOR_BYTES :]
        old = self._disk_after(done).read_now(write.first_sector + kept, len(rest) // SECTOR_BYTES)
        return old != rest

    async def _judge(self, done: int, torn_sectors: int) -> CutView:
        outcome = await restart(self._disk_after(done, torn_sectors), journal=self._journal)
        under_way = self._writes[done].operation if done < len(self._writes) else None
        allowed = [self.operations] if under_way is None else [under_way - 1, under_way]
        if not outcome.problems:
            expected = [await self._expected(count) for count in allowed]
            if outcome.contents not in expected:
                found = differences(expected[0] or {}, outcome.contents or {})
                half = ", ".join(found[:MAX_LISTED])
                outcome.problems.append(f"it sees nothing wrong, but this is only a part: {half}")
        return {
            "writes": done,
            "torn_sectors": torn_sectors,
            "tear_is_harmless": bool(torn_sectors) and not self._lacks_news(done, torn_sectors),
            "replayed_commits": outcome.replayed_commits,
            "replayed_blocks": outcome.replayed_blocks,
            "finished_work": outcome.finished_work,
            "state": self._state_of(outcome, is_finished=under_way is None),
            "problems": outcome.problems[:MAX_LISTED],
            "losses": outcome.losses[:MAX_LISTED],
        }

    async def _expected(self, operations: int) -> Contents | None:
        """What the volume holds once that many are done."""
        if operations not in self._contents_after:
            done = sum(0 < (write.operation or 0) <= operations for write in self._writes)
            outcome = await restart(self._disk_after(done), journal=self._journal)
            self._contents_after[operations] = outcome.contents
        return self._contents_after[operations]

    def _state_of(self, outcome: Outcome, *, is_finished: bool) -> State:
        """Some commands, such as defrag, change nothing that can be compared."""
        if outcome.problems:
            return "broken"
        if outcome.contents == self._before and not is_finished:
            return "before"
        return "after" if outcome.contents == self._after else "between"
