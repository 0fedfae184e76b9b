"""mypy checks each end against the declared types. This checks what really crosses the wire."""

from collections.abc import Sequence
from contextlib import closing
from types import UnionType
from typing import Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

import pytest

from client.connection import dial
from protocol import fs, views
from protocol.views.activity import ActivityView
from protocol.views.diskmap import MapView
from protocol.views.explanation import ExplanationView
from protocol.views.file import FileView, PieceView
from protocol.views.maintenance import DefragReport, Progress, ScrubReport
from protocol.views.sector import Owner, SectorView
from tests.fsserver.faulty import BLOCK
from tests.fsserver.views.asking import first_block
from tests.stack import Stack

PATHS = [b"/many", b"/docs/tall", b"/docs/holes", b"/7/diary", b"/hard", b"/soft", b"/null"]


def matches(value, declared):
    origin, args = get_origin(declared), get_args(declared)
    if is_typeddict(declared):
        types = get_type_hints(declared)
        return (
            type(value) is dict
            and declared.__required_keys__ <= value.keys() <= types.keys()
            and all(matches(item, types[key]) for key, item in value.items())
        )
    if origin in (Union, UnionType):
        return any(matches(value, arg) for arg in args)
    if origin is Literal:
        return value in args
    if origin is Sequence:
        return type(value) is tuple and all(matches(item, args[0]) for item in value)
    if origin is dict:
        return type(value) is dict and all(
            matches(key, args[0]) and matches(item, args[1]) for key, item in value.items()
        )
    return type(value) is declared


@pytest.mark.parametrize(
    "wrong",
    [
        {"inode": 1},
        {"inode": 1, "path": None, "ofset": 0},
        {"inode": True, "path": None},
        {"inode": 1, "path": b"/a"},
    ],
)
def test_the_check_notices_a_wrong_key_or_value(wrong):
    right = {"inode": 1, "path": None, "offset": 0}
    assert matches((right,), Sequence[Owner])
    assert not matches((right, wrong), Sequence[Owner])


@pytest.fixture
async def link(aged, tmp_path):
    """To a real server, whose volume has every structure, and damage in a few."""
    aged.device.flip(await first_block(aged, b"/docs/tall", "map", height=0), 777)
    aged.device.flip(aged.store.superblock.table_block(1), 777)
    stack = Stack(tmp_path, aged.device.geometry)
    with stack.image.open("wb") as image:
        image.truncate((aged.store.superblock.blocks + 1) * BLOCK)
        for number, block in aged.device.blocks.items():
            image.seek(number * BLOCK)
            image.write(block)
    with stack, closing(await dial(stack.socket)) as link:
        yield link


async def test_each_view_that_a_server_sends_matches_its_type(link):
    async def ask(request, declared):
        view = await link.send(request)
        assert matches(view, declared), (request, view)
        return view

    async def finish(job, declared):
        state = await ask(job(True), Progress)
        while state["result"] is None:
            state = await ask(job(False), Progress)
        assert matches(state["result"], declared), state
        return state["result"]

    files = [await ask(views.InspectFile(path), FileView) for path in PATHS]
    pieces = [piece for file in files for piece in file["pieces"]]
    assert len({piece["kind"] for piece in pieces}) == len(get_args(PieceView))
    assert any(piece.get("damage") for piece in pieces)

    places = [file["inode"] for file in files] + [piece for piece in pieces if "block" in piece]
    spots = {(0, 0), *((place["cylinder"], place["sector"]) for place in places)}
    sectors = [await ask(views.InspectSector(*spot), SectorView) for spot in spots]
    owners = [owner for sector in sectors for owner in sector["owners"]]
    assert {key for owner in owners for key in owner} == Owner.__annotations__.keys()

    assert (await ask(views.Map(), MapView))["rows"]
    assert (await ask(views.Map(b"/hard"), MapView))["marked_blocks"]
    assert (await ask(views.Activity(), ActivityView))["clients"]

    await link.send(fs.DropCaches())
    await link.send(views.ExplainBegin())
    await link.send(fs.Replace(b"/new", None, bytes(9000), 0o644))
    explained = await ask(views.ExplainEnd(), ExplanationView)
    assert explained["blocks"] and explained["commits"]
    assert {request["operation"] for request in explained["disk"]} >= {"read", "write", "flush"}

    scrubbed = await finish(views.Scrub, ScrubReport)
    assert scrubbed["structures"] and scrubbed["files"]
    assert (await finish(views.Defrag, DefragReport))["damaged_files"] == 1
