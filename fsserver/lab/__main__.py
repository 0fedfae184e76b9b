"""Answers the server that started it, on the socket that is its standard input."""

import asyncio
import errno
import logging
import os
import socket
from contextlib import suppress

from fsserver.lab.trial import Trial
from fsserver.service.lab_process import CATALOG, Load, Run, Start
from protocol.framing import FrameReader, error_frame, frame
from protocol.schema import Request

_READ_BYTES = 1 << 20


class _Lab:
    def __init__(self) -> None:
        self._blocks: dict[int, bytes] = {}
        self._trial: Trial

    async def answer(self, request: Request) -> object:
        match request:
            case Load(blocks):
                self._blocks.update(blocks)
            case Start():
                self._trial = await Trial.start(self._blocks, request)
            case Run(message):
                return await self._trial.run(message)
            case _:
                return await self._trial.judge_next_cut()
        return None


async def _serve() -> None:
    incoming, outgoing = await asyncio.open_unix_connection(sock=socket.socket(fileno=0))
    lab, frames = _Lab(), FrameReader(requests=True)
    while data := await incoming.read(_READ_BYTES):
        frames.feed(data)
        while message := frames.take():
            request_id, name, fields = message
            try:
                reply = frame((request_id, None, await lab.answer(CATALOG.parse(name, fields))))
            except OSError as error:
                reply = error_frame(request_id, error)
            except Exception as error:
                if os.environ.get("PLATTERFS_DEBUG"):
                    raise
                reply = error_frame(request_id, OSError(errno.EIO, f"internal error: {error!r}"))
            outgoing.write(reply)
            await outgoing.drain()


if __name__ == "__main__":
    logging.disable()  # In the server's log, it would look as if the real volume had crashed.
    with suppress(ConnectionError):
        asyncio.run(_serve())
