"""The requests about who a client is: hello, login, logout and passwords."""

import errno
from functools import partial

from fsserver.format.errors import Damaged, needs_repair
from fsserver.operations import access, accounts
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from fsserver.storage.transaction import Transaction
from fsserver.volume import Volume
from platterfs_shared import host
from protocol import VERSION, fs


async def hello(service: Service, peer: Peer, request: fs.Hello) -> dict[str, object]:
    """A later client is told our version, and speaks that."""
    if not request.version:
        raise OSError(errno.EPROTONOSUPPORT, "protocol versions start at 1")
    if peer.trusted and not peer.greeted:
        try:
            await login(service, peer, fs.Login(fs.SUPERUSER))
        except OSError:
            peer.become(None, None)  # Logging in again will say why.
    peer.greeted = True
    peer.knows_new_kinds = type(request.knows) is bytes and b"kinds" in request.knows.split(b",")
    return {"version": fs.VERSION, "server": VERSION, "uid": peer.uid}


async def login(service: Service, peer: Peer, request: fs.Login) -> None:
    uid = request.uid
    accounts.check_uid(uid)
    if uid == fs.SUPERUSER and peer.trusted and not service.has_volume:
        peer.become(uid, None)
        return
    while not await _try_login(service, peer, request):
        pass


async def _try_login(service: Service, peer: Peer, request: fs.Login) -> bool:
    """A check can wait long for its turn. Returns False if the password changed meanwhile."""
    uid, volume = request.uid, service.volume
    hashed = await _password_hash(volume, uid)
    try:
        await _authenticate(service, peer, request, hashed)
    except PermissionError:
        if await _password_hash(volume, uid) != hashed:
            return False
        raise

    def go_home(txn: Transaction) -> bool:
        if accounts.password_hash(txn, uid) != hashed:
            return False
        home = accounts.find_or_make_home(txn, uid)
        txn.on_success.append(lambda: txn.orphans.extend(peer.become(uid, home, fs.home_of(uid))))
        return True

    return bool(await volume.run(go_home))


async def _password_hash(volume: Volume, uid: int) -> bytes | None:
    try:
        return await volume.store.run(partial(accounts.password_hash, uid=uid))
    except Damaged as damage:
        raise needs_repair(damage.strerror) from None


async def _authenticate(
    service: Service, peer: Peer, request: fs.Login, hashed: bytes | None
) -> None:
    uid = request.uid
    if hashed:
        if request.password is None:
            raise OSError(host.ENOKEY, f"user {uid} has a password")
        await service.passwords.check(peer.os_uid, uid, hashed, request.password)
    elif not peer.trusted:
        cause = f"user {uid} has no password, so only the server's own system user may log in to it"
        raise OSError(errno.EACCES, f"permission denied: {cause}")


async def logout(service: Service, peer: Peer, request: fs.Logout) -> None:
    if orphans := peer.become(None, None):
        await service.volume.run(lambda txn: txn.orphans.extend(orphans))


async def whoami(service: Service, peer: Peer, request: fs.Whoami) -> int | None:
    return peer.uid


async def passwd(service: Service, peer: Peer, request: fs.Passwd) -> None:
    own = access.require_login(peer)
    uid = own if request.uid is None else request.uid
    accounts.check_uid(uid)
    if uid != own:
        access.require_superuser(peer, "set another user's password")
    volume = service.volume
    hashed = await service.passwords.hash(request.password) if request.password else None
    await volume.run(partial(accounts.set_password_hash, uid=uid, hashed=hashed))
