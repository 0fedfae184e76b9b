import errno

import pytest

from protocol import disk
from tests.diskserver.running import Disk


async def test_a_bad_sector_fails_whole_requests_by_name_until_it_is_good_again(tmp_path):
    with Disk(tmp_path, "--faults") as server:
        link = await server.link()
        await link.send(disk.Mark(35, True))
        for request in (disk.Read(((30, 8),)), disk.Write(((0, b"x" * 512), (35, b"x" * 512)))):
            with pytest.raises(OSError, match=r"sector \(2, 3\) is bad") as failure:
                await link.send(request)
            assert failure.value.errno == errno.EIO
        assert await link.send(disk.Read(((34, 1), (36, 1)))) == (bytes(512), bytes(512))
        assert await link.send(disk.IsBlank())
        await link.send(disk.Mark(35, False))
        await link.send(disk.Flip(35, 8 * 2 + 7))
        assert await link.send(disk.Read(((35, 1),))) == (b"\0\0\x80" + bytes(509),)


async def test_a_power_cut_loses_a_seeded_subset_of_only_the_unflushed_sectors(tmp_path):
    async def survivors(seed):
        writer = await server.link()
        boot_ids.append((await writer.send(disk.Attach()))["boot_id"])
        await writer.send(disk.Write(((0, b"f" * 512 * 80),)))
        await writer.send(disk.Flush())
        for letter in (b"t", b"u"):
            await writer.send(disk.Write(((16, letter * 512 * 64),)))
        lost, unflushed = await cutter.send(disk.CutPower(seed))
        await writer.closed.wait()
        (data,) = await cutter.send(disk.Read(((0, 80),)))
        letters = data[::512]
        assert data == b"".join(bytes([letter]) * 512 for letter in letters)
        assert letters[:16] == b"f" * 16 and set(letters[16:]) == set(b"fu")
        assert (lost, unflushed) == (letters[16:].count(b"f"), 64)
        return letters

    with Disk(tmp_path, "--faults") as server:
        cutter, boot_ids = await server.link(), []
        assert await survivors(1) == await survivors(1) != await survivors(2)
        assert len(set(boot_ids)) == 3
