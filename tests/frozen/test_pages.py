"""The two exact reference pages agree with the declarations.

Run this module to bring the generated tables of docs/fs-protocol.md up to date.
"""

import importlib
import pkgutil
import re
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, get_args, get_origin

import fsserver.format
import fsserver.service.procedures  # It declares every request.
from fsserver.format.layout import Layout
from protocol import fs
from protocol.quotas import Quota

DOCS = Path(__file__).parents[2] / "docs"
GENERATED = re.compile(r"(?<=test_pages -->\n).*(?=<!-- End of the generated)", re.DOTALL)
FIELD_TYPES = {"B": "u8", "H": "u16", "I": "u32", "Q": "u64", "q": "i64", "?": "bool"}
RANGES = {range(1 << 32): "u32", range(1 << 63): "u63", range(-(1 << 63), 1 << 63): "i64"}


def declared_layouts():
    found = {}
    for module in pkgutil.iter_modules(fsserver.format.__path__):
        for name, value in vars(importlib.import_module(f"fsserver.format.{module.name}")).items():
            if isinstance(value, Layout):
                found[name] = [(str(f.offset), field_type(f.codec), f.name) for f in value.fields]
    return found


def field_type(codec):
    code = codec.format[-1]
    return FIELD_TYPES.get(code) or {"s": "bytes", "x": "zeros"}[code] + str(codec.size)


def test_the_format_page_has_every_field_of_every_layout():
    tables = re.findall(r"<!-- (\w+) -->\n((?:\|.*\n)+)", (DOCS / "format.md").read_text())
    row = re.compile(r"^\| (\d+) \| (\w+) \| `(\w+)` \|", re.MULTILINE)
    assert {name: row.findall(table) for name, table in tables} == declared_layouts()


def wire_type(annotation):
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return RANGES.get(parts[1]) or f"{parts[1][0]} to {parts[1][-1]}"
    if origin is tuple and parts[-1] is ...:
        return f"[{wire_type(parts[0])}, ...]"
    if origin is tuple:
        return f"[{', '.join(map(wire_type, parts))}]"
    if parts:
        return " or ".join(map(wire_type, parts))
    return {bytes: "binary", str: "string", bool: "bool", NoneType: "nil", Any: "anything"}[
        annotation
    ]


def wire_field(request, name):
    annotation = request.__annotations__[name]
    text = f"`{name}`" if annotation == fs.At else f"`{name}`: {wire_type(annotation)}"
    if name not in request._field_defaults:
        return text
    default = request._field_defaults[name]
    if name == "mode" and default:
        return f"{text} = {default:#o}"
    return f"{text} = " + {"None": "nil", "b''": "empty"}.get(str(default), str(default).lower())


def tables():
    lines = ["| record | elements |", "| --- | --- |"]
    for record in (fs.Stat, fs.Usage, Quota):
        lines.append(f"| {record.__name__} | {', '.join(f'`{f}`' for f in record._fields)} |")
    lines += ["", "## Requests", "", "The result is nil unless one is given.", ""]
    lines += ["| name | fields | meaning and result |", "| --- | --- | --- |"]
    by_module = sorted(fs.CATALOG.requests.items(), key=lambda item: item[1].__module__)
    for name, request in by_module:
        fields = "; ".join(wire_field(request, field) for field in request._fields)
        lines.append(f"| `{name}` | {fields} | {' '.join(request.__doc__.split())} |")
    return "\n".join(lines) + "\n\n"


def test_the_protocol_page_has_every_request():
    page = (DOCS / "fs-protocol.md").read_text()
    assert GENERATED.search(page)[0] == tables(), f"run python -m {__name__}"


if __name__ == "__main__":
    page = DOCS / "fs-protocol.md"
    page.write_text(GENERATED.sub(lambda _: tables(), page.read_text()))
