"""A mount whose requests are counted, by a relay between it and the server."""

import collections
import contextlib
import select
import socket
import tempfile
import threading

from protocol.framing import FrameReader, frame
from tests.mounting import Mount


@contextlib.contextmanager
def counted_mount(stack, *options, alter=None, on_error=None):
    """Gives the mount, and its requests by name. `alter(name, result)` may change each result,
    and `on_error(name)` may act before the mount hears of a failure."""
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/s")
        listener.listen()
        arguments = listener, stack.socket, counts, alter, on_error
        thread = threading.Thread(target=_relay, args=arguments, daemon=True)
        thread.start()
        with Mount("--socket", f"{folder}/s", *options) as mount:
            yield mount, counts
        thread.join()


def _relay(listener, server, counts, alter, on_error):
    """Until the mount hangs up on its first connection, which it closes last."""
    peers, requests, replies, names = {}, {}, {}, {}
    with contextlib.ExitStack() as sockets:
        while True:
            for end in select.select([listener, *peers], [], [])[0]:
                if end is listener:
                    near = sockets.enter_context(listener.accept()[0])
                    far = sockets.enter_context(socket.socket(socket.AF_UNIX))
                    far.connect(server)
                    peers |= {near: far, far: near}
                    requests[near] = FrameReader(requests=True)
                    replies[far] = FrameReader(requests=False)
                elif data := end.recv(1 << 20):
                    if end in requests:
                        requests[end].feed(data)
                        for number, name, *_ in iter(requests[end].take, None):
                            counts[name] += 1
                            names[peers[end], number] = name
                    elif alter or on_error:
                        replies[end].feed(data)
                        data = b""
                        for number, error, value in iter(replies[end].take, None):
                            name = names.get((end, number))
                            if error and on_error:
                                on_error(name)
                            elif alter and not error:
                                value = alter(name, value)
                            data += frame((number, error, value))
                    peers[end].sendall(data)
                elif end is next(iter(requests)):
                    return
                else:
                    del peers[end]
