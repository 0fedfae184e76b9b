"""Results as Markdown tables and plots."""

from statistics import geometric_mean

import matplotlib.pyplot as plt

from benchmarks.travel import FRESH

OURS = "PlatterFS"
KERNELS = ("ext4", "XFS", "btrfs")
STYLES = {
    "ext4": ("#c2571a", "s"),
    "XFS": ("#3c8d40", "^"),
    "btrfs": ("#8a4fb0", "v"),
    "fuse2fs": ("#b8a000", "+"),
    "first-fit": ("#999999", "x"),
    OURS: ("#1f66b3", "o"),
}
_LEAST = {"cylinders": 1, "seconds": 1e-6, "processor_s": 1e-6}
"""A head that never moved counts as having crossed one cylinder."""


def ratio(row, peers, figure):
    """Ours over the best of these peers'."""
    best = min(row[peer][figure] for peer in peers)
    return max(row[OURS][figure], _LEAST[figure]) / max(best, _LEAST[figure])


def _with(rows, peers):
    return [row for row in rows if all(peer in row for peer in peers)]


def _grouped(rows, key):
    groups = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _age(row):
    return "fresh" if row["seed"] == FRESH else "aged"


def _panel(row):
    return f"{row['disk']}, {_age(row)}"


def _mean(rows, peers, figure):
    """Each disk and age weighs the same, however many agings it has."""
    panels = _grouped(_with(rows, peers), _panel).values()
    return geometric_mean(geometric_mean(ratio(r, peers, figure) for r in some) for some in panels)


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def _verdict(met):
    return "met" if met else "**missed**"


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _mean_line(title, rows, peers, figure, most=None):
    mean = _mean(rows, peers, figure)
    ages = _grouped(rows, _age).items()
    each = ", ".join(f"{age} {_mean(some, peers, figure):.2f}" for age, some in ages)
    target = [f"at most {most}", _verdict(mean <= most)] if most else ["", ""]
    return [title, f"{mean:.2f} ({each})", *target]


def _count_line(title, rows, peers, figure, limit):
    """`limit` gives the highest ratio that a row may have."""
    over = [row for row in rows if ratio(row, peers, figure) > limit(row)]
    worst = max(rows, key=lambda row: ratio(row, peers, figure))
    at_worst = f"{ratio(worst, peers, figure):.2f}, {worst['workload']} ({_panel(worst)})"
    return [title, f"{len(over)} of {len(rows)}; at worst {at_worst}", "none", _verdict(not over)]


def _by_workload(rows, peers):
    """Each cell has our travel, our elapsed time and our processor time, over the peer's."""

    def cell(some):
        means = [_mean(some, peers, figure) for figure in ("cylinders", "seconds", "processor_s")]
        return " / ".join(f"{mean:.0f}" if mean >= 10 else f"{mean:.2g}" for mean in means)

    lines = [
        [workload, *map(cell, _grouped(some, _panel).values())]
        for workload, some in _grouped(rows, lambda row: row["workload"]).items()
    ]
    return _table(["workload", *_grouped(rows, _panel)], lines)


def travel_tables(rows):
    def further(age):
        some = [row for row in rows if _age(row) == age]
        title = f"{age} workloads that travel further than ext4"
        return _count_line(title, some, ["ext4"], "cylinders", lambda row: 1)

    best = "the best of ext4, XFS and btrfs"
    lines = [
        _mean_line("elapsed time against ext4", rows, ["ext4"], "seconds", 0.7),
        _mean_line("processor time against ext4", rows, ["ext4"], "processor_s"),
        _mean_line("travel against ext4", rows, ["ext4"], "cylinders", 0.2),
        _mean_line(f"travel against {best}", rows, KERNELS, "cylinders", 0.2),
        further("fresh"),
        further("aged"),
        _mean_line("travel against first-fit", rows, ["first-fit"], "cylinders", 0.8),
        _mean_line("elapsed time against fuse2fs", rows, ["fuse2fs"], "seconds"),
    ]
    return (
        _table(["measure", "measured", "target", ""], lines) + "\n" + _by_workload(rows, ["ext4"])
    )


def desktop_tables(rows):
    lines = [
        _mean_line("elapsed time against the best", rows, KERNELS, "seconds", 0.8),
        _count_line(
            "workloads that take over twice as long", rows, KERNELS, "seconds", lambda _: 2
        ),
        *(_mean_line(f"elapsed time against {it}", rows, [it], "seconds") for it in KERNELS),
        _mean_line("processor time against the best", rows, KERNELS, "processor_s"),
        _mean_line("travel against the best", rows, KERNELS, "cylinders"),
    ]
    return _table(["measure", "measured", "target", ""], lines) + "\n" + _by_workload(rows, KERNELS)


def speed_table(pairs):
    has_processor = any(pair.our_processor_s for pair in pairs)

    def line(pair):
        found = pair.ours / pair.theirs
        cells = [pair.measure, _number(pair.ours), _number(pair.theirs), pair.unit, f"{found:.2f}"]
        if has_processor:
            used = f"{pair.our_processor_s:.2f} / {pair.their_processor_s:.2f}"
            cells.append(used if pair.our_processor_s else "")
        if not pair.least and pair.most == float("inf"):
            return [*cells, "", ""]
        target = f"at least {pair.least:g}" if pair.least else f"at most {pair.most:g}"
        return [*cells, target, _verdict(pair.least <= found <= pair.most)]

    header = ["measure", "ours", "beside", "unit", "ratio", *["processor, s"] * has_processor]
    return _table([*header, "target", ""], map(line, pairs))


def plot(rows, figure_name, label, path):
    """An aged panel has a mark for each aging."""
    panels = _grouped(rows, _panel)
    figure, axes = plt.subplots(
        1, len(panels), figsize=(13, 7), sharey=True, layout="constrained", squeeze=False
    )
    for panel, (title, some) in zip(axes[0], panels.items(), strict=True):
        for peer, (colour, marker) in STYLES.items():
            if its := _with(some, [peer]):
                places = [row[peer][figure_name] for row in its], [row["workload"] for row in its]
                panel.scatter(*places, c=colour, marker=marker, s=18, label=peer)
        panel.set(title=title, xscale="log", xlabel=label)
        panel.grid(alpha=0.25)
    axes[0][0].invert_yaxis()
    figure.legend(*axes[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(path, dpi=80)
