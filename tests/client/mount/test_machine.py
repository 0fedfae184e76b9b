import pytest

from tests.client.mount.machine import compare

pytestmark = pytest.mark.needs("fuse")


def test_the_mount_and_a_host_directory_give_the_same_results_and_errnos(here):
    compare(here, examples=30, steps=80)
