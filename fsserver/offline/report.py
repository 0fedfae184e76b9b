"""What a check has found, and how that is told to a person: the summary first, then the details."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from fsserver.format.superblock import Superblock
from fsserver.offline.model import Model
from fsserver.storage.recovery import Recovery
from platterfs_shared.display.styles import count

_IN_SUMMARY = 10


@dataclass
class Plan:
    superblock: Superblock
    logs: Recovery
    """What to replay first."""
    blocks: dict[int, bytes]
    """What to write then, in this order."""
    shortfall: int
    """How many more blocks that needs than are free."""
    unreadable: list[int] = field(default_factory=list)
    """Those of `blocks` that have a bad sector."""
    suspects: set[int] = field(default_factory=set)
    """The inodes whose bytes are not proved to be their own."""

    put_back: dict[int, bytes] = field(default_factory=dict)
    """What finishes a rollback. It goes before `blocks`, if there are any."""

    def why_it_does_not_fit(self) -> str:
        return (
            f"the volume is too full to repair, by {count(self.shortfall, 'block')}. Copy the files"
            " out with platterfs-fsck IMAGE --extract DIR, and make a new image with"
            " platterfs-mkfs NEW --from DIR"
        )


@dataclass
class Report:
    problems: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    """What a repair cannot bring back."""
    moves: list[str] = field(default_factory=list)
    """What it saves under another name."""
    advice: list[str] = field(default_factory=list)
    """What is left for a person to know or do."""
    notes: list[str] = field(default_factory=list)
    summary: str = ""
    """The volume's figures, for the last line."""
    plan: Plan | None = None


def describe(model: Model, report: Report) -> None:
    def told(findings: list[tuple[int, str]]) -> list[str]:
        return list(dict.fromkeys(_with_path(model, *finding) for finding in findings))

    report.problems += model.stored.problems + told(model.problems)
    report.losses += told(model.losses)
    damaged = {number for number, _ in model.losses}
    for number in dict.fromkeys(model.moved):
        old, is_suspect = model.path(number), number in model.suspects
        new = model.path(number, new=True)
        report.moves.append(f"{old} as {new}" + (" (suspect)" if is_suspect else ""))
        if is_suspect and number not in damaged:
            report.losses.append(f"the name, mode and owner of {old}")
    report.advice += model.advice
    report.notes += model.notes
    if model.closed:
        shown = [model.path(number, new=True) for number in model.closed[:_IN_SUMMARY]]
        more = f" and {len(model.closed) - len(shown)} more" if model.closed[_IN_SUMMARY:] else ""
        report.advice.append(
            f"A repair closes directories whose mode and owner are lost: {', '.join(shown)}{more}."
            " The superuser opens them again with chown and chmod (the usual mode is 755)."
        )
    files = sum(counts["files"] for counts in model.space.counts.values())
    used, blocks = model.space.used_blocks(), model.superblock.blocks + 1
    report.summary = f"files: {files}, blocks used: {used} of {blocks}"


def _with_path(model: Model, number: int, text: str) -> str:
    if not number:
        return text
    path = model.path(number)
    return text.replace("{}/" if path == "/" and "{}/" in text else "{}", path, 1)


def lines(report: Report, next_step: str, *, is_done: bool) -> Iterator[str]:
    """The summary has a bounded length. The details, which have the rest, come after it."""
    lists = [
        ("wrong", report.problems),
        ("could not save" if is_done else "a repair could not save", report.losses),
        ("saved" if is_done else "a repair would save", report.moves),
    ]
    if report.problems:
        yield (
            f"Summary: {_some(report.problems, 'problem', 'problems')},"
            f" {_some(report.losses, 'loss', 'losses')},"
            f" {_some(report.moves, 'file', 'files')} to be found under another name."
        )
    for title, items in lists:
        yield from (f"  {title}: {item}" for item in items[:_IN_SUMMARY])
        if items[_IN_SUMMARY:]:
            yield f"  ... and {len(items) - _IN_SUMMARY} more, under Details"
    yield from report.advice
    if not is_done:
        yield from report.notes
    if next_step:
        yield f"Next: {next_step}"
    if any(items[_IN_SUMMARY:] for _, items in lists):
        yield "Details:"
        for title, items in lists:
            yield from (f"  {title}: {item}" for item in items[_IN_SUMMARY:])


def _some(items: list[str], one: str, several: str) -> str:
    return f"{len(items)} {one if len(items) == 1 else several}"
