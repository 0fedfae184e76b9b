"""Why a transaction cannot go on. After a Stall, the store waits and runs it again."""

import asyncio
import errno


class Stall(Exception):
    """The operation has to wait, and run again."""


class Miss(Stall):
    """It needs blocks from the disk."""

    def __init__(self, numbers: list[int], ahead: list[int] | None = None) -> None:
        self.numbers = numbers
        self.ahead = ahead
        """Others to read on the same sweep. With None, the fetcher decides."""


class Arriving(Stall):
    """It needs a run that is being read ahead."""

    def __init__(self, arrival: asyncio.Task[None]) -> None:
        self.arrival = arrival


class HostWasFull(Stall):
    """The volume is read-only for want of room on the host, which there may be by now."""


class GroupLost(Stall):
    """It has met a damaged bitmap, and has to choose again without that group."""


class BatchFull(Stall):
    """The running commit has no room for it."""


class Growing(Stall):
    """The volume is changing its size, and nothing else may change meanwhile."""


class NeedsSpace(Stall):
    """It needs blocks, and has to queue for them."""

    def __init__(self, *, shrinking: bool = False) -> None:
        self.shrinking = shrinking
        """Whether they are for a change that shrinks a file."""


class SpaceHeld(NeedsSpace):
    """The only free blocks are those that wait for a checkpoint."""


class SpaceInOrphans(NeedsSpace):
    """Too few blocks are free, but orphans are being freed."""


class StillFreeing(Stall):
    """It reports on free space, and a delete that has been answered is still freeing some."""


class NoSpace(OSError):
    """No wait would help: the change does not fit on the disk, or in the log."""

    def __init__(self, cause: str = "no space left on the disk") -> None:
        super().__init__(errno.ENOSPC, cause)
