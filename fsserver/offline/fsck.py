"""Checks a volume, and repairs it.

A repair can be cut short at any moment. Until it ends the superblock keeps servers away, all its
writes go through the journal, and it allocates nothing before the bitmaps are right.
"""

import dataclasses
import errno
import stat
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from fsserver.format.directory import DirectoryNode
from fsserver.format.log import commit_capacity
from fsserver.format.superblock import State, Superblock
from fsserver.offline.ledger import Ledger, ReadSectors
from fsserver.offline.survey import Survey
from fsserver.operations import entries, paths
from fsserver.operations.volume import Volume
from fsserver.storage.disk import Disk
from fsserver.storage.journal import Journal
from fsserver.storage.label import Label, read_label, write_label
from fsserver.storage.recovery import Recovery, read_logs
from fsserver.storage.store import Settings, Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import inodes
from protocol.errors import error_message, printable
from protocol.fs import MAX_NAME_BYTES, SUPERUSER


@dataclass
class Report:
    problems: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    summary: str = ""
    survey: Survey | None = None
    logs: Recovery | None = None


async def find_label(disk: Disk) -> Label:
    label = await read_label(disk)
    if label is None:
        raise OSError(errno.EINVAL, "it does not hold a PlatterFS volume")
    return label


async def check(disk: Disk, read_sectors: ReadSectors, *, read_data: bool) -> Report:
    """Judge the volume as it will be after recovery. This writes nothing."""
    superblock, damaged, _ = await find_label(disk)
    if superblock.state == State.FORMATTING:
        return Report(notes=["a format was interrupted; the next start finishes it"])
    report = Report()
    if superblock.state == State.REPAIRING:
        report.problems.append("a repair was interrupted")
    report.problems += [f"the superblock in block {number} is damaged" for number in damaged]

    logs = await read_logs(disk, superblock)
    if logs.is_retired:
        logs = logs._replace(commits=0, blocks={}, lost_commits=0)
    report.logs = logs
    report.problems += [f"the marker in block {block} is damaged" for block in logs.damaged_markers]
    if logs.commits:
        report.notes.append(f"the log holds {logs.commits} commits; the next start replays them")
    if logs.doubt:
        report.problems.append(logs.doubt)
    if logs.lost_commits:
        report.losses.append(f"the changes of the last {logs.lost_commits + 1} commits, or more")

    ledger = Ledger(superblock, read_sectors, logs.blocks)
    report.survey = Survey(ledger, read_data=read_data)
    report.survey.run()
    report.problems += ledger.problems
    report.losses += dict.fromkeys(ledger.losses)
    files = sum(counts["files"] for counts in ledger.counts.values())
    report.summary = (
        f"files: {files}, blocks used: {ledger.used_blocks()} of {superblock.blocks + 1}"
    )
    return report


async def repair(disk: Disk, report: Report) -> None:
    """Write what `check` mended, and say in the report's notes where the rescued files went."""
    assert report.survey
    ledger = report.survey.ledger
    superblock = ledger.superblock
    await write_label(disk, dataclasses.replace(superblock, state=State.REPAIRING))
    journal = Journal(disk, superblock)
    await journal.recover(report.logs)

    # Names go first: a file that has lost bytes must not come to look whole under its old name.
    mended = sorted(ledger.mended.items(), key=lambda item: type(item[1]) is not DirectoryNode)
    step = commit_capacity(superblock.log_blocks)
    for first in range(0, len(mended), step):
        part = mended[first : first + step]
        await journal.commit({n: block.encode(superblock.volume_id, n) for n, block in part})
    await journal.checkpoint()

    store = await Store.open(disk, superblock, journal, Settings())
    await Volume(store).free_listed_orphans()
    report.notes = []
    for number, name in report.survey.nameless.items():
        try:
            path = await store.run(partial(_rescue, number=number, old_name=name))
            report.notes.append(f"saved inode {number} as {printable(path)}")
        except OSError as error:
            report.notes.append(f"cannot save inode {number}: {error_message(error)}")
    await store.close()
    await write_label(disk, _ready(superblock))


def _ready(superblock: Superblock) -> Superblock:
    return dataclasses.replace(superblock, state=State.READY)


def _rescue(txn: Transaction, number: int, old_name: bytes) -> bytes:
    """Name an inode in a directory that only the superuser can enter."""
    txn.may_use_reserve = True
    root = paths.root(txn)
    for attempt in count():
        home = b"lost+found" + (b".%d" % attempt if attempt else b"")
        directory = paths.child_of(txn, root, home) or entries.create(
            txn, root, home, stat.S_IFDIR | 0o700, SUPERUSER, SUPERUSER
        )
        name = (b"#%d" % number + (b"-" + old_name if old_name else b""))[:MAX_NAME_BYTES]
        private = directory.mode == stat.S_IFDIR | 0o700 and directory.uid == SUPERUSER
        if private and not paths.child_of(txn, directory, name):
            break
    entries.attach(txn, directory, name, inodes.load(txn, number))
    return b"/" + home + b"/" + name
