"""A real disk server for one test, and plain blocking sockets to talk to it."""

import json
import socket
import struct
import subprocess
import time

import msgpack

from protocol import disklink
from tests.stack import Server


class Disk(Server):
    """Serves `folder/disk.img` on free ports. Leaving the block fails if it logged a traceback."""

    def __init__(self, folder, *args, geometry=(200, 16), nbd=False, trace=False, **options):
        self.image, self.trace_path = folder / "disk.img", folder / "trace.jsonl"
        args += ("--nbd-port", 0) if nbd else ()
        args += ("--trace", self.trace_path) if trace else ()
        log = options.pop("log", folder / "disk.log")
        super().__init__(
            "platterfs-disk", self.image, *geometry, "--port", 0, *args, log=log, **options
        )
        self.port = int(self.address.rpartition(":")[2])
        self.nbd_port = int(self.ready.rpartition(":")[2])
        self.uri = f"nbd://127.0.0.1:{self.nbd_port}"

    def __exit__(self, *_):
        self.stop()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def dial(self, port=None):
        return socket.create_connection(("127.0.0.1", port or self.port), timeout=20)

    def link(self, **options):
        return disklink.connect("127.0.0.1", self.port, **options)

    def say(self, data):
        """Send these bytes and no more, and return all that comes back."""
        with self.dial() as client:
            client.sendall(data)
            client.shutdown(socket.SHUT_WR)
            return read_to_end(client)

    def ask(self, name, *fields):
        """The result of one msgpack request, on a connection of its own."""
        data = self.say(b"\xc1" + packed(1, "hello", []) + packed(2, name, fields))
        _, error, result = unpacked(data)[-1]
        assert error is None, result
        return result

    def trace(self):
        return [json.loads(line) for line in self.trace_path.read_text().splitlines()]

    def memory_bytes(self):
        with open(f"/proc/{self.process.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) << 10


def framed(payload):
    return struct.pack(">I", len(payload)) + payload


def packed(*message):
    return framed(msgpack.packb(message))


def unframed(data):
    payloads = []
    while data:
        end = 4 + int.from_bytes(data[:4])
        assert end <= len(data)
        payloads.append(data[4:end])
        data = data[end:]
    return payloads


def unpacked(data):
    return [msgpack.unpackb(payload) for payload in unframed(data)]


def read_to_end(client):
    data = b""
    try:
        while more := client.recv(1 << 20):
            data += more
    except ConnectionResetError:
        pass
    return data


def tool(*args, **options):
    """Run a system tool that must succeed, and return what it printed."""
    done = subprocess.run(list(map(str, args)), capture_output=True, timeout=120, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout.decode()


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def travel(trace, sectors):
    """The cylinders crossed, worked out from nothing but where each request lay."""
    head = total = 0
    for line in trace:
        if line["operation"] == "park":
            head = 0
        elif line["operation"] not in ("flush", "trim"):
            last = line["cylinder"] + (line["sector"] + line["count"] - 1) // sectors
            total += abs(line["cylinder"] - head) + last - line["cylinder"]
            head = last
    return total
