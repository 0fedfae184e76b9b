"""`explain`: the blocks that a command touched, and what the disk did for it."""

from platterfs_shared.display.styles import Cell, Styler, count, size, span
from protocol.views import KINDS
from protocol.views.explanation import BlockRun, DiskRequest, ExplanationView, Times

_ROWS_AT_EACH_END = 12
_READS = {"hit": ("cache hit", "good"), "miss": ("cache miss", "bad"), None: ("", "")}


def show_explanation(view: ExplanationView, styler: Styler) -> str:
    lines = ["", styler(f"Blocks, in {count(view['transactions'], 'transaction')}", "strong")]
    titles: tuple[str, ...] = ("what", "blocks", ">cylinder", ">sector", "read", "written")
    lines += _abridged(titles, [_block_row(run) for run in view["blocks"]], styler)
    lines += ["", styler("The disk's work, in order", "strong")]
    titles = ("request", ">cylinder", ">sector", ">sectors", ">travel", "what")
    lines += _abridged(titles, [_request_row(request) for request in view["disk"]], styler)
    if any(_times_us(view)):
        lines += ["", styler("The time that it took, in milliseconds", "strong")]
        titles = ("request", ">cylinder", ">sector", ">seek", ">rotation", ">transfer", ">total")
        lines += _abridged(titles, _time_rows(view), styler)
    lines += [
        "",
        *styler.table(("", ""), [[(name, "faint"), text] for name, text in _summary(view)]),
    ]
    if not view["complete"]:
        lines.append("The lists are cut short. The totals count everything.")
    for recall in view.get("recalls", ()):
        waited = f"It waited {recall['waited_us'] / 1000:.1f} ms"
        lines += styler.lines(
            f"{waited} for user {recall['uid']}'s mount to give the delegation back."
        )
    if others := view["other_clients"]:
        lines += styler.lines(f"Any work for the {count(others, 'other client')} is included.")
    return "\n".join(lines)


def _abridged(titles: tuple[str, ...], rows: list[list[Cell]], styler: Styler) -> list[str]:
    """A long table keeps its end too, since that is where the commit is."""
    hidden = len(rows) - 2 * _ROWS_AT_EACH_END
    if hidden <= 1:
        return styler.table(titles, rows) if rows else ["none"]
    lines = styler.table(titles, rows[:_ROWS_AT_EACH_END] + rows[-_ROWS_AT_EACH_END:])
    lines.insert(
        -_ROWS_AT_EACH_END, styler(f"... {hidden:,} more, which platterfs --json lists", "faint")
    )
    return lines


def _block_row(run: BlockRun) -> list[Cell]:
    what = (KINDS[run["kind"]].title, run["kind"])
    place: list[Cell] = [span(run["block"], run["blocks"]), run["cylinder"], run["sector"]]
    change: str = "kept for snapshots" if run["change"] == "kept" else run["change"] or ""
    if "copy_of" in run:
        what = (f"copy of {run['copy_of']}", "copy")
        change = "set aside" if change == "new" else change
    return [what, *place, _READS[run["read"]], change]


def _request_row(request: DiskRequest) -> list[Cell]:
    operation = request["operation"]
    if request["operation"] == "flush" or request["operation"] == "park":
        what = "make the writes above durable" if operation == "flush" else "head to cylinder 0"
        return [operation, "", "", "", "", (what, "faint")]
    kinds = request["kinds"]
    names = ", ".join(KINDS[kind].title for kind in kinds)
    otherwise = "read ahead" if operation == "read" else "earlier changes, going home"
    content = (names, kinds[0] if len(kinds) == 1 else "") if kinds else (otherwise, "faint")
    figures = [request["cylinder"], request["sector"], request["sectors"], request["distance"]]
    return [operation, *figures, content]


def _times_us(times: Times) -> list[int]:
    """A server of release 1.0.0 sends none."""
    return [
        times.get("seek_time_us", 0),
        times.get("rotation_time_us", 0),
        times.get("transfer_time_us", 0),
    ]


def _time_rows(view: ExplanationView) -> list[list[Cell]]:
    def figures(times: Times) -> list[str]:
        parts = _times_us(times)
        return [f"{time_us / 1000:.3f}" for time_us in (*parts, sum(parts))]

    rows: list[list[Cell]] = [
        [request["operation"], request["cylinder"], request["sector"], *figures(request)]
        for request in view["disk"]
        if request["operation"] == "read" or request["operation"] == "write"
    ]
    return [*rows, [("total", "strong"), "", "", *figures(view)]]


def _summary(view: ExplanationView) -> list[tuple[str, str]]:
    commits = view["commits"]
    commit = count(len(commits), "commit") if commits else "none"
    if len(commits) == 1:
        only = commits[0]
        commit = (
            f"number {only['sequence']} of epoch {only['epoch']}: {count(only['blocks'], 'block')},"
            f" logged at cylinder {only['cylinder']}, sector {only['sector']}"
        )
    moved = (
        f"{size(view['sectors_read'] * 512)} read, {size(view['sectors_written'] * 512)} written"
    )
    route = f"from {view['head_before']} to {view['head_after']}"
    return [
        (
            "cache",
            f"{count(view['cache_hits'], 'hit')}, {count(view['cache_misses'], 'miss', 'misses')}",
        ),
        ("commit", commit),
        ("disk", f"{moved}, {count(view['flushes'], 'flush', 'flushes')}"),
        ("head", f"travelled {count(view['seek_distance'], 'cylinder')}, {route}"),
    ]
