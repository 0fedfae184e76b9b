"""The crash lab's requests. They only pass messages on: fsserver.lab does the work."""

import errno
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Any

from fsserver.operations import access
from fsserver.service import scratch
from fsserver.service.lab_process import Judge, LabProcess, Load, Run, Start
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol import views
from protocol.schema import Request

MAX_LABS = 4
"""At once, on all connections together. This bounds the memory that they take."""
_TO_USE_IT = "use the crash lab"


async def begin(service: Service, peer: Peer, request: views.CrashBegin) -> None:
    access.require_superuser(peer, _TO_USE_IT)
    peer.end_lab()
    store = service.volume.store
    scratch.check_size(store)
    if sum(other.lab is not None for other in service.peers) >= MAX_LABS:
        raise OSError(errno.EBUSY, f"{MAX_LABS} other clients are in the crash lab: try again soon")
    lab = peer.lab = LabProcess()
    try:
        await lab.connect()
        async with aclosing(scratch.copy_blocks(store)) as copy:
            async for blocks in copy:
                await lab.ask(Load(tuple(blocks.items())))
        geometry, first_fit = store.disk.device.geometry, store.settings.first_fit
        await lab.ask(Start(geometry, request.journal, first_fit, peer.cwd, peer.cwd_path))
    except BaseException:
        peer.end_lab()
        raise


async def send(service: Service, peer: Peer, request: views.CrashSend) -> Any:
    return await _lab_of(peer).ask(Run(request.frame))


async def judge(service: Service, peer: Peer, request: views.CrashJudge) -> Any:
    return await _lab_of(peer).ask(Judge())


async def end(service: Service, peer: Peer, request: views.CrashEnd) -> None:
    peer.end_lab()
    access.require_superuser(peer, _TO_USE_IT)


def _lab_of(peer: Peer) -> LabProcess:
    access.require_superuser(peer, _TO_USE_IT)
    if peer.lab is None:
        raise OSError(errno.EINVAL, "there is no scratch volume: send crash_begin first")
    return peer.lab


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    views.CrashBegin: begin,
    views.CrashSend: send,
    views.CrashJudge: judge,
    views.CrashEnd: end,
}
