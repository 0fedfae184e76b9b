"""What all connections share: the drive, the secret, and who may write.

While a client is attached, no other client's write is accepted.
"""

import errno
import logging
import os
from collections.abc import Callable

from diskserver.drive.drive import Drive
from platterfs_shared.process.polling import Poller

MAX_CONNECTIONS = 256
LOGIN_TIMEOUT_S = 10

_log = logging.getLogger(__name__)


class Host:
    def __init__(self, drive: Drive, secret: bytes | None, info_prefix: bytes) -> None:
        self.drive = drive
        self.poller = Poller()
        self.secret = secret
        self.info_prefix = info_prefix
        """What comes before the geometry in the answer to `I`."""
        self._hang_ups: dict[str, Callable[[OSError], None]] = {}
        self.writer: str | None = None
        self.boot()

    def boot(self) -> None:
        self.boot_id = os.urandom(16)
        self.foreign_writes = 0

    def enter(self, address: str, hang_up: Callable[[OSError], None]) -> str:
        """Register a connection and return its name, which no other open connection has."""
        name = address
        while name in self._hang_ups:
            name += "+"
        self._hang_ups[name] = hang_up
        return name

    def is_full(self) -> bool:
        return len(self._hang_ups) > MAX_CONNECTIONS

    def release(self, client: str) -> None:
        del self._hang_ups[client]
        self.drive.drop(client)
        if self.writer == client:
            self.writer = None

    def hang_up_all(self, cause: str, *, but: str | None = None) -> None:
        for client, hang_up in list(self._hang_ups.items()):
            if client != but:
                hang_up(OSError(errno.ESHUTDOWN, cause))

    def attach(self, client: str) -> None:
        if self.writer not in (None, client):
            cause = f"the disk is in use by another file-system server, at {self.writer}"
            raise OSError(errno.EBUSY, cause)
        self.writer = client
        _log.info("%s attached as the only writer", client)

    def admit_write(self, client: str) -> None:
        if self.writer is None:
            self.foreign_writes += 1
        elif self.writer != client:
            raise OSError(errno.EBUSY, "a file-system server is attached and is the only writer")
