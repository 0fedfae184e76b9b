"""Opens that were refused with ESTALE, which the kernel tries once more and no further.

So the second try must not be refused again: the file that its lookup finds is held open on the
server, and cannot vanish before the open arrives.
"""

import asyncio
import errno
from typing import Any

from client.mount.inodes import Inode
from client.streams import send_and_forget
from protocol import fs
from protocol.link import Link

_MAX_HOLD_S = 5
"""The second open never arrives if the kernel refuses it by the mode."""


class Retries:
    """By the id of the calling thread."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.reached: dict[int, Inode] = {}
        """The file that each was refused, or has looked up since."""
        self._held: dict[int, tuple[asyncio.Future[Any], asyncio.TimerHandle]] = {}

    def refuse_once(self, pid: int, inode: Inode) -> None:
        """Returns if this is the second try."""
        if pid and self.reached.get(pid) is not inode:  # Other pid namespaces are all 0.
            self.reached[pid] = inode
            raise OSError(errno.ESTALE, "the file has moved or changed hands")

    def hold(self, pid: int, directory: Inode, name: bytes) -> None:
        self._let_go(pid)
        opening = self._link.send(fs.Open(name, directory.stat.node, 0))
        timer = asyncio.get_running_loop().call_later(_MAX_HOLD_S, self._let_go, pid)
        self._held[pid] = opening, timer

    def end(self, pid: int) -> None:
        if self.reached.pop(pid, None):
            self._let_go(pid)

    def _let_go(self, pid: int) -> None:
        if pid in self._held:
            opening, timer = self._held.pop(pid)
            timer.cancel()
            opening.add_done_callback(self._close)

    def _close(self, opening: asyncio.Future[Any]) -> None:
        if opening.exception() is None:
            send_and_forget(self._link, fs.Close(opening.result()[0]))
