"""`make release-1` runs that release's own shell. This holds the same promise in every run."""

import pytest

from client.connection import dial
from protocol import fs, views

NEW_KINDS = {"kept", "copy", "snapshot_root", "snapshot_index", "quota"}


def kinds_in(value, key=""):
    if key == "totals":
        return set(value)
    if key == "cells":
        return {kind for kind, its in views.KINDS.items() if its.letter in value}
    if isinstance(value, dict):
        return {kind for name, item in value.items() for kind in kinds_in(item, name)}
    if isinstance(value, list | tuple):
        return {kind for item in value for kind in kinds_in(item, key)}
    return {value} if key in ("kind", "kinds") else set()


@pytest.mark.parametrize(("hello", "expected"), [(fs.Hello(), set()), (fs.HELLO, NEW_KINDS)])
async def test_only_a_client_that_knows_the_new_kinds_is_told_them(stack, hello, expected):
    link = await dial(stack.socket)
    await link.send(hello)
    await link.send(fs.Replace(b"f", None, bytes(9000), 0o644))
    await link.send(fs.Replace(b"g", None, b"small", 0o644))
    stack.shell("snapshot s\nquota 7 1M\n", check=True)
    await link.send(views.ExplainBegin())
    await link.send(fs.Unlink(b"f"))
    explained = await link.send(views.ExplainEnd())
    sectors = [views.InspectSector(run["cylinder"], run["sector"]) for run in explained["blocks"]]
    found = [explained, *[await link.send(request) for request in (views.Map(), *sectors)]]
    link.close()
    assert kinds_in(found) & NEW_KINDS == expected
