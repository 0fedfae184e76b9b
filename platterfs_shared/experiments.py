"""The options that set up an experiment, declared once for each server and the embedded stack."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from platterfs_shared.drives import MAX_COUNT, MAX_RPM, PRESETS, load_drive
from platterfs_shared.process.program import Parsed
from protocol.units import Geometry, parse_number, parse_size

SCHEDULERS = ("fcfs", "sstf", "look", "c-look", "scan", "c-scan", "satf")
_BLOCK_BYTES = 4096

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _parse_rpm(text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,7}(\.[0-9]+)?", text) or not 1 <= float(text) <= MAX_RPM:
        raise ValueError(f"{text[:24]!r} is not a speed: write 1 to {MAX_RPM} turns a minute")
    return float(text)


def _sectors_from(least: int) -> Parsed:
    def parse(text: str) -> int:
        if not least <= (sectors := parse_number(text)) <= MAX_COUNT:
            raise ValueError(f"it must be {least} to {MAX_COUNT} sectors")
        return sectors

    return Parsed("N", parse)


def _parse_drive(text: str) -> str:
    """A preset's name, or the absolute path of a file that has been found good."""
    if text not in PRESETS and os.path.exists(text) and not os.path.isfile(text):
        raise ValueError(f"{text!r} is not a regular file")
    load_drive(text)
    return text if text in PRESETS else os.path.realpath(text)


def _parse_cache_size(text: str) -> int:
    if (size := parse_size(text)) < _BLOCK_BYTES:
        raise ValueError(f"{text!r} is less than one block: the least is 4K")
    return size


DISK_OPTIONS: dict[str, dict[str, Any]] = {
    "--drive": {
        "type": Parsed("drive", _parse_drive),
        "help": f"Seek and turn as this drive does: {', '.join(PRESETS)} or a TOML file.",
    },
    "--rpm": {
        "type": Parsed("N", _parse_rpm),
        "help": "Turn N times a minute, so that rotation and transfer take time.",
    },
    "--track-sectors": {
        "type": _sectors_from(1),
        "help": "Sectors on a track.  [default: the whole cylinder]",
    },
    "--skew": {
        "type": _sectors_from(0),
        "help": "Start each track N sectors later than the one before.",
    },
    "--clock": {
        "type": click.Choice(["real", "virtual"]),
        "help": "On the virtual clock, times are counted but nobody waits.  [default: real]",
    },
    "--scheduler": {
        "type": click.Choice(SCHEDULERS),
        "help": "The order in which queued requests are served.  [default: fcfs]",
    },
    "--trace": {
        "type": click.Path(dir_okay=False, readable=False),
        "help": "Write a line of JSON for each request to the disk.",
    },
    "--faults": {"is_flag": True, "help": "Let clients damage sectors and cut the power."},
}
FILE_SYSTEM_OPTIONS: dict[str, dict[str, Any]] = {
    "--cache-size": {
        "type": Parsed("size", _parse_cache_size),
        "help": "Memory for the block cache.  [default: 64M]",
    },
    "--cache-blocks": {"type": click.IntRange(1), "help": "The cache's size in blocks instead."},
    "--write-through": {"is_flag": True, "help": "Write each change home before answering."},
    "--allocator": {
        "type": click.Choice(["groups", "first-fit"]),
        "help": "Place files near their directory, or in the first free space.  [default: groups]",
    },
}


def with_options(options: Mapping[str, Mapping[str, Any]]) -> Callable[[_Function], _Function]:
    """Add these to a command. One that is left out arrives as None, or a flag as False."""

    def add(function: _Function) -> _Function:
        for flag, declaration in reversed(list(options.items())):
            function = click.option(flag, **declaration)(function)
        return function

    return add


def check_together(options: Mapping[str, Any], delay_us: float | None = None) -> None:
    """Refuse options that contradict each other, or would have no effect."""
    if options.get("drive") and delay_us:
        raise click.UsageError("--drive and a delay each give the time of a seek: give only one")
    if not (options.get("drive") or options.get("rpm")):
        for name in ("track_sectors", "skew"):
            if options.get(name):
                flag = f"--{name.replace('_', '-')}"
                raise click.UsageError(f"{flag} needs a platter that turns: add --rpm or --drive")
    if options.get("trace") and os.path.realpath(options["trace"]) == options.get("drive"):
        raise click.UsageError("the trace would overwrite the drive's file")
    if options.get("cache_size") and options.get("cache_blocks"):
        raise click.UsageError("give --cache-size or --cache-blocks, not both")


def geometry_to_open(image: str, asked: Geometry | None, drive: str | None) -> Geometry | None:
    """A new image with no geometry gets its drive's own."""
    if asked or not drive or (os.path.exists(image) and os.path.getsize(image)):
        return asked
    return load_drive(drive).geometry
