"""An open file. A reader keeps its file through renames; a writer's file appears whole, or not."""

import contextlib
import io
import sys
from typing import Any

from fsspec.spec import AbstractBufferedFile  # type: ignore[import-untyped]

from client.api import Client, Handle
from client.fsspec.bridge import wait
from protocol.fs import OpenFlag

MODES = ("rb", "wb", "xb", "ab")


class PlatterFile(AbstractBufferedFile):  # type: ignore[misc]
    buffer: io.BytesIO

    def __init__(self, system: Any, client: Client, path: str, mode: str, **options: Any) -> None:
        if mode not in MODES:
            raise ValueError(f"the mode is one of {', '.join(MODES)}, not {mode}")
        if mode == "ab" and not options.get("autocommit", True):
            raise ValueError("an append cannot be part of a transaction")
        self._client = client
        self._handle, size = wait(lambda: self._acquire(path, mode))
        self._failed = False
        try:
            super().__init__(system, path, mode, **{**options, "size": size})
        except BaseException:
            self._release()
            raise
        if mode == "ab":
            self.loc = size

    async def _acquire(self, path: str, mode: str) -> tuple[Handle, int]:
        client = self._client
        if mode == "xb":
            await client.create(path)
        if mode in ("wb", "xb"):
            return await client.stage(path), 0
        flags = OpenFlag.READ if mode == "rb" else OpenFlag.WRITE | OpenFlag.CREATE
        handle = await client.open(path, flags)
        try:
            if mode == "rb":
                await client.read(handle, 0, 0)  # Refuses a directory.
            return handle, (await client.stat(handle)).size
        except OSError:
            await handle.close()
            raise

    def _fetch_range(self, start: int, end: int) -> bytes:
        return wait(lambda: self._client.read(self._handle, start, max(end - start, 0)))

    def flush(self, force: bool = False) -> None:
        super().flush(force)
        if self.mode == "ab" and self.buffer.tell():  # Others can see an append at once.
            self._upload_chunk()

    def _upload_chunk(self, final: bool = False) -> None:
        data, self.buffer = self.buffer.getvalue(), io.BytesIO()
        try:
            wait(lambda: self._client.append(self._handle, data))
        except BaseException:
            self._failed = True
            raise

    def close(self) -> None:
        if self.closed:
            return
        staged = self.mode in ("wb", "xb")
        try:
            super().close()
            if staged and self.autocommit:
                self.commit()
        finally:
            if not staged or self.autocommit:
                self._release()

    def commit(self) -> None:
        super().close()
        if self._failed:
            raise OSError(f"{self.path} was left as it was, since a write to it failed")
        wait(lambda: self._client.write_file(self.path, self._handle))

    def discard(self) -> None:
        self.closed = True
        self._release()
        if self.mode == "xb":
            wait(lambda: self._client.unlink(self.path))

    def _release(self) -> None:
        with contextlib.suppress(ConnectionError):  # Its handles went with it.
            wait(self._handle.close)

    def __del__(self) -> None:
        if not sys.is_finalizing():  # By then the loop's thread no longer runs.
            self.close()
