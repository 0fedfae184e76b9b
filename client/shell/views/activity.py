"""`top`: one screen, from the server's counters at two moments."""

from collections.abc import Sequence
from typing import Literal, get_args

from platterfs_shared.display.styles import Cell, Styler, count, size
from protocol.views.activity import ActivityView, ClientView

_BLOCK_BYTES = 4096
_SECTOR_BYTES = 512
_TRACK_WIDTH = 64
_GAUGE_WIDTH = 24
_LABEL_WIDTH = 10

_Counter = Literal[
    "disk_requests", "sectors_read", "sectors_written", "seek_distance",
    "cache_hits", "cache_misses", "commits",
]  # fmt: skip
_COUNTERS: tuple[_Counter, ...] = get_args(_Counter)
Rates = dict[_Counter, float]


def rates(earlier: ActivityView, later: ActivityView, seconds: float) -> Rates:
    """By the second. A counter that went back has been reset, and counts from zero."""
    return {
        name: (later[name] - (earlier[name] if earlier[name] <= later[name] else 0)) / seconds
        for name in _COUNTERS
    }


def show_activity(
    now: ActivityView, rate: Rates | None, trail: Sequence[int], styler: Styler
) -> str:
    """With no rates it shows the totals alone. `trail` is where the head has lately been."""

    def line(label: str, text: str) -> str:
        return styler(label.ljust(_LABEL_WIDTH), "strong") + text

    used = now["total_blocks"] - now["free_blocks"]
    cached, capacity = now["cached_blocks"], now["cache_capacity_blocks"]
    space = f"{size(used * _BLOCK_BYTES)} of {size(now['total_blocks'] * _BLOCK_BYTES)}"
    lines = [
        line("head", f"at cylinder {now['head']:,} of {now['cylinders']:,}"),
        line("", _track(now, trail, styler)),
        "",
        *_traffic(now, rate, styler),
        "",
        line("hit rate", _hit_rate(now, rate, styler)),
        line(
            "cache",
            _gauge(cached / capacity, "slices", f"{cached:,} of {capacity:,} blocks", styler),
        ),
        line("log", _gauge(now["log_fill"], "inodes", "of the fullest log", styler)),
        line("space", _gauge(used / now["total_blocks"], "data", space, styler)),
    ]
    if held := now.get("snapshot_blocks"):  # A server of release 1.0.0 has no snapshots.
        reserve = size(now["snapshot_reserve_blocks"] * _BLOCK_BYTES)
        text = f"{size(held * _BLOCK_BYTES)} for {count(now['snapshots'], 'snapshot')} alone"
        lines.append(line("snapshots", _gauge(held / now["total_blocks"], "kept", text, styler)))
        lines.append(line("", f"{reserve} of the free space is reserved, so that removing works"))
    if now["read_only"]:
        lines += styler.lines(f"READ-ONLY: {now['read_only']}", "bad")
    if any(client.get("is_mount") for client in now["clients"]):
        late = f"{now['revocations']:,} of them unanswered"
        lines.append(line("delegation", f" {count(now['recalls'], 'recall')}, {late}"))
    lines += ["", styler(count(len(now["clients"]), "client"), "strong")]
    titles = ("user", ">system user", ">open files", ">locks", "directory")
    return "\n".join(lines + styler.table(titles, [_client(client) for client in now["clients"]]))


def _track(now: ActivityView, trail: Sequence[int], styler: Styler) -> str:
    cells = [styler("─", "faint")] * _TRACK_WIDTH
    for cylinder, glyph in [
        *((c, styler("•", "slices")) for c in trail),
        (now["head"], styler("▲", "bad")),
    ]:
        cells[min(cylinder * _TRACK_WIDTH // now["cylinders"], _TRACK_WIDTH - 1)] = glyph
    return f"{styler('├', 'faint')}{''.join(cells)}{styler('┤', 'faint')}"


def _traffic(now: ActivityView, rate: Rates | None, styler: Styler) -> list[str]:
    def row(label: str, of: ActivityView | Rates) -> list[Cell]:
        read = size(of["sectors_read"] * _SECTOR_BYTES)
        written = size(of["sectors_written"] * _SECTOR_BYTES)
        counts = (of["disk_requests"], of["seek_distance"], of["commits"])
        requests, travel, commits = (f"{number:,.0f}" for number in counts)
        figures = [text.rjust(_LABEL_WIDTH) for text in (requests, read, written, travel, commits)]
        return [(label.ljust(_LABEL_WIDTH - 2), "strong"), *figures]

    rows = [row("a second", rate)] if rate else []
    titles = ("", ">requests", ">read", ">written", ">cylinders", ">commits")
    return styler.table(titles, [*rows, row("in all", now)])


def _hit_rate(now: ActivityView, rate: Rates | None, styler: Styler) -> str:
    def share(of: ActivityView | Rates) -> float:
        return of["cache_hits"] / (of["cache_hits"] + of["cache_misses"] or 1)

    if rate and (rate["cache_hits"] or rate["cache_misses"]):
        return _gauge(share(rate), "good", f"now, and {share(now):.0%} in all", styler)
    return _gauge(share(now), "good", "in all", styler)


def _gauge(share: float, style: str, text: str, styler: Styler) -> str:
    full = round(min(share, 1) * _GAUGE_WIDTH)
    bar = styler("█" * full, style) + styler("·" * (_GAUGE_WIDTH - full), "faint")
    return f"{bar} {share:4.0%}  {text}"


def _client(client: ClientView) -> list[Cell]:
    user = "logged out" if client["uid"] is None else str(client["uid"])
    you = " (you)" if client["is_you"] else ""
    if client.get("is_mount"):  # An older server does not say.
        you = " (mount, delegated)" if client["has_delegation"] else " (mount)"
    figures: list[Cell] = [client["system_uid"], client["open_files"], client.get("locks", 0)]
    return [user + you, *figures, client["directory"]]
