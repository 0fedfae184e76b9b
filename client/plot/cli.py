"""platterfs plot: its command line. All that can be refused is refused before the work starts."""

import errno
import importlib.util
import json
import os
import warnings
from pathlib import Path

import click

from client.plot.capacities import Point, measure
from client.plot.traces import read_trace
from client.script import name_lines
from platterfs_shared.process.program import SETTINGS, version_option
from protocol.errors import printable


@click.command(context_settings=SETTINGS)
@click.argument(
    "inputs",
    metavar="TRACE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The picture to write: a .png, .svg or .pdf.",
)
@click.option("--cache", is_flag=True, help="Take shell scripts, and draw their cache hit rates.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures; -o is then optional.")
@version_option
def plot(inputs: tuple[Path, ...], output: Path | None, cache: bool, as_json: bool) -> int:
    """Draw the head's position over time, from each TRACE of platterfs-disk --trace.

    With --cache, run each script on a throwaway disk with a cache of 1, 2, 3, 5, 10 ... blocks,
    and draw its hit rate. The count starts at the script's last `stats reset`, if it has one.
    """
    if output:
        _check_output(output, inputs)
    elif not as_json:
        raise click.UsageError("name the picture with -o FILE, or ask for --json")
    result: list[dict[str, object]]
    if cache:
        curves = {str(script): _curve(script) for script in inputs}
        result = [
            {"script": name, "points": list(map(_figures, curve))} for name, curve in curves.items()
        ]
    else:
        traces = [read_trace(path) for path in inputs]
        result = [trace.figures() for trace in traces]
    if output:
        from client.plot import figures

        with warnings.catch_warnings(action="ignore"):  # Such as of a letter that the font lacks.
            figure = figures.hit_rates(curves) if cache else figures.head_travel(traces)
            figures.save(figure, str(output))
    if as_json:
        click.echo(json.dumps({"ok": True, "result": result}))
    return 0


def _check_output(output: Path, inputs: tuple[Path, ...]) -> None:
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.UsageError("the picture's name must end in .png, .svg or .pdf")
    if output.exists() and any(output.samefile(path) for path in inputs):
        raise click.UsageError("the picture would overwrite one of the inputs")
    if not os.access(output.parent, os.W_OK):
        raise OSError(errno.EACCES, "its folder is missing, or cannot be written", str(output))
    if not importlib.util.find_spec("matplotlib"):
        raise OSError(errno.ENOENT, "drawing needs the extra `plot`: pip install matplotlib")


def _curve(script: Path) -> list[Point]:
    points, name = [], printable(str(script))
    for point in measure(script):
        points.append(point)
        click.echo(
            f"{name}: capacity {point.cache_blocks}, hit rate {point.cache_hit_rate:.1%}", err=True
        )
    if failed := points[-1].failed_lines:
        click.echo(f"{name}: {name_lines(failed)} failed, and counted all the same", err=True)
    return points


def _figures(point: Point) -> dict[str, float]:
    names = ("cache_blocks", "cache_hits", "cache_misses", "cache_hit_rate")
    return {name: getattr(point, name) for name in names}
