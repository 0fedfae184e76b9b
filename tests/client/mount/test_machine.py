import pytest

from tests.client.mount import three_clients
from tests.client.mount.machine import compare

pytestmark = pytest.mark.needs("fuse")


def test_the_mount_and_a_host_directory_give_the_same_results_and_errnos(here):
    compare(here, examples=30, steps=80)


def test_two_mounts_and_a_python_client_agree_with_one_model(tmp_path):
    three_clients.run(tmp_path, examples=4, steps=60)
