"""How many requests reach the server, counted by a relay between it and the mount."""

import collections
import contextlib
import os
import select
import socket
import tempfile
import threading

import pytest

from protocol.framing import FrameReader
from tests.mounting import Mount

pytestmark = pytest.mark.needs("fuse")

FILES = 200
SLACK = 20
"""For the directories' own attributes, which expire as time passes."""


def relay(listener, server, counts):
    """Until the mount hangs up on its first connection, which it closes last."""
    peers, readers = {}, {}
    with contextlib.ExitStack() as sockets:
        while True:
            for end in select.select([listener, *peers], [], [])[0]:
                if end is listener:
                    near = sockets.enter_context(listener.accept()[0])
                    far = sockets.enter_context(socket.socket(socket.AF_UNIX))
                    far.connect(server)
                    peers |= {near: far, far: near}
                    readers[near] = FrameReader(requests=True)
                elif data := end.recv(1 << 20):
                    if end in readers:
                        readers[end].feed(data)
                        counts.update(message[1] for message in iter(readers[end].take, None))
                    peers[end].sendall(data)
                elif end is next(iter(readers)):
                    return
                else:
                    del peers[end]


def test_small_files_cost_few_requests_and_large_ones_travel_in_large_pieces(volume):
    counts = collections.Counter()

    def spent(work, over):
        counts.clear()
        for each in over:
            work(each)
        os.statvfs(mount.path)  # It follows all that was sent behind.
        return counts.copy()

    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/s")
        listener.listen()
        thread = threading.Thread(target=relay, args=(listener, volume.socket, counts), daemon=True)
        thread.start()
        with Mount("--socket", f"{folder}/s") as mount:
            paths = [mount.path / f"many/{index:03}" for index in range(FILES)]
            paths[0].parent.mkdir()
            made = spent(lambda path: path.write_bytes(b"x" * 3000), paths)
            assert made["write"] == FILES and made["open"] + made["stat"] <= FILES // 4
            assert made["getxattr"] <= SLACK
            listed = spent(lambda top: [each.stat() for each in os.scandir(top)], [paths[0].parent])
            assert listed["list"] + listed["stat"] <= SLACK
            fetched = spent(lambda path: path.read_bytes(), paths)
            assert 0 < fetched["read"] + fetched["read_files"] <= FILES // 2
            again = spent(lambda path: path.read_bytes(), paths)
            assert again["read"] + again["read_files"] == 0

            assert volume.answers("mkdir d\n" + "".join(f"mk d/{p.name}\n" for p in paths))
            walked = spent(lambda path: (mount.path / "d" / path.name).stat(), paths)
            assert walked["stat"] + walked["list"] <= FILES // 4
            large = spent(lambda path: path.write_bytes(b"x" * (8 << 20)), [mount.path / "large"])
            assert large["write"] <= 16
            if not os.geteuid():  # Only root may widen the kernel's read-ahead.
                assert spent(lambda path: path.read_bytes(), [mount.path / "large"])["read"] <= 16
        thread.join()
