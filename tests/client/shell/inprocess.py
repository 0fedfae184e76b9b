"""The real shell on a real socket, without the cost of starting a process."""

import asyncio
import os
import stat

import client
from client.connection import dial
from client.shell.engine.answers import Answers, JsonAnswers
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import Typed


class Screen(bytearray):
    is_terminal = False
    write = bytearray.extend


def run(socket, *lines, json=False, person=False):
    screen, source = Screen(), Typed(lines)
    screen.is_terminal = source.has_person = person

    async def session():
        answers = (JsonAnswers if json else Answers)(screen)
        shell = Shell(await dial(socket), answers, stop_on_error=False)
        shell.note_login(1)
        try:
            await Pipeline(shell, source).run()
        finally:
            await shell.client.close()

    asyncio.run(session())
    return bytes(screen)


def volume(socket):
    """Every path, with its mode, its owner and what it holds."""

    async def below(fs, directory):
        found = {}
        async for entry in fs.scandir(directory or "/", stat=True):
            path, content = f"{directory}/{entry.name}", None
            if stat.S_ISDIR(entry.kind):
                found |= await below(fs, path)
            else:
                content = await (fs.readlink if stat.S_ISLNK(entry.kind) else fs.read)(path)
            found[path] = entry.stat.mode, entry.stat.uid, content
        return found

    async def everything():
        async with client.connect(socket) as fs:
            return await below(fs, "")

    return asyncio.run(everything())


def folder(root):
    """The same for the host."""
    return {
        f"host/{path.relative_to(root)}": (
            path.lstat().st_mode,
            0,
            os.readlink(path)
            if path.is_symlink()
            else path.read_bytes()
            if path.is_file()
            else None,
        )
        for path in root.rglob("*")
    }
