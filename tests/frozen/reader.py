"""A reader of format version 1, written from docs/format.md. It imports nothing of the product.

If it needs a fact that the page lacks, the page is wrong.
"""

from hashlib import sha256
from itertools import count
from struct import iter_unpack, pack, unpack_from
from types import SimpleNamespace
from zlib import crc32

SECTOR, BLOCK, SLICE = 512, 4096, 128
DIRECTORY, DEVICES = 4, (2, 6)
INODE_FIELDS = (
    "mode map_levels map_entries flags generation links uid gid size"
    " atime_ns mtime_ns ctime_ns birthtime_ns parent_or_device xattrs root"
)


class Reader:
    def __init__(self, image, *, replay=True):
        self.image = image
        magic, version, _, _, state, self.volume_id = unpack_from("<8s4I16s", image)
        assert (magic, version, state) == (b"PlatterF", 1, 1)
        assert unpack_from("<I", image, 508)[0] == crc32(image[:508])
        self.features = set(image[192:320].rstrip(b"\0").split(b",")) - {b""}
        assert self.features <= {b"grown", b"quotas", b"snapshots"}, "an incompatible feature"
        self.lay_out(image)
        self.root = (self.markers[0] + self.log_blocks + 3) * 32 + 1
        self.logged, self.replayed_zones = {}, []
        if replay:
            self.replay()

    def lay_out(self, superblock):
        """Find each zone's marker, and the size of its log."""
        self.blocks, size, self.zone_groups, self.log_blocks = unpack_from("<4I", superblock, 48)
        (first_zones,) = unpack_from("<I", superblock, 500)
        end = first_zones * self.zone_groups * size or self.blocks
        self.markers = [n or 2 for n in range(0, end, self.zone_groups * size)]
        self.logs = [self.log_blocks] * len(self.markers)
        while end < self.blocks:
            before, zone = end // size, len(self.markers)
            groups = min(max(before // 4, self.zone_groups), 1000)
            blocks = groups * size
            most = min(49 + zone + before + groups, blocks // 4)
            self.logs.append(min(max(self.log_blocks, blocks // 32, most), 1024))
            self.markers.append(end + 1)
            end += blocks

    def block(self, number):
        return self.logged.get(number) or self.image[number * BLOCK : (number + 1) * BLOCK]

    def is_whole(self, raw, kind, number):
        checksum = crc32(self.volume_id + pack("<I", number) + kind + raw[8:])
        return raw[:8] == kind + pack("<I", checksum)

    def body(self, number, kind):
        assert self.is_whole(self.block(number), kind, number), f"block {number} is no {kind}"
        return self.block(number)[8:]

    def whole_markers(self, number):
        sectors = [self.block(number)[at : at + SECTOR] for at in range(0, BLOCK, SECTOR)]
        return [unpack_from("<Qq?", s, 8) for s in sectors if self.is_whole(s, b"MARK", number)]

    def whole_commits(self):
        for zone, marker in enumerate(self.markers):
            end = marker + 1 + self.logs[zone]
            for number in range(marker + 1, end):
                owner, epoch, sequence, size, entries = unpack_from(
                    "<16sQ3I", self.block(number), 8
                )
                if owner == self.volume_id and 0 < size <= end - number:
                    raw = self.image[number * BLOCK : (number + size) * BLOCK]
                    if self.is_whole(raw, b"LOGR", number):
                        yield epoch, sequence, (zone, entries, raw[44:])

    def replay(self):
        markers = [self.whole_markers(number) for number in self.markers]
        epoch, _, clean = max(marker for sectors in markers for marker in sectors)
        if clean and all(markers):
            return
        found = list(self.whole_commits())
        epoch = max([epoch, *(commit[0] for commit in found)])
        current = {sequence: commit for its, sequence, commit in found if its == epoch}
        for sequence in count():
            if sequence not in current:
                break
            zone, entries, rest = current.pop(sequence)
            at = 6 * entries
            for number, length in iter_unpack("<IH", rest[:at]):
                assert number < self.blocks and length <= BLOCK
                self.logged[number] = rest[at : at + length].ljust(BLOCK, b"\0")
                at += length
            self.replayed_zones.append(zone)
        assert not current, "the log is damaged"
        if (label := self.logged.pop(0, None)) and unpack_from("<I", label, 48)[0] > self.blocks:
            self.lay_out(label)

    def slices(self, address, kind, size):
        number, index = divmod(address, 32)
        (used,) = unpack_from("<I", self.body(number, kind))
        assert all(used >> i & 1 for i in range(index, index + -(-size // SLICE)))
        return self.block(number)[index * SLICE :][:size]

    def inode(self, number):
        values = unpack_from("<HBB5IQ4q2Q48s", self.slices(number, b"INOD", SLICE))
        inode = SimpleNamespace(**dict(zip(INODE_FIELDS.split(), values, strict=True)))
        inode.type, (inode.start,) = inode.mode >> 12, unpack_from("<Q", inode.root)
        return inode

    def contents(self, inode):
        if inode.map_levels:
            return b"".join(self.runs(inode.map_levels - 1, inode.map_entries, inode.root))
        return self.slices(inode.start, b"SLIC", inode.size) if inode.size else b""

    def runs(self, height, entries, packed):
        at = 0
        for _ in range(entries):
            length, first = unpack_from("<QI", packed, at)
            at += 12
            if height:
                at += 4
                node = self.body(first, b"FMAP")
                yield from self.runs(*unpack_from("<HH", node), node[4:])
            elif first:
                data = [self.block(first + index) for index in range(-(-length // BLOCK))]
                assert unpack_from(f"<{len(data)}I", packed, at) == tuple(map(crc32, data))
                at += 4 * len(data)
                yield b"".join(data)[:length]
            else:
                yield bytes(length)

    def entries(self, number):
        """Each name below a directory node, with its inode."""
        node = self.body(number, b"DIRN")
        height, size = unpack_from("<HH", node)
        names = node[4 + 8 * size :].split(b"\0")[:size]
        for name, value in zip(names, unpack_from(f"<{size}Q", node, 4), strict=True):
            if height:
                yield from self.entries(value)
            else:
                inode = self.inode(value % (1 << 56))
                assert inode.type == value >> 56
                yield name, inode

    def children(self, directory):
        return dict(self.entries(directory.start)) if directory.size else {}

    def xattrs(self, inode):
        packed = self.contents(self.inode(inode.xattrs)) if inode.xattrs else b""
        while packed:
            name_bytes, value_bytes = unpack_from("<BI", packed)
            name, packed = packed[5 : 5 + name_bytes], packed[5 + name_bytes :]
            yield name, packed[:value_bytes]
            packed = packed[value_bytes:]

    def passwords(self):
        files = self.children(self.inode(self.root + 1))
        return {int(name): self.contents(inode) for name, inode in files.items()}

    def manifest(self, path=b"/", inode=None):
        """What manifest.py gets from a server."""
        inode = inode or self.inode(self.root)
        plain = "mode links uid gid size atime_ns mtime_ns ctime_ns birthtime_ns generation"
        facts = {name: getattr(inode, name) for name in plain.split()}
        facts["device"] = inode.parent_or_device if inode.type in DEVICES else 0
        facts["xattrs"] = {k.decode(): sha256(v).hexdigest() for k, v in self.xattrs(inode)}
        found = {path.decode(errors="surrogateescape"): facts}
        if inode.type == DIRECTORY:
            for name, child in self.children(inode).items():
                found |= self.manifest(path.rstrip(b"/") + b"/" + name, child)
        else:
            facts["sha256"] = sha256(self.contents(inode)).hexdigest()
        return found
