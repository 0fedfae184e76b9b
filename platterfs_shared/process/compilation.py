"""Whether this install runs the compiled core. setup.py decides that, and says which modules."""

from pathlib import Path

from protocol import framing


def is_compiled() -> bool:
    return not framing.__file__.endswith(".py")


def failure() -> str | None:
    """Why the install could not compile, if it tried."""
    note = Path(__file__).with_name("compile-failure.txt")
    return note.read_text().strip() if note.exists() else None
