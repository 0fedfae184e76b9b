"""The nodes of a directory: a B+tree ordered by name, bytewise.

A node stores its 8-byte values first and then its names, each ended by a NUL. In a leaf a value
is an inode and its type. Above the leaves it is a block, which holds the names from this entry's
up to the next entry's; the first name there is empty.

Other indexes are trees of the same nodes, under a kind of their own.
"""

import struct
from typing import ClassVar, Final, Self

from fsserver.format.block import BODY_BYTES, Block
from fsserver.format.layout import Layout
from protocol.fs import MAX_NAME_BYTES

MAX_HEIGHT: Final = 16
DIRECTORY_NODE: Final = Layout(height="H", count="H")
VALUE: Final = Layout(value="Q")
NODE_ROOM = BODY_BYTES - DIRECTORY_NODE.size
ENTRY_OVERHEAD: Final = VALUE.size + 1

_TYPE_SHIFT: Final = 44  # From a mode's type bits to the value's top byte.
_INODE_MASK: Final = (1 << 56) - 1


def entry_value(inode: int, file_type: int) -> int:
    return file_type << _TYPE_SHIFT | inode


def entry_inode(value: int) -> int:
    return value & _INODE_MASK


def entry_type(value: int) -> int:
    return (value & ~_INODE_MASK) >> _TYPE_SHIFT


class TreeNode(Block):
    def __init__(
        self, height: int, names: list[bytes], values: list[int], packed_bytes: int
    ) -> None:
        self.height = height
        self.names = names
        self.values = values
        self.packed_bytes = packed_bytes

    @classmethod
    def of(cls, height: int, names: list[bytes], values: list[int]) -> Self:
        return cls(height, names, values, sum(map(len, names)) + len(names) * ENTRY_OVERHEAD)

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        height, count = DIRECTORY_NODE.unpack_from(body)
        values = struct.unpack_from(f"<{count}Q", body, DIRECTORY_NODE.size)
        text = body[DIRECTORY_NODE.size + count * VALUE.size :]
        names = text.split(b"\0", count)[:-1]
        if height > MAX_HEIGHT or not count or len(names) != count:
            raise ValueError("a directory node is empty, overfull or too high")
        distinct = set(names)
        if names != sorted(names) or len(distinct) != count or bool(height) == bool(names[0]):
            raise ValueError("its names are out of order")
        dots = not height and not distinct.isdisjoint((b".", b".."))
        if dots or b"/" in text or max(map(len, names)) > MAX_NAME_BYTES:
            raise ValueError("it holds an impossible name")
        return cls.of(height, names, list(values))

    def pack(self) -> bytes:
        count = len(self.names)
        values = struct.pack(f"<{count}Q", *self.values)
        return DIRECTORY_NODE.pack(self.height, count) + values + b"\0".join(self.names) + b"\0"

    def copy(self) -> Self:
        return type(self)(self.height, self.names.copy(), self.values.copy(), self.packed_bytes)

    def memory_bytes(self) -> int:
        return 300 + self.packed_bytes + 90 * len(self.names)

    def insert(self, index: int, name: bytes, value: int) -> None:
        self.names.insert(index, name)
        self.values.insert(index, value)
        self.packed_bytes += len(name) + ENTRY_OVERHEAD

    def delete(self, index: int) -> None:
        self.packed_bytes -= len(self.names.pop(index)) + ENTRY_OVERHEAD
        del self.values[index]
        if self.height and self.names and self.names[0]:
            self.packed_bytes -= len(self.names[0])
            self.names[0] = b""


class DirectoryNode(TreeNode):
    KIND: ClassVar[bytes] = b"DIRN"
