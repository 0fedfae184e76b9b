"""A very small file system for the PlatterFS disk. See docs/labs/your-own.md.

Sector 0 is the directory: a JSON object that maps each name to a sector. A file is one sector.
"""

import argparse
import json
import socket
import sys

import msgpack

SECTOR = 512


class Disk:
    """Speaks the msgpack dialect of docs/disk-protocol.md, one request at a time."""

    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        self.stream = socket.create_connection((host, int(port))).makefile("rwb")
        self.stream.write(b"\xc1")  # The first byte chooses the dialect.
        self.ask("hello")

    def ask(self, request: str, *fields: object):
        frame = msgpack.packb([1, request, fields])
        self.stream.write(len(frame).to_bytes(4, "big") + frame)
        self.stream.flush()
        length = int.from_bytes(self.stream.read(4), "big")
        _, error, result = msgpack.unpackb(self.stream.read(length))
        if error:
            raise OSError(f"{error}: {result}")
        return result

    def read(self, sector: int) -> bytes:
        return self.ask("read", [[sector, 1]])[0].rstrip(b"\0")

    def write(self, sector: int, data: bytes) -> None:
        if len(data) > SECTOR:
            raise OSError(f"{len(data)} bytes do not fit in a sector")
        self.ask("write", [[sector, data.ljust(SECTOR, b"\0")]])


def directory(disk: Disk) -> dict[str, int]:
    return json.loads(disk.read(0) or "{}")


def put(disk: Disk, name: str, data: bytes, careful: bool = True) -> None:
    """Writes the data to a free sector, and then the directory that points at it."""
    files = directory(disk)
    files[name] = min(set(range(1, len(files) + 2)) - set(files.values()))
    disk.write(files[name], data)
    if careful:
        disk.ask("flush")  # The data is safe before anything points at it.
    disk.write(0, json.dumps(files).encode())


def get(disk: Disk, name: str) -> bytes:
    files = directory(disk)
    if name not in files:
        raise OSError(f"{name}: no such file")
    return disk.read(files[name])


def crash(disk: Disk, careful: bool) -> None:
    """Erases the disk's files. Then cuts the power, 100 times, while one file is being replaced."""
    outcomes = {"old": 0, "new": 0, "broken": 0}
    for seed in range(100):
        disk.write(0, b'{"note": 1}')
        disk.write(1, b"old")
        disk.write(2, b"the remains of a deleted file")
        disk.ask("flush")
        put(disk, "note", b"new", careful)
        disk.ask("cut_power", seed)
        found = get(disk, "note").decode()
        outcomes[found if found in ("old", "new") else "broken"] += 1
    print(", ".join(f"{outcome} {count}" for outcome, count in outcomes.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description="A very small file system.")
    parser.add_argument("address", metavar="HOST:PORT")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("get").add_argument("name")
    putting = commands.add_parser("put")
    putting.add_argument("name")
    putting.add_argument("text")
    commands.add_parser("crash").add_argument("--careless", action="store_true")
    asked = parser.parse_args()
    disk = Disk(asked.address)
    if asked.command == "put":
        put(disk, asked.name, asked.text.encode())
        disk.ask("flush")
    elif asked.command == "get":
        print(get(disk, asked.name).decode())
    else:
        crash(disk, careful=not asked.careless)


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"tinyfs: {error}")
