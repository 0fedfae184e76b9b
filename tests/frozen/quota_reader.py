"""Reads the quotas, and counts them again, from docs/format.md alone."""

from collections import Counter
from struct import unpack_from

from tests.frozen.reader import BLOCK, DIRECTORY, SLICE, Reader


def rounded(size):
    unit = SLICE if size <= 3968 else BLOCK
    return -(-size // unit) * unit


class QuotaReader(Reader):
    def quota_root(self, zone=0):
        table = self.body(self.markers[zone] + 1 + self.logs[zone], b"GTAB")
        return unpack_from("<II", table, 64 + 4 * unpack_from("<I", table)[0])[1]

    def quotas(self, number=None):
        node = self.body(number or self.quota_root(), b"QUOT")
        height, size = unpack_from("<HH", node)
        values = unpack_from(f"<{size}Q", node, 4)
        if height:
            return {name: value for child in values for name, value in self.quotas(child).items()}
        return dict(zip(node[4 + 8 * size :].split(b"\0"), values, strict=False))

    def use(self, below):
        """The `u` entries that the inodes below that number call for."""
        use, seen, waiting = Counter(), set(), [self.root]
        while waiting:
            if (number := waiting.pop()) in seen:
                continue
            seen.add(number)
            inode = self.inode(number)
            if inode.type == DIRECTORY:
                waiting += self.numbers_below(inode.start) if inode.size else []
                cost = 256 + BLOCK
            else:
                contents = BLOCK * self.data_blocks(inode) or rounded(min(inode.size, 3968))
                cost = 256 * inode.links + contents
            cost += rounded(self.inode(inode.xattrs).size) if inode.xattrs else 0
            if number < below:
                use.update({b"u%010d.b" % inode.uid: cost, b"u%010d.f" % inode.uid: 1})
        return use

    def numbers_below(self, number):
        node = self.body(number, b"DIRN")
        height, size = unpack_from("<HH", node)
        for value in unpack_from(f"<{size}Q", node, 4):
            yield from self.numbers_below(value) if height else [value % (1 << 56)]

    def data_blocks(self, inode):
        count = at = 0
        for _ in range(inode.map_entries):
            length, first = unpack_from("<QI", inode.root, at)
            if inode.map_levels > 1:
                count, at = count + unpack_from("<I", inode.root, at + 12)[0], at + 16
            else:
                blocks = -(-length // BLOCK) if first else 0
                count, at = count + blocks, at + 12 + 4 * blocks
        return count
