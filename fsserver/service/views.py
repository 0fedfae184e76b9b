"""The requests that look inside the volume or maintain it, and who may make each."""

import errno
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.inode import Inode
from fsserver.operations import access, paths
from fsserver.operations.defrag import Defragmenter
from fsserver.operations.sweep import table_of
from fsserver.operations.table import naming
from fsserver.service.state import Peer
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.views import diskmap, file, sector
from fsserver.views.recording import Recording
from fsserver.views.scrub import Scrubber
from protocol import fs, views
from protocol.errors import printable
from protocol.schema import Request
from protocol.views import View

JOB_TURN_S = 0.1
"""How long one request works on a job before it reports progress."""


class _Job(NamedTuple):
    store: Store
    work: Defragmenter | Scrubber
    steps: AsyncIterator[None]


# Both go when their connection does.
_jobs: WeakKeyDictionary[Peer, _Job] = WeakKeyDictionary()
_recordings: WeakKeyDictionary[Peer, Recording] = WeakKeyDictionary()


async def inspect_file(peer: Peer, request: views.InspectFile) -> View:
    inode = await _owned_inode(peer, request)
    return await file.inspect_file(peer.service.volume.store, inode)


async def inspect_sector(peer: Peer, request: views.InspectSector) -> View:
    access.require_superuser(peer, "look at the disk")
    service = peer.service
    store = service.volume.store if service.has_volume else None
    if store:
        await store.freeing.wait()
    return await sector.inspect_sector(service.disk, store, request.cylinder, request.sector)


async def draw_map(peer: Peer, request: views.Map) -> View:
    if request.path is None:
        access.require_superuser(peer, "map the whole disk; name a file of your own")
    marked = None if request.path is None else await _owned_inode(peer, request)
    await peer.service.volume.store.freeing.wait()
    return await diskmap.draw(peer.service.volume.store, marked, whole=peer.uid == fs.SUPERUSER)


async def _owned_inode(peer: Peer, request: views.InspectFile | views.Map) -> Inode:
    def find(txn: Transaction) -> Inode:
        inode = paths.resolve(txn, peer, request.path or b"", request.at, follow=False)
        access.require_owner(peer, inode)
        return inode

    access.require_login(peer)
    try:
        return await peer.service.volume.store.run(find)
    except OSError as error:
        raise naming(request, error) from None


async def activity(peer: Peer, request: views.Activity) -> View:
    access.require_superuser(peer, "watch the server")
    store = peer.service.volume.store
    disk = await store.disk.device.stats()
    tables = filter(None, (table_of(store, zone) for zone in range(store.superblock.zones)))
    clients = [
        {
            "uid": other.uid,
            "system_uid": other.os_uid,
            "open_files": len(other.handles),
            "directory": printable(other.cwd_path),
            "is_you": other is peer,
        }
        for other in peer.service.peers
    ]
    return {
        "cylinders": store.disk.device.geometry.cylinders,
        "head": disk["head"],
        "disk_requests": disk["requests"],
        **{name: disk[name] for name in ("sectors_read", "sectors_written", "seek_distance")},
        "cache_hits": store.cache.hits,
        "cache_misses": store.cache.misses,
        "cached_blocks": len(store.cache),
        "cache_capacity_blocks": store.cache.capacity_bytes // BLOCK_BYTES,
        "commits": store.committer.commits,
        "log_fill": store.committer.journal.fill,
        "total_blocks": store.superblock.blocks + 1,
        "free_blocks": sum(table.total_free for table in tables),
        "read_only": store.committer.failure,
        "clients": sorted(clients, key=lambda c: (not c["is_you"], c["uid"] or 0, c["directory"])),
    }


async def explain_begin(peer: Peer, request: views.ExplainBegin) -> None:
    access.require_superuser(peer, "explain a command")
    if peer in _recordings:
        raise OSError(errno.EBUSY, "one command is being explained already")
    store, peers, asker = peer.service.volume.store, peer.service.peers, ref(peer)
    await _commit(store)
    head = (await store.disk.device.stats())["head"]
    _recordings[peer] = Recording(store, head, lambda: asker() in peers)


async def explain_end(peer: Peer, request: views.ExplainEnd) -> View:
    recording = _recordings.pop(peer, None)
    try:
        access.require_superuser(peer, "explain a command")
        if recording is None:
            raise OSError(errno.EINVAL, "no command is being explained")
        await _commit(peer.service.volume.store)
        return recording.result() | {"other_clients": len(peer.service.peers) - 1}
    finally:
        if recording:
            recording.stop()


async def _commit(store: Store) -> None:
    await store.freeing.wait()
    if not store.committer.failure:
        await store.committer.sync()


async def _advance(
    kind: type[Defragmenter | Scrubber], peer: Peer, request: views.Defrag | views.Scrub
) -> View:
    access.require_superuser(
        peer, "defragment the disk" if kind is Defragmenter else "scrub the disk"
    )
    store, job = peer.service.volume.store, _jobs.pop(peer, None)
    if request.begin:
        await store.freeing.wait()
        work = kind(store)
        job = _Job(store, work, work.steps())
    if job is None or not isinstance(job.work, kind):
        raise OSError(errno.EINVAL, "no such job has begun")
    if job.store is not store:
        raise OSError(errno.ESTALE, "the disk has been formatted meanwhile")
    deadline = time.monotonic() + JOB_TURN_S
    async for _ in job.steps:
        if time.monotonic() > deadline:
            _jobs[peer] = job
            break
    work = job.work
    return {"done": min(work.done, work.total), "total": work.total, "result": work.result or None}


PROCEDURES: dict[type[Request], Callable[[Peer, Any], Awaitable[Any]]] = {
    views.InspectFile: inspect_file,
    views.InspectSector: inspect_sector,
    views.Map: draw_map,
    views.Activity: activity,
    views.ExplainBegin: explain_begin,
    views.ExplainEnd: explain_end,
    views.Defrag: partial(_advance, Defragmenter),
    views.Scrub: partial(_advance, Scrubber),
}
