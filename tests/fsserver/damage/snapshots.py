"""Histories with snapshots, and what must hold of those before a repair and after it."""

import errno
import stat

from protocol import fs
from protocol.snapshots import DeleteSnapshot, ListSnapshots, Rollback, TakeSnapshot
from tests.frozen.snapshot_reader import SnapshotReader
from tests.fsserver.damage import limits
from tests.fsserver.damage.history import History
from tests.fsserver.damage.oracle import Finding
from tests.fsserver.damage.trial import Trial
from tests.fsserver.rig import check


class HistoryWithSnapshots(History):
    def __init__(self, seed):
        super().__init__(seed)
        self.is_release_1, self.first_cut = False, 0
        self.snapshots = {}
        """By name, which is never used twice, what `Rig.tree` gave in it."""
        self._present = {}
        """For those that are left, each path's life, and how that file then was."""

    async def _change(self, count):
        for _ in range(count // 33):
            await super()._change(self._chance.choice([2, 20, 30, 45]))
            dice = self._chance.random()
            if dice < 0.2 and len(self._present) > 1:
                name = self._chance.choice(list(self._present))
                await self._rig(DeleteSnapshot(name))
                del self._present[name]
            elif dice < 0.4 and self._present and not self.first_cut:
                await self._roll_back(self._chance.choice(list(self._present)))
            else:
                await self._take()
        await super()._change(self._chance.choice([0, 5, 20]))

    async def _take(self):
        name = self._name()
        try:
            await self._rig(TakeSnapshot(name))
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return
        self.snapshots[name] = await tree_of(self._rig, name)
        self._present[name] = {
            path: (life, life.mode, life.versions[-1:]) for path, life in self._tree.items()
        }

    async def _roll_back(self, name):
        await self._rig(Rollback(name, True))
        await self._checkpoint(0)
        names = list(self._present)
        self._present = {its: self._present[its] for its in names[: names.index(name) + 1]}
        self.undone |= set(self._tree.values())
        self._tree = {}
        for path, (life, mode, version) in self._present[name].items():
            self._tree[path], life.mode = life, mode
            life.versions += version
            self.undone.discard(life)


def places(image):
    """The blocks that are for snapshots alone, by aim."""
    reader, superblock = _reader_of(image), image.history.superblock
    kept = []
    for group in range(superblock.groups):
        raw = reader.block(superblock.bitmap_block(group))
        if raw.startswith(b"BMAP"):
            tags = zip(superblock.blocks_of(group), raw[460:], strict=False)
            kept += [number for number, tag in tags if tag == 1]
    found = {
        "snapshot root": [reader.root_block] if reader.root_block else [],
        "snapshot index": reader.nodes,
        "copy": [place for copies in reader.copies.values() for _, place in copies if place],
        "kept": kept,
    }
    return {aim: numbers for aim, numbers in found.items() if numbers}


def _reader_of(image):
    if not hasattr(image, "snapshot_reader"):
        image.snapshot_reader = SnapshotReader(image.reader.image)
    return image.snapshot_reader


async def tree_of(rig, name):
    top = b"/.snapshots/" + name
    return {path[len(top) :]: facts for path, facts in (await rig.tree(top)).items()}


async def readable_in(rig, name):
    """By path, the mode, owner and contents of whatever does not fail, and whether anything did."""
    top, found, folders, has_failed = b"/.snapshots/" + name, {}, [b""], False

    async def attempt(request):
        nonlocal has_failed
        try:
            return await rig(request)
        except OSError:
            has_failed = True

    for folder in folders:
        page = await attempt(fs.List(top + folder, stat=True))
        for entry, _, _, info in page[0] if page else ():
            path = folder + b"/" + entry
            if not (info := info or await attempt(fs.Lookup(top + path, None, False))):
                continue
            if stat.S_ISDIR(info.mode):
                found[path] = info.mode, info.uid, None
                folders += [path] if len(folders) < 200 else []
                continue
            is_link = stat.S_ISLNK(info.mode)
            read = fs.Readlink(top + path) if is_link else fs.Read(top + path, None, 0, 1 << 21)
            if (content := await attempt(read)) is not None:
                found[path] = info.mode, info.uid, content
    return found, has_failed


def brief(tree):
    """As `readable_in` gives it. The mode and the owner are all that decides who may read."""
    return {path: (facts[0], facts[1], facts[4]) for path, facts in tree.items()}


async def _to_mend(rig):
    """Of a volume that is still open, whose logs may have bad sectors that it passes over."""
    report = await check(rig.device)
    return report.problems if report.plan.blocks else []


class TrialWithSnapshots(Trial):
    async def _look_back(self, rig):
        harm, is_repaired = self.harm, self._stage_name == "after"
        listed = {each.name: each.is_damaged for each in rig.store.snapshots.by_id.values()}
        for name, is_damaged in list(listed.items())[:: 1 if is_repaired else 3]:
            if name not in harm.image.history.snapshots:
                self._fail_back("wrong past", f"{name} was never taken")
                continue
            right = brief(harm.image.history.snapshots[name])
            found, has_failed = await readable_in(rig, name)
            self.outcomes["snapshots that were read"] += 1
            for path in [path for path in found if found[path] != right.get(path)][:1]:
                self._fail_back("wrong past", f"{path[:60]} in {name}")
            if is_repaired and not is_damaged and (has_failed or found.keys() != right.keys()):
                self._fail_back("unmarked", f"{name}")
        if is_repaired:
            self._judge_losses(listed)
            self._sound = [name for name, is_damaged in listed.items() if not is_damaged]

    def _judge_losses(self, listed):
        harm, reader = self.harm, _reader_of(self.harm.image)
        self.outcomes["snapshots marked damaged"] += sum(listed.values())
        self.outcomes["snapshots kept whole"] += len(listed) - sum(listed.values())
        if harm.whole_commits < len(harm.image.commits):
            return
        superblock = harm.image.history.superblock
        bitmaps = set(map(superblock.bitmap_block, range(superblock.groups)))
        guides = {reader.root_block, *reader.nodes, *bitmaps}
        guides |= {place for home in bitmaps for _, place in reader.copies.get(home, ())}
        guides |= set(map(superblock.table_block, range(superblock.zones)))
        losses = " ".join(self.report.losses)
        for name in reader.ids.keys() - listed.keys():
            self.outcomes["snapshots deleted"] += 1
            if "snapshot" not in losses:
                self._fail_back("snapshot lost", f"{name}, and the report does not say so")
            elif harm.blocks.isdisjoint(guides) and "for lack of room" not in losses:
                self._fail_back("snapshot lost", f"{name}")

    def _fail_back(self, clause, detail):
        limit = limits.excuse_for_snapshots(self.harm, _reader_of(self.harm.image).copies)
        self.findings.append((self._stage_name, Finding(clause, detail), limit))

    async def _finish_with(self, rig):
        """Sometimes go back to a snapshot. Then delete them all, which must free all they held."""
        history = self.harm.image.history
        if self._sound and self._chance.random() < 0.5:
            name = self._chance.choice(self._sound)
            self.outcomes["rollbacks after a repair"] += 1
            await rig(Rollback(name, True))
            await rig(fs.DropCaches())
            if left := await _to_mend(rig):
                self._fail_back("unrepaired", f"after a rollback: {left[:3]}")
                return
            if await rig.tree() != history.snapshots[name]:
                self._fail_back("wrong past", f"after a rollback to {name}")
        await self._make_room(rig)
        if (left := await _to_mend(rig)) or rig.store.snapshots.root_block:
            self._fail("unrepaired", f"with the snapshots deleted: {left[:3]}")

    async def _make_room(self, rig):
        self._sound = []
        for name, *_ in await rig(ListSnapshots()):
            await rig(DeleteSnapshot(name))
        await rig(fs.DropCaches())
