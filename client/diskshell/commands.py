"""The disk shell's commands. Each is declared once; help and completion follow from that.

A command returns what to print, or raises an OSError or a ValueError that says why not.
"""

import difflib
import errno
import re
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple

from client.diskshell.load import MAX_REQUESTS, RandomLoad
from client.diskshell.schedule import TIMES, show_queue
from platterfs_shared.display.hexdump import hexdump
from protocol import disk
from protocol.disklink import DiskLink
from protocol.errors import printable
from protocol.units import SECTOR_BYTES, parse_number

YES = "Yes"
_WRITE_WORDS = re.compile(r"\s+(\S+)\s+(\S+)\s+(\S+)(?: (.*))?", re.DOTALL)
_OPERATOR = re.compile("[;&|<]")
_COMMENT = re.compile(r"(?:^|\s)#.*", re.DOTALL)
_ONE_COMMAND = "one command a line: use one line each"


@dataclass
class Shell:
    link: DiskLink
    confirm: Callable[[str], bool] | None
    """Asks the user a question. A script has nobody to ask."""
    finished: bool = False
    exit_status: int = 0


_Handler = Callable[..., Awaitable[str]]


class Command(NamedTuple):
    usage: str
    handler: _Handler


COMMANDS: dict[str, Command] = {}
_ALIASES = {"exit": "e", "quit": "e", "?": "help"}


def _command(usage: str) -> Callable[[_Handler], _Handler]:
    """Declare a command by its usage. Its handler gets one argument for each word typed."""

    def declare(handler: _Handler) -> _Handler:
        COMMANDS[usage.split()[0].lower()] = Command(usage, handler)
        return handler

    return declare


async def execute(shell: Shell, line: str) -> str:
    name = line.split(maxsplit=1)[0]
    rest = line.lstrip()[len(name) :]
    command = _find(name)
    if command.handler is not _write:
        rest = _COMMENT.sub("", rest)
    words = rest.split()
    if words[:1] == ["--help"]:
        return await _help(shell, name)
    if command.handler is not _write and _OPERATOR.search(rest):
        raise ValueError(_ONE_COMMAND)
    if command.handler is _write:
        match = _WRITE_WORDS.fullmatch(rest)
        words = list(match.groups("")) if match else []
    declared = command.usage.split()[1:]
    most = len(words) if command.usage.endswith("...") else len(declared)
    if not sum(word[0] != "[" for word in declared) <= len(words) <= most:
        raise ValueError(f"usage: {command.usage}")
    return await command.handler(shell, *words)


def ends_in_comment(line: str) -> bool:
    """Whether whatever is added to this line would be ignored."""
    name, *_ = line.split() or [""]
    if data := re.fullmatch(r"\s*w\s+\S+\s+\S+\s+([0-9]{1,3}) (.*)", line, re.IGNORECASE):
        return b" #" in data[2].encode(errors="surrogateescape")[int(data[1]) :]
    return name.lower() != "w" and bool(_COMMENT.search(line))


def _find(name: str) -> Command:
    if command := COMMANDS.get(_ALIASES.get(name.lower(), name.lower())):
        return command
    if _OPERATOR.search(name):
        raise ValueError(_ONE_COMMAND)
    close = difflib.get_close_matches(name.lower()[:40], COMMANDS, n=1)
    hint = f"did you mean {close[0]}?" if close else "`help` lists them"
    raise ValueError(f"unknown command {printable(name[:40])}; {hint}")


def _below(word: str, limit: int, what: str) -> int:
    if (number := parse_number(word)) >= limit:
        raise ValueError(f"{what} must be 0 to {limit - 1}")
    return number


def _sector(shell: Shell, cylinder: str, sector: str) -> int:
    cylinders, sectors = shell.link.geometry
    first = _below(cylinder, cylinders, "the cylinder") * sectors
    return first + _below(sector, sectors, "the sector")


def _seed(word: str | None) -> int:
    return secrets.randbelow(10**6) if word is None else _below(word, 1 << 63, "the seed")


def _figures(figures: dict[str, int]) -> str:
    return "\n".join(f"{name}: {value}" for name, value in figures.items())


async def _fetch(shell: Shell, cylinder: str, sector: str) -> bytes:
    (data,) = await shell.link.send(disk.Read(((_sector(shell, cylinder, sector), 1),)))
    return bytes(data)


@_command("I")
async def _info(shell: Shell) -> str:
    """Print the number of cylinders, and of sectors in each."""
    cylinders, sectors = await shell.link.send(disk.GetGeometry())
    return f"{cylinders} {sectors}"


@_command("R c s")
async def _read(shell: Shell, cylinder: str, sector: str) -> str:
    """Print a sector as text, without its tail of zeros."""
    return printable((await _fetch(shell, cylinder, sector)).rstrip(b"\0"))


@_command("X c s")
async def _dump(shell: Shell, cylinder: str, sector: str) -> str:
    """Print a sector as a hex dump."""
    return hexdump(await _fetch(shell, cylinder, sector)).rstrip("\n")


@_command("W c s l data")
async def _write(shell: Shell, cylinder: str, sector: str, count: str, text: str) -> str:
    """Write l bytes, and zeros to the end of the sector."""
    first, length = _sector(shell, cylinder, sector), parse_number(count)
    data = text.encode(errors="surrogateescape")
    if not 1 <= length <= SECTOR_BYTES:
        raise ValueError(f"l must be 1 to {SECTOR_BYTES}")
    if len(data) < length:
        raise ValueError(f"l is {length} but the data has {len(data)} bytes")
    await shell.link.send(disk.Write(((first, data[:length].ljust(SECTOR_BYTES, b"\0")),)))
    return YES


@_command("E [STATUS]")
async def _exit(shell: Shell, status: str = "0") -> str:
    """Leave. So do exit and quit."""
    shell.exit_status = _below(status, 256, "the status")
    shell.finished = True
    return "Bye!"


@_command("stats [reset]")
async def _stats(shell: Shell, reset: str | None = None) -> str:
    """Print the disk's counters, or zero them."""
    if reset is not None and reset.lower() != "reset":
        raise ValueError("usage: stats [reset]")
    figures = await shell.link.send(disk.Stats(reset is not None))
    return YES if reset else _figures(figures)


@_command("flush")
async def _flush(shell: Shell) -> str:
    """Make every write so far durable."""
    await shell.link.send(disk.Flush())
    return YES


@_command("park")
async def _park(shell: Shell) -> str:
    """Put the head at cylinder 0, without counting the travel."""
    await shell.link.send(disk.Park())
    return YES


@_command("random [-f] N [SEED]")
async def _random(shell: Shell, *words: str) -> str:
    """Run N random reads and writes, and verify them."""
    numbers = [word for word in words if word != "-f"]
    if unknown := [word for word in numbers if re.match("--?[A-Za-z]", word)]:
        usage = COMMANDS["random"].usage
        raise ValueError(f"unknown option {printable(unknown[0][:40])}; usage: {usage}")
    if not 1 <= len(numbers) <= 2:
        raise ValueError(f"usage: {COMMANDS['random'].usage}")
    requests = _below(numbers[0], MAX_REQUESTS + 1, "N")
    seed = _seed(numbers[1] if numbers[1:] else None)
    blank = await shell.link.send(disk.IsBlank())
    question = "The disk is not blank. Overwrite random sectors of it?"
    if not (blank or "-f" in words or (shell.confirm and shell.confirm(question))):
        raise OSError(errno.ENOTEMPTY, "the disk is not blank; `random -f` overwrites it anyway")
    before = await shell.link.send(disk.Stats())
    load = RandomLoad(shell.link, seed, blank=blank)
    await load.run(requests)
    after = await shell.link.send(disk.Stats())
    turns = after.get("transfer_time_us")
    names = ["seek_distance", *(TIMES if turns else ["seek_time_us"])]
    travel = {name: after[name] - before[name] for name in names}
    return _figures({"seed": seed, **load.counts, **travel})


@_command("queue C[:S]...")
async def _queue(shell: Shell, *places: str) -> str:
    """Hand the disk these reads at once; show their order and cost."""
    sectors = []
    for place in filter(None, ",".join(places).split(",")):  # Textbooks write commas.
        cylinder, colon, sector = place.partition(":")
        sectors.append(_sector(shell, cylinder, sector if colon else "0"))
    served = await shell.link.send(disk.Queue(tuple(sectors)))
    return show_queue(served, shell.link.geometry)


@_command("bad c s")
async def _bad(shell: Shell, cylinder: str, sector: str) -> str:
    """Make a sector fail every read and write (needs --faults)."""
    await shell.link.send(disk.Mark(_sector(shell, cylinder, sector), True))
    return YES


@_command("good c s")
async def _good(shell: Shell, cylinder: str, sector: str) -> str:
    """Make a bad sector work again (needs --faults)."""
    await shell.link.send(disk.Mark(_sector(shell, cylinder, sector), False))
    return YES


@_command("flip c s BIT")
async def _flip(shell: Shell, cylinder: str, sector: str, bit: str) -> str:
    """Invert one of a sector's 4096 bits (needs --faults)."""
    number = _below(bit, 8 * SECTOR_BYTES, "the bit")
    await shell.link.send(disk.Flip(_sector(shell, cylinder, sector), number))
    return YES


@_command("cut [SEED]")
async def _cut(shell: Shell, seed_word: str | None = None) -> str:
    """Cut the power: lose unflushed sectors (needs --faults)."""
    seed = _seed(seed_word)
    lost, unflushed = await shell.link.send(disk.CutPower(seed))
    return _figures({"seed": seed, "sectors_unflushed": unflushed, "sectors_lost": lost})


@_command("help [COMMAND]")
async def _help(shell: Shell, name: str | None = None) -> str:
    """List the commands, or describe one."""
    shown = [_find(name)] if name else COMMANDS.values()
    return "\n".join(f"{usage:22}{handler.__doc__}" for usage, handler in shown)
