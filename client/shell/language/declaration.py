"""A command is declared once, by its usage line and its docstring.

Parsing, `help`, completion, the toolbar and the reference in the docs all follow from that.
"""

import copy
import functools
import importlib
import re
import sys
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

_PACKAGE = "client.shell.commands"
_EVERYDAY_MODULES = ("names", "contents")
"""Loaded first and alone, so that a short script does not pay for importing the rest."""
_UPPER_CASE_ONLY = "IRWX"

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Kind(Enum):
    """What an operand is, and so how the function receives it."""

    PATH = auto()
    """Bytes, with `~` and patterns expanded."""
    DIRECTORY = auto()
    """The same; completion offers only directories."""
    LOCAL = auto()
    """Bytes: a path on the host, with `~` expanded."""
    NUMBER = auto()
    SIZE = auto()
    """An int, from a number with an optional suffix."""
    WORD = auto()
    """Bytes, as typed but for the quotes."""
    SNAPSHOT = auto()
    """The same; completion offers the snapshots."""
    TEXT = auto()
    """The same; it ends the options, and may be redirected."""
    KEYWORD = auto()
    """The placeholder itself, as in `stats [reset]`."""
    COMMAND = auto()
    """A command's name."""
    REST = auto()
    """Bytes: the rest of the line, untouched."""


PATH_KINDS = (Kind.PATH, Kind.DIRECTORY)

_KINDS = {
    **dict.fromkeys(("NAME", "PATH", "TARGET"), Kind.PATH),
    **dict.fromkeys(("LOCAL", "FILE"), Kind.LOCAL),
    **dict.fromkeys(("UID", "COUNT", "STATUS", "l", "pos", "c", "s", "C", "S"), Kind.NUMBER),
    **dict.fromkeys(("data", "COMMAND..."), Kind.REST),
    "DIR": Kind.DIRECTORY,
    "SIZE": Kind.SIZE,
    "SNAPSHOT": Kind.SNAPSHOT,
    "TEXT": Kind.TEXT,
    "COMMAND": Kind.COMMAND,
}
"""By placeholder. Any other is a WORD if it has capitals, and otherwise a KEYWORD."""


class Operand(NamedTuple):
    placeholder: str
    kind: Kind
    optional: bool
    repeats: bool


class Command:
    """A declared command. `command` says what the arguments mean."""

    def __init__(
        self,
        run: Callable[..., Any],
        grammar: str,
        *,
        usage: str,
        aliases: tuple[str, ...],
        read_only: bool,
        shows: bool,
        dashed: str | None,
        expand: bool,
        hints: Mapping[str, str],
    ) -> None:
        self.run, self.usage, self.aliases = run, usage, aliases
        self.read_only, self.expand, self.hints = read_only, expand, hints
        self.shows = shows
        self.dashed = re.compile(dashed.encode(), re.DOTALL) if dashed else None
        self.name, *parts = grammar.split()
        self.options: dict[str, Operand | None] = {}
        self.operands: list[Operand] = []
        while parts:
            part = parts.pop(0)
            if not part.startswith("[-"):
                self.operands.append(_operand(part))
            elif part.endswith("]"):
                self.options[part[1:-1]] = None
            else:
                self.options[part[1:]] = _operand(parts.pop(0).removesuffix("]"))
        kinds = [operand.kind for operand in self.operands]
        self.takes_rest = Kind.REST in kinds
        self.takes_text = Kind.TEXT in kinds
        self.takes_command = self.takes_rest and self.operands[-1].placeholder == "COMMAND..."
        self.uses_host = Kind.LOCAL in kinds
        self.repeats = any(operand.repeats for operand in self.operands)
        self.fewest = sum(not operand.optional for operand in self.operands)

    @functools.cached_property
    def redirected(self) -> "Command":
        """The same with `> NAME`: it makes a change, and a failure may be about that file."""
        command = copy.copy(self)
        command.read_only, command.hints = False, {}
        return command

    @property
    def paragraphs(self) -> list[str]:
        """The docstring: a summary, then any details."""
        return [" ".join(text.split()) for text in (self.run.__doc__ or "").split("\n\n")]

    @property
    def heading(self) -> str:
        title = (sys.modules[self.run.__module__].__doc__ or "").partition("\n")[0]
        return title.partition(":")[0].rstrip(".")


def _operand(part: str) -> Operand:
    placeholder = part.removeprefix("[").removesuffix("]")
    repeats = placeholder.endswith("...") and placeholder not in _KINDS
    placeholder = placeholder.removesuffix("...") if repeats else placeholder
    kind = _KINDS.get(placeholder, Kind.KEYWORD if placeholder.islower() else Kind.WORD)
    return Operand(placeholder, kind, part.startswith("["), repeats)


def _with_flags_joined(grammar: str) -> str:
    """Four or more in a row, `[-a] [-b] [-c] [-d]`, are shown as `[-abcd]`."""
    return re.sub(
        r"(?: \[-\w\]){4,}", lambda flags: f" [-{''.join(filter(str.isalnum, flags[0]))}]", grammar
    )


_declared: dict[str, Command] = {}


def command(
    grammar: str,
    *,
    usage: str | None = None,
    aliases: tuple[str, ...] = (),
    read_only: bool = False,
    shows: bool | None = None,
    dashed: str | None = None,
    expand: bool = True,
    hints: Mapping[str, str] | None = None,
) -> Callable[[_Function], _Function]:
    """Declare a command, as in `@command("head [-n COUNT] NAME", read_only=True)`.

    The function gets the Shell, then a map of the options given (if it declares any), then one
    argument for each operand: None for an `[OPTIONAL]` that is absent, a list for `MANY...`.
    It returns a Step (see engine.steps), or raises an OSError to answer `No`.

    `usage` is shown in place of the grammar. `read_only` says that an interruption leaves nothing
    in doubt. `shows` says that `> NAME` may follow, and is by default the same as `read_only`.
    `dashed` is a regular expression for the operands that may start with a dash. Without `expand`,
    patterns reach the function unexpanded. `hints` say what to do next after a failure, by errno
    name.
    """

    def declare(run: _Function) -> _Function:
        declared = Command(
            run,
            grammar,
            usage=usage or _with_flags_joined(grammar),
            aliases=aliases,
            read_only=read_only,
            shows=read_only if shows is None else shows,
            dashed=dashed,
            expand=expand,
            hints=hints or {},
        )
        _declared.update(dict.fromkeys((declared.name, *aliases), declared))
        return run

    return declare


def find_command(name: str) -> Command | None:
    """Case does not matter, but for the disk's own commands."""
    if name in _declared:
        return _declared[name]
    if not (len(name) == 1 and name in _UPPER_CASE_ONLY):
        name = name.lower()
    for module in _EVERYDAY_MODULES:
        if name not in _declared:
            importlib.import_module(f"{_PACKAGE}.{module}")
    return _declared.get(name) or all_commands().get(name)


def all_commands() -> dict[str, Command]:
    """Every command, by name and by alias."""
    import pkgutil

    for module in pkgutil.iter_modules(importlib.import_module(_PACKAGE).__path__):
        importlib.import_module(f"{_PACKAGE}.{module.name}")
    return _declared
