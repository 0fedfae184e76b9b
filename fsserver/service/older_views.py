"""Views for a client of release 1.0.0, which fails on a kind of block that it has not heard of."""

from collections.abc import Awaitable
from typing import Any

from protocol.views import KINDS

_NEAREST = {
    "kept": "data",
    "copy": "data",
    "snapshot_root": "table",
    "snapshot_index": "table",
    "quota": "table",
}
_LETTERS = str.maketrans({KINDS[new].letter: KINDS[old].letter for new, old in _NEAREST.items()})


async def with_older_kinds(work: Awaitable[Any]) -> Any:
    return _translated(await work)


def _translated(value: Any, key: str = "") -> Any:
    """`key` is the one under which the value, or the list that it is in, stands."""
    if isinstance(value, list | tuple):
        return [_translated(item, key) for item in value]
    if isinstance(value, dict) and key == "totals":
        totals: dict[str, int] = {}
        for kind, blocks in value.items():
            older = _NEAREST.get(kind) or kind
            totals[older] = totals.get(older, 0) + blocks
        return totals
    if isinstance(value, dict):
        return {name: _translated(item, name) for name, item in value.items()}
    if isinstance(value, str) and key == "cells":
        return value.translate(_LETTERS)
    return _NEAREST.get(value, value) if key in ("kind", "kinds") else value
