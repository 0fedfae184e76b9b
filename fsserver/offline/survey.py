"""Learns everything about a volume, and plans its repair. Nothing here writes.

One pass finds the inodes, walks the directories, checks the files, and decides what goes where. A
pass may show that a block which it believed is out of date. It then notes that among its doubts,
and the survey starts again. A sound volume takes one pass, and a damaged one a few.
"""

from collections.abc import Iterable
from copy import deepcopy

from fsserver.offline import naming, rebuild, stale
from fsserver.offline.contents import Contents
from fsserver.offline.fragments import Adoption
from fsserver.offline.model import MAY_BE_OLD, Doubts, Model, Progress
from fsserver.offline.passwords import mend_passwords
from fsserver.offline.quotas import QuotaCheck
from fsserver.offline.reader import Reader
from fsserver.offline.snapshots.index import read_index
from fsserver.offline.snapshots.keeping import Keeping
from fsserver.offline.snapshots.rollback import finish_rollback
from fsserver.offline.walk import Walk


def survey(
    reader: Reader, progress: Progress, *, read_data: bool, old_inodes: Iterable[int] = ()
) -> Model:
    """`old_inodes` are inode blocks that are in doubt from the start."""
    doubts = Doubts(inode_blocks=dict.fromkeys(old_inodes, MAY_BE_OLD))
    model = Model(reader, doubts, progress)
    index, rollback = read_index(reader, model.stored), None
    if index.is_rolling_back:
        rollback = finish_rollback(reader, model.stored, index)
        model = Model(reader, doubts, progress)
    while not _one_pass(model, Keeping(model, index, rollback), read_data):
        model = Model(reader, doubts, progress)
    return model


def _one_pass(model: Model, snapshots: Keeping, read_data: bool) -> bool:
    """Returns False as soon as there are new doubts."""
    doubts, inodes = model.doubts, model.inodes
    before = deepcopy(doubts)

    # 1. Find the inodes, and the names that lead to them.
    snapshots.fence_off()
    walk = Walk(model)
    adoption = Adoption(model, walk)
    walk.find_inode_blocks()
    walk.run()
    walk.vouch_for_holders()
    if doubts.scan_everywhere and stale.names_may_be_lost(model):
        adoption.run()
        walk.vouch_for_holders()

    # 2. See whether any of that rests on a block that is out of date.
    stale.doubt_bitmaps(model, walk)
    if doubts == before:
        stale.doubt_leaves_and_inodes(model, walk)
    if doubts != before:
        return False
    stale.drop_freed_strays(model)
    for number in sorted(inodes.strays):
        walk.queue_directories(number)
    walk.run()
    walk.count_holders()
    model.problems += [(0, f"inodes: {cause}") for cause in inodes.unproved.values()]

    # 3. Give every block and slice to the file that has the best claim.
    contents = Contents(model, read_data=read_data)
    contents.run()
    doubts.newest_first |= contents.has_rivals
    if doubts != before:
        return False

    snapshots.pin()
    quotas = QuotaCheck(model)

    # 4. Decide on every name.
    for fragment in adoption.fragments.values():
        model.loose_leaves += [(0, leaf.block) for leaf in fragment.tree.leaves]
    model.space.last_resort.update(model.reader.unreadable, (n for _, n in model.loose_leaves))
    naming.take_names_away(model)
    naming.recall_names(model)
    rebuild.settle_attributes(model)
    mend_passwords(model, contents.slices)
    naming.Rescue(model).run()

    # 5. Work out the blocks that say so.
    rebuild.rebuild_directories(model)
    rebuild.rebuild_inode_blocks(model)
    quotas.settle()
    snapshots.settle(read_data=read_data)
    rebuild.rebuild_bookkeeping(model)
    quotas.point_tables()
    snapshots.reconsider()
    doubts.short_names |= bool(model.space.shortfall)
    return doubts == before
