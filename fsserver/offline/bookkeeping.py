"""The bitmaps and group tables as the disk has them. They are witnesses, and may be wrong.

An older version of one has a valid checksum. So a bitmap is called sound only if it is whole, its
table does not disagree with it, and the checker has found nothing else against it.
"""

from collections.abc import Container, Iterator

from fsserver.format.errors import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, SNAPSHOT_TAGS, TAG_INODES, Bitmap, GroupTable
from fsserver.offline.reader import Reader

_IS_INODES = bytes(bool(tag & TAG_INODES) for tag in range(256))
_OTHER_TAGS = bytes(tag for tag in range(256) if tag not in SNAPSHOT_TAGS)


class Bookkeeping:
    def __init__(self, reader: Reader, distrusted: Container[int]) -> None:
        self._reader = reader
        self._superblock = superblock = reader.superblock
        self.problems: list[str] = []
        self.tables = [self._read_table(zone) for zone in range(superblock.zones)]
        self.bitmaps: dict[int, Bitmap] = {}
        """By group, those that are whole."""
        self.lost: set[int] = set()
        """The groups whose table says that they have a bitmap, and it is damaged."""
        self.disputed: set[int] = set()
        """Those whose bitmap and table are both whole, and disagree."""
        self.unsound: set[int] = set()
        """The groups that have to be scanned, since nothing says for sure what is in them."""
        for group in range(superblock.groups):
            if not self._read_bitmap(group) or group in distrusted:
                self.unsound.add(group)

    def calls_free(self, first: int, count: int = 1) -> bool:
        """Whether a sound bitmap calls any of these blocks free, or the snapshots' alone."""
        group, start = divmod(first, self._superblock.group_blocks)
        if group in self.unsound:
            return False
        bitmap = self.bitmaps.get(group)
        if not bitmap or not bitmap.used[start : start + count].all():
            return True
        return bool(bitmap.tags[start : start + count].translate(None, _OTHER_TAGS))

    def tagged(self, tag: int) -> list[int]:
        """By any bitmap that is whole."""
        size = self._superblock.group_blocks
        having = [(group, bitmap) for group, bitmap in self.bitmaps.items() if tag in bitmap.tags]
        return [
            group * size + at for group, bitmap in having for at in bitmap.tagged(tag).search(1)
        ]

    def tags_for_snapshots(self, number: int) -> bool:
        group, index = divmod(number, self._superblock.group_blocks)
        return group in self.bitmaps and self.bitmaps[group].tags[index] in SNAPSHOT_TAGS

    def is_sound_at(self, number: int) -> bool:
        return number // self._superblock.group_blocks not in self.unsound

    def tags_as_inodes(self, number: int) -> bool:
        group, index = divmod(number, self._superblock.group_blocks)
        return group in self.bitmaps and bool(self.bitmaps[group].tags[index] & TAG_INODES)

    def inode_blocks(self) -> Iterator[int]:
        for group, bitmap in self.bitmaps.items():
            matches, index = bitmap.tags.translate(_IS_INODES), -1
            while (index := matches.find(1, index + 1)) >= 0:
                yield group * self._superblock.group_blocks + index

    def _read_table(self, zone: int) -> GroupTable | None:
        number = self._superblock.table_block(zone)
        try:
            table = self._reader.decode(number, GroupTable)
            if len(table.flags) != len(self._superblock.groups_of(zone)):
                raise Damaged(number, "it is not the size of its zone")
        except Damaged as damage:
            self.problems.append(f"the group table of zone {zone}: {damage.strerror}")
            return None
        return table

    def _read_bitmap(self, group: int) -> bool:
        """Returns whether it and its table bear each other out."""
        zone, index = self._superblock.entry_of(group)
        table, number = self.tables[zone], self._superblock.bitmap_block(group)
        is_listed = bool(table and table.flags[index] & GROUP_HAS_BITMAP)
        try:
            bitmap = self._reader.decode(number, Bitmap)
            if len(bitmap.tags) != len(self._superblock.blocks_of(group)):
                raise Damaged(number, "it is not the size of its group")
        except Damaged as damage:
            if is_listed:
                self.problems.append(f"the bitmap of group {group}: {damage.strerror}")
                self.lost.add(group)
            return bool(table) and not is_listed  # Then it has simply never been written.
        self.bitmaps[group] = bitmap
        if table and not (is_listed and table.free_blocks[index] == bitmap.used.count(0)):
            self.disputed.add(group)
        return group not in self.disputed
