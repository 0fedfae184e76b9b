"""A client of raw frames, which shares no code with ours."""

import socket
import struct

import msgpack


def framed(*message):
    body = msgpack.packb(message)
    return struct.pack(">I", len(body)) + body


class Wire:
    def __init__(self, path, *, hello=True):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect(path)
        self.file = self.socket.makefile("rb")
        self.greeting = self.call("hello", 1) if hello else None

    def receive(self):
        """None once the server has hung up."""
        try:
            header = self.file.read(4)
        except ConnectionResetError:
            return None
        return msgpack.unpackb(self.file.read(struct.unpack(">I", header)[0])) if header else None

    def call(self, name, *fields):
        """Returns [error, result]."""
        self.socket.sendall(framed(1, name, fields))
        return self.receive()[1:]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()
