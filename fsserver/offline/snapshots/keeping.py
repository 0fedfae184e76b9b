"""The snapshots' part in one pass of the survey: four calls, between the live tree's steps."""

from collections.abc import Iterator

from bitarray import bitarray

from fsserver.format.groups import (
    TAG_COPY,
    TAG_KEPT,
    TAG_SNAPSHOT_NODE,
    TAG_SNAPSHOT_ROOT,
)
from fsserver.offline.model import Model
from fsserver.offline.snapshots import accounting, telling
from fsserver.offline.snapshots.index import Index
from fsserver.offline.snapshots.mending import Mending, Past
from fsserver.offline.snapshots.rollback import Rollback
from fsserver.offline.snapshots.usage import Usage, union
from fsserver.offline.snapshots.versions import Fault, Versions


class Keeping:
    def __init__(self, model: Model, index: Index, rollback: Rollback | None) -> None:
        self._model, self._index, self._rollback = model, index, rollback
        self._snapshots = index.snapshots[model.doubts.crowding_snapshots :]
        if not index.is_complete:
            self._snapshots = []
        self._usage = Usage(model.reader, index, [], {})
        self._past = Past({}, {})
        self._whole: list[int] = []
        self._tree_blocks: dict[int, bitarray] = {}
        self._is_mixed = False
        """Whether the live tree's blocks disagree with one another."""

    def fence_off(self) -> None:
        """Before the walk: keep the live tree off the index and the copies, and scans off more."""
        model, index, stored = self._model, self._index, self._model.stored
        if not index.block:
            return
        model.space.claim_outside(index.block, TAG_SNAPSHOT_ROOT)
        model.space.snapshot_root, model.last_snapshot_id = index.block, index.root.last_id
        if self._rollback:
            model.is_rolling_back, model.snapshot_plan.put_back = True, self._rollback.blocks
        self._whole = [*index.tree.blocks, *index.places - index.damaged.keys()]
        self._whole = [number for number in set(self._whole) if not model.space.is_claimed(number)]
        for number in self._whole:
            model.space.claim_outside(number, TAG_COPY)
        model.unscanned |= index.damaged.keys()
        if stored.unsound:  # What only older snapshots use is not live, whatever a bitmap says.
            usage = Usage(model.reader, index, self._snapshots, {})
            size = model.superblock.group_blocks
            for group in stored.unsound & usage.views.keys() if not usage.damage else ():
                views, bitmap = usage.views[group], stored.bitmaps.get(group)
                known = [view.used for view in views]
                kept = bitmap.tagged(TAG_KEPT) & union(known) if bitmap else known[0] & ~known[0]
                if not usage.seen_at_home(model.superblock.bitmap_block(group)):
                    kept |= union(known) & ~known[-1]
                model.unscanned.update(group * size + at for at in kept.search(1))

    def pin(self) -> None:
        """Once the live tree has claimed its blocks: keep the repair from taking the snapshots'."""
        model, index, space = self._model, self._index, self._model.space
        if not index.block:
            return
        for number in self._whole:
            space.release_outside(number)
        self._past = Past.of(model)
        self._usage = usage = Usage(model.reader, index, self._snapshots, self._past.bitmaps)
        space.pinned = {group: blocks.copy() for group, blocks in usage.used.items()}
        space.last_resort |= index.places
        if self._snapshots or self._rollback:  # A repair that is cut short needs the old index.
            for number in [*index.tree.blocks, *[c.place for _, c in usage.needed_copies()]]:
                space.pin(number)

    def settle(self, *, read_data: bool) -> None:
        """Once the live tree is planned: judge the snapshots, and plan what becomes of them."""
        model, index, usage = self._model, self._index, self._usage
        is_edited = bool(model.writes or model.erased)
        is_troubled = is_edited or bool(model.problems or model.stored.unsound or index.problems)
        is_troubled |= model.was_interrupted
        model.problems += [(0, problem) for problem in index.problems]
        model.losses += [(0, loss) for loss in index.losses]
        if not index.block:
            return
        bitmaps = model.space.bitmaps()
        self._tree_blocks = {group: bitmap.tree_blocks() for group, bitmap in bitmaps.items()}
        self._is_mixed = is_edited or any(
            bitmap.tree_blocks() != model.space.bitmap(group).tree_blocks()
            for group, bitmap in (model.stored.bitmaps if self._rollback else {}).items()
        )
        versions = Versions(model, index, usage, self._is_intact)
        faults = [*self._faults_of_space()]
        faults += versions.check(read_data=read_data, live_too=is_troubled)
        faults = [fault for fault in faults if fault.snapshots]
        news = [fault for fault in faults if fault.is_unsafe or not self._is_marked(fault)]
        told = telling.describe(news, self._snapshots, versions, model.superblock.root_inode)
        model.problems += [(0, text) for text in told]
        kept = self._kept()
        if not (is_troubled or news):
            found = accounting.problems(model, index, usage, kept)
            model.problems += [(0, problem) for problem in found]
        elif self._lacks_copies(kept):
            faults.append(Fault(range(len(self._snapshots)), "", is_unsafe=True))
        self._note_state()

        if is_troubled or model.problems or model.doubts.mends_snapshots:
            self._mend(faults, is_edited)
            return
        for number in index.tree.blocks:
            model.space.claim_outside(number, TAG_SNAPSHOT_NODE)
        for number in index.places:
            if not model.space.is_claimed(number):
                model.space.claim_outside(number, TAG_COPY)
        model.space.keep(kept)

    def reconsider(self) -> None:
        """Once all is planned: note what calls for another pass."""
        model, doubts = self._model, self._model.doubts
        if model.space.shortfall and doubts.short_names and self._snapshots:
            doubts.crowding_snapshots += max(doubts.crowding_snapshots, 1)
        if self._rollback and not model.snapshot_plan.writes:
            doubts.mends_snapshots |= bool(model.writes or model.reader.unreadable)
        if self._rollback and self._rollback.is_lost and self._is_mixed:
            cause = "a rollback may have left it at another time than the rest"
            doubts.inode_blocks = dict.fromkeys(model.inodes.summaries, cause) | doubts.inode_blocks

    def _is_intact(self, number: int) -> bool:
        group, at = divmod(number, self._model.superblock.group_blocks)
        used = self._tree_blocks.get(group)
        return bool(used and used[at]) and number not in self._model.writes

    def _is_marked(self, fault: Fault) -> bool:
        return all(self._snapshots[at].is_damaged for at in fault.snapshots)

    def _faults_of_space(self) -> Iterator[Fault]:
        """A block that a snapshot uses can have had no other use since."""
        model, index, usage = self._model, self._index, self._usage
        for users, damage in usage.damage:
            yield Fault(users, str(damage.strerror), is_unsafe=True)
        lost = {at for users, _ in usage.damage for at in users}
        for group, all_views in usage.views.items():
            if not (views := [view for view in all_views if not lost.issuperset(view.seen_by)]):
                continue
            later = [view.used for view in views[1:]]
            later += [self._tree_blocks[group]] if group in self._tree_blocks else []
            ended = views[0].used & ~views[0].used
            for view, following in zip(views, later, strict=False):
                if (at := (following & ended).find(1)) >= 0:
                    cause = f"block {group * model.superblock.group_blocks + at} has been reused"
                    yield Fault(range(view.seen_by.start), cause, is_unsafe=True)
                ended |= view.used & ~following
        needed = list(usage.needed_copies())
        for users, copy in needed:
            if copy.place and model.space.is_claimed(copy.place):
                yield Fault(users, f"block {copy.place} is used twice", is_unsafe=True)
        for number in [index.block, *index.tree.blocks, *[copy.place for _, copy in needed]]:
            if number and (users := usage.users(number)):
                yield Fault(users, f"block {number} is used twice", is_unsafe=True)

    def _kept(self) -> dict[int, bitarray]:
        """Until deleted snapshots have been cleared up, that is also what the bitmaps call kept."""
        kept = dict(self._usage.used)
        for group, bitmap in self._model.stored.bitmaps.items() if self._index.root.garbage else ():
            tagged = bitmap.tagged(TAG_KEPT)
            kept[group] = kept[group] | tagged if group in kept else tagged
        for group, blocks in kept.items():
            kept[group] = blocks & ~self._model.space.bitmap(group).used
        return kept

    def _lacks_copies(self, kept: dict[int, bitarray]) -> bool:
        """Where no bitmap vouches for the index, the root's count of blocks must."""
        model, index = self._model, self._index
        if not model.stored.unsound or model.was_interrupted or index.root.garbage:
            return False
        if not self._snapshots or index.root.blocks <= accounting.count_blocks(index, kept):
            return False
        model.problems.append((0, "the snapshots' root counts more blocks than their index has"))
        return True

    def _note_state(self) -> None:
        notes = self._model.notes
        if self._rollback:
            whither = telling.named([self._rollback.target])
            notes.append(f"a rollback to {whither} was interrupted; the next start finishes it")
        elif self._index.root.garbage:
            notes.append("the next start frees what deleted snapshots held")
        if damaged := [snapshot for snapshot in self._snapshots if snapshot.is_damaged]:
            notes.append(f"an earlier repair found damage in {telling.named(damaged)}")

    def _mend(self, faults: list[Fault], is_edited: bool) -> None:
        model, index, rollback = self._model, self._index, self._rollback
        unsafe = {at for fault in faults if fault.is_unsafe for at in fault.snapshots}
        harmed = {at for fault in faults for at in fault.snapshots}
        staying = [
            snapshot._replace(is_damaged=snapshot.is_damaged or at in harmed)
            for at, snapshot in enumerate(self._snapshots)
            if at not in unsafe
        ]
        usage = Usage(model.reader, index, staying, self._past.bitmaps)
        mending = Mending(model, index, usage, self._past)
        if rollback:
            is_damaged = rollback.target.is_damaged or is_edited or rollback.is_lost
            mending.target = rollback.target._replace(is_damaged=is_damaged)
            model.advice += rollback.advice
            model.snapshot_plan.comes_first = not rollback.is_lost
        now = {snapshot.id: snapshot for snapshot in mending.run(is_edited=is_edited)}
        for at, snapshot in enumerate(index.snapshots):
            name = telling.named([snapshot])
            if snapshot.id not in now:
                is_crowding = at < model.doubts.crowding_snapshots
                model.losses.append((0, name + (", for lack of room" if is_crowding else "")))
            elif now[snapshot.id] != snapshot:
                model.losses.append((0, f"part of {name}"))
        if any(now.get(snapshot.id, snapshot) != snapshot for snapshot in index.snapshots):
            model.advice.append(
                "A damaged snapshot stays, and restore can copy its whole files out."
                " The volume cannot be rolled back to it."
            )
