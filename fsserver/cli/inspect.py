"""platterfs-inspect: explain one sector of an image, even of one that no longer mounts."""

import asyncio
import json
import os
import sys
from pathlib import Path

import click

from fsserver.devices.imagefile import ImageFile
from fsserver.jobs import snapshot_list
from fsserver.offline.labels import find_label
from fsserver.storage.disk import Disk
from fsserver.storage.journal import Journal
from fsserver.storage.recovery import read_logs
from fsserver.storage.store import Settings, Store
from fsserver.views.sector import inspect_sector
from platterfs_shared.display.sector import show_sector
from platterfs_shared.display.styles import Styler
from platterfs_shared.image import open_image
from platterfs_shared.process import program
from protocol.errors import error_message
from protocol.units import parse_number
from protocol.views.sector import SectorView

_NUMBER = program.Parsed("number", parse_number)


@click.command(context_settings=program.SETTINGS)
@click.argument("image", type=click.Path(path_type=Path))
@click.argument("cylinder", metavar="C", type=_NUMBER)
@click.argument("sector", metavar="S", type=_NUMBER)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, as the shell does.")
@program.version_option
def command(image: Path, cylinder: int, sector: int, as_json: bool) -> int:
    """Say what sector S of cylinder C in IMAGE is, and show its fields. Nothing is written."""
    with open_image(image, writable=False) as opened:
        view = asyncio.run(_inspect(ImageFile(opened), cylinder, sector))
    if as_json:
        print(json.dumps({"ok": True, "result": view}))
    else:
        colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
        sys.stdout.buffer.write(show_sector(view, Styler(colour)).encode() + b"\n")
    return 0


async def _inspect(file: ImageFile, cylinder: int, sector: int) -> SectorView:
    """The volume is seen as recovery would leave it, but recovery does not run."""
    disk = Disk(file)
    try:
        label = await find_label(disk, file.skip_holes)
        logs = await read_logs(disk, label.superblock)
    except OSError as error:
        view = await inspect_sector(disk, None, cylinder, sector)
        view["notes"] = [f"The image cannot be opened: {error_message(error)}.", *view["notes"]]
        return view
    superblock = logs.grown or label.superblock
    journal = Journal(disk, superblock)
    journal.epoch, journal.logged = logs.epoch, {} if logs.is_retired else dict(logs.blocks)
    store = await Store.open(disk, superblock, journal, Settings())
    await snapshot_list.load(store)
    view = await inspect_sector(disk, store, cylinder, sector)
    if store.snapshots.root.rollback_id:
        note = "A rollback was cut short. This is the block as it is before a server finishes that."
        view["notes"] = [note, *view["notes"]]
    if cause := logs.doubt if label.is_certain else "its start has been written over":
        view["notes"] = [f"The image cannot be opened before a repair: {cause}.", *view["notes"]]
    return view


def main() -> None:
    program.run(command, "platterfs-inspect")
