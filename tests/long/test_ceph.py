"""make ceph: the end-to-end tests on Ceph RBD, and then the loss of an OSD in mid-write."""

import asyncio
import signal

import pytest

import client
from tests.long.ceph import OSDS, CephStack, Cluster
from tests.system.load import Writer, under_load
from tests.system.test_end_to_end import *  # noqa: F403

pytestmark = [
    pytest.mark.needs("ceph-mon", "ceph-osd", "rbd", "qemu-nbd"),
    pytest.mark.timeout(600),
]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("ceph")) as running:
        yield running


@pytest.fixture
def backend(cluster, tmp_path):
    with CephStack(tmp_path, cluster) as running:
        yield running
        running.fsck()


async def test_a_resized_image_is_taken_up_while_clients_write(cluster, backend):
    writers = [Writer(f"writer{index}") for index in range(3)]

    def resize():
        cluster.tool("rbd", "resize", "--size", "64G", backend.name)
        backend.disk.stop(signal.SIGTERM)  # qemu-nbd keeps the size that it started with.
        backend.start_disk()

    async def grow(progress):
        await asyncio.to_thread(resize)
        async with client.connect(backend.socket) as fs:
            assert await fs.grow() == 64 << 30
        await progress()

    await under_load(backend, writers, grow)
    backend.restart()
    async with client.connect(backend.socket) as fs:
        assert (await fs.statfs()).total_blocks * 4096 == 64 << 30
        for writer in writers:
            await writer.verify(fs)


async def test_killing_an_osd_in_mid_write_loses_nothing_confirmed(cluster, backend):
    writers = [Writer(f"writer{index}") for index in range(3)]

    async def kill_an_osd(progress):
        cluster.osds[0].kill()
        await progress()
        await asyncio.to_thread(cluster.wait_for_osds, OSDS - 1)
        await progress()

    await under_load(backend, writers, kill_an_osd)
    backend.restart()
    async with client.connect(backend.socket) as fs:
        for writer in writers:
            await writer.verify(fs)
    print(f"\n{sum(writer.total for writer in writers)} confirmed writes, none lost")
