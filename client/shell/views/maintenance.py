"""What `defrag` and `scrub` report."""

from platterfs_shared.display.styles import Styler, count, size
from protocol.views import KINDS
from protocol.views.maintenance import DamagedFile, DefragReport, Finding, ScrubReport

_BLOCK_BYTES = 4096


def show_defrag(view: DefragReport, styler: Styler) -> str:
    before, after = view["before"], view["after"]
    figures = [
        ("blocks in use", before["used_blocks"], after["used_blocks"]),
        ("sliced blocks", before["sliced_blocks"], after["sliced_blocks"]),
        ("free slices in them", before["total_free_slices"], after["total_free_slices"]),
        ("fragmented files", before["fragmented_files"], after["fragmented_files"]),
        ("breaks in files", before["breaks"], after["breaks"]),
    ]
    rows = [
        (title, f"{old:,}", (f"{new:,}", "good" if new < old else ""))
        for title, old, new in figures
    ]
    small, large = view["moved_small_files"], view["moved_blocks"] * _BLOCK_BYTES
    moved = f"Moved {count(small, 'small file')}, and {size(large)} of larger ones."
    lines = [
        *styler.table(("", ">before", ">after"), rows),
        moved if small or large else "Nothing needed to move, or there was no room.",
    ]
    if damaged := view["damaged_files"]:
        lines.append(styler(f"{count(damaged, 'damaged file')} stayed in place: run scrub.", "bad"))
    return "\n".join(lines)


def show_scrub(view: ScrubReport, styler: Styler) -> str:
    blocks = view["checked_blocks"]
    lines = [f"Checked {count(blocks, 'block')} ({size(blocks * _BLOCK_BYTES)}) on the disk."]
    for found in view["structures"]:
        lines += [styler(f"({KINDS[found['kind']].title})", "bad"), *_detail(found, "", styler)]
    for file in view["files"]:
        others = file["damaged_blocks"] - 1
        lines += styler.lines(_name(file), "bad")
        lines += _detail(file, f"; and {count(others, 'more block')}" if others else "", styler)
    if not view["complete"]:
        lines.append("There is more damage than is listed.")
    return "\n".join(
        lines if lines[1:] else [f"{lines[0]} {styler('Nothing is damaged.', 'good')}"]
    )


def _name(file: DamagedFile) -> str:
    return file["path"] or f"(inode {file['inode']}, which has no name)"


def _detail(found: Finding, more: str, styler: Styler) -> list[str]:
    where = f"block {found['block']} (inspect {found['cylinder']} {found['sector']})"
    return styler.lines(
        f"  {KINDS[found['kind']].title}, {where}: {found['cause']}{more}", indent="  "
    )


def scrub_verdict(view: ScrubReport) -> str | None:
    """Why the command fails, if it does."""
    counts = ((len(view["files"]), "file"), (len(view["structures"]), "shared block"))
    parts = [count(number, noun) for number, noun in counts if number]
    return f"damage in {' and '.join(parts)}: run platterfs-fsck --repair" if parts else None
