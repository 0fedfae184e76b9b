"""Copies: look around on the host, where put and get find their LOCAL names."""

import contextlib
import os
from stat import S_IFMT, S_ISLNK

from client.hostfiles import on_host
from client.shell.engine.answers import harmless
from client.shell.engine.patterns import expand_on_host
from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Shown, Step
from client.shell.entries import Entry, coloured_name, entry_value, long_line
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from protocol import fs
from protocol.errors import printable


@command("lcd [LOCAL]", read_only=True, shows=False)
async def lcd(shell: Shell, directory: bytes | None) -> Step:
    """Change the working directory on the host; with no argument, go to your home there."""
    word = directory or os.path.expanduser(b"~")
    path, *others = expand_on_host(word)
    if others:
        refuse(f"{printable(word)} matches {len(others) + 1} names where one is needed")
    with contextlib.suppress(FileNotFoundError):
        shell.first_host_directory = shell.first_host_directory or os.getcwd()
    with on_host(path):
        os.chdir(path)
    return YES_AT_ONCE


@command("lpwd", read_only=True)
async def lpwd(shell: Shell) -> Step:
    """Show the working directory on the host."""
    with on_host(b"."):
        path = os.getcwd()
    return Shown(path, harmless(path))


@command("lls [-l] [-1] [-a] [LOCAL...]", read_only=True)
async def lls(shell: Shell, options: Options, words: list[bytes]) -> Step:
    """List the names in a directory on the host. -l shows what ls does, and -a the dotted names."""
    paths = [path for word in words or [b"."] for path in expand_on_host(word)]
    entries = []
    for path in paths:
        with on_host(path):
            if not os.path.isdir(path):
                entries.append(_entry(path, path))
                continue
            for name in sorted(os.listdir(path)):
                if "-a" in options or not name.startswith(b"."):
                    inside = os.path.join(path, name)
                    entries.append(_entry(inside, inside if len(paths) > 1 else name))
    if "-l" in options:
        lines = [long_line(entry, shell.colour) for entry in entries]
        return Shown([entry_value(entry) for entry in entries], "\n".join(lines))
    lines = [coloured_name(entry.name, entry.kind, shell.colour) for entry in entries]
    return Shown([os.fsdecode(entry.name) for entry in entries], "\n".join(lines))


def _entry(path: bytes, name: bytes) -> Entry:
    status = os.lstat(path)
    stat = fs.Stat(
        inode=status.st_ino,
        generation=0,
        mode=status.st_mode,
        links=status.st_nlink,
        uid=status.st_uid,
        gid=status.st_gid,
        size=status.st_size,
        used_bytes=status.st_blocks * 512,
        device=status.st_rdev,
        atime_ns=status.st_atime_ns,
        mtime_ns=status.st_mtime_ns,
        ctime_ns=status.st_ctime_ns,
        birthtime_ns=0,
        node=b"",
    )
    return Entry(name, S_IFMT(stat.mode), stat, os.readlink(path) if S_ISLNK(stat.mode) else None)
