"""The requests that look inside the volume or maintain it, and who may make each."""

import errno
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.inode import Inode
from fsserver.jobs.defrag import Defragmenter
from fsserver.jobs.sweep import table_of
from fsserver.operations import access, past, paths
from fsserver.operations.table import naming
from fsserver.service.peer import Job, Peer
from fsserver.service.state import Service
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures.allocator import room_for_copies
from fsserver.views import diskmap, file, sector
from fsserver.views.recording import Recording
from fsserver.views.scrub import Scrubber
from protocol import fs, views
from protocol.errors import printable
from protocol.schema import Request
from protocol.views.activity import ActivityView, ClientView
from protocol.views.diskmap import MapView
from protocol.views.explanation import ExplanationView, RecallView
from protocol.views.file import FileView
from protocol.views.maintenance import Progress
from protocol.views.sector import SectorView

JOB_TURN_S = 0.1
"""How long one request works on a job before it reports progress."""


async def inspect_file(service: Service, peer: Peer, request: views.InspectFile) -> FileView:
    access.require_login(peer)
    inode, snapshot = await owned_inode(service.volume.store, peer, request)
    return await file.inspect_file(service.volume.store, inode, snapshot)


async def inspect_sector(service: Service, peer: Peer, request: views.InspectSector) -> SectorView:
    access.require_superuser(peer, "look at the disk")
    store = service.volume.store if service.has_volume else None
    if store:
        await store.freeing.wait()
    return await sector.inspect_sector(service.disk, store, request.cylinder, request.sector)


async def draw_map(service: Service, peer: Peer, request: views.Map) -> MapView:
    if request.path is None:
        access.require_superuser(peer, "map the whole disk; name a file of your own")
        marked, snapshot = None, 0
    else:
        access.require_login(peer)
        marked, snapshot = await owned_inode(service.volume.store, peer, request)
    await service.volume.store.freeing.wait()
    whole = peer.uid == fs.SUPERUSER
    return await diskmap.draw(service.volume.store, marked, whole=whole, snapshot=snapshot)


async def owned_inode(
    store: Store, peer: Peer, request: views.InspectFile | views.Map
) -> tuple[Inode, int]:
    """With the id of the snapshot that it is in, or 0."""

    def find(txn: Transaction) -> tuple[Inode, int]:
        inode = paths.browse(txn, peer, request.path or b"", request.at, follow=False)
        if inode.number == past.LIST_NUMBER:
            raise OSError(errno.EINVAL, "it is on no disk, but is made from the list of snapshots")
        access.require_owner(peer, inode)
        return inode, txn.snapshot

    try:
        return await store.run(find)
    except OSError as error:
        raise naming(request, error) from None


async def activity(service: Service, peer: Peer, request: views.Activity) -> ActivityView:
    access.require_superuser(peer, "watch the server")
    store = service.volume.store
    disk, snapshots = await store.disk.device.stats(), store.snapshots
    tables = filter(None, (table_of(store, zone) for zone in range(store.superblock.zones)))
    clients: list[ClientView] = [
        {
            "uid": other.uid,
            "system_uid": other.os_uid,
            "open_files": len(other.handles),
            "directory": printable(other.cwd_path),
            "is_you": other is peer,
            "is_mount": other in service.delegation.mounts,
            "has_delegation": service.delegation.is_held_by(other),
            "locks": service.locks.counts[other],
        }
        for other in service.peers
    ]
    return {
        "cylinders": store.disk.device.geometry.cylinders,
        "head": disk["head"],
        "disk_requests": disk["requests"],
        "sectors_read": disk["sectors_read"],
        "sectors_written": disk["sectors_written"],
        "seek_distance": disk["seek_distance"],
        "cache_hits": store.cache.hits,
        "cache_misses": store.cache.misses,
        "cached_blocks": len(store.cache),
        "cache_capacity_blocks": store.cache.capacity_bytes // BLOCK_BYTES,
        "commits": store.committer.commits,
        "log_fill": store.committer.journal.fill,
        "total_blocks": store.superblock.blocks + 1,
        "free_blocks": sum(table.total_free for table in tables),
        "snapshot_blocks": store.snapshots.root.blocks,
        "snapshot_reserve_blocks": room_for_copies(snapshots.root) if snapshots.newest else 0,
        "snapshots": len(snapshots.ids),
        "read_only": store.committer.failure,
        "recalls": service.delegation.recalls,
        "revocations": service.delegation.revocations,
        "clients": sorted(clients, key=lambda c: (not c["is_you"], c["uid"] or 0, c["directory"])),
    }


async def explain_begin(service: Service, peer: Peer, request: views.ExplainBegin) -> None:
    access.require_superuser(peer, "explain a command")
    if peer.recording:
        raise OSError(errno.EBUSY, "one command is being explained already")
    if peer.recalls and peer.recalls[-1][0] == "explain_begin":  # It stands in for the command's.
        peer.recalls = deque([peer.recalls[-1]], peer.recalls.maxlen)
    else:
        peer.recalls.clear()
    store = service.volume.store
    await _commit(store)
    head = (await store.disk.device.stats())["head"]
    costs = await store.disk.device.costs(since=sys.maxsize)
    peer.recording = Recording(store, head, lambda: peer in service.peers, costs)


async def explain_end(service: Service, peer: Peer, request: views.ExplainEnd) -> ExplanationView:
    recording, peer.recording = peer.recording, None
    try:
        access.require_superuser(peer, "explain a command")
        if recording is None:
            raise OSError(errno.EINVAL, "no command is being explained")
        await _commit(service.volume.store)
        await recording.learn_times()
        recalls = [RecallView(uid=uid, waited_us=round(s * 1e6)) for _, uid, s in peer.recalls]
        return recording.result(len(service.peers) - 1, recalls)
    finally:
        peer.recalls.clear()
        if recording:
            recording.stop()


async def _commit(store: Store) -> None:
    await store.freeing.wait()
    if not store.committer.failure:
        await store.committer.sync()


async def _advance(
    kind: type[Defragmenter | Scrubber],
    service: Service,
    peer: Peer,
    request: views.Defrag | views.Scrub,
) -> Progress:
    access.require_superuser(
        peer, "defragment the disk" if kind is Defragmenter else "scrub the disk"
    )
    store, job, peer.job = service.volume.store, peer.job, None
    if request.begin:
        await store.freeing.wait()
        work = kind(store)
        job = Job(store, work, work.steps())
    if job is None or not isinstance(job.work, kind):
        raise OSError(errno.EINVAL, "no such job has begun")
    if job.store is not store:
        raise OSError(errno.ESTALE, "the disk has been formatted or rolled back meanwhile")
    deadline = time.monotonic() + JOB_TURN_S
    async for _ in job.steps:
        if time.monotonic() > deadline:
            peer.job = job
            break
    work = job.work
    return {"done": min(work.done, work.total), "total": work.total, "result": work.result}


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    views.InspectFile: inspect_file,
    views.InspectSector: inspect_sector,
    views.Map: draw_map,
    views.Activity: activity,
    views.ExplainBegin: explain_begin,
    views.ExplainEnd: explain_end,
    views.Defrag: partial(_advance, Defragmenter),
    views.Scrub: partial(_advance, Scrubber),
}
