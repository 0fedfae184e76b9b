"""Contents: read and change the bytes of a file."""

from contextlib import aclosing

from client import streams
from client.api import insert_request
from client.failures import Failures
from client.shell.engine.redirection import NEW_FILE_MODE, replace
from client.shell.engine.session import Shell
from client.shell.engine.steps import Ahead, Content, Step
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.language.words import unescape
from client.shell.trees.copying import Chunks
from client.shell.trees.remote import read_file
from protocol import fs

CAT_AHEAD_BYTES = 32 << 10
"""A file up to this size is fetched by a request that is sent ahead; a larger one is streamed."""

_MAKE_IT_FIRST = {"ENOENT": "mk creates a file"}


@command("cat NAME...", read_only=True, hints={"EISDIR": "ls lists it"})
def cat(shell: Shell, names: list[bytes]) -> Step:
    """Show a file's bytes, and a line end if they lack one.

    On a terminal, control bytes are shown as escapes. After > the bytes go exactly as they are.
    """

    def stream() -> Content:
        return Content(_one_after_another(shell, names))

    if len(names) > 1:
        return stream()
    request = fs.Read(names[0], None, 0, CAT_AHEAD_BYTES, True)
    return Ahead(
        request, show=Content, size_bytes=CAT_AHEAD_BYTES, instead_on=("EFBIG",), instead=stream
    )


async def _one_after_another(shell: Shell, names: list[bytes]) -> Chunks:
    line_is_open = False
    with Failures() as failures:
        for name in names:
            if line_is_open and not shell.redirected:
                yield b"\n"
                line_is_open = False
            try:
                async with aclosing(read_file(shell.link, name)) as chunks:
                    async for chunk in chunks:
                        yield chunk
                        line_is_open = not chunk.endswith(b"\n")
            except OSError as error:
                failures.add(error)


@command("w NAME l data", hints=_MAKE_IT_FIRST)
def w(shell: Shell, name: bytes, length: int, data: bytes) -> Step:
    """Replace the contents of an existing file with l bytes of data.

    The data is the rest of the line after the one space that follows l, taken literally. l counts
    bytes of UTF-8. Longer data is cut to l; shorter data, or a cut inside a character, is refused.
    """
    return replace(shell.link, name, _cut(data, length), create_mode=None)


@command("i NAME pos l data", hints=_MAKE_IT_FIRST)
def i(shell: Shell, name: bytes, position: int, length: int, data: bytes) -> Step:
    """Insert l bytes of data before byte pos; past the end it appends.

    The data is read as for w, and may be up to 4 MiB.
    """
    return Ahead(insert_request(name, None, position, _cut(data, length)), size_bytes=length)


@command("d NAME pos l", dashed="-.*")
def d(shell: Shell, name: bytes, position: int, length: int) -> Step:
    """Delete l bytes from byte pos, stopping at the end of the file."""
    return Ahead(fs.DeleteRange(name, None, position, length))


def _cut(data: bytes, length: int) -> bytes:
    if len(data) == length:
        return data
    if len(data) < length:
        unit = "byte" if len(data) == 1 else "bytes"
        refuse(f"l is {length}, but the data has only {len(data)} {unit}")
    if length and data[length] & 0xC0 == 0x80:  # In UTF-8, 10xxxxxx continues a character.
        counts = f"l is {length}, which splits a character: the data has {len(data)} bytes"
        refuse(f"{counts}, and l counts bytes of UTF-8")
    return data[:length]


@command("echo [-n] [-e] [TEXT...]", usage="echo [-n] [-e] TEXT [> NAME | >> NAME]", shows=True)
def echo(shell: Shell, options: Options, words: list[bytes]) -> Step:
    r"""Show text, or write it to a file with >, or append it with >>.

    A missing file is created. -n leaves off the line end, and -e reads escapes such as \n and \xff.
    """
    text = b" ".join(words)
    data = (unescape(text) if "-e" in options else text) + (b"" if "-n" in options else b"\n")
    return Content(data, exact=True)


@command("truncate NAME SIZE")
def truncate(shell: Shell, name: bytes, size: int) -> Step:
    """Cut a file to SIZE bytes, or extend it with zeros that take no space.

    A missing file is created.
    """

    async def create() -> None:
        request = fs.WriteNew(name, None, b"", NEW_FILE_MODE)
        try:
            async with streams.replacing(shell.link, request) as writer:
                await writer.write(streams.Hole(size))
        except FileExistsError:  # Another client has just made it.
            await shell.link.send(resize)

    resize = fs.Setattr(name, size=size)
    return Ahead(resize, instead_on=("ENOENT",), instead=create)
