"""Let Ctrl-C stop a long computation.

Ctrl-C cancels the running task, but a task learns of that only when it next waits.
"""

import asyncio
import errno
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from types import FrameType

_CANCEL_PATIENCE_S = 1.0


@asynccontextmanager
async def interruptible() -> AsyncIterator[None]:
    """For a block that never waits, and that may be abandoned at any point."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def abandon(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, usual)
        usual(number, frame)
        raise InterruptedError(errno.EINTR, "interrupted")

    try:
        signal.signal(signal.SIGINT, abandon)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
    except InterruptedError:
        await asyncio.sleep(_CANCEL_PATIENCE_S)  # The usual handler's cancellation ends this.
        raise
