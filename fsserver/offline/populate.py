"""Copies a host directory into a volume, with its modes, times and links. The superuser owns it."""

import os
import stat
from pathlib import Path
from typing import Any

from fsserver.operations.session import OpenFiles, Session
from fsserver.volume import Volume
from protocol import fs
from protocol.framing import MAX_DATA_BYTES
from protocol.schema import Request


class _Copy:
    def __init__(self, volume: Volume, leave_out: set[tuple[int, int]]) -> None:
        self._volume = volume
        self._leave_out = leave_out
        self._session = Session(OpenFiles())
        self._session.become(fs.SUPERUSER, volume.root)
        self._first_names: dict[tuple[int, int], bytes] = {}

    async def run(self, request: Request) -> Any:
        return await self._volume.execute(self._session, request)

    async def directory(self, source: Path, node: bytes) -> list[tuple[Path, bytes]]:
        """Returns the subdirectories, still to be filled."""
        subdirectories = []
        for path in sorted(source.iterdir()):
            try:
                if below := await self._entry(path, node):
                    subdirectories.append((path, below))
            except OSError as error:
                raise OSError(error.errno, error.strerror, error.filename or str(source)) from None
        await self._set_times(node, source.stat())
        return subdirectories

    async def _entry(self, path: Path, directory: bytes) -> bytes | None:
        found, name = path.lstat(), os.fsencode(path.name)
        identity = found.st_dev, found.st_ino
        if identity in self._leave_out:
            return None
        if identity in self._first_names:
            await self.run(fs.Link(b"", self._first_names[identity], name, directory))
            return None
        target = os.fsencode(os.readlink(path)) if stat.S_ISLNK(found.st_mode) else b""
        made = await self.run(
            fs.Create(name, directory, found.st_mode, None, target, found.st_rdev)
        )
        node: bytes = made.node
        if stat.S_ISDIR(found.st_mode):
            return node
        if found.st_nlink > 1:
            self._first_names[identity] = node
        if stat.S_ISREG(found.st_mode):
            with path.open("rb") as file:
                while data := file.read(MAX_DATA_BYTES):
                    await self.run(fs.Write(b"", node, None, data))
        await self._set_times(node, found)
        return None

    async def _set_times(self, node: bytes, found: os.stat_result) -> None:
        await self.run(
            fs.Setattr(b"", node, atime_ns=found.st_atime_ns, mtime_ns=found.st_mtime_ns)
        )


async def populate(volume: Volume, source: Path, image: Path) -> None:
    """The image may itself lie under `source`, and is left out."""
    copy = _Copy(volume, leave_out={(image.stat().st_dev, image.stat().st_ino)})
    pending = [(source, (await copy.run(fs.Lookup(b"/"))).node)]
    while pending:
        pending += reversed(await copy.directory(*pending.pop()))
