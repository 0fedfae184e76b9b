"""The ways in which what is on the disk can be refused."""

import errno


class Damaged(OSError):
    """What was read from the disk is not what was written."""

    def __init__(self, block: int, cause: str) -> None:
        super().__init__(errno.EIO, f"block {block} is damaged ({cause})")
        self.block, self.cause = block, cause


class NewerFormat(OSError):
    """The volume needs a later release. Nothing may write to it."""

    def __init__(self, need: str) -> None:
        super().__init__(errno.ENOTSUP, f"the volume needs {need}: upgrade PlatterFS to open it")


def needs_repair(cause: str | None) -> OSError:
    """The refusal of something that damage elsewhere makes unsafe."""
    return OSError(errno.EIO, f"{cause}: run platterfs-fsck --repair")
