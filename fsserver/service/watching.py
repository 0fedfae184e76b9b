"""The requests behind the live page. Only `survey` reads the disk, or touches the cache."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from fsserver.operations import access
from fsserver.operations.table import naming, perform
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from fsserver.service.views import owned_inode
from fsserver.storage.store import Store
from fsserver.views import diskmap, file
from fsserver.views.cells import draw_cells
from fsserver.views.monitor import Monitor
from fsserver.views.peek import peek
from protocol import fs, views
from protocol.schema import Request
from protocol.views.file import FileView
from protocol.views.watch import BlocksView, WatchView

_MAX_PEEKED_NODES = 128
"""Other clients wait for a peek, so it must be short."""


async def _monitor(service: Service, peer: Peer) -> Monitor:
    access.require_superuser(peer, "watch the server")
    store = service.volume.store
    if monitor := Monitor.of(store):
        return monitor
    head = (await store.disk.device.stats())["head"]
    return Monitor.of(store) or Monitor(store, head)  # Another watcher may have been quicker.


async def watch(service: Service, peer: Peer, request: views.Watch) -> WatchView:
    return await (await _monitor(service, peer)).view(request.serial, request.transactions)


async def watch_blocks(service: Service, peer: Peer, request: views.WatchBlocks) -> BlocksView:
    monitor = await _monitor(service, peer)
    return draw_cells(monitor.store, monitor.inventory, *request)


async def survey(service: Service, peer: Peer, request: views.Survey) -> None:
    monitor = await _monitor(service, peer)
    forgotten = monitor.inventory.forgotten
    await diskmap.draw(monitor.store, None, whole=True)
    if monitor.inventory.forgotten == forgotten:
        monitor.inventory.note_survey()


async def peek_list(service: Service, peer: Peer, request: views.PeekList) -> object:
    async def look(stat: bool, scratch: Store) -> object:
        listing = fs.List(request.path, limit=request.limit, stat=stat)
        try:
            return await scratch.run(partial(perform, peer, listing))
        except OSError as error:
            raise naming(listing, error) from None

    store, limit = service.volume.store, request.limit + _MAX_PEEKED_NODES
    return peek(store, partial(look, True), limit) or peek(store, partial(look, False), limit)


async def peek_file(service: Service, peer: Peer, request: views.PeekFile) -> FileView | None:
    async def look(scratch: Store) -> FileView:
        found = await owned_inode(scratch, peer, views.InspectFile(request.path))
        return await file.inspect_file(scratch, *found)

    access.require_login(peer)
    return peek(service.volume.store, look, _MAX_PEEKED_NODES)


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    views.Watch: watch,
    views.WatchBlocks: watch_blocks,
    views.Survey: survey,
    views.PeekList: peek_list,
    views.PeekFile: peek_file,
}
