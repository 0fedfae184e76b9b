"""Results as Markdown tables and a plot."""

from statistics import geometric_mean

import matplotlib.pyplot as plt

OURS = "PlatterFS"
STYLES = {"ext4": ("#c2571a", "s"), "first-fit": ("#999999", "x"), OURS: ("#1f66b3", "o")}


def ratio(row, peer, figure="cylinders"):
    return row[OURS][figure] / row[peer][figure]


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def _verdict(met):
    return "met" if met else "**missed**"


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _name(row):
    return f"{row['workload']} ({row['disk']}, {row['age']})"


def travel_summary(rows):
    def mean(peer, figure="cylinders", among=rows):
        return geometric_mean(ratio(row, peer, figure) for row in among)

    def by_age(peer):
        ages = {age: [row for row in rows if row["age"] == age] for age in ("fresh", "aged")}
        return ", ".join(f"{age} {mean(peer, among=some):.2f}" for age, some in ages.items())

    over = [row for row in rows if ratio(row, "ext4") > (1.1 if row["streaming"] else 1)]
    worst = max(rows, key=lambda row: ratio(row, "ext4"))
    ext4, first_fit, elapsed = mean("ext4"), mean("first-fit"), mean("ext4", "seconds")
    return _table(
        ["measure", "target", "measured", ""],
        [
            [
                "travel against ext4, geometric mean",
                "at most 0.2",
                f"{ext4:.2f} ({by_age('ext4')})",
                _verdict(ext4 <= 0.2),
            ],
            [
                "workloads that travel further than ext4",
                "none (1.1 for streaming)",
                f"{len(over)} of {len(rows)}; at worst {ratio(worst, 'ext4'):.2f}, {_name(worst)}",
                _verdict(not over),
            ],
            [
                "travel against first-fit, geometric mean",
                "at most 0.8",
                f"{first_fit:.2f} ({by_age('first-fit')})",
                _verdict(first_fit <= 0.8),
            ],
            [
                "elapsed time against ext4, geometric mean",
                "at most 0.5",
                f"{elapsed:.2f}",
                _verdict(elapsed <= 0.5),
            ],
        ],
    )


def _panels(rows):
    panels = {}
    for row in rows:
        panels.setdefault(f"{row['disk']}, {row['age']}", []).append(row)
    return panels


def travel_table(rows):
    """Each cell is our travel over ext4's, and then our time over ext4's."""
    panels = _panels(rows)
    return _table(
        ["workload", *panels],
        [
            [
                line[0]["workload"],
                *(
                    f"{ratio(row, 'ext4'):.2g} / {ratio(row, 'ext4', 'seconds'):.2g}"
                    for row in line
                ),
            ]
            for line in zip(*panels.values(), strict=True)
        ],
    )


def speed_table(pairs):
    def line(pair):
        found = pair.ours / pair.theirs
        target = f"at least {pair.least:g}" if pair.least else f"at most {pair.most:g}"
        figures = [_number(pair.ours), _number(pair.theirs), pair.unit, f"{found:.2f}"]
        return [pair.measure, *figures, target, _verdict(pair.least <= found <= pair.most)]

    return _table(["measure", "ours", "beside", "unit", "ratio", "target", ""], map(line, pairs))


def plot(rows, figure_name, label, path):
    panels = _panels(rows)
    figure, axes = plt.subplots(
        1, len(panels), figsize=(13, 7), sharey=True, layout="constrained", squeeze=False
    )
    for panel, (title, some) in zip(axes[0], panels.items(), strict=True):
        names = [row["workload"] for row in some]
        for peer, (colour, marker) in STYLES.items():
            panel.scatter(
                [row[peer][figure_name] for row in some],
                names,
                c=colour,
                marker=marker,
                s=22,
                label=peer,
            )
        panel.set(title=title, xscale="log", xlabel=label)
        panel.grid(alpha=0.25)
    axes[0][0].invert_yaxis()
    figure.legend(*axes[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=80)
