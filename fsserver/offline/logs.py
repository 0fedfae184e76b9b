"""Reads what old commits are still lying in the logs. They are evidence, and are never replayed."""

from collections.abc import Container, Iterator

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.log import Commit
from fsserver.offline.reader import Reader


def last_logged(
    reader: Reader, wanted: Container[int] | None = None, epoch: int | None = None
) -> dict[int, bytes]:
    """The latest version of each block, or of those `wanted`, in any epoch or in the one given."""
    latest: dict[int, tuple[int, int, bytes]] = {}
    for commit in _whole_commits(reader):
        for number, data in commit.blocks.items():
            if epoch in (None, commit.epoch) and (wanted is None or number in wanted):
                version = commit.epoch, commit.sequence, data
                latest[number] = max(version, latest.get(number, version))
    return {number: data.ljust(BLOCK_BYTES, b"\0") for number, (_, _, data) in latest.items()}


def _whole_commits(reader: Reader) -> Iterator[Commit]:
    superblock = reader.superblock
    for zone in range(superblock.zones):
        first = superblock.log_start(zone)
        log = b"".join(reader.read_many(first, superblock.log_size(zone)))
        for index in range(superblock.log_size(zone)):
            commit = Commit.decode(log, index * BLOCK_BYTES, superblock.volume_id, first + index)
            if commit:
                yield commit
