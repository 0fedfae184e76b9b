"""What the server knows of one client."""

from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from fsserver.jobs.defrag import Defragmenter
from fsserver.operations.session import OpenFiles, Session
from fsserver.service.lab_process import LabProcess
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
        self.job: Job | None = None
        self.recording: Recording | None = None
        """What `explain` has seen so far."""
        self.lab: LabProcess | None = None
        """It holds the scratch volume of `crash`."""
        self.notify: Callable[[Request], None] | None = None
        """Sends the client a notice, which answers no request. Its connection sets this.

        A client of release 1.0.0 takes one for a hang-up, so send only those that were asked for.
        """

    def end_lab(self) -> None:
        if self.lab is not None:
            self.lab.end()
            self.lab = None
