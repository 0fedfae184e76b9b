"""The stack with an NBD server in place of our disk server."""

import socket
import subprocess
import time

from tests.stack import Stack


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class NbdServer:
    """Somebody else's NBD server, with the parts of `Server` that a Stack uses."""

    def __init__(self, command, port):
        self.address = f"nbd://127.0.0.1:{port}"
        self.process = subprocess.Popen([str(word) for word in command], stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + 60
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.process.kill()
                raise AssertionError(f"{command} did not start")
            time.sleep(0.02)

    def stop(self, how):
        self.process.send_signal(how)
        return self.process.wait(60)


class NbdkitStack(Stack):
    def command(self):
        with self.image.open("ab") as image:
            image.truncate(self.geometry[0] * self.geometry[1] * 512)
        return [
            "env",
            f"TMPDIR={self.folder}",
            "nbdkit",
            "-f",
            "-i",
            "127.0.0.1",
            "-p",
            self.port,
            "file",
            self.image,
        ]

    def start_disk(self):
        self.port = self.port or free_port()
        self.disk = NbdServer(self.command(), self.port)
