"""Checks the tree of quotas against the files, and makes a new one if anything in it is wrong.

Use can always be counted again, and so can the nodes above the leaves. So damage costs at most the
limits in the leaves that it struck. The files have their pick of the blocks first.
"""

from collections import Counter
from collections.abc import Iterator

from fsserver.format.directory import TreeNode
from fsserver.format.errors import Damaged
from fsserver.format.groups import ROOT_ZONES, TAG_QUOTA, GroupTable
from fsserver.format.quotas import (
    ALL_COUNTED,
    BYTES,
    COUNTED_KEY,
    DEFAULT_KEYS,
    FILES,
    LIMIT_KEYS,
    NONE_COUNTED,
    USE_KEYS,
    QuotaNode,
    cost_of,
    is_on_record,
    is_possible_key,
    uid_in,
    use_key,
)
from fsserver.format.superblock import QUOTAS_FEATURE
from fsserver.offline.model import MARKED_FREE, Model
from fsserver.offline.trees import pack_nodes

_AFTER_LIMITS = b"m"
_LAST_KEY = b"~"


class QuotaCheck:
    def __init__(self, model: Model) -> None:
        """Reads the tree, and claims its blocks. Every file has made its claims by now."""
        self._model = model
        self._entries: dict[bytes, int] = {}
        self._blocks: set[int] = set()
        self._damaged: set[int] = set()
        self._problems: list[str] = []
        self._gaps: list[tuple[bytes, bytes, int | None]] = []
        """The keys from and below which a node is missing, and its height if that is known."""
        tables = model.stored.tables[:ROOT_ZONES]
        self._root = next((table.quota_root for table in tables if table and table.quota_root), 0)
        self._has_feature = QUOTAS_FEATURE in model.superblock.features
        """A superblock that has been rebuilt, or is an older version of itself, may lack it."""
        if self._root:
            self._descend(self._root, None, b"", _LAST_KEY)
        elif tables[0] is None:
            self._gaps.append((b"", _LAST_KEY, None))
        self._salvage()

    def settle(self) -> None:
        """Once the inodes are as the repair will leave them."""
        model = self._model
        is_counted_later = model.is_rolling_back and not model.doubts.mends_snapshots
        if self._root and not self._problems and not is_counted_later:
            self._compare_use()
        if self._problems:
            model.problems += [(0, f"quotas: {problem}") for problem in self._problems]
            self._rebuild()
        if self._root and not self._has_feature:
            model.problems.append((0, "the superblock does not name the feature quotas"))
        model.has_quotas = bool(self._root)
        for number in self._blocks:
            model.space.tag(number, TAG_QUOTA)

    def point_tables(self) -> None:
        """Once the tables are otherwise right. One that growth has added may still say 0."""
        model = self._model
        if self._root and model.is_rolling_back and model.problems:
            model.doubts.mends_snapshots = True  # The repair may not leave the count to a server.
        for zone, stored in enumerate(model.stored.tables[:ROOT_ZONES]):
            number = model.superblock.table_block(zone)
            if stored and stored.quota_root not in (self._root, 0 if zone else self._root):
                if not self._problems:
                    model.problems.append((0, f"the group table of zone {zone} has wrong roots"))
                model.writes.setdefault(number, stored.copy())
            if isinstance(table := model.writes.get(number), GroupTable):
                table.quota_root = self._root

    def _read(self, number: int) -> QuotaNode:
        node = self._model.reader.decode(number, QuotaNode)
        if not node.height and not all(map(is_possible_key, node.names)):
            raise Damaged(number, "it has an impossible entry")
        return node

    def _descend(self, number: int, height: int | None, low: bytes, high: bytes) -> None:
        try:
            node = self._read(number)
            names = node.names[1:] if node.height else node.names
            if height not in (None, node.height) or not all(low <= name < high for name in names):
                raise Damaged(number, "it does not belong where its parent has it")
            self._claim(number)
        except Damaged as damage:
            self._problems.append(str(damage.strerror))
            self._gaps.append((low, high, height))
            self._damaged.add(number)
            return
        if self._model.calls_free(number):  # Its parent may be an older version of itself.
            self._problems.append(f"block {number}: {MARKED_FREE}")
        if not node.height:
            self._entries.update(zip(node.names, node.values, strict=True))
            return
        for name, child, end in zip(node.names, node.values, [*names, high], strict=True):
            self._descend(child, node.height - 1, name or low, end)

    def _claim(self, number: int) -> None:
        self._model.space.claim(number)
        self._blocks.add(number)

    def _salvage(self) -> None:
        """The bitmaps' tags lead to the leaves that the tree no longer does."""
        model, leaves, unreadable = self._model, 0, 0
        for number in dict.fromkeys(self._strays()):
            try:
                node = self._read(number)
                self._claim(number)
            except Damaged:
                unreadable += number not in self._damaged and not model.space.is_claimed(number)
                continue
            self._problems.append(f"block {number} is one of their nodes, and nothing leads to it")
            if not node.height:
                leaves += 1
                for key, value in zip(node.names, node.values, strict=True):
                    self._entries.setdefault(key, value)
        if not (self._has_feature or self._root or leaves or unreadable):
            return
        has_every_tag = not model.stored.unsound  # A bitmap that is whole may be an older one.
        has_every_leaf = has_every_tag and not unreadable and (leaves or not self._root)
        for low, high, height in self._gaps:
            holds_limits = low < _AFTER_LIMITS and high > DEFAULT_KEYS
            if not holds_limits or (height != 0 and has_every_leaf):
                continue
            if height != 0 and leaves:
                model.losses.append((0, "perhaps some quota limits; quota shows the rest"))
            else:
                model.losses.append((0, _limits_between(low, high)))

    def _strays(self) -> Iterator[int]:
        """Last come those that only a scan finds, which may have been freed long ago."""
        model, size = self._model, self._model.superblock.group_blocks
        for group, bitmap in model.stored.bitmaps.items():
            for index in bitmap.tagged(TAG_QUOTA).search(1):
                if group * size + index not in self._blocks:
                    yield group * size + index
        if any(height != 0 for _, _, height in self._gaps):
            for group in sorted(model.stored.unsound):
                yield from (n for n in model.reader.scan(group, QuotaNode) if n not in self._blocks)

    def _count(self, below: int) -> Counter[bytes]:
        inodes, use = self._model.inodes, Counter[bytes]()
        for number in inodes.summaries:
            for inode in inodes.block(number).inodes():
                if is_on_record(inode) and inode.number < below:
                    has_xattrs = inode.xattrs and inodes.kind(inode.xattrs)
                    cost = cost_of(inode, inodes[inode.xattrs].size if has_xattrs else 0)
                    use[use_key(inode.uid, BYTES)] += cost.size_bytes
                    use[use_key(inode.uid, FILES)] += cost.files
        return use

    def _compare_use(self) -> None:
        counted = self._entries.get(COUNTED_KEY)
        if counted is None:
            self._problems.append("their tree does not say what it counts")
        elif counted != NONE_COUNTED and not self._model.is_rolling_back:  # That counts again.
            right = self._count(counted)
            stored = {key for key in self._entries if key.startswith(USE_KEYS)}
            for key in sorted(stored | right.keys()):
                if (found := self._entries.get(key, 0)) != right[key]:
                    what = "bytes" if key.endswith(BYTES) else "files"
                    self._problems.append(
                        f"user {uid_in(key)} has {right[key]} {what}, not {found}"
                    )

    def _rebuild(self) -> None:
        """In new blocks if there are any, so that a repair that is cut short loses no limit."""
        space = self._model.space
        for number in self._blocks:
            space.release(number)
        space.last_resort.update(self._blocks)
        self._blocks, self._root = set(), 0
        sorts = (DEFAULT_KEYS, LIMIT_KEYS)
        limits = {key: value for key, value in self._entries.items() if key.startswith(sorts)}
        if not limits:
            return
        level = sorted({COUNTED_KEY: ALL_COUNTED, **limits, **self._count(ALL_COUNTED)}.items())
        height = 0
        while len(level) > 1:
            level = [
                (first, self._place(node)) for first, node in pack_nodes(height, level, QuotaNode)
            ]
            height += 1
        self._root = level[0][1]

    def _place(self, node: TreeNode) -> int:
        number = self._model.space.allocate()
        self._model.writes[number] = node
        self._blocks.add(number)
        return number


def _limits_between(low: bytes, high: bytes) -> str:
    """A key above the leaves may be only the start of one."""

    def uid_at(key: bytes) -> int:
        digits = key[1:11].ljust(10, b"0")
        return int(digits) if key.startswith(LIMIT_KEYS) and digits.isdigit() else 0

    first = max(uid_at(low), 1)
    if high >= _AFTER_LIMITS:
        users = "every user" if first == 1 else f"the users from {first} up"
    else:
        users = f"users {first} to {max(uid_at(high), first)}"
    default = " and the default" if low < LIMIT_KEYS else ""
    return f"the quota limits of {users}{default}, if they had any; set them again with quota"
