"""The feature `snapshots`, read from docs/format.md alone, like the rest of reader.py."""

from copy import copy
from struct import unpack_from

from tests.frozen.reader import BLOCK, SLICE, Reader


class SnapshotReader(Reader):
    """It reads the volume, which during a rollback is a snapshot. `snapshot` gives the others."""

    def __init__(self, image):
        super().__init__(image)
        self.id, self.ids, self.copies, self.saved, self.nodes = 0, {}, {}, {}, []
        self.letters = {}
        table = self.body(self.markers[0] + 1 + self.logs[0], b"GTAB")
        (self.root_block,) = unpack_from("<I", table, 64 + 4 * unpack_from("<I", table)[0])
        if not self.root_block:
            return
        index, _, rollback_id, _, _, _, self.garbage = unpack_from(
            "<5I??", self.body(self.root_block, b"SNRT")
        )
        for name, value in self.index(index) if index else ():
            first, second, *rest = name[1:].split(b".", 2)
            if name.startswith(b"b"):
                self.copies.setdefault(int(first), []).append((int(second), value))
            elif name.startswith(b"p"):
                piece = bytes.fromhex(rest[0].decode())
                self.saved[int(first)] = self.saved.get(int(first), b"") + piece
            elif not rollback_id or int(first) <= rollback_id:
                self.ids[rest[0]], self.letters[rest[0]] = int(first), second
        self.id = rollback_id

    def index(self, number):
        self.nodes.append(number)
        node = self.body(number, b"SNAP")
        height, size = unpack_from("<HH", node)
        names = node[4 + 8 * size :].split(b"\0")[:size]
        for name, value in zip(names, unpack_from(f"<{size}Q", node, 4), strict=True):
            yield from self.index(value) if height else [(name, value)]

    def snapshot(self, name):
        reader = copy(self)
        reader.id = self.ids[name]
        return reader

    def place(self, number):
        """Where the version of a metadata block lies that this reader sees."""
        later = (place for its_id, place in self.copies.get(number, ()) if its_id >= self.id > 0)
        return next(later, number)

    def body(self, number, kind):
        raw = self.block(self.place(number))
        if self.place(number) != number:
            assert raw[:4] == kind.lower()
            raw = kind + raw[4:]
        assert len(raw) == BLOCK and self.is_whole(raw, kind, number), f"{number} is no {kind}"
        return raw[8:]

    def slices(self, address, kind, size):
        number, index = divmod(address, 32)
        return self.body(number, kind)[index * SLICE - 8 :][:size]

    def passwords(self):
        return self.saved if self.id else super().passwords()
