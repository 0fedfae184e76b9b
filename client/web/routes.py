"""What the page can fetch: its own files, and a fixed list of views, none of which changes a thing.

A name on the volume is any bytes. It goes to the page twice: as printable text to show, and in
hexadecimal to be sent back as part of a path.
"""

import errno
import json
import logging
import stat
from collections.abc import Awaitable, Callable, Mapping
from importlib import resources
from pathlib import PurePath
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from client.streams import to_stat
from client.web.guard import Guard, add_headers
from client.web.upstream import Upstream
from protocol import fs, views
from protocol.errors import error_message, error_name, printable

Query = Mapping[str, str]

_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_LARGEST_EXACT = 1 << 53
"""JavaScript rounds an integer beyond this."""
_MAX_LINE_BYTES = 4 * fs.MAX_PATH_BYTES
"""Room for the longest path, in hexadecimal."""

log = logging.getLogger(__name__)


def make_runner(guard: Guard, upstream: Upstream) -> web.AppRunner:
    log.addFilter(_is_our_fault)
    return web.AppRunner(
        _make_application(guard, upstream),
        logger=log,
        access_log=None,
        max_line_size=_MAX_LINE_BYTES,
        shutdown_timeout=1,
    )


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Whoever sends a malformed request is told so, and the terminal need not be."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _make_application(guard: Guard, upstream: Upstream) -> web.Application:
    folder = resources.files("client.web") / "page"
    files = {file.name: file for file in folder.iterdir() if PurePath(file.name).suffix in _TYPES}

    async def index(request: web.Request) -> web.Response:
        text = (folder / "index.html").read_text("utf-8").replace("{token}", guard.token)
        return web.Response(text=text, content_type="text/html")

    async def static(request: web.Request) -> web.Response:
        if (file := files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        kind = _TYPES[PurePath(file.name).suffix]
        return web.Response(text=file.read_text("utf-8"), content_type=kind)

    async def view(request: web.Request) -> web.Response:
        """A refusal by the file-system server is an answer like any other, with status 200."""
        if (ask := _VIEWS.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        try:
            answer = {"result": await ask(upstream, request.query)}
        except OSError as error:
            name = "ENOTCONN" if isinstance(error, ConnectionError) else error_name(error)
            answer = {"error": name, "message": error_message(error)}
        return web.json_response(text=json.dumps(answer, separators=(",", ":")))

    application = web.Application(middlewares=[guard.check])
    application.on_response_prepare.append(add_headers)
    application.router.add_get("/", index)
    application.router.add_get(f"/{guard.token}/{{name}}", static)
    application.router.add_get(f"/{guard.token}/view/{{name}}", view)
    return application


async def _about(upstream: Upstream, query: Query) -> object:
    kinds = {name: kind._asdict() for name, kind in views.KINDS.items()}
    return {"uid": upstream.uid, "superuser": upstream.uid == fs.SUPERUSER, "kinds": kinds}


async def _watch(upstream: Upstream, query: Query) -> object:
    request = views.Watch(*_numbers(query, "serial", "transactions"))
    activity = await upstream.ask("watching", views.Activity())  # First, so the head is not ahead.
    return activity | await upstream.ask("watching", request)


async def _blocks(upstream: Upstream, query: Query) -> object:
    request = views.WatchBlocks(*_numbers(query, "first", "cell_blocks", "cells"))
    return await upstream.ask("watching", request)


async def _survey(upstream: Upstream, query: Query) -> object:
    return await upstream.ask("reading", views.Survey())


async def _sector(upstream: Upstream, query: Query) -> object:
    request = views.InspectSector(*_numbers(query, "cylinder", "sector"))
    return _exactly(await upstream.ask("reading", request))


async def _file(upstream: Upstream, query: Query) -> object:
    """With `peek`, null unless it can be had from memory. Likewise `_list`."""
    if "peek" in query:
        return _exactly(await upstream.ask("watching", views.PeekFile(_path(query))))
    return _exactly(await upstream.ask("reading", views.InspectFile(_path(query))))


async def _list(upstream: Upstream, query: Query) -> object:
    path, (limit,) = _path(query), _numbers(query, "limit")
    if "peek" in query:
        page = await upstream.ask("watching", views.PeekList(path, limit))
    else:
        request = fs.List(path, None, _path(query, "after"), limit, stat=True)
        page = await upstream.ask("reading", request)
    return page and {"entries": [_entry(*entry[:4]) for entry in page[0]], "more": page[1]}


def _entry(name: bytes, inode: int, kind: int, info: Any) -> dict[str, object]:
    return {
        "name": printable(name),
        "hex": name.hex(),
        "inode": inode,
        "is_directory": stat.S_ISDIR(kind),
        "is_link": stat.S_ISLNK(kind),
        "size": to_stat(info).size if info else None,
    }


def _numbers(query: Query, *names: str) -> list[int]:
    for name in names:
        text = query.get(name, "")
        if not (text.isascii() and text.isdigit() and len(text) <= 18):
            raise OSError(errno.EINVAL, f"{name} must be a whole number of at most 18 digits")
    return [int(query[name]) for name in names]


def _path(query: Query, name: str = "path") -> bytes:
    try:
        return bytes.fromhex(query.get(name, ""))
    except ValueError:
        raise OSError(errno.EINVAL, f"{name} must be in hexadecimal") from None


def _exactly(value: Any) -> Any:
    """The view, with each integer that JavaScript would round as a string."""
    if isinstance(value, dict):
        return {key: _exactly(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_exactly, value))
    return str(value) if isinstance(value, int) and abs(value) > _LARGEST_EXACT else value


_VIEWS: dict[str, Callable[[Upstream, Query], Awaitable[object]]] = {
    "about": _about,
    "watch": _watch,
    "blocks": _blocks,
    "survey": _survey,
    "sector": _sector,
    "file": _file,
    "list": _list,
}
