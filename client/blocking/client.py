"""The blocking client. Each method is the asyncio client's, run to its end."""

import contextlib
import functools
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from typing import Any, Concatenate, NoReturn, ParamSpec, Self, TypeVar

from client import api
from client.api import Entry, Path
from client.blocking.link import BlockingLink
from client.blocking.session import Session
from client.blocking.turns import when_idle
from client.origin import Origin, choose_origin
from protocol import fs
from protocol.calls import Sender

P = ParamSpec("P")
T = TypeVar("T")


class Handle(api.OpenFile):
    """An open file, which stands in for a path. It outlives the file's last name.

    It belongs to one connection, so it ends at a fork and when the server is lost.
    """

    def __init__(self, session: Session, link: Sender, number: int | None) -> None:
        super().__init__(link, number)
        self._session = session

    def close(self) -> None:
        """Give the file up. A handle that is garbage-collected does this by itself."""
        number, self._number = self._number, None
        if number is not None:
            with contextlib.suppress(ConnectionError):  # Its handles went with it.
                self._session.run_on_same_link(lambda: self._link.send(fs.Close(number)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if self._number is not None:
            when_idle(self._close_quietly)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a handle cannot be pickled or copied: pass its path")

    def _close_quietly(self) -> None:
        with contextlib.suppress(OSError):
            self.close()


def _blocking(
    method: Callable[Concatenate[api.Client, P], Awaitable[T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._session.run(lambda link: method(api.Client(link), *args, **kwargs))

    return call


def _opening(
    method: Callable[Concatenate[api.Client, P], Awaitable[api.Handle]],
) -> Callable[Concatenate["Client", P], Handle]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Handle:
        opened = self._session.run(lambda link: method(api.Client(link), *args, **kwargs))
        return Handle(self._session, opened._link, opened._number)

    return call


class Client:
    """One connection, with its own login and working directory. `connect` makes it.

    Threads may share it, and take turns. After a fork, a pickle or the loss of the server, the next
    call connects again, as the same user and in the same directory.
    """

    def __init__(self, origin: Origin) -> None:
        self._session = Session(origin)

    def close(self) -> None:
        """Hang up. Changes that were answered become durable within a second all the same."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._session.origin,)

    # These change what a new connection has to repeat.

    def login(self, uid: int, password: str | bytes | None = None) -> None:
        """Log in, close all handles and go home. Fails with ENOKEY if it takes a password."""
        self._session.move_to(Origin(self._session.origin.where, uid, password))

    def logout(self) -> None:
        """Log out and close all handles."""
        self._session.move_to(Origin(self._session.origin.where, logged_out=True))

    def passwd(self, password: str | bytes, uid: int | None = None) -> None:
        """Set your password or, as the superuser, anyone's. An empty one removes it."""

        async def change(link: BlockingLink) -> None:
            client = api.Client(link)
            own = await client.whoami()
            await client.passwd(password, uid)
            if uid in (None, own):
                self._remember(user=own, password=password or None)

        self._session.run(change)

    def chdir(self, path: Path) -> None:
        """Change the working directory."""

        async def change(link: BlockingLink) -> None:
            await api.Client(link).chdir(path)
            await self._remember_directory(link)

        self._session.run(change)

    def rollback(self, name: str | bytes, *, force: bool = False) -> None:
        """Return the whole volume to a snapshot, durably. Superuser only.

        Newer snapshots are deleted with `force`, and are otherwise a refusal. Handles go stale.
        """

        async def change(link: BlockingLink) -> None:
            await api.Client(link).rollback(name, force=force)
            if link.has_directory:
                await self._remember_directory(link)

        self._session.run(change)

    def format(self) -> None:
        """Erase the volume and make an empty file system, durably. Superuser only."""

        async def change(link: BlockingLink) -> None:
            await api.Client(link).format()
            link.has_directory = True
            self._remember(directory=None)

        self._session.run(change)

    def sync(self) -> None:
        """Return once every earlier change is durable.

        If the server was lost with changes unsynced, the next `sync` says so: ConnectionError.
        """
        self._session.sync()

    def scandir(self, path: Path = ".", *, stat: bool = False) -> Generator[Entry, None, None]:
        """A directory's entries in name order, fetched a page at a time.

        As with `os.scandir`, a name that comes, goes or moves meanwhile may or may not be given.
        """
        return iterate(self._session, api.Client(self._session.link()).scandir(path, stat=stat))

    whoami = _blocking(api.Client.whoami)
    getcwd = _blocking(api.Client.getcwd)
    stat = _blocking(api.Client.stat)
    listdir = _blocking(api.Client.listdir)
    create = _blocking(api.Client.create)
    mkdir = _blocking(api.Client.mkdir)
    symlink = _blocking(api.Client.symlink)
    link = _blocking(api.Client.link)
    readlink = _blocking(api.Client.readlink)
    unlink = _blocking(api.Client.unlink)
    rmdir = _blocking(api.Client.rmdir)
    rename = _blocking(api.Client.rename)
    open = _opening(api.Client.open)
    stage = _opening(api.Client.stage)
    read = _blocking(api.Client.read)
    write = _blocking(api.Client.write)
    append = _blocking(api.Client.append)
    write_file = _blocking(api.Client.write_file)
    insert = _blocking(api.Client.insert)
    delete_range = _blocking(api.Client.delete_range)
    truncate = _blocking(api.Client.truncate)
    open_unnamed = _opening(api.Client.open_unnamed)
    extents = _blocking(api.Client.extents)
    punch_hole = _blocking(api.Client.punch_hole)
    allocate = _blocking(api.Client.allocate)
    copy_range = _blocking(api.Client.copy_range)
    lock = _blocking(api.Client.lock)
    unlock = _blocking(api.Client.unlock)
    find_lock = _blocking(api.Client.find_lock)
    chmod = _blocking(api.Client.chmod)
    set_level = _blocking(api.Client.set_level)
    chown = _blocking(api.Client.chown)
    utime = _blocking(api.Client.utime)
    getxattr = _blocking(api.Client.getxattr)
    listxattr = _blocking(api.Client.listxattr)
    setxattr = _blocking(api.Client.setxattr)
    removexattr = _blocking(api.Client.removexattr)
    snapshot = _blocking(api.Client.snapshot)
    delete_snapshot = _blocking(api.Client.delete_snapshot)
    snapshots = _blocking(api.Client.snapshots)
    changes = _blocking(api.Client.changes)
    restore = _blocking(api.Client.restore)
    quota = _blocking(api.Client.quota)
    quotas = _blocking(api.Client.quotas)
    set_quota = _blocking(api.Client.set_quota)
    drop_caches = _blocking(api.Client.drop_caches)
    grow = _blocking(api.Client.grow)
    statfs = _blocking(api.Client.statfs)
    stats = _blocking(api.Client.stats)

    async def _remember_directory(self, link: BlockingLink) -> None:
        client, link.has_directory = api.Client(link), True
        self._remember(directory=await client.getcwd(), identity=(await client.stat("."))[:2])

    def _remember(self, **changes: Any) -> None:
        self._session.origin = self._session.origin._replace(**changes)


def iterate(session: Session, items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    """Each step is a turn of its own, so the caller may make other calls between them."""

    def close() -> None:
        with contextlib.suppress(OSError):
            session.run_on_same_link(items.aclose)

    try:
        while True:
            yield session.run_on_same_link(items.__anext__)
    except StopAsyncIteration:
        pass
    finally:
        when_idle(close)


def connect(
    socket: Path | None = None,
    *,
    image: Path | None = None,
    temp: bool = False,
    user: int | None = None,
    password: str | bytes | None = None,
) -> Client:
    """Connect to the server at `socket`, by default $PLATTERFS_SOCKET.

    With no socket it uses the embedded stack: on `image`, on a throwaway image with `temp`, or else
    on the shell's own. `user` and `password` log in.
    """
    client = Client(choose_origin(socket, image, temp, user, password))
    try:
        client._session.link()
    except BaseException:
        client.close()
        raise
    return client
