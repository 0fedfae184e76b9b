"""The ways in which what is on the disk can be refused."""

import errno

from protocol.units import Geometry


class Damaged(OSError):
    """What was read from the disk is not what was written."""

    def __init__(self, block: int, cause: str) -> None:
        super().__init__(errno.EIO, f"block {block} is damaged ({cause})")
        self.block, self.cause = block, cause


class NewerFormat(OSError):
    """The volume needs a later release. Nothing may write to it."""

    def __init__(self, need: str) -> None:
        super().__init__(errno.ENOTSUP, f"the volume needs {need}: upgrade PlatterFS to open it")


class CutShort(OSError):
    """The disk is smaller than its volume, as after a copy that ran out of room."""

    def __init__(self, volume: Geometry, disk: Geometry) -> None:
        size = volume.size_bytes
        super().__init__(
            errno.EIO,
            f"the disk is cut short: the volume is for {volume}, or {size} bytes, and"
            f" this is {disk}, or {disk.size_bytes}. If there is no whole copy, fill it out"
            f" with truncate -s {size} IMAGE, and then use platterfs-fsck --repair or --extract",
        )


def needs_repair(cause: str | None) -> OSError:
    """The refusal of something that damage elsewhere makes unsafe."""
    return OSError(errno.EIO, f"{cause}: run platterfs-fsck --repair")
