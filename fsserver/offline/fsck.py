"""Checks a volume, and repairs it. docs/repair.md says what a repair saves, and how.

`check` learns everything and plans every block. `repair` only writes that plan, through the
journal, while the superblock keeps servers away. So it can be cut short at any moment.
"""

import dataclasses
import errno
from collections.abc import Iterable, Iterator, Mapping

from fsserver.devices.device import is_bad_sector
from fsserver.format.block import BLOCK_BYTES, HEADER, Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.groups import Bitmap, GroupTable
from fsserver.format.growth import grown
from fsserver.format.inode import InodeBlock
from fsserver.format.log import COMMIT, COMMIT_ENTRY, trim
from fsserver.format.superblock import QUOTAS_FEATURE, SNAPSHOTS_FEATURE, State
from fsserver.offline.labels import find_label
from fsserver.offline.logs import last_logged
from fsserver.offline.model import Model, Progress
from fsserver.offline.reader import Reader, ReadSectors, SkipHoles
from fsserver.offline.report import Plan, Report, describe
from fsserver.offline.survey import survey
from fsserver.storage.disk import Disk
from fsserver.storage.journal import Journal
from fsserver.storage.label import Label, write_label
from fsserver.storage.recovery import Recovery, read_logs
from platterfs_shared.display.styles import count
from protocol.errors import error_message


def _silently(stage: str, done: int, total: int) -> None:
    pass


async def check(
    disk: Disk,
    read_sectors: ReadSectors,
    *,
    read_data: bool,
    skip_holes: SkipHoles | None = None,
    progress: Progress = _silently,
) -> Report:
    """Judge the volume as it will be after recovery. This writes nothing."""
    label = await find_label(disk, skip_holes)
    superblock = label.superblock
    if superblock.state == State.FORMATTING:
        return Report(notes=["a format was interrupted; the next start finishes it"])

    def survey_with(logged: Mapping[int, bytes], old_inodes: Iterable[int] = ()) -> Model:
        reader = Reader(superblock, read_sectors, logged, skip_holes)
        return survey(reader, progress, read_data=read_data, old_inodes=old_inodes)

    logs = await read_logs(disk, superblock)
    superblock = logs.grown or superblock
    if logs.is_retired:
        logs = logs._replace(commits=0, blocks={}, lost_commits=0)
    model = survey_with(logs.blocks)
    if logs.doubt and logs.blocks and not logs.is_current:
        without = survey_with({})
        mine, theirs = _unsoundness(model, without), _unsoundness(without, model)
        is_tie_for_home = theirs == mine and logs.damaged_markers
        if theirs < mine or is_tie_for_home or _would_lose_inodes(model, without):
            model, logs = without, logs._replace(commits=0, blocks={})
        elif logs.damaged_markers and (old_inodes := _only_in_the_log(model, without)):
            model = survey_with(logs.blocks, old_inodes)

    report = Report()
    _describe_label_and_logs(report, label, logs, model.reader)
    if superblock.growing:
        report.notes.append("a growth was interrupted; the next start finishes it")
    elif grown(superblock, disk.device.geometry) is not superblock:
        report.notes.append(
            "the disk is larger than its volume; the command grow takes up the rest"
        )
    _rewrite_unreadable(model)
    describe(model, report)
    if model.space.snapshot_root:
        superblock = superblock.with_feature(SNAPSHOTS_FEATURE)
    if model.has_quotas:
        superblock = superblock.with_feature(QUOTAS_FEATURE)
    report.plan = Plan(superblock, logs, _blocks_in_order(model), model.space.shortfall)
    report.plan.put_back = model.snapshot_plan.put_back
    written = report.plan.blocks.keys() | report.plan.put_back.keys()
    report.plan.unreadable = [n for n in model.reader.unreadable if n in written]
    report.plan.suspects = model.suspects
    return report


def _unsoundness(model: Model, other: Model) -> tuple[int, ...]:
    """The wrong view of a log mixes old blocks with new, or else is simply the earlier one.

    Losses count only after that: an early, empty volume has nothing to lose, and neither has an
    inode block that cannot be read.
    """
    doubts = model.doubts
    out_of_date = len(doubts.leaves) + len(doubts.inode_blocks) + len(doubts.sliced_blocks)
    problems = len(model.problems) + len(model.stored.problems)
    lacks_a_snapshot = 0 < model.last_snapshot_id < other.last_snapshot_id
    losses = len(model.losses) + len(model.moved)
    unread = len(model.inodes.unproved)
    return out_of_date, -model.inodes.latest_ns, lacks_a_snapshot, unread, losses, problems


def _would_lose_inodes(replayed: Model, home: Model) -> bool:
    """Whether the log would put an older inode block over one that is newer than all it has."""
    logged = replayed.reader.replaced.keys()

    def latest_ns(model: Model) -> int:
        whole = (model.inodes.summaries.keys() & logged) - model.inodes.unproved.keys()
        return max((model.inodes.summaries[number].latest_ns for number in whole), default=0)

    return 0 < latest_ns(replayed) < latest_ns(home)


def _only_in_the_log(replayed: Model, home: Model) -> list[int]:
    """The inode blocks that are not whole at home, so that nothing shows the log's to be the last.

    They are the best that is left, but a mode in them may be one that its owner has since changed.
    """
    logged, volume_id = replayed.reader.replaced.keys(), home.superblock.volume_id
    found = []
    for number in sorted(replayed.inodes.summaries.keys() & logged):
        try:
            InodeBlock.decode(home.reader.read(number), volume_id, number)
        except Damaged:
            found.append(number)
    return found


def _describe_label_and_logs(report: Report, label: Label, logs: Recovery, reader: Reader) -> None:
    if label.superblock.state == State.REPAIRING:
        report.problems.append("a repair was interrupted")
    for number in label.damaged:
        if label.was_interrupted:
            report.notes.append(
                f"the superblock in block {number} is behind; the next start mends it"
            )
        else:
            report.problems.append(f"the superblock in block {number} is damaged")
    if not label.is_certain:
        report.notes.append(
            "The start of the disk has been written over. If another file system was made here"
            " on purpose, a repair destroys it."
        )
    report.problems += [f"the marker in block {block} is damaged" for block in logs.damaged_markers]
    if logs.commits:
        commits = count(logs.commits, "commit")
        report.notes.append(f"the log holds {commits}, which the next start replays")
    if logs.doubt:
        report.problems.append(logs.doubt)
    if logs.lost_commits:
        latest = last_logged(reader, range(1, label.superblock.blocks), logs.epoch)
        if any(reader.read(number) != data for number, data in latest.items()):
            report.losses.append(
                f"the changes of the last {logs.lost_commits + 1} commits, or more"
            )


def _rewrite_unreadable(model: Model) -> None:
    """A block whose bad sector held only zeros is whole, but no server can read it."""
    superblock = model.superblock
    for number, cause in list(model.reader.unreadable.items()):
        group, zone = number // superblock.group_blocks, superblock.zone_of(number)
        if number > superblock.bitmap_block(group):
            in_use = model.space.is_claimed(number)
        elif number > superblock.table_block(zone):
            in_use = group in model.stored.bitmaps
        else:
            in_use = number == superblock.table_block(zone)
        if in_use and number not in model.writes and number not in model.snapshot_plan.writes:
            model.problems.append((0, f"block {number} cannot be read ({cause})"))
            model.writes[number] = model.reader.read(number)


def _blocks_in_order(model: Model) -> dict[int, bytes]:
    """A plan that fits one commit is atomic. A larger one is safe in this order.

    What snapshots need is set aside before anything changes. Names go next, so that a file which
    has lost bytes never comes to look whole under its old name. The bitmaps go last, as until then
    they tell a second run where things were.
    """
    ranks: dict[type, int] = {DirectoryNode: 0, InodeBlock: 2, Bitmap: 3, GroupTable: 4}
    plan, volume_id = model.snapshot_plan, model.superblock.volume_id
    ranked: list[tuple[float, int, Block | bytes]] = [
        (-2 if plan.comes_first else 2.5, *write) for write in plan.writes.items()
    ]
    ranked += [(-1, n, bytes(BLOCK_BYTES)) for n in model.erased if not model.space.is_claimed(n)]
    for number, block in model.writes.items():
        ranked.append(
            (3.5 if number == plan.last_bitmap else ranks.get(type(block), 1), number, block)
        )
    return {
        number: block if isinstance(block, bytes) else block.encode(volume_id, number)
        for _, number, block in sorted(ranked, key=lambda write: write[0])
    }


async def repair(disk: Disk, report: Report, *, progress: Progress = _silently) -> None:
    """Write what `check` planned. If that cannot be done, it says so before it changes a file."""
    plan = report.plan
    assert plan
    if plan.shortfall:
        raise OSError(errno.ENOSPC, plan.why_it_does_not_fit())
    superblock = plan.superblock
    await _clear_bad_sectors(disk, plan.unreadable)
    await write_label(disk, dataclasses.replace(superblock, state=State.REPAIRING))
    journal = Journal(disk, superblock)
    await journal.recover(plan.logs)
    for blocks in _commits(journal.largest_log, plan.put_back if plan.blocks else {}):
        await journal.commit(blocks)
    done = 0
    for blocks in _commits(journal.largest_log, plan.blocks):
        progress("writing", done, len(plan.blocks))
        await journal.commit(blocks)
        done += len(blocks)
    await journal.checkpoint(closing=True)
    await write_label(disk, dataclasses.replace(superblock, state=State.READY))


async def _clear_bad_sectors(disk: Disk, numbers: list[int]) -> None:
    """A drive replaces a bad sector when it is written. This writes the zeros that it read as."""
    blocks, _ = await disk.read_what_can_be(numbers)
    try:
        if blocks:
            await disk.write(blocks)
    except OSError as error:
        if not is_bad_sector(error):
            raise
        advice = "copy the image with ddrescue and repair the copy, or use --extract DIR"
        cause = f"a bad sector cannot be rewritten ({error_message(error)}): {advice}"
        raise OSError(errno.EIO, cause) from None


def _commits(log_blocks: int, blocks: dict[int, bytes]) -> Iterator[dict[int, bytes]]:
    """As few as the log allows."""
    room = log_blocks * BLOCK_BYTES - HEADER.size - COMMIT.size
    commit: dict[int, bytes] = {}
    used = 0
    for number, data in blocks.items():
        size = COMMIT_ENTRY.size + len(trim(data))
        if used + size > room:
            yield commit
            commit, used = {}, 0
        commit[number] = data
        used += size
    if commit:
        yield commit
