"""Questions that a command asks. Nothing typed here is kept in any history."""

import errno
import os

from prompt_toolkit import PromptSession
from prompt_toolkit.history import DummyHistory
from prompt_toolkit.output import create_output

_STANDARD_INPUT = 0


async def read_line(session: PromptSession[str]) -> str:
    try:
        return await session.prompt_async(handle_sigint=False, set_exception_handler=False)
    finally:
        # uvloop made the terminal non-blocking, which would break an editor or a pager.
        os.set_blocking(_STANDARD_INPUT, True)


async def ask_hidden(prompt: str) -> str:
    return await _ask(prompt, hidden=True)


async def confirm(question: str) -> bool:
    return (await _ask(f"{question} [y/N] ", hidden=False)).strip().lower() in ("y", "yes")


async def _ask(prompt: str, *, hidden: bool) -> str:
    session: PromptSession[str] = PromptSession(
        prompt,
        is_password=hidden,
        history=DummyHistory(),
        output=create_output(always_prefer_tty=True),
    )
    try:
        return await read_line(session)
    except (KeyboardInterrupt, EOFError):
        raise OSError(errno.ECANCELED, "cancelled; nothing was changed") from None
