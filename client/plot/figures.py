"""Draws the two plots. Only this module needs matplotlib, and it needs no display."""

import numpy
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter, StrMethodFormatter

from client.plot.capacities import Point
from client.plot.traces import Trace
from platterfs_shared.display.styles import clip, count
from protocol.errors import printable

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which people with any kind of colour vision can tell apart."""
_PANELS_ACROSS = 3
_MANY_POINTS = 2000
_NAME_WIDTH = 40
_DOTS_PER_INCH = 150


def head_travel(traces: list[Trace]) -> Figure:
    """The panels share both scales, so that they can be compared by eye."""
    across = min(len(traces), _PANELS_ACROSS)
    down = -(-len(traces) // across)
    figure = Figure((3.5 + 3.8 * across, 4.2 * down), layout="constrained")
    panels = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    many = any(len(trace.seconds) > _MANY_POINTS for trace in traces)
    for index, (axes, trace) in enumerate(zip(panels, traces, strict=False)):
        _draw_trace(axes, trace, many)
        axes.set_ylabel("" if index % across else "cylinder under the head")
    for spare in panels[len(traces) :]:
        spare.remove()
    legend = figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    for line in legend.get_lines():
        line.set(markersize=6, linewidth=1.5)
    return figure


def _draw_trace(axes: Axes, trace: Trace, many: bool) -> None:
    seconds, cylinders = numpy.asarray(trace.seconds), numpy.asarray(trace.cylinders)
    operations = numpy.frombuffer(trace.operations, "S1")
    parks = numpy.flatnonzero(operations == b"p")  # Parking is not travel, so the line breaks.
    route = [numpy.insert(values, parks, numpy.nan) for values in (seconds, cylinders)]
    axes.plot(*route, color="0.7", linewidth=0.4 if many else 0.8, label="travel", rasterized=many)
    for letter, label, colour in ((b"r", "read", _COLOURS[0]), (b"w", "write", _COLOURS[1])):
        chosen = operations == letter
        dots = seconds[chosen], cylinders[chosen]
        axes.plot(
            *dots, "o", color=colour, markersize=1 if many else 3, label=label, rasterized=many
        )
    travel = f"{count(trace.seek_distance, 'cylinder')} of travel"
    axes.set_title(f"{_label(trace.name)}\n{travel}", loc="left", fontsize=11)
    axes.set_xlabel("seconds")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    _tidy(axes)


def hit_rates(curves: dict[str, list[Point]]) -> Figure:
    figure = Figure((7.3, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set_prop_cycle(color=_COLOURS)
    lines = []
    for points in curves.values():
        capacities = [point.cache_blocks for point in points]
        rates = [point.cache_hit_rate for point in points]
        lines += axes.plot(capacities, rates, "o-", clip_on=False, zorder=3)
        last = capacities[-1], rates[-1]
        colour = lines[-1].get_color()
        axes.annotate(
            f"{last[1]:.1%}", last, (0, 7), textcoords="offset points", ha="center", color=colour
        )
    axes.legend(lines, map(_label, curves), loc="lower right", frameon=False)
    ticks = sorted({point.cache_blocks for points in curves.values() for point in points})
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{n // 1000}k" if n >= 1000 else str(n) for n in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="capacity of the cache, in blocks of 4 KiB", ylabel="hit rate", ylim=(0, 1))
    axes.set_title("Cache hit rate against capacity", loc="left", fontsize=11, pad=22)
    _tidy(axes)
    return figure


def save(figure: Figure, path: str) -> None:
    with rc_context({"agg.path.chunksize": 10_000}):  # Or a long trace overflows the renderer.
        figure.savefig(path, dpi=_DOTS_PER_INCH)


def _label(name: str) -> str:
    """A dollar sign would start a formula."""
    return clip(printable(name), _NAME_WIDTH).replace("$", r"\$")


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
