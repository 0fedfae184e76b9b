"""What the mount remembers is bounded."""

import stat

from client.mount.inodes import Inodes
from protocol import fs


def described(number, mode=stat.S_IFREG):
    return fs.Stat(number, 1, mode, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, b"%d" % number)


def test_a_sweep_keeps_only_what_the_kernel_holds_and_losses_that_are_not_yet_reported():
    inodes = Inodes(described(32, stat.S_IFDIR))
    held, lost, unused = files = [inodes.find(described(number)) for number in (33, 34, 35)]
    for inode in files:
        inodes.place(inodes.root, inode.node, inode, inodes.clock)
    held.lookups = lost.failures = 1
    inodes.root.listed_at = inodes.clock
    inodes.sweep()
    assert set(inodes.by_id.values()) == {inodes.root, held, lost}
    assert inodes.root.children == {b"33": held} and inodes.root.listed_at < inodes.since
    assert inodes.find(described(35)).node_id > unused.node_id
