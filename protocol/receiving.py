"""The base of asyncio's connections. It receives a large frame straight into its own buffer."""

import asyncio
import threading

from protocol.framing import Part

_SCRATCH_BYTES = 256 << 10
_FIRST_PART_BYTES = 32 << 10
"""A large frame is likely followed by another, of which little should go by way of the scratch."""


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.scratch = memoryview(bytearray(_SCRATCH_BYTES))


_per_thread = _PerThread()


class Receiver(asyncio.BufferedProtocol):
    _room: memoryview | None = None
    _was_large = False

    def room(self) -> memoryview | None:
        """As `FrameReader.room`."""
        raise NotImplementedError

    def data_received(self, data: Part) -> None:
        """For `FrameReader.feed`. It is a view only if it lies in the room."""
        raise NotImplementedError

    def get_buffer(self, sizehint: int) -> memoryview:
        self._room = self.room()
        if self._room is not None:
            return self._room
        return _per_thread.scratch[:_FIRST_PART_BYTES] if self._was_large else _per_thread.scratch

    def buffer_updated(self, nbytes: int) -> None:
        room, self._room, self._was_large = self._room, None, self._room is not None
        self.data_received(
            _per_thread.scratch[:nbytes].tobytes() if room is None else room[:nbytes]
        )
