"""A real Chromium, kept off the network, and a running `platterfs web` to point it at."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.stack import Server

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


def serve(stack, *arguments, **options):
    """Its `address` is the page's."""
    arguments = ("web", "--no-browser", "--socket", stack.socket, *arguments)
    return Server("platterfs", *arguments, log=stack.folder / "web.log", **options)
