"""Saying no to a line, and what to type instead."""

import errno
import re
from collections.abc import Collection
from typing import NoReturn

from client.shell.language.declaration import Command, all_commands, find_command
from protocol.errors import printable

SHOWN_CHARACTERS = 40

_SAME_JOB = {
    "cat": "less more type bat",
    "cd": "chdir pushd popd",
    "chmod": "attrib",
    "chown": "chgrp",
    "clear": "cls reset",
    "cp": "copy xcopy rsync dd",
    "df": "free",
    "edit": "nano pico vi vim nvim emacs ed notepad code sed",
    "echo": "printf print",
    "f": "format mkfs",
    "find": "locate",
    "get": "download",
    "grep": "egrep fgrep rg findstr search",
    "grow": "resize resize2fs growfs extend",
    "help": "man info apropos which",
    "hexdump": "hd xxd od",
    "ln": "link symlink mklink",
    "login": "su sudo user useradd adduser",
    "ls": "dir la list",
    "mk": "create new",
    "mkdir": "md",
    "mv": "move ren rename",
    "passwd": "password",
    "put": "upload scp",
    "quota": "edquota setquota repquota quotas",
    "rm": "del delete erase remove unlink",
    "rmdir": "rd",
    "scrub": "fsck chkdsk",
    "snapshot": "snap zfs btrfs",
    "source": ". sh bash",
    "stat": "file readlink",
    "top": "htop iostat",
    "w": "write",
    "whoami": "id who",
}
_HOST_PROGRAMS = (
    "awk cargo clang curl cut date diff gcc git gzip java make node npm pip pytest python python3"
    " sleep sort tar tee tr true uniq unzip wget xargs zip"
)
ADVICE = {
    **{name: f"use {ours}" for ours, names in _SAME_JOB.items() for name in names.split()},
    **dict.fromkeys(("if", "for", "while", "until", "case"), "there are no conditions or loops"),
    **dict.fromkeys(("export", "env"), "there are no variables"),
    **dict.fromkeys(_HOST_PROGRAMS.split(), "programs on the host cannot be run from here"),
    **dict.fromkeys(("undo", "undelete", "revert"), "restore and rollback go back to a snapshot"),
    "set": "to stop at the first failure, start platterfs with -e",
    "q": "use e",
}
"""For the commands of other shells."""


def shorten(text: str) -> str:
    return printable(text[:SHOWN_CHARACTERS]) + ("..." if len(text) > SHOWN_CHARACTERS else "")


def refuse(cause: str) -> NoReturn:
    raise OSError(errno.EINVAL, cause)


def refuse_usage(command: Command, cause: str) -> NoReturn:
    refuse(f"{cause}; usage: {command.usage}")


def one_command_a_line(operator: str) -> str:
    return f"one command a line: use one line each, or quotes if the {operator} is part of a name"


def unknown_option(command: Command, word: str) -> str:
    return f"unknown option {shorten(word)} (quote it if it is a name); usage: {command.usage}"


def refuse_unknown(name: str, terms: Collection[str] = ()) -> NoReturn:
    """`terms` could have been meant too, besides the commands."""
    import difflib

    if name == "W":
        refuse("W would write under the file system: use w for a file, or platterfs disk")
    if name.startswith(">"):
        refuse("> comes after a command; truncate NAME 0 empties a file")
    if (joined := re.match(r"([^;&|<]*)(&&|\|\||[;&|<])", name)) and (
        not joined[1] or find_command(joined[1])
    ):
        refuse(one_command_a_line(joined[2]))
    typed = name[:SHOWN_CHARACTERS].lower()
    names = {known.lower(): known for known in sorted([*all_commands(), *terms])}
    swapped = [known for known in names if sorted(known) == sorted(typed)]
    near = swapped or difflib.get_close_matches(typed, names, 1)
    listed = "help lists the commands" + (", and help glossary the terms" if terms else "")
    guess = f"did you mean {names[near[0]]}?" if near else listed
    unknown = "command or term" if terms else "command"
    refuse(f"unknown {unknown} {shorten(name)}: {ADVICE.get(typed, guess)}")
