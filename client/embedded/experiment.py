"""The options that the embedded stack passes on to its servers.

A stack keeps those that it was started with. A client that asks for others is refused.
"""

import os
from collections.abc import Container, Iterable, Mapping
from typing import Any

from client.embedded.settings import Experiment
from platterfs_shared.experiments import DISK_OPTIONS, FILE_SYSTEM_OPTIONS

OPTIONS = DISK_OPTIONS | FILE_SYSTEM_OPTIONS

_FLAGS = {flag.removeprefix("--").replace("-", "_"): flag for flag in OPTIONS}
_DEFAULTS = {"--clock": "real", "--scheduler": "fcfs", "--allocator": "groups"}


def take_options(parameters: dict[str, Any]) -> dict[str, Any]:
    """Remove ours from a command's parameters, and return them."""
    return {name: parameters.pop(name) for name in _FLAGS}


def experiment_from(options: Mapping[str, Any]) -> Experiment:
    """Those that were given. Paths become absolute, since the servers run in another folder."""
    given = []
    for name, value in options.items():
        if value is not None and value is not False:
            text = os.path.realpath(value) if name == "trace" else str(value)
            text = text.removesuffix(".0") if name == "rpm" else text
            given.append((_FLAGS[name], "" if value is True else text))
    return tuple(given)


def arguments(experiment: Experiment, flags: Container[str]) -> list[str]:
    """The words for the command line of the server that takes these flags."""
    return [f"{flag}={value}" if value else flag for flag, value in experiment if flag in flags]


def difference(asked: Experiment, running: Iterable[tuple[str, str]]) -> str | None:
    """Why a running stack is not the one that was asked for, if it is not."""
    has = _DEFAULTS | dict(running)
    for flag, value in asked:
        if flag not in has:
            return f"its running stack was started without {flag}"
        if has[flag] != value:
            return f"its running stack has {flag} {has[flag]}, not {value}"
    return None
