"""Transactions: files that get their contents together, when a `with` block ends, or never.

Each thread may have one of its own. A thread that has none joins one that is open, so that a pool
of workers can write for it.
"""

import os
import threading
from collections import deque
from typing import Any, Self

from fsspec.transaction import Transaction  # type: ignore[import-untyped]

from client.fsspec.wrappers import wrappers_around
from client.fsspec.writer import Writer


class StagedTransaction(Transaction):  # type: ignore[misc]
    files: deque[Writer]

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        self._blocks: list[int] = []
        """For each `with` block that is open, how many files came before it."""
        self._pid = os.getpid()

    @property
    def is_open(self) -> bool:
        """A forked child is not in its parent's transaction."""
        return bool(self._blocks) and self._pid == os.getpid()

    def start(self) -> None:
        self._blocks.append(len(self.files))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        """Only the outermost block commits. An inner one that raises takes back its own files."""
        if len(self._blocks) <= 1:
            self.complete(commit=kind is None)
            return
        earlier = self._blocks.pop()
        for file in list(self.files)[earlier:] if kind else ():
            if file.is_this_threads:
                self.files.remove(file)
                file.discard()

    def adopt(self, file: Writer) -> None:
        self.files.append(file)
        if not self.is_open:  # Another thread has ended it meanwhile.
            file.leave_transaction()

    def complete(self, commit: bool = True) -> None:
        """All the files reach the server before the first takes its name."""
        self._blocks.clear()
        taken = [self.files.popleft() for _ in range(len(self.files))]
        files = [
            file
            for file in taken
            if file.is_ours and (file.is_this_threads or not file.leave_transaction())
        ]
        try:
            if commit:
                for wrapper, _ in wrappers_around(files):
                    wrapper.close()
                for file in files:
                    file.upload()
                for file in files:
                    file.commit()
        finally:
            for file in files:
                file.discard()


class Transactions:
    """Those of one file system."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self._by_thread: dict[tuple[int, int], StagedTransaction] = {}

    def own(self) -> StagedTransaction:
        thread = os.getpid(), threading.get_ident()
        return self._by_thread.setdefault(thread, StagedTransaction(self._system))

    def current(self) -> StagedTransaction | None:
        """The one that a file which is opened now belongs to."""
        own = self._by_thread.get((os.getpid(), threading.get_ident()))
        return next(
            (one for one in (own, *self._by_thread.copy().values()) if one and one.is_open), None
        )
