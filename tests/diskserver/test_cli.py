import os
import signal
import socket

import pytest

from tests.diskserver.running import Disk
from tests.stack import Server, run


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_sectors_and_geometry_outlive_the_server(tmp_path, how):
    with Disk(tmp_path, geometry=(1024, 63)) as server:
        assert server.say(b"W 1023 62 4 last\n") == b"Yes\n"
        assert server.stop(how) == (-9 if how == signal.SIGKILL else 0)
    assert server.image.read_bytes() == bytes((1024 * 63 - 1) * 512) + b"last".ljust(512, b"\0")
    with Disk(tmp_path, geometry=()) as server:
        assert server.say(b"I\nR 1023 62\n").startswith(b"1024 63\nYes last\0")


@pytest.mark.parametrize(
    ("words", "environment", "geometry", "delay_us"),
    [
        ((10, 5, "1ms", 0), {"PLATTERFS_GEOMETRY": "3x3", "PLATTERFS_DELAY": "7"}, [10, 5], 1000),
        (("--port", 0), {"PLATTERFS_GEOMETRY": "3x4", "PLATTERFS_DELAY": "7"}, [3, 4], 7),
        (("--port", 0), {"PLATTERFS_GEOMETRY": "", "PLATTERFS_DELAY": ""}, [4096, 1024], 0),
    ],
)
def test_arguments_outrank_the_environment(tmp_path, words, environment, geometry, delay_us):
    log, environment = tmp_path / "log", os.environ | environment
    with Server("platterfs-disk", tmp_path / "image", *words, log=log, env=environment):
        assert "{}x{} sectors, {} us".format(*geometry, delay_us) in log.read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((10,), "needs SECTORS"),
        ((0, 5), "0x5 does not"),
        ((10, 5, 1, "--delay", 2), "disagree"),
        (("--nbd-port", 70000), "0 to 65535"),
        (("--tls-key", "key"), "needs --tls-cert"),
        (("--secret-file", "no/such"), "cannot make the secret"),
        (("--trace", "no/such"), "No such file"),
        (("--trace", "image"), "would overwrite"),
        (("--host", "0.0.0.0"), "give --secret-file, or --insecure"),
        (("--host", "0.0.0.0", "--secret-file", "s", "--nbd-port", 0), "NBD has no login"),
    ],
)
def test_a_start_that_fails_says_why_and_leaves_nothing(tmp_path, words, cause):
    result = run("platterfs-disk", "image", *words, "--port", 0, cwd=tmp_path, timeout=20)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_port_or_an_image_in_use_is_refused_by_name_and_its_trace_is_kept(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run("platterfs-disk", tmp_path / "other", "--port", taken.getsockname()[1])
    assert result.returncode == 2 and "Address already in use" in result.stderr
    with Disk(tmp_path, trace=True) as server:
        server.say(b"R 0 0\n")
        server.ask("stats")
        result = run("platterfs-disk", server.image, "--port", 0, "--trace", server.trace_path)
        assert result.returncode == 2 and "the image is in use" in result.stderr
        assert len(server.trace()) == 1
