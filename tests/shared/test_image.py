import errno
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from platterfs_shared.image import LABEL, LABEL_MAGIC, geometry_path, nominal_geometry, open_image
from protocol.units import Geometry


@pytest.fixture
def path(tmp_path):
    open_image(tmp_path / "disk.img", Geometry(100, 63), create=True).close()
    return tmp_path / "disk.img"


def geometry_of(path, asked=None, **options):
    with open_image(path, asked, **options) as image:
        return image.geometry


def test_a_new_image_is_private_sparse_and_remembers_its_geometry(path):
    status = path.stat()
    assert (status.st_size, status.st_blocks, status.st_mode & 0o777) == (6300 * 512, 0, 0o600)
    assert geometry_of(path) == geometry_of(path, create=True) == (100, 63)
    assert sorted(os.listdir(path.parent)) == ["disk.img", "disk.img.geometry"]


@pytest.mark.parametrize("asked", [Geometry(63, 100), Geometry(10, 63)])
def test_a_geometry_that_disagrees_is_refused_with_both(path, asked):
    with pytest.raises(OSError, match=f"100x63, not {asked}"):
        open_image(path, asked, create=True)
    assert (path.stat().st_size, geometry_of(path)) == (6300 * 512, (100, 63))


def test_a_copied_image_takes_its_label_or_else_any_geometry_of_its_size(path):
    geometry_path(path).unlink()
    assert geometry_of(path).total_sectors == 6300
    with pytest.raises(OSError, match="6300 sectors, not 10x10"):
        open_image(path, Geometry(10, 10))
    for labelled, expected in [((7, 900), (7, 900)), ((7, 901), nominal_geometry(6300))]:
        with path.open("r+b") as file:
            file.write(LABEL.pack(LABEL_MAGIC, 1, *labelled))
        assert geometry_of(path) == expected
    assert geometry_of(path, Geometry(1, 6300), writable=False) == (1, 6300)
    assert not geometry_path(path).exists()
    assert geometry_of(path, Geometry(2, 3150)) == geometry_of(path) == (2, 3150)


@pytest.mark.parametrize("content", [b"", b"\xff\xfe", b"100x64\n"])
def test_a_geometry_file_that_does_not_fit_is_named(path, content):
    geometry_path(path).write_bytes(content)
    with pytest.raises(OSError, match=r"correct or remove it.*disk.img.geometry"):
        open_image(path)


def test_what_is_not_an_image_is_refused_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("my notes")
    os.mkfifo(tmp_path / "fifo")
    for name, cause in [("notes", "not a disk image"), ("fifo", "regular file")]:
        with pytest.raises(OSError, match=cause):
            open_image(tmp_path / name, Geometry(4, 4), create=True)
    with pytest.raises(FileNotFoundError):
        open_image(tmp_path / "missing")
    assert sorted(os.listdir(tmp_path)) == ["fifo", "notes"]
    assert (tmp_path / "notes").read_text() == "my notes"


def test_an_image_too_large_for_the_host_leaves_nothing_behind(tmp_path):
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n"
        "from platterfs_shared.image import open_image; open_image('big', create=True)"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"cannot make an image of 4096x1024 sectors: File too large" in result.stderr
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
def test_a_writer_shares_an_image_with_nobody(path, first, second):
    with open_image(path, writable=first), pytest.raises(OSError, match="in use") as refusal:
        open_image(path, writable=second)
    assert refusal.value.errno == errno.EBUSY
    with open_image(path, writable=False):
        assert geometry_of(path, writable=False) == (100, 63)


@pytest.mark.parametrize("offset", [0, 300_000, 2_000_000, 6300 * 512 - 1])
def test_one_byte_anywhere_makes_an_image_not_blank(path, offset):
    with open_image(path) as image:
        os.pwrite(image.fd, bytes(600_000), 0)
        assert image.is_blank()
        os.pwrite(image.fd, b"\1", offset)
        assert not image.is_blank()


@given(st.integers(1, 1 << 35))
def test_a_nominal_geometry_has_exactly_the_size(total):
    assert nominal_geometry(total).total_sectors == total
