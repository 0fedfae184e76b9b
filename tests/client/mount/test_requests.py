"""How many requests reach the server, counted by a relay between it and the mount."""

import os

import pytest

from tests.client.mount.relay import counted_mount
from tests.stack import Stack

pytestmark = pytest.mark.needs("fuse")

FILES = 200
SLACK = 20
"""For the directories' own attributes, which expire as time passes."""


def test_small_files_cost_few_requests_and_large_ones_travel_in_large_pieces(tmp_path):
    """On a volume of its own, since another mount's idle sync would recall the delegation."""

    def spent(work, over):
        counts.clear()
        for each in over:
            work(each)
        os.statvfs(mount.path)  # It follows all that was sent behind.
        return counts.copy()

    with Stack(tmp_path, geometry=(1024, 256)) as volume, counted_mount(volume) as (mount, counts):
        paths = [mount.path / f"many/{index:03}" for index in range(FILES)]
        paths[0].parent.mkdir()
        made = spent(lambda path: path.write_bytes(b"x" * 3000), paths)
        assert made["write"] == FILES and made["open"] + made["stat"] <= FILES // 4
        assert made["getxattr"] <= SLACK
        listed = spent(lambda top: [each.stat() for each in os.scandir(top)], [paths[0].parent])
        assert listed["list"] + listed["stat"] <= SLACK
        fetched = spent(lambda path: path.read_bytes(), paths)
        assert 0 < fetched["read"] + fetched["read_files"] <= FILES // 2
        again = spent(lambda path: path.read_bytes(), paths)
        assert again["read"] + again["read_files"] == 0

        assert volume.answers("mkdir d\n" + "".join(f"mk d/{p.name}\n" for p in paths))
        walked = spent(lambda path: (mount.path / "d" / path.name).stat(), paths)
        assert walked["stat"] + walked["list"] <= FILES // 4
        large = spent(lambda path: path.write_bytes(b"x" * (8 << 20)), [mount.path / "large"])
        assert large["write"] <= 16
        if not os.geteuid():  # Only root may widen the kernel's read-ahead.
            assert spent(lambda path: path.read_bytes(), [mount.path / "large"])["read"] <= 16


def test_an_older_servers_listing_will_do(tmp_path):
    def as_older(name, result):
        return ([row[:4] for row in result[0]], result[1]) if name == "list" else result

    with Stack(tmp_path) as volume, counted_mount(volume, alter=as_older) as (mount, counts):
        assert volume.answers("mk f\n") == ["Yes"]
        assert "f" in os.listdir(mount.path) and counts["list"]
