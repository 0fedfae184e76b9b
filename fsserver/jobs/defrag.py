"""Defragments a live volume: it packs sliced blocks, rewrites scattered files, and gathers gaps.

Each change is one ordinary transaction that leaves inode numbers, times and contents alone, so
the work can be dropped, or lose power, at any point. A damaged file stays where it is.
"""

import errno
from collections import Counter
from collections.abc import AsyncIterator
from functools import partial

from fsserver.jobs import defrag_files, defrag_slices, defrag_space
from fsserver.jobs.defrag_files import CHUNK_BLOCKS, Shape
from fsserver.jobs.sweep import step, sweep
from fsserver.operations import usage
from fsserver.operations.session import Identity
from fsserver.storage.stalls import NoSpace
from fsserver.storage.store import Store
from protocol.views.maintenance import DefragReport, Fragmentation

_MAX_PASSES = 3
"""On a crowded disk, the files that one pass moves make room for those that it could not."""


async def defragment(store: Store) -> DefragReport:
    """Run to the end, and return the figures before and after."""
    job = Defragmenter(store)
    async for _ in job.steps():
        pass
    assert job.result
    return job.result


class Defragmenter:
    def __init__(self, store: Store) -> None:
        self.done = self.total = 0
        self.result: DefragReport | None = None
        self._store = store
        self._moved: Counter[str] = Counter()
        self._shared: Counter[str] = Counter()
        """What was left alone because of snapshots."""
        self._damaged: set[int] = set()
        self._may_release = True
        """Whether a checkpoint might make room."""
        self._was_cramped = False

    async def steps(self) -> AsyncIterator[None]:
        store = self._store
        store.committer.check_writable()
        before = await store.run(usage.figures)
        self.total = int(before["sliced_blocks"] + before["inodes"])
        async for _ in self._pack_slices():
            yield
        tallies: list[Counter[str]] = []
        for _ in range(_MAX_PASSES):
            self.done, self._was_cramped = int(before["sliced_blocks"]), False
            moved, self._shared["blocks"] = self._moved["blocks"], 0
            tallies += [Counter(), Counter()]
            async for _ in self._rewrite_files(*tallies[-2:]):
                yield
            async for _ in self._gather_space():
                yield
            if not self._was_cramped or self._moved["blocks"] == moved:
                break
        await store.committer.checkpoint()
        self.done = self.total
        self.result = {
            "before": _figures(before, tallies[0]),
            "after": _figures(await store.run(usage.figures), tallies[-1]),
            "moved_small_files": self._moved["small_files"],
            "moved_blocks": self._moved["blocks"],
            "damaged_files": len(self._damaged),
            "shared_blocks": self._shared["blocks"],
            "shared_sliced_blocks": self._shared["sliced_blocks"],
        }

    async def _pack_slices(self) -> AsyncIterator[None]:
        async for examined, moves, shared in defrag_slices.plan(self._store):
            self._shared["sliced_blocks"] += shared
            yield
            for move in moves:
                try:
                    moved = await step(self._store, partial(defrag_slices.carry_out, move))
                    self._moved["small_files"] += moved
                except OSError as error:
                    self._pass_over(move.file.identity, error)
                yield
            self.done += examined

    async def _rewrite_files(
        self, before: Counter[str], after: Counter[str]
    ) -> AsyncIterator[None]:
        async for swept in sweep(self._store):
            for inode in swept.inodes:
                self.done += 1
                if inode.map and inode.links:
                    identity = inode.number, inode.generation
                    try:
                        async for _ in self._rewrite_file(identity, before, after):
                            yield
                    except OSError as error:
                        self._pass_over(identity, error)
            yield

    async def _rewrite_file(
        self, identity: Identity, before: Counter[str], after: Counter[str]
    ) -> AsyncIterator[None]:
        shape = await defrag_files.measure(self._store, identity)
        _tally(before, shape)
        try:
            offset: int | None = 0 if shape.breaks or shape.spare_blocks else None
            while offset is not None:
                offset = await self._rewrite_chunk(identity, offset)
                if offset is None:
                    shape = await defrag_files.measure(self._store, identity)
                yield
        finally:
            _tally(after, shape)
        yield

    async def _rewrite_chunk(self, identity: Identity, offset: int) -> int | None:
        """With no room for a whole chunk, in the free space or in the log, try smaller ones."""
        committer, blocks = self._store.committer, CHUNK_BLOCKS
        while blocks > 1:
            try:
                rewrite = partial(defrag_files.rewrite, identity, offset, blocks)
                following, moved, shared = await step(self._store, rewrite)
            except NoSpace:
                if committer.held and self._may_release:
                    self._may_release = False
                    await committer.checkpoint()
                else:
                    self._was_cramped, blocks = True, blocks // 2
            else:
                self._moved["blocks"] += moved
                self._shared["blocks"] += shared
                self._may_release |= bool(moved)
                return following
        return offset + defrag_files.CHUNK_BYTES

    async def _gather_space(self) -> AsyncIterator[None]:
        await self._store.committer.checkpoint()  # What has moved has left gaps that are held.
        async for swept in sweep(self._store):
            for inode in swept.inodes:
                if inode.map and inode.links:
                    identity = inode.number, inode.generation
                    try:
                        async for _ in self._lower_file(identity):
                            yield
                    except NoSpace:
                        pass
                    except OSError as error:
                        self._pass_over(identity, error)
            yield

    async def _lower_file(self, identity: Identity) -> AsyncIterator[None]:
        self._moved["blocks"] += await step(self._store, partial(defrag_space.lower_map, identity))
        offset: int | None = 0
        while offset is not None:
            lower = partial(defrag_space.lower_piece, identity, offset)
            offset, moved, _ = await step(self._store, lower)
            self._moved["blocks"] += moved
            yield

    def _pass_over(self, identity: Identity, error: OSError) -> None:
        if error.errno != errno.EIO:
            raise error
        self._damaged.add(identity[0])


def _tally(tally: Counter[str], shape: Shape) -> None:
    tally["breaks"] += shape.breaks
    tally["fragmented_files"] += shape.breaks > shape.blocks // CHUNK_BLOCKS


def _figures(space: dict[str, int | float], tally: Counter[str]) -> Fragmentation:
    return {
        "used_blocks": int(space["used_blocks"]),
        "sliced_blocks": int(space["sliced_blocks"]),
        "total_free_slices": int(space["total_free_slices"]),
        "fragmented_files": tally["fragmented_files"],
        "breaks": tally["breaks"],
    }
