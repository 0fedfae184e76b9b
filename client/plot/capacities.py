"""Measures a script's cache hit rate at each capacity, on real servers and a new image."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import uvloop

from client.connection import connect, dial
from client.embedded.claim import Claim, try_claim
from client.embedded.servers import Servers
from client.shell.engine.answers import Answers
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import Script
from platterfs_shared.image import open_image
from protocol import fs

CAPACITIES = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)
_ALWAYS_UP_TO = 5
_NEAR_ENOUGH = 0.002
_STANDARD_ERROR = 2


class Point(NamedTuple):
    cache_blocks: int
    cache_hits: int
    cache_misses: int
    failed_lines: list[int]

    @property
    def cache_hit_rate(self) -> float:
        return self.cache_hits / max(self.cache_hits + self.cache_misses, 1)


class _Nowhere:
    is_terminal = False

    def write(self, data: bytes) -> None:
        """The script's answers are of no interest."""


def measure(script: Path) -> Iterator[Point]:
    """Upward, until the cache does about as well as the largest would."""
    with tempfile.TemporaryDirectory(prefix="platterfs-plot-") as folder:
        copy = Path(folder) / "script"
        with script.open("rb") as source, copy.open("wb") as target:  # It may be a pipe.
            shutil.copyfileobj(source, target)
        best = _run(copy, CAPACITIES[-1])
        enough = best.cache_hit_rate - _NEAR_ENOUGH
        for capacity in CAPACITIES[:-1]:
            yield (point := _run(copy, capacity))
            if capacity >= _ALWAYS_UP_TO and point.cache_hit_rate >= enough:
                return
        yield best


def _run(script: Path, capacity: int) -> Point:
    with contextlib.ExitStack() as undo:
        folder = undo.enter_context(tempfile.TemporaryDirectory(dir=script.parent))
        image = os.path.join(folder, "disk.img")
        open_image(image, create=True).close()
        claim = try_claim(None)
        assert claim is not None
        undo.callback(claim.release)
        socket = os.path.join(claim.folder, "fs.sock")
        experiment = (("--cache-blocks", str(capacity)),)
        servers = Servers(claim, image, socket, delay_us=0, experiment=experiment)
        undo.callback(servers.stop)
        with _logging_into(claim):
            servers.keep_running(give_up_on=[])
        descriptor = undo.enter_context(script.open("rb")).fileno()
        return uvloop.run(_play(socket, descriptor, capacity))


@contextlib.contextmanager
def _logging_into(claim: Claim) -> Iterator[None]:
    """A server inherits our standard error, and its log would bury the progress."""
    saved = os.dup(_STANDARD_ERROR)
    try:
        with open(claim.log, "ab") as log:
            os.dup2(log.fileno(), _STANDARD_ERROR)
        yield
    finally:
        os.dup2(saved, _STANDARD_ERROR)
        os.close(saved)


async def _play(socket: str, descriptor: int, capacity: int) -> Point:
    """The counters are read on a second connection, since the script may log out."""
    async with connect(socket) as onlooker:
        shell = Shell(await dial(socket), Answers(_Nowhere()), stop_on_error=False)
        async with shell.client:
            shell.uid = fs.SUPERUSER
            await onlooker.stats(reset=True)
            pipeline = Pipeline(shell, Script(descriptor))
            await pipeline.run()
        figures = await onlooker.stats()
    return Point(
        capacity, int(figures["cache_hits"]), int(figures["cache_misses"]), pipeline.failed
    )
