"""The volume: its space, its figures, and the disk beneath it."""

import errno

from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Shown, Step
from client.shell.entries import format_size
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from platterfs_shared.display.hexdump import hexdump
from platterfs_shared.display.styles import size
from protocol import fs
from protocol.errors import printable


@command("f")
async def f(shell: Shell) -> Step:
    """Format the disk, erasing every file and account. Superuser only.

    A terminal asks first if anything would be lost.
    """
    await shell.sync_and_print()
    try:
        await shell.link.send(fs.Format(force=not shell.source.has_person))
    except OSError as error:
        if error.errno != errno.ENOTEMPTY or not shell.source.has_person:
            raise
        from client.shell.dialogs.questions import confirm

        if not await confirm("Formatting erases everything on this disk. Go on?"):
            raise OSError(errno.ECANCELED, "not formatted; nothing was changed") from None
        await shell.link.send(fs.Format(force=True))
    shell.note_login(shell.uid)
    return YES_AT_ONCE  # Format is answered only once it is durable.


@command("grow [SIZE]")
async def grow(shell: Shell, size: int | None) -> Step:
    """Enlarge the disk to at least SIZE, such as 10G, and the volume with it. Superuser only.

    Clients carry on meanwhile. An NBD export must be enlarged first; then grow takes up all that
    it has gained, and SIZE may be left out. A volume cannot shrink.
    """
    await shell.sync_and_print()
    await shell.client.grow(size)
    return YES_AT_ONCE  # Grow is answered only once it is durable.


@command("df [-h]", read_only=True)
async def df(shell: Shell, options: Options) -> Step:
    """Show the volume's size and free space, in KiB, or with -h in units."""
    usage = await shell.client.statfs()
    total, free = usage.total_blocks * usage.block_bytes, usage.free_blocks * usage.block_bytes
    value = {
        "total_bytes": total,
        "used_bytes": total - free,
        "available_bytes": usage.available_blocks * usage.block_bytes,
    }
    titles = ("Size" if "-h" in options else "1K-blocks", "Used", "Available", "Use%", "Inodes")
    figures = [format_size(size_bytes, "-h" in options) for size_bytes in value.values()]
    figures += [f"{-(-100 * (total - free) // total)}%", str(usage.inodes)]
    text = "\n".join("".join(f"{cell:>12}" for cell in row) for row in (titles, figures))
    held, reserve = await _snapshot_space(shell, usage.block_bytes)
    if held:
        value |= {"snapshot_bytes": held, "snapshot_reserve_bytes": reserve}
        text += (
            f"\nOf what is used, {size(held)} is held by snapshots alone."
            f"\nThey reserve {size(reserve)} of the free space, so that removing files works."
        )
    return Shown(value | {"inodes": usage.inodes}, text)


async def _snapshot_space(shell: Shell, block_bytes: int) -> tuple[int, int]:
    """What snapshots hold, and what is reserved because of them."""
    try:
        figures = await shell.client.stats()
    except OSError:  # The figures need the disk server, and the rest of df does not.
        return 0, 0
    held, reserve = figures.get("snapshot_blocks", 0), figures.get("snapshot_reserve_blocks", 0)
    return int(held) * block_bytes, int(reserve) * block_bytes


@command("sync")
async def sync(shell: Shell) -> Step:
    """Commit every client's changes now."""
    await shell.client.sync()
    return YES_AT_ONCE


@command("bdrop")
def bdrop(shell: Shell) -> Step:
    """Write everything home, empty the caches, and park the head at cylinder 0."""
    shell.measuring = True
    return Ahead(fs.DropCaches())


@command("stats [reset]", read_only=True)
async def stats(shell: Shell, reset: bytes | None) -> Step:
    """Show figures on space, the cache and the disk, or zero the counters."""
    if reset and shell.redirected:
        refuse("> does not go with stats reset, which shows nothing")
    shell.measuring = True
    await shell.sync_and_print()  # The figures include the cost of committing the earlier commands.
    figures = await shell.client.stats(reset=reset is not None)
    if reset is not None:
        return YES_AT_ONCE
    lines = (
        f"{name}: {figure:.4f}" if isinstance(figure, float) else f"{name}: {figure}"
        for name, figure in figures.items()
    )
    return Shown(figures, "\n".join(lines))


@command("I", read_only=True)
def geometry(shell: Shell) -> Step:
    """Show the disk's cylinders, and its sectors in each. Superuser only."""

    def show(result: tuple[int, ...]) -> Shown:
        return Shown({"cylinders": result[0], "sectors": result[1]}, f"{result[0]} {result[1]}")

    return Ahead(fs.GetGeometry(), show)


@command("R c s", read_only=True)
def sector_as_text(shell: Shell, cylinder: int, sector: int) -> Step:
    """Show a sector as text, without its tail of zeros. Superuser only."""

    def show(data: bytes) -> Shown:
        return Shown(data.hex(), printable(data.rstrip(b"\0")) or "\n")

    return Ahead(fs.ReadSector(cylinder, sector), show)


@command("X c s", read_only=True)
def sector_as_hex(shell: Shell, cylinder: int, sector: int) -> Step:
    """Show a sector as hexdump -C does. Superuser only."""
    return Ahead(fs.ReadSector(cylinder, sector), lambda data: Shown(data.hex(), hexdump(data)))
