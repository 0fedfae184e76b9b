"""The requests about snapshots."""

import posixpath
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.superblock import SNAPSHOTS_FEATURE
from fsserver.jobs import rollback, snapshot_list
from fsserver.jobs.cwd_path import find_path
from fsserver.jobs.reclaim import begin_reclaiming
from fsserver.operations import access, past, snapshots
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol import fs
from protocol.schema import Request
from protocol.snapshots import DeleteSnapshot, ListSnapshots, Rollback, TakeSnapshot


async def take(service: Service, name: bytes, *, is_automatic: bool = False) -> None:
    store = service.volume.store
    if SNAPSHOTS_FEATURE not in store.superblock.features:
        await store.run(partial(snapshots.check_may_take, name=name))  # A refusal leaves no mark.
        await store.enable_feature(SNAPSHOTS_FEATURE)
    async with service.delegation.withheld():
        await store.run(partial(snapshots.take, name=name, is_automatic=is_automatic))
    await store.committer.sync()


async def delete(service: Service, name: bytes) -> None:
    await service.volume.run(partial(snapshots.delete, name=name))
    begin_reclaiming(service.volume.store)


async def _take(service: Service, peer: Peer, request: TakeSnapshot) -> None:
    access.require_superuser(peer, "take a snapshot")
    await take(service, request.name)


async def _delete(service: Service, peer: Peer, request: DeleteSnapshot) -> None:
    access.require_superuser(peer, "delete a snapshot")
    await delete(service, request.name)


async def _list(
    service: Service, peer: Peer, request: ListSnapshots
) -> list[tuple[bytes, int, int, bool, bool]]:
    access.require_login(peer)
    store = service.volume.store
    await store.run(past.the_list)  # It may be damaged.
    unique = await snapshot_list.unique_blocks(store)
    return [
        (its.name, its.time_ns, unique[its.id] * BLOCK_BYTES, its.is_automatic, its.is_damaged)
        for its in store.snapshots.by_id.values()
    ]


async def _roll_back(service: Service, peer: Peer, request: Rollback) -> None:
    access.require_superuser(peer, "roll the volume back")
    # A refusal should not have to wait for other clients.
    await service.volume.store.run(partial(rollback.check, name=request.name, force=request.force))
    async with service.exclusively():
        store = service.volume.store
        for other in list(service.peers):
            with suppress(OSError):
                await find_path(store, other)
        try:
            await rollback.begin(store, request.name, request.force)
        finally:
            if store.snapshots.root.rollback_id:
                await service.reopen()
        for other in list(service.peers):
            await _enter_again(service, other, or_above=other is peer)


async def _enter_again(service: Service, peer: Peer, *, or_above: bool) -> None:
    """Go to the directory at the same path. If there is none, another client's relative paths fail
    until it does a cd: somewhere else they could do what it never meant."""
    path = peer.cwd_path
    while True:
        try:
            await service.volume.execute(peer, fs.Chdir(path))
            return
        except OSError:
            if path == b"/" or not or_above:
                return
            path = posixpath.dirname(path)


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    TakeSnapshot: _take,
    DeleteSnapshot: _delete,
    ListSnapshots: _list,
    Rollback: _roll_back,
}
