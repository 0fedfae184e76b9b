"""The requests about the volume and the disk as a whole."""

import errno

from fsserver.devices.device import TIMES
from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.operations import access, usage
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from fsserver.storage import growth
from protocol import fs


async def sync(service: Service, peer: Peer, request: fs.Sync) -> None:
    """A disk that never held a volume has nothing to sync. One that a format has ruined fails."""
    if service.has_volume or service.lost_volume:
        await service.volume.store.committer.sync()


async def drop_caches(service: Service, peer: Peer, request: fs.DropCaches) -> None:
    access.require_login(peer)
    await service.volume.store.drop_caches()


async def stats(service: Service, peer: Peer, request: fs.Stats) -> dict[str, int | float]:
    access.require_login(peer)
    store = service.volume.store
    cache = store.cache
    await store.freeing.wait()
    disk = await store.disk.device.stats(reset=request.reset)
    if request.reset:
        cache.hits = cache.misses = store.committer.commits = 0
    return await store.run(usage.figures) | {
        "cache_hits": cache.hits,
        "cache_misses": cache.misses,
        "cache_hit_rate": cache.hits / max(cache.hits + cache.misses, 1),
        "commits": store.committer.commits,
        "disk_requests": disk["requests"],
        "sectors_read": disk["sectors_read"],
        "sectors_written": disk["sectors_written"],
        "flushes": disk["flushes"],
        "seek_distance": disk["seek_distance"],
        **{name: disk.get(name, 0) for name in TIMES},
    }


async def format_disk(service: Service, peer: Peer, request: fs.Format) -> None:
    access.require_superuser(peer, "format the disk")
    await service.format(peer, force=request.force)


async def grow(service: Service, peer: Peer, request: fs.Grow) -> int:
    access.require_superuser(peer, "grow the volume")
    await growth.grow(service.volume.store, request.size)
    return service.disk.device.geometry.size_bytes


async def geometry(service: Service, peer: Peer, request: fs.GetGeometry) -> tuple[int, int]:
    access.require_superuser(peer, "look at the disk")
    return service.disk.device.geometry


async def read_sector(service: Service, peer: Peer, request: fs.ReadSector) -> bytes:
    access.require_superuser(peer, "look at the disk")
    cylinders, sectors = service.disk.device.geometry
    if request.cylinder >= cylinders or request.sector >= sectors:
        have = f"cylinders 0 to {cylinders - 1} and sectors 0 to {sectors - 1}"
        raise OSError(errno.EINVAL, f"no such sector: the disk has {have}")
    sector = request.cylinder * sectors + request.sector
    if service.has_volume:
        await service.volume.store.freeing.wait()
        committer = service.volume.store.committer
        if committer.find(sector // SECTORS_PER_BLOCK) and not committer.failure:
            await committer.checkpoint()
    service.disk.head = sector // SECTORS_PER_BLOCK
    return (await service.disk.device.read([(sector, 1)]))[0]
