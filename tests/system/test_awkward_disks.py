"""Exports, images and addresses that are legal but unusual."""

import os

import pytest

from protocol.units import parse_nbd_url
from tests.fsserver.devices.test_nbd import NBDKIT, serving
from tests.stack import Server, run
from tests.system.test_programs import refused

PRIME_SECTORS = 4_294_967_311
SCRIPT = "echo kept > f\ncat f\nI\nR 0 0\nX 0 0\nmap\ninspect f\nexplain cat f\ndf\n"


def works(*where):
    result = run("platterfs", *where, input=SCRIPT)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert result.stdout.startswith("Yes\nkept\n")


def serve(folder, port):
    address = f"nbd://127.0.0.1:{port}"
    arguments = ("--disk", address, "--socket", "fs.sock")
    return Server("platterfs-server", *arguments, log=folder / "log", cwd=folder)


@pytest.mark.needs("nbdkit")
@pytest.mark.parametrize("size_bytes", [PRIME_SECTORS * 512, 1009 * 512 + 77])
def test_an_export_of_an_awkward_size_works(tmp_path, monkeypatch, size_bytes):
    monkeypatch.chdir(tmp_path)
    with serving(tmp_path, NBDKIT, size_bytes) as (port, _):
        with serve(tmp_path, port):
            works("--socket", "fs.sock")
        with serve(tmp_path, port):
            assert run("platterfs", "--socket", "fs.sock", "-c", "cat f").stdout == "kept\n"
    assert "superblock" not in (tmp_path / "log").read_text()


def test_an_image_of_a_prime_number_of_sectors_works(tmp_path):
    image = tmp_path / "disk.img"
    image.touch()
    os.truncate(image, PRIME_SECTORS * 512)
    assert run("platterfs-mkfs", image).returncode == 0
    works("--image", image)
    assert run("platterfs-fsck", image).returncode == 0
    works("--image", image, "--geometry", f"{PRIME_SECTORS}x1")  # As `I` gives it.


@pytest.mark.needs("nbdkit")
@pytest.mark.parametrize("is_blank", [True, False])
def test_an_export_that_refuses_block_status_is_read_instead(tmp_path, monkeypatch, is_blank):
    monkeypatch.chdir(tmp_path)
    refusing = [*NBDKIT, "--filter=error", "error-extents=EINVAL", "error-extents-rate=100%"]
    with serving(tmp_path, refusing) as (port, _):
        with (tmp_path / "disk.img").open("r+b") as image:
            image.seek(5 << 20)
            image.write(b"" if is_blank else b"somebody's data")
        with serve(tmp_path, port):
            answer = run("platterfs", "--socket", "fs.sock", "-c", "mk f")
    assert (answer.returncode == 0) == is_blank
    assert ("does not hold PlatterFS" in (tmp_path / "log").read_text()) != is_blank


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("nbd://127.0.0.1:1/?tls-type=x509", "query '.tls-type=x509'"),
        ("nbd://127.0.0.1:1?", "query"),
        ("nbd://127.0.0.1:1/disk#part", "fragment '#part'"),
        ("nbd://me@127.0.0.1:1/disk", "user name"),
        ("nbds://127.0.0.1:1/disk", "scheme 'nbds'"),
        ("nbd+unix:///disk?socket=s", "scheme 'nbd.unix'"),
        ("nbd:///disk", "host is missing"),
        ("nbd://127.0.0.1:port/disk", "not an address"),
    ],
)
def test_a_part_of_a_url_that_we_do_not_support_is_refused_by_name(url, cause):
    with pytest.raises(ValueError, match=cause):
        parse_nbd_url(url)


def test_the_server_refuses_such_a_url_before_it_connects(tmp_path):
    arguments = ("--disk", "nbd://127.0.0.1:1/?tls-type=x509", "--socket", "fs.sock")
    refused(run("platterfs-server", *arguments, cwd=tmp_path), 2, "the query '?tls-type=x509'")


def test_a_url_gives_its_host_port_and_export():
    assert parse_nbd_url("nbd://localhost") == ("localhost", 10809, "")
    assert parse_nbd_url("NBD://[::1]/a/b@c") == ("::1", 10809, "a/b@c")
    assert parse_nbd_url("nbd://[::1]:7/%3F%23%ff") == ("::1", 7, os.fsdecode(b"?#\xff"))
