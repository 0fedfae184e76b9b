"""The requests about quotas. Each waits for a count that is under way, so its figures are whole."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from fsserver.format.errors import Damaged, needs_repair
from fsserver.format.quotas import NOTHING
from fsserver.format.superblock import QUOTAS_FEATURE
from fsserver.jobs import quota_count
from fsserver.operations import access, accounts, quotas
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol.quotas import GetQuota, ListQuotas, Quota, SetQuota
from protocol.schema import Request

_UIDS = 1 << 32


@contextmanager
def _advising_repair() -> Iterator[None]:
    try:
        yield
    except Damaged as damage:
        raise needs_repair(damage.strerror) from None


async def _set(service: Service, peer: Peer, request: SetQuota) -> None:
    access.require_superuser(peer, "set a quota")
    if isinstance(request.uid, int):
        accounts.check_uid(request.uid)
    store, limits = service.volume.store, quotas.limits_in(request)
    if QUOTAS_FEATURE not in store.superblock.features:
        if all(value is None for value in limits.values()):
            return
        await store.enable_feature(QUOTAS_FEATURE)
    with _advising_repair():
        await service.volume.run(partial(quotas.set_limits, limits=limits))
        await quota_count.count_unnamed(store, service.open_files.unnamed)
        await quota_count.finish(store)


async def _get(service: Service, peer: Peer, request: GetQuota) -> Quota:
    own = access.require_login(peer)
    uid = own if request.uid is None else quotas.whose(request.uid)
    if uid not in (None, own):
        access.require_superuser(peer, "see another user's quota")
    store = service.volume.store
    with _advising_repair():
        await quota_count.finish(store)
        if store.quotas.root or uid is None:
            return await store.run(partial(quotas.describe, uid=uid))
    found = await quota_count.tally(store, service.open_files.unnamed, range(uid, uid + 1), 1)
    return quotas.unlimited(uid, found.get(uid, NOTHING))


async def _list(service: Service, peer: Peer, request: ListQuotas) -> list[Quota]:
    access.require_superuser(peer, "see other users' quotas")
    store = service.volume.store
    with _advising_repair():
        await quota_count.finish(store)
        if store.quotas.root:
            return await store.run(partial(quotas.page, first=request.first, limit=request.limit))
    uids = range(request.first, _UIDS)
    found = await quota_count.tally(store, service.open_files.unnamed, uids, request.limit)
    return [quotas.unlimited(uid, use) for uid, use in found.items()]


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
    SetQuota: _set,
    GetQuota: _get,
    ListQuotas: _list,
}
