"""The requests that only a mount makes, other than those on files."""

import errno
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from fsserver.operations import access, spares
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol import mounts
from protocol.schema import Request

_MAX_OWNERS = 64


def mount(service: Service, peer: Peer, request: mounts.Mount) -> None:
    access.require_login(peer)
    if peer not in service.delegation.mounts:
        if peer.on_mount is not None:
            peer.on_mount()
        service.delegation.mounts.add(peer)
        peer.is_mount = True


async def delegate(service: Service, peer: Peer, request: mounts.Delegate) -> mounts.Grant | None:
    access.require_login(peer)
    delegation, store = service.delegation, service.volume.store
    if peer not in delegation.mounts:
        raise OSError(errno.EINVAL, "only a mount can hold the delegation")
    if len(request.owners) > _MAX_OWNERS:
        raise OSError(errno.EINVAL, f"name at most {_MAX_OWNERS} owners")
    holder = delegation.holder
    if holder is not None and holder is not peer:
        return None  # The mount's next request recalls it.
    if not delegation.may_have(peer):
        return None
    room_bytes = await store.run(partial(spares.sure_room_bytes, peer, request.owners))
    if not delegation.may_have(peer):
        return None
    peer.may_have_spares = True
    return delegation.grant(peer, 0 if store.committer.failure else room_bytes, peer.handles_left())


def give_back(service: Service, peer: Peer, request: mounts.GiveBack) -> None:
    service.delegation.give_back(peer)


def reset_done(service: Service, peer: Peer, request: mounts.ResetDone) -> None:
    if peer.resets:
        peer.resets.popleft().set()


IMMEDIATE: dict[type[Request], Callable[[Service, Peer, Any], Any]] = {
    mounts.Mount: mount,
    mounts.GiveBack: give_back,
    mounts.ResetDone: reset_done,
}
PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    mounts.Delegate: delegate
}
