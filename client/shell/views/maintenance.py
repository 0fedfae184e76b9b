"""What `defrag` and `scrub` report."""

from platterfs_shared.display.sector import holders
from platterfs_shared.display.styles import Styler, count, size
from protocol.views import KINDS
from protocol.views.maintenance import DamagedFile, DefragReport, Finding, ScrubReport

_BLOCK_BYTES = 4096
_NAMED_SNAPSHOTS = 50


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
    lines = styler.table(("", ">before", ">after"), rows)
    scattered, sliced = view.get("shared_blocks", 0), view.get("shared_sliced_blocks", 0)
    left = [f"{size(scattered * _BLOCK_BYTES)} of scattered files"] if scattered else []
    left += [f"{count(sliced, 'sliced block')} with free slices"] if sliced else []
    idle = "Nothing moved." if left else "Nothing needed to move, or there was no room."
    lines.append(moved if small or large else idle)
    if left:
        lines += styler.lines(
            f"Left alone: {' and '.join(left)}. Snapshots would keep the old blocks, so moving"
            " would take the space twice."
        )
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
        lines.append("There may be more damage than is listed.")
    if names := view.get("snapshots"):
        listed = ", ".join(names[:_NAMED_SNAPSHOTS])
        if more := len(names[_NAMED_SNAPSHOTS:]):
            listed += f" and {more:,} more, which platterfs --json lists"
        lines += styler.lines(
            "A damaged block stays for as long as a snapshot holds it. To be rid of it, remove or"
            f" replace any live file above, and delete with snapshot -d: {listed}"
        )
    return "\n".join(
        lines if lines[1:] else [f"{lines[0]} {styler('Nothing is damaged.', 'good')}"]
    )


def _name(file: DamagedFile) -> str:
    return file["path"] or f"(inode {file['inode']}, which has no name)"


def _detail(found: Finding, more: str, styler: Styler) -> list[str]:
    where = f"block {found['block']} (inspect {found['cylinder']} {found['sector']})"
    what = KINDS[found["kind"]].title
    if "original_kind" in found:
        what += f" ({KINDS[found['original_kind']].title})"
    lines = styler.lines(f"  {what}, {where}: {found['cause']}{more}", indent="  ")
    if "snapshots" in found:
        verb = "held by" if found["kind"] in ("kept", "copy") else "shared with"
        lines += styler.lines(f"  {verb} {holders(found)}", indent="  ")
    return lines


def scrub_verdict(view: ScrubReport) -> str | None:
    """Why the command fails, if it does."""
    counts = ((len(view["files"]), "file"), (len(view["structures"]), "shared block"))
    parts = [count(number, noun) for number, noun in counts if number]
    findings = [*view["files"], *view["structures"]]
    is_past = all(its["kind"] in ("kept", "copy") and "snapshots" in its for its in findings)
    if findings and is_past and view["complete"]:
        return f"damage in {' and '.join(parts)}, in snapshots only: the live tree is whole"
    return f"damage in {' and '.join(parts)}: run platterfs-fsck --repair" if parts else None
