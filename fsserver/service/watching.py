"""The requests behind the live page. Only `survey` reads the disk, or touches the cache."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fsserver.format.inode import Inode
from fsserver.operations import access, paths
from fsserver.operations.table import naming, perform
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from fsserver.storage.transaction import Transaction
from fsserver.views import diskmap, file
from fsserver.views.cells import draw_cells
from fsserver.views.monitor import Monitor
from fsserver.views.peek import NotInMemory, Peek
from protocol import fs, views
from protocol.schema import Request
from protocol.views.file import FileView
from protocol.views.watch import BlocksView, WatchView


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
    peek = Peek(service.volume.store)
    for stat in (True, False):
        listing = fs.List(request.path, limit=request.limit, stat=stat)
        try:
            with suppress(NotInMemory):
                return peek.run(partial(perform, peer, listing))
        except OSError as error:
            raise naming(listing, error) from None
    return None


async def peek_file(service: Service, peer: Peer, request: views.PeekFile) -> FileView | None:
    def find(txn: Transaction) -> Inode:
        inode = paths.resolve(txn, peer, request.path, None, follow=False)
        access.require_owner(peer, inode)
        return inode

    access.require_login(peer)
    peek = Peek(service.volume.store)
    try:
        inode = peek.run(find)
        peek.borrow_nodes(inode)
    except NotInMemory:
        return None
    except OSError as error:
        raise naming(request, error) from None
    return await file.inspect_file(peek.scratch, inode)


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    views.Watch: watch,
    views.WatchBlocks: watch_blocks,
    views.Survey: survey,
    views.PeekList: peek_list,
    views.PeekFile: peek_file,
}
