"""platterfs-fsck: check an image, repair it, or remove a lost password."""

import asyncio
from functools import partial
from pathlib import Path

import click

from fsserver.devices.imagefile import ImageFile
from fsserver.offline.fsck import check, find_label, repair
from fsserver.offline.report import Report
from fsserver.operations import accounts
from fsserver.operations.volume import Volume
from fsserver.storage.disk import Disk
from fsserver.storage.guard import Guarded
from fsserver.storage.store import Settings
from protocol import program
from protocol.errors import error_message, printable
from protocol.fs import MAX_UID
from protocol.image import open_image

# As fsck(8) has them.
CLEAN, CORRECTED, UNCORRECTED, OPERATIONAL_ERROR, USAGE_ERROR = 0, 1, 4, 8, 16


@click.command(context_settings=program.SETTINGS)
@click.argument("image", type=click.Path(path_type=Path))
@click.option("--data", is_flag=True, help="Check the checksums of file data too.")
@click.option(
    "--repair",
    "mend",
    is_flag=True,
    help="Mend what is wrong, and put what has no name in /lost+found. Implies --data.",
)
@click.option(
    "--reset-password",
    "uid",
    type=click.IntRange(1, MAX_UID),
    metavar="UID",
    help="Remove this user's password, if the volume is clean.",
)
@program.version_option
def command(image: Path, data: bool, mend: bool, uid: int | None) -> int:
    """Check the volume in IMAGE. Without --repair or --reset-password, nothing is written.

    Exit status: 0 clean, 1 repaired, 4 problems remain, 8 could not check, 16 wrong usage.
    """
    with open_image(image, writable=mend or bool(uid)) as opened:
        try:
            return asyncio.run(_run(ImageFile(opened), printable(str(image)), data, mend, uid))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OSError(error.errno, error_message(error), str(image)) from None


async def _run(file: ImageFile, name: str, data: bool, mend: bool, uid: int | None) -> int:
    device = Guarded(file)
    disk = Disk(device)
    await find_label(disk)
    await (device.claim() if mend or uid else device.outwait_holder())
    report = await check(disk, file.read_now, read_data=data or mend)
    for problem in report.problems:
        print(problem)
    status = UNCORRECTED if report.problems else CLEAN
    if report.problems and mend:
        await repair(disk, report)
        _print_outcome(report, "could not save")
        report = await check(disk, file.read_now, read_data=False)
        for problem in report.problems:
            print(f"still wrong: {problem}")
        status = UNCORRECTED if report.problems else CORRECTED
    else:
        _print_outcome(report, "a repair could not save")
    verdict = {CLEAN: "clean", CORRECTED: "repaired"}.get(status, "NOT clean")
    advice = "; --repair mends it" if status == UNCORRECTED and not mend else ""
    print(f"{name}: {', '.join(filter(None, (verdict, report.summary)))}{advice}")
    if uid and status != UNCORRECTED:
        await _reset_password(disk, uid)
    return status


def _print_outcome(report: Report, loss: str) -> None:
    for note in report.notes:
        print(note)
    for what in report.losses:
        print(f"{loss}: {what}")


async def _reset_password(disk: Disk, uid: int) -> None:
    store = (await Volume.open(disk, await find_label(disk), Settings())).store
    had_one = await store.run(partial(accounts.password_hash, uid=uid))
    await store.run(partial(accounts.set_password_hash, uid=uid, hashed=None))
    await store.close()
    print(f"user {uid} {'now has' if had_one else 'already had'} no password")


def main() -> None:
    program.run(command, "platterfs-fsck", usage_status=USAGE_ERROR, error_status=OPERATIONAL_ERROR)
