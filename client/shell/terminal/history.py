"""The history of typed commands: private to the user, and never holding a password."""

import contextlib
import os
import re
from collections.abc import Iterable
from itertools import islice

import platformdirs
from prompt_toolkit.history import FileHistory

from client.shell.engine.answers import harmless
from client.shell.engine.withholding import may_hold_password
from client.shell.language.declaration import find_command

MAX_ENTRIES = 10_000


class History(FileHistory):
    """A file that cannot be read or written costs the history, and not the session."""

    def __init__(self) -> None:
        super().__init__(os.path.join(platformdirs.user_state_dir("platterfs"), "history"))

    def load_history_strings(self) -> Iterable[str]:
        with contextlib.suppress(OSError):
            return list(islice(super().load_history_strings(), MAX_ENTRIES))
        return []

    def append_string(self, string: str) -> None:
        # Pasted lines may be a script, in which a password is a line like any other.
        pasted_login = "\n" in string and re.search("login|passwd", string, re.IGNORECASE)
        if not (pasted_login or may_hold_password(string)):
            super().append_string(string)

    def store_string(self, string: str) -> None:
        if not any(map(find_command, string.split()[:1])):
            return  # It may be a password, typed when none was asked for.
        with contextlib.suppress(OSError):
            os.makedirs(os.path.dirname(self.filename), mode=0o700, exist_ok=True)
            os.close(os.open(self.filename, os.O_WRONLY | os.O_CREAT, 0o600))
            super().store_string("\n".join(map(harmless, string.split("\n"))))
