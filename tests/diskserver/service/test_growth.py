import errno
import os
import resource

import pytest

from platterfs_shared import host
from platterfs_shared.image import open_image
from protocol import disk
from protocol.units import Geometry
from tests.diskserver.running import Disk


async def refusal(link, request):
    with pytest.raises(OSError) as refused:
        await link.send(request)
    return refused.value.errno


async def test_only_the_attached_writer_grows_the_disk_and_every_client_sees_it(tmp_path):
    with Disk(tmp_path, geometry=(200, 16)) as running:
        writer, other = await running.link(), await running.link()
        assert await refusal(writer, disk.Grow(300)) == errno.EPERM
        await writer.send(disk.Attach())
        await writer.send(disk.Write(((3199, b"o" * 512),)))
        assert await refusal(other, disk.Grow(300)) == errno.EPERM
        assert await refusal(writer, disk.Grow(199)) == errno.EINVAL
        assert await refusal(writer, disk.Grow(1 << 40)) == errno.EFBIG

        flushing = writer.send(disk.Flush())
        assert (
            await writer.send(disk.Grow(300)) == await other.send(disk.GetGeometry()) == (300, 16)
        )
        await flushing
        await writer.send(disk.Write(((4799, b"n" * 512),)))
        assert await other.send(disk.Read(((3199, 2),))) == (b"o" * 512 + bytes(512),)
        assert running.say(b"I\n") == b"300 16\n"
    with Disk(tmp_path, geometry=(200, 16)) as again:  # As it was started before.
        assert again.say(b"R 299 15\n").startswith(b"Yes nnn")


async def test_a_host_that_refuses_so_large_a_file_leaves_the_disk_as_it_was(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, 4 << 20))

    with Disk(tmp_path, geometry=(200, 16), preexec_fn=limit) as running:
        writer = await running.link()
        await writer.send(disk.Attach())
        assert await refusal(writer, disk.Grow(1000)) == errno.EFBIG
        assert await writer.send(disk.GetGeometry()) == (200, 16)
        assert await writer.send(disk.Grow(400)) == (400, 16)


class PowerCut(BaseException):
    pass


def test_an_image_whose_growth_stops_at_any_step_has_the_old_geometry_or_the_new(
    tmp_path, monkeypatch
):
    old, new, found = Geometry(10, 7), Geometry(30, 7), set()
    for steps in range(6):
        path, left = tmp_path / f"{steps}.img", [steps]

        def sync(descriptor, left=left):
            left[0] -= 1
            if left[0] < 0:
                raise PowerCut
            os.fsync(descriptor)

        with open_image(path, old, create=True) as image, monkeypatch.context() as patch:
            patch.setattr(host, "sync_file", sync)
            try:
                image.grow(30)
            except PowerCut:
                assert steps < 5
        for asked in (None, old):
            with open_image(path, asked) as image:
                assert image.geometry.size_bytes == path.stat().st_size
                found.add(image.geometry)
        with open_image(path) as image:
            image.grow(40)
        with open_image(path, old) as image:
            assert image.geometry == (40, 7)
        with pytest.raises(OSError, match="has the geometry 40x7, not 20x7"):
            open_image(path, Geometry(20, 7))
    assert found == {old, new}
