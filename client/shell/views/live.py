"""`top` at a terminal: it takes the whole screen until a key ends it, and then gives it back."""

import asyncio
import os
import time
from collections import deque

from prompt_toolkit import ANSI, Application
from prompt_toolkit.key_binding import KeyBindings
from prompt_toolkit.layout import FormattedTextControl, HSplit, Layout, Window
from prompt_toolkit.output import create_output

from client.shell.engine.sources import STANDARD_INPUT
from client.shell.views.activity import rates, show_activity
from platterfs_shared.display.styles import Styler
from protocol import views
from protocol.link import Link
from protocol.views.activity import ActivityView

SAMPLE_S = 0.2
_SAMPLES_PER_RATE = 5
_TRAIL_SAMPLES = 15


async def watch(link: Link, first: ActivityView, styler: Styler) -> None:
    samples = deque([(time.monotonic(), first)], _TRAIL_SAMPLES)

    def screen() -> ANSI:
        (then, earlier), (now, later) = list(samples)[-_SAMPLES_PER_RATE - 1 :][0], samples[-1]
        trail = [sample["head"] for _, sample in samples]
        return ANSI(show_activity(later, rates(earlier, later, now - then or 1), trail, styler))

    async def sample() -> None:
        try:
            while True:
                await asyncio.sleep(SAMPLE_S)
                activity: ActivityView = await link.send(views.Activity())
                samples.append((time.monotonic(), activity))
                application.invalidate()
        except OSError as error:
            if not application.is_done:
                application.exit(exception=error)

    keys = KeyBindings()
    for key in ("q", "Q", "c-c", "c-d"):
        keys.add(key)(lambda event: None if event.app.is_done else event.app.exit())
    footer = Window(FormattedTextControl("q leaves"), height=1, style="reverse")
    application: Application[None] = Application(
        Layout(HSplit([Window(FormattedTextControl(screen, show_cursor=False)), footer])),
        key_bindings=keys,
        full_screen=True,
        output=create_output(always_prefer_tty=True),
    )

    def start() -> None:
        application.create_background_task(sample())

    try:
        await application.run_async(start, set_exception_handler=False, handle_sigint=False)
    finally:
        os.set_blocking(STANDARD_INPUT, True)  # uvloop made the terminal non-blocking.
