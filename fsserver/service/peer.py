"""What the server knows of one client."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from fsserver.jobs.defrag import Defragmenter
from fsserver.operations.session import OpenFiles, Session
from fsserver.service.lab_process import LabProcess
from fsserver.service.locktable import Waiter
from fsserver.storage.store import Store
from fsserver.views.recording import Recording
from fsserver.views.scrub import Scrubber
from protocol.schema import Request


class Job(NamedTuple):
    """A defrag or a scrub, which goes on only as its client asks."""

    store: Store
    work: Defragmenter | Scrubber
    steps: AsyncIterator[None]


class Peer(Session):
    """A session, and the operating-system user at the other end of its socket."""

    def __init__(self, open_files: OpenFiles, os_uid: int, *, trusted: bool) -> None:
        super().__init__(open_files)
        self.os_uid = os_uid
        self.trusted = trusted
        """Whether that user could read the image anyway, and so needs no password to begin."""
        self.greeted = False
        self.knows_new_kinds = False
        self.job: Job | None = None
        self.recording: Recording | None = None
        """What `explain` has seen so far."""
        self.lab: LabProcess | None = None
        """It holds the scratch volume of `crash`."""
        self.notify: Callable[[Request], None] | None = None
        """Sends the client a notice, which answers no request. Its connection sets this.

        A client of release 1.0.0 takes one for a hang-up, so send only those that were asked for.
        """
        self.lock_waiters: dict[int, Waiter] = {}
        """By ticket."""
        self.closing_until_s: dict[int, float] = {}
        """By handle. See `locks.CLOSING_S`."""

        # What decides who gets the delegation.
        self.running = 0
        """Its requests that have started, and are waiting for something."""
        self.active_s = self.distrusted_until_s = 0.0
        self.changes = 0
        self.recalls: deque[tuple[object, int | None, float]] = deque(maxlen=16)
        """Its last requests that had to wait for one: the name, the holder's uid, the seconds."""

        # Of a mount. Its connection sets the two functions.
        self.on_mount: Callable[[], None] | None = None
        self.finish_behind: Callable[[Callable[[], None]], None] | None = None
        """Runs all that it has sent behind, whether or not it is listening, and then calls back."""
        self.resets: deque[asyncio.Event] = deque()
        """One for each notice of a reset that it has not answered."""

    def end_lab(self) -> None:
        if self.lab is not None:
            self.lab.end()
            self.lab = None
