"""A progress bar on standard error, which vanishes when the work is done."""

import contextlib
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.table import Column

_LABEL_WIDTH = 24


@contextlib.contextmanager
def progress_bar(
    label: str, total: int | None, *, in_bytes: bool
) -> Iterator[Callable[[int], None]]:
    narrow = Column(max_width=_LABEL_WIDTH, no_wrap=True, overflow="ellipsis")
    columns: list[progress.ProgressColumn] = [
        progress.TextColumn("{task.description}", markup=False, table_column=narrow),
        progress.BarColumn(bar_width=20),
    ]
    if in_bytes:
        columns += [progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()]
    else:
        columns.append(progress.MofNCompleteColumn())
    columns.append(progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
