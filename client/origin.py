"""Which server a client talks to, and as whom. It is all that another process needs to join in."""

import os
from typing import NamedTuple

from client.api import Client, Path
from client.connection import SOCKET_VARIABLE
from client.embedded.options import stack_settings
from client.embedded.settings import StackSettings
from protocol import fs


class Origin(NamedTuple):
    where: str | StackSettings
    """A socket or an image, by its absolute path."""
    user: int | None = None
    """None for whoever the server takes a new connection to be."""
    password: str | bytes | None = None
    logged_out: bool = False
    directory: str | None = None
    """None for the user's home."""
    identity: tuple[int, int] | None = None
    """That directory's inode and generation."""

    @property
    def is_temporary(self) -> bool:
        return isinstance(self.where, StackSettings) and self.where.image is None

    async def enter(self, client: Client) -> bool:
        """Bring a new connection to this login. Returns whether it found the directory too."""
        if self.logged_out:
            await client.logout()
        elif self.user is not None:
            await client.login(self.user, self.password)
        if self.directory is None:
            return True
        try:
            await client.chdir(self.directory)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return False
        return (await client.stat("."))[:2] == self.identity


def choose_origin(
    socket: Path | None,
    image: Path | None,
    temp: bool,
    user: int | None,
    password: str | bytes | None,
) -> Origin:
    """The environment and the working directory are read now, and never again."""
    if bool(socket) + (image is not None) + bool(temp) > 1:
        raise ValueError("socket, image and temp each name the volume: give only one")
    if image is not None and not os.fspath(image):
        raise ValueError("image needs a path")
    if image is None and not temp:
        socket = socket or os.environ.get(SOCKET_VARIABLE)
    if user is None and password is not None:
        user = fs.SUPERUSER
    if socket:
        return Origin(_absolute(os.fsdecode(socket)), user, password)
    path = None if image is None else os.fsdecode(image)
    return Origin(stack_settings(path, temp, None, None), user, password)


def _absolute(path: str) -> str:
    """Unlike `os.path.abspath`, this is right for a `..` that follows a symbolic link."""
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)
