"""Records on the disk are declared once, by field. Packing, `inspect` and the docs follow."""

import struct
from typing import NamedTuple


class Field(NamedTuple):
    name: str
    offset: int
    codec: struct.Struct


class Layout(struct.Struct):
    """A little-endian record with named fields, given as struct codes."""

    def __init__(self, **codes: str) -> None:
        super().__init__("<" + "".join(codes.values()))
        self.fields: list[Field] = []
        offset = 0
        for name, code in codes.items():
            self.fields.append(Field(name, offset, struct.Struct("<" + code)))
            offset += self.fields[-1].codec.size
