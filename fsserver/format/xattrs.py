"""A file's extended attributes, packed one after another as the contents of an internal inode."""

from fsserver.format.layout import Layout

XATTR = Layout(name_bytes="B", value_bytes="I")
"""Followed by the name and the value."""


def pack_xattrs(attributes: dict[bytes, bytes]) -> bytes:
    return b"".join(
        XATTR.pack(len(name), len(value)) + name + value
        for name, value in sorted(attributes.items())
    )


def unpack_xattrs(packed: bytes) -> dict[bytes, bytes]:
    """Raises ValueError if the bytes are not a whole list."""
    attributes = {}
    end = 0
    while end + XATTR.size <= len(packed):
        name_bytes, value_bytes = XATTR.unpack_from(packed, end)
        middle = end + XATTR.size + name_bytes
        end = middle + value_bytes
        attributes[packed[middle - name_bytes : middle]] = packed[middle:end]
    if end != len(packed):
        raise ValueError("extended attributes are cut short")
    return attributes
