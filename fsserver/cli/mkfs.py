"""platterfs-mkfs: make an image with an empty file system, or with a copy of a directory."""

import asyncio
import errno
import sys
from pathlib import Path

import click

from fsserver.devices.imagefile import ImageFile
from fsserver.format.block import BLOCK_BYTES
from fsserver.format.superblock import Superblock
from fsserver.offline.populate import populate
from fsserver.operations import usage
from fsserver.storage.disk import Disk
from fsserver.storage.guard import Guarded
from fsserver.storage.store import Settings
from fsserver.volume import Volume
from platterfs_shared.image import Image, open_image
from platterfs_shared.process import program
from protocol.errors import error_message, printable
from protocol.units import Geometry, parse_geometry


@click.command(context_settings=program.SETTINGS)
@click.argument("image", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--geometry",
    type=program.Parsed("CxS", parse_geometry),
    help="Cylinders, and sectors in each.  [default: the image's own, or 4096x1024]",
)
@click.option(
    "--from",
    "source",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Copy this directory's contents in, with their modes, times and links.",
)
@click.option("--force", is_flag=True, help="Erase an image that is not blank.")
@program.version_option
def command(image: Path, geometry: Geometry | None, source: Path | None, force: bool) -> int:
    """Make a PlatterFS volume in IMAGE, which is created if it does not exist."""
    if geometry:
        Superblock.plan(geometry)  # Refuse a disk that is too small before making its file.
    with open_image(image, geometry, create=True) as opened:
        if not force and not opened.is_blank():
            raise OSError(errno.EEXIST, "the image is not blank; --force erases it", str(image))
        return asyncio.run(_make(opened, source))


async def _make(image: Image, source: Path | None) -> int:
    device = Guarded(ImageFile(image))
    Superblock.plan(image.geometry)
    await device.claim()
    volume = await Volume.format(Disk(device), Settings())
    try:
        if source:
            await populate(volume, source, image.path)
    except OSError as error:
        print(f"platterfs-mkfs: the copy is incomplete: {error_message(error)}", file=sys.stderr)
        return program.EXIT_FAILED
    finally:
        await volume.store.close()
    figures = await volume.store.run(usage.figures)
    print(
        f"{printable(str(image.path))}: {image.geometry}, {figures['total_blocks']} blocks of"
        f" {BLOCK_BYTES} bytes, {figures['free_blocks']} free"
    )
    return 0


def main() -> None:
    program.run(command, "platterfs-mkfs")
