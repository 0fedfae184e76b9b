"""Cuts the power at every write of a workload, and judges each disk that could be left.

A cut keeps everything that was flushed and any subset of the later sectors. The volume must then
open, be clean, and hold the model's tree and snapshots after some prefix that has all that was
reported durable.

Every state is recovered. Those that come out as the same bytes are read and checked only once,
though one in eight of them is also checked as the cut left it.
"""

import errno
import random
from collections import Counter
from dataclasses import dataclass

from protocol import fs
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.model import Model
from tests.fsserver.rig import Rig, problems
from tests.fsserver.workload import apply_to_both

JUDGED = Counter()
"""The crash states of all runs in this process, for `make soak` to report."""


class Violation(AssertionError):
    pass


@dataclass
class Cut:
    number: int
    device: FaultyDevice
    durable: int
    """The index of the oldest tree that may be found."""
    begun: int
    least_blocks: int = 0
    """The size that the volume has been reported to have grown to."""


def outcomes(device, chance):
    """Distinct subsets of the unflushed sectors, chosen to expose missing order and tearing."""
    sectors = device.unflushed_sectors()
    count = len(sectors)
    last = len(device.unflushed[-1][1]) // 512 if count else 0
    blocks = {sector // 8: chance.random() < 0.5 for sector, _ in sectors}
    spared = chance.randrange(count or 1)
    subsets = {
        (),
        tuple(range(count)),
        tuple(range(count - last, count)),
        tuple(index for index in range(count) if index != spared),
        tuple(index for index in range(count) if chance.random() < 0.5),
        tuple(index for index in range(count) if blocks[sectors[index][0] // 8]),
    }
    for subset in sorted(subsets):
        yield device.after_cut([sectors[index] for index in subset])


class Run:
    """A workload as the superuser, with a Cut noted at each write and each report of durability."""

    def __init__(self, seed):
        self.seed = seed
        self.chance = random.Random(seed)
        self.model = Model()
        self.cuts = []
        self.refusals = set()
        self.states = self.states_with_snapshots = 0
        self.sizes = set()
        """Of the volumes that were found after a cut, in blocks."""
        self._blocks = 0
        self._findings = {}
        """What was read from each recovered volume."""

    async def start(self, geometry, setup=(), **options):
        self.options = options
        self.rig = await Rig.start(geometry, **options)
        for request in setup:
            assert await apply_to_both(self.rig, self.model, request) is None
        await self.rig(fs.DropCaches())  # Left in the log, the setup would hide damage at home.
        self.trees, self.durable = [self.model.everything()], 0
        self.rig.device.after_write = self._note_cut
        return self

    def _note_cut(self, begun=1):
        device = self.rig.device.clone(keep_unflushed=True)
        self.cuts.append(
            Cut(len(self.cuts), device, self.durable, len(self.trees) - 1 + begun, self._blocks)
        )

    async def do(self, request):
        if isinstance(request, fs.Grow):
            await self.rig(request)
            self._blocks = self.rig.store.superblock.blocks
            await self.do(fs.Sync())
        elif isinstance(request, fs.Sync | fs.DropCaches | fs.Format):
            await self.rig(request)
            self.model = Model() if isinstance(request, fs.Format) else self.model
            self.trees.append(self.model.everything())
            self.durable = len(self.trees) - 1
            self._note_cut(begun=0)
        else:
            refusal = await apply_to_both(self.rig, self.model, request)
            self.refusals.add(refusal)
            self.trees.append(self.model.everything())
            if isinstance(request, TakeSnapshot | Rollback) and refusal is None:
                self.durable = len(self.trees) - 1
                self._note_cut(begun=0)

    async def put_in_steps(self, path, chunks):
        """As `put` does it: the new contents appear all at once, or not at all."""
        handle = None
        try:
            handle = await self.rig(fs.Stage(path))
            for chunk in chunks:
                await self.rig(fs.Write(b"", handle, None, chunk))
                await self.do(fs.Sync())
            await self.rig(fs.Replace(path, None, handle, 0o644))
        except OSError as error:
            assert error.errno != errno.EIO
            if handle:
                await self.rig(fs.Close(handle))
        else:
            self.model.apply(1, fs.Replace(path, None, b"".join(chunks), 0o644))
        self.trees.append(self.model.everything())

    async def judge(self, *, recovery_cuts=0.0):
        """`recovery_cuts` is the share of cuts after which recovery is cut short as well."""
        await self.rig.service.close()
        for cut in self.cuts:
            for device in outcomes(cut.device, self.chance):
                await self._judge_disk(device, cut)
            if self.chance.random() < recovery_cuts:
                # Only the server died, and the power goes while the next one recovers.
                await self._judge_recovery(cut.device.clone(keep_unflushed=True), cut)
                await self._judge_recovery(
                    self.chance.choice(list(outcomes(cut.device, self.chance))), cut
                )
        return self.states

    async def _judge_recovery(self, device, cut):
        moments = []
        device.after_write = lambda: moments.append(device.clone(keep_unflushed=True))
        await self._judge_disk(device, cut)
        for moment in moments:
            for outcome in outcomes(moment, self.chance):
                await self._judge_disk(outcome, cut)

    async def _judge_disk(self, device, cut):
        self.states += 1
        where = f"seed {self.seed}, cut {cut.number}"
        try:
            crashed = device.clone()
            rig = await Rig.start(device, **self.options)
            superblock, inodes = rig.store.superblock, await rig.figure("inodes")
            inodes -= bool(await rig(fs.Listxattr(b"/")))  # A tree has no entry for its root.
            is_too_full = bool(rig.store.freeing.postponed)
            await rig.service.close()
            recovered = _outside_the_logs(device, superblock)
            is_new = recovered not in self._findings
            found = await problems(crashed) if is_new or not self.states % 8 else []
            if is_new:
                found += await problems(device)
                self._findings[recovered] = await self._read_all(device.clone())
        except OSError as error:
            raise Violation(f"{where}: {error}") from error
        if found:
            raise Violation(f"{where}: {found}")
        tree = self._findings[recovered]
        self.states_with_snapshots += len(tree) > 1
        JUDGED.update({"states": 1, "with snapshots": len(tree) > 1})
        self.sizes.add(superblock.blocks)
        if superblock.geometry != device.geometry or superblock.growing:
            raise Violation(f"{where}: a {superblock.geometry} volume is on {device.geometry}")
        if superblock.blocks < cut.least_blocks:
            raise Violation(f"{where}: a growth that was reported has been undone")
        if tree not in self.trees[cut.durable : cut.begun + 1]:
            raise Violation(f"{where}: the tree is no prefix from {cut.durable} to {cut.begun}")
        if inodes != _inodes_of(tree[None]) and not is_too_full:
            raise Violation(f"{where}: an orphan was not freed")

    async def _read_all(self, device):
        rig = await Rig.start(device, **self.options)
        try:
            return await rig.everything()
        finally:
            await rig.service.close()


def _outside_the_logs(device, superblock):
    """All that a closed volume is. Many crash states recover to the same bytes here."""
    blocks = dict(device.blocks)
    for zone in range(superblock.zones):
        for number in range(superblock.marker_block(zone), superblock.table_block(zone)):
            blocks.pop(number, None)
    return device.geometry, frozenset(blocks.items())


def _inodes_of(tree):
    """The two system directories, one for each file, and one for each set of attributes."""
    shares = (
        (1 + bool(attributes)) / (1 if content is None else links)
        for _, _, _, links, content, attributes in tree.values()
    )
    return 2 + round(sum(shares))
