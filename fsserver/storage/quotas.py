"""What memory keeps of the quotas. It grows with the open files, and not with the users."""

from fsserver.format.errors import Damaged
from fsserver.format.quotas import NOTHING, Use


class Quotas:
    def __init__(self) -> None:
        self.root = 0
        """The block of the tree's root, or 0 while quotas are off."""
        self.counted = 0
        """The tree counts the inodes below this number."""
        self.damage: Damaged | None = None
        """Why the tree cannot be kept. Until a repair, no ordinary user's files may grow."""
        self.unnamed: dict[int, tuple[int, Use]] = {}
        """By inode, the owner and cost of each file that is open and has no name."""
        self._unnamed_totals: dict[int, Use] = {}

    def unnamed_use(self, uid: int) -> Use:
        return self._unnamed_totals.get(uid, NOTHING)

    def users_with_unnamed_files(self) -> list[int]:
        return list(self._unnamed_totals)

    def note_root(self, root: int) -> None:
        self.root = root
        if not root:
            self.release(list(self.unnamed))

    def note_counted(self, counted: int) -> None:
        self.counted = counted

    def note_unnamed(self, number: int, uid: int, cost: Use) -> None:
        self.release([number])
        self.unnamed[number] = uid, cost
        self._unnamed_totals[uid] = self.unnamed_use(uid).plus(cost)

    def release(self, numbers: list[int]) -> None:
        """These inodes are on their way out. Nobody pays for them, however long that takes."""
        for number in numbers:
            if number in self.unnamed:
                uid, cost = self.unnamed.pop(number)
                left = self._unnamed_totals.pop(uid).plus(cost, -1)
                if left.files:
                    self._unnamed_totals[uid] = left
