"""Geometry, sizes, delays and addresses, as people type them.

Each parser raises a ValueError that says what it expected.
"""

import re
from typing import Final, NamedTuple

SECTOR_BYTES: Final = 512
MAX_DISK_BYTES: Final = 16 << 40

_NBD_PORT: Final = 10809
_SIZE_SHIFTS: Final = {"": 0, "k": 10, "m": 20, "g": 30, "t": 40}
_SECONDS: Final = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_MICROSECONDS: Final = {"": 1.0, "ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6}


class Geometry(NamedTuple):
    cylinders: int
    sectors: int
    """Sectors in each cylinder."""

    @property
    def total_sectors(self) -> int:
        return self.cylinders * self.sectors

    @property
    def size_bytes(self) -> int:
        return self.total_sectors * SECTOR_BYTES

    def __str__(self) -> str:
        return f"{self.cylinders}x{self.sectors}"


def parse_number(text: str) -> int:
    """Only ASCII decimal digits are a number."""
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"{text[:24]!r} is not a number: use the digits 0 to 9")
    if len(text.lstrip("0")) > 19:
        raise ValueError(f"{text[:24]!r} is too large a number")
    return int(text.lstrip("0") or "0")


def parse_geometry(text: str) -> Geometry:
    match = re.fullmatch(r"([0-9]{1,11}) *[xX] *([0-9]{1,11})", text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a geometry: write CYLINDERSxSECTORS, as in 1024x64")
    geometry = Geometry(int(match[1]), int(match[2]))
    if not 0 < geometry.size_bytes <= MAX_DISK_BYTES:
        raise ValueError(f"a disk holds from one sector to 16 TiB, and {geometry} does not")
    return geometry


def parse_size(text: str) -> int:
    """Bytes, with an optional binary suffix: 4096, 64M, 2GiB."""
    match = re.fullmatch(r"([0-9]{1,19})(?:([kmgt])i?)?b?", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a size: write bytes, or a suffix as in 64M or 2G")
    return int(match[1]) << _SIZE_SHIFTS[match[2] or ""]


def parse_delay_us(text: str) -> float:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) *(ns|us|ms|s|)", text.strip().lower())
    if not match:
        raise ValueError(
            f"{text!r} is not a delay: write microseconds, or a unit as in 20us or 1ms"
        )
    return float(match[1]) * _MICROSECONDS[match[2]]


def parse_interval_s(text: str) -> float:
    match = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]+)?) *(s|m|min|h|d|w)", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a length of time: write it as in 30s, 15m, 1h or 1d")
    if (seconds := float(match[1]) * _SECONDS[match[2]]) < 1:
        raise ValueError(f"{text!r} is too short: the least is 1s")
    return seconds


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT, with an IPv6 host in brackets."""
    match = re.fullmatch(r"(?:\[([^]]+)\]|([^:\s/]+)):([0-9]{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise ValueError(f"{text!r} is not an address: write HOST:PORT, as in 127.0.0.1:10356")
    return match[1] or match[2], int(match[3])


def parse_nbd_url(text: str) -> tuple[str, int, str]:
    """The host, port and export of nbd://HOST[:PORT][/EXPORT]. Any other part is refused."""
    from urllib.parse import unquote

    scheme, _, rest = text.partition("://")
    rest, has_fragment, fragment = rest.partition("#")
    rest, has_query, query = rest.partition("?")
    address, _, export = rest.partition("/")
    usage = "write nbd://HOST[:PORT][/EXPORT], which is NBD over TCP with no TLS"
    if scheme.lower() != "nbd":
        raise ValueError(f"the scheme {scheme!r} is not supported: {usage}")
    if has_query:
        raise ValueError(f"the query {'?' + query!r} is not supported: in a name, write ? as %3F")
    if has_fragment:
        cause = f"the fragment {'#' + fragment!r} is not supported"
        raise ValueError(f"{cause}: in a name, write # as %23")
    if "@" in address:
        raise ValueError(f"a user name is not supported: {usage}")
    if not address.partition(":")[0]:
        raise ValueError(f"the host is missing: {usage}")
    if ":" not in address.rpartition("]")[2]:
        address += f":{_NBD_PORT}"
    return *parse_address(address), unquote(export, errors="surrogateescape")


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
