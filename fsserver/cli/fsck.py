"""platterfs-fsck: check or repair an image, undo a repair, copy files out, remove a password."""

import asyncio
import errno
import os
import shlex
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click

from fsserver.devices.device import Device
from fsserver.devices.imagefile import ImageFile
from fsserver.offline.extract import Extraction, open_destination
from fsserver.offline.fsck import check, repair
from fsserver.offline.labels import find_label
from fsserver.offline.overlay import Overlay
from fsserver.offline.report import Report, lines
from fsserver.offline.undo import Recorded, create_undo_file, undo
from fsserver.operations import accounts
from fsserver.storage.disk import Disk
from fsserver.storage.guard import Guarded
from fsserver.storage.store import Settings
from fsserver.volume import Volume
from platterfs_shared.display.styles import count
from platterfs_shared.image import open_image
from platterfs_shared.process import program
from protocol.errors import error_message, printable
from protocol.fs import MAX_UID

# As fsck(8) has them.
CLEAN, CORRECTED, UNCORRECTED, OPERATIONAL_ERROR, USAGE_ERROR = 0, 1, 4, 8, 16

_PROGRESS_EVERY_S = 0.1
_PATH = click.Path(path_type=Path)


@dataclass
class _Options:
    image: Path
    data: bool
    mend: bool
    dry_run: bool
    undo_file: Path | None
    undo: Path | None
    extract: Path | None
    uid: int | None

    @property
    def writes(self) -> bool:
        return bool((self.mend and not self.dry_run) or self.uid or self.undo)

    def mistake(self) -> str | None:
        if self.undo and (self.data or self.mend or self.uid or self.extract):
            return "--undo goes with no other option"
        if self.extract and (self.mend or self.uid):
            return "--extract writes nothing, so it cannot go with --repair or --reset-password"
        if self.dry_run and (self.undo_file or self.uid):
            return "--dry-run writes nothing, so it cannot go with --undo-file or --reset-password"
        if (self.dry_run or self.undo_file) and not self.mend:
            return f"{'--dry-run' if self.dry_run else '--undo-file'} needs --repair"
        return None


@click.command(context_settings=program.SETTINGS)
@click.argument("image", type=_PATH)
@click.option("--data", is_flag=True, help="Check the checksums of file data too.")
@click.option(
    "--repair",
    "mend",
    is_flag=True,
    help="Mend what is wrong, and put what has no name in /lost+found. Implies --data.",
)
@click.option("--dry-run", is_flag=True, help="With --repair: say what would be done and lost.")
@click.option(
    "--undo-file",
    type=_PATH,
    metavar="FILE",
    help="With --repair: keep what it overwrites in this new file.",
)
@click.option("--undo", type=_PATH, metavar="FILE", help="Reverse the repair that wrote this file.")
@click.option(
    "--extract",
    type=_PATH,
    metavar="DIR",
    help="Copy all that can be saved into this new directory. The image is not changed.",
)
@click.option(
    "--reset-password",
    "uid",
    type=click.IntRange(1, MAX_UID),
    metavar="UID",
    help="Remove this user's password, if the volume is clean.",
)
@program.version_option
def command(**given: Any) -> int:
    """Check the volume in IMAGE. Only --repair, --undo and --reset-password write to it.

    Exit status: 0 clean, 1 repaired, 4 problems remain, 8 could not check, 16 wrong usage.
    """
    options = _Options(**given)
    if mistake := options.mistake():
        raise click.UsageError(mistake)
    with open_image(options.image, writable=options.writes) as opened, ExitStack() as stack:
        try:
            status = asyncio.run(_Run(options, ImageFile(opened), stack).run())
            print(end="", flush=True)
            return status
        except BrokenPipeError:  # Other programs exit with 1, which here would mean "repaired".
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return OPERATIONAL_ERROR
        except OSError as error:
            where = error.filename or str(options.image)
            raise OSError(error.errno, error.strerror or error_message(error), where) from None


@contextmanager
def _interruptible() -> Iterator[None]:
    """asyncio holds a Ctrl-C back until the task waits, and a long read of an image never does."""
    before = signal.getsignal(signal.SIGINT)
    if callable(before):
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        if callable(before):
            signal.signal(signal.SIGINT, before)


class _ProgressLine:
    """One line on standard error that rewrites itself, if that is a terminal."""

    def __init__(self) -> None:
        self._is_terminal = bool(sys.stderr) and sys.stderr.isatty()
        self._stage, self._shown_at = "", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if not self._is_terminal:
            return
        if stage != self._stage or time.monotonic() - self._shown_at > _PROGRESS_EVERY_S:
            self._stage, self._shown_at = stage, time.monotonic()
            self._show(f"{stage}: {100 * done // total}%" if total else f"{stage}: {done}")

    def clear(self) -> None:
        if self._stage:
            self._stage = ""
            self._show("")

    def _show(self, text: str) -> None:
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


class _Run:
    def __init__(self, options: _Options, file: ImageFile, stack: ExitStack) -> None:
        self._options, self._stack = options, stack
        self._name = printable(str(options.image))
        self._command = f"platterfs-fsck {shlex.quote(self._name)}"
        self._source = Overlay(file, file.read_now, file.skip_holes) if options.dry_run else file
        self._disk = Disk(self._source)
        self._progress = _ProgressLine()
        stack.callback(self._progress.clear)

    async def run(self) -> int:
        options = self._options
        if options.undo:
            await Guarded(self._source).outwait_holder()
            print(f"{self._name}: undone, blocks restored: {await undo(self._disk, options.undo)}")
            return CLEAN
        superblock = (await find_label(self._disk, self._source.skip_holes)).superblock
        device: Device = self._source
        if options.undo_file:
            device = Recorded(
                device, self._stack.enter_context(create_undo_file(options.undo_file))
            )
            await device.begin(superblock)
        guarded = Guarded(device)
        self._disk = Disk(guarded)
        await (guarded.claim() if options.writes else guarded.outwait_holder())

        if options.extract:
            status = await self._extract(options.extract)
        elif (report := await self._check(options.data or options.mend)).problems and options.mend:
            status = await self._repair(report)
        else:
            status = self._tell_what_is_wrong(report)
        if options.uid and status != UNCORRECTED:
            await _reset_password(self._disk, options.uid)
        return status

    async def _check(self, read_data: bool) -> Report:
        with _interruptible():
            report = await check(
                self._disk,
                self._source.read_now,
                read_data=read_data,
                skip_holes=self._source.skip_holes,
                progress=self._progress,
            )
        self._progress.clear()
        return report

    def _tell_what_is_wrong(self, report: Report) -> int:
        if not report.problems:
            self._tell(report, "", "clean")
            return CLEAN
        if report.plan and report.plan.shortfall:
            self._tell(report, report.plan.why_it_does_not_fit(), "NOT clean")
        else:
            step = f"{self._command} --repair --undo-file FILE (or --extract DIR, which only reads)"
            self._tell(report, step, "NOT clean", "; --repair mends it")
        return UNCORRECTED

    async def _repair(self, report: Report) -> int:
        if report.plan and report.plan.shortfall:
            return self._tell_what_is_wrong(report)
        await repair(self._disk, report, progress=self._progress)
        after = await self._check(read_data=False)
        report.advice += [f"still wrong: {problem}" for problem in after.problems[:10]]
        report.summary = after.summary
        if after.problems:
            self._tell(report, f"{self._command} --extract DIR", "NOT clean", is_done=True)
            return UNCORRECTED
        if self._options.dry_run:
            step = f"{self._command} --repair --undo-file FILE (this run has written nothing)"
            self._tell(report, step, "NOT clean", "; --repair mends it")
            return UNCORRECTED
        step = "log in as user 1, and look at what was saved" if report.moves else ""
        self._tell(report, step, "repaired", is_done=True)
        return CORRECTED

    async def _extract(self, path: Path) -> int:
        top = self._stack.enter_context(open_destination(path))
        report = await self._check(read_data=True)
        if not report.plan:
            raise OSError(errno.EINVAL, "a format was interrupted, so it holds no files")
        with _interruptible():
            copied = Extraction(report.plan, self._source.read_now, top, self._progress).run()
        self._progress.clear()
        where = printable(str(path))
        report.advice.insert(0, f"Copied {count(copied.files, 'file')} to {where}.")
        if copied.suspects:
            folder = f"{where}/{copied.suspect_folder}"
            report.advice.insert(
                1, f"Of those, {copied.suspects} are suspect, and are in {folder}."
            )
            report.advice.insert(2, "The paths above are those that --repair would give them.")
        report.losses += [f"the copy of {what}" for what in copied.left_out]
        self._tell(report, "", "NOT clean" if report.problems else "clean", is_done=True)
        return UNCORRECTED if report.problems else CLEAN

    def _tell(
        self, report: Report, step: str, verdict: str, ending: str = "", *, is_done: bool = False
    ) -> None:
        for line in lines(report, step, is_done=is_done):
            print(line)
        print(f"{self._name}: {', '.join(filter(None, (verdict, report.summary)))}{ending}")


async def _reset_password(disk: Disk, uid: int) -> None:
    store = (await Volume.open(disk, await find_label(disk), Settings())).store
    had_one = await store.run(partial(accounts.password_hash, uid=uid))
    await store.run(partial(accounts.set_password_hash, uid=uid, hashed=None))
    await store.close()
    print(f"user {uid} {'now has' if had_one else 'already had'} no password")


def main() -> None:
    program.run(command, "platterfs-fsck", usage_status=USAGE_ERROR, error_status=OPERATIONAL_ERROR)
