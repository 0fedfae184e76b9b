"""Stretches of damage, aimed at the metadata, and an exact account of what they hit."""

from functools import cached_property

from tests.frozen.reader import BLOCK, SECTOR
from tests.fsserver.damage.image import SECTORS, blocks_of, sectors_of
from tests.fsserver.faulty import ZEROS, FaultyDevice, put_sectors

KINDS = ("zeros", "noise", "sector", "misplaced", "older", "unreadable")
AIMS = {
    "superblock": 2, "marker": 3, "log": 3, "table": 2, "bitmap": 3, "first inodes": 1,
    "inodes": 4, "slices": 3, "directory": 4, "map": 2,
}  # fmt: skip
SNAPSHOT_AIMS = {"snapshot root": 2, "snapshot index": 3, "copy": 7, "kept": 5}
QUOTA_AIMS = {"quota": 7}
_LENGTHS = {1: 40, 2: 25, 3: 15, 8: 12, 40: 6, 256: 2}
"""In blocks, and never more than an eighth of the disk."""


def _pick(chance, weights):
    return chance.choices(list(weights), list(weights.values()))[0]


def places(image):
    """The blocks that each aim may start from."""
    superblock, block = image.history.superblock, image.reader.block
    zones = range(superblock.zones)
    used = sorted(
        {
            n
            for file in (*image.state.files.values(), *image.state.accounts.values())
            for n in file.way
        }
    )
    logs = [n for z in zones for n in range(superblock.log_start(z), superblock.table_block(z))]
    live = [number for commit in image.commits for number in commit.place]
    found = {
        "superblock": [0, 0, superblock.blocks],
        "marker": [superblock.marker_block(zone) for zone in zones],
        "log": live or [number for number in logs if block(number).startswith(b"LOGR")],
        "table": [superblock.table_block(zone) for zone in zones],
        "bitmap": [superblock.bitmap_block(group) for group in range(superblock.groups)],
        "first inodes": [superblock.bitmap_block(0) + 1],
    }
    kinds = {"inodes": b"INOD", "slices": b"SLIC", "directory": b"DIRN", "map": b"FMAP"}
    found |= {aim: [n for n in used if block(n).startswith(kind)] for aim, kind in kinds.items()}
    return {aim: numbers for aim, numbers in found.items() if numbers}


class Harm:
    """A damaged clone of an image."""

    def __init__(self, image):
        self.image = image
        self.stretches = []
        self._blocks, self._bad = dict(image.blocks), set()
        self._touched = set()
        self.gone_back = {}
        """The older versions that were put in, whatever has hit them since."""

    def device(self):
        device = FaultyDevice(self.image.history.geometry, self._blocks)
        device.bad_sectors = set(self._bad)
        return device

    def at_random(self, chance, targets):
        end = self.image.history.superblock.blocks + 1
        for _ in range(chance.randint(1, 5)):
            aim = _pick(chance, {aim: (AIMS | SNAPSHOT_AIMS | QUOTA_AIMS)[aim] for aim in targets})
            kind = chance.choice(KINDS)
            length = 1 if kind == "sector" else min(_pick(chance, _LENGTHS), end // 8)
            first = chance.choice(targets[aim]) - chance.choice([0, chance.randrange(length)])
            blocks = range(max(first, 0), min(first + length, end))
            self.strike(kind, blocks, chance, aim, targets)
        return self

    def strike(self, kind, blocks, chance, aim="", targets=None):
        """Zeros, noise and bad sectors may begin and end within a block."""
        sectors = range(blocks.start * SECTORS, blocks.stop * SECTORS)
        if kind == "sector":
            sectors = sectors[chance.randrange(SECTORS) :][:1]
        elif targets and kind in ("zeros", "noise", "unreadable") and chance.random() < 0.3:
            sectors = sectors[chance.randrange(4) : len(sectors) - chance.randrange(4)]
        elif targets and kind == "unreadable" and chance.random() < 0.5:
            sectors = sectors[chance.randrange(SECTORS) :][:1]

        if kind == "unreadable":
            self._bad.update(sectors)
        elif kind == "misplaced":
            source = chance.choice(targets[chance.choice([aim, chance.choice(list(targets))])])
            for index, number in enumerate(blocks):
                self.put(number, self.image.blocks.get(source + index, ZEROS))
        elif kind == "older":
            for number in blocks:
                now = self.image.blocks.get(number)
                older = [ZEROS, *(old for old in self.image.versions.get(number, ()) if old != now)]
                self.gone_back[number] = chance.choice([older[-1], chance.choice(older)])
                self.put(number, self.gone_back[number])
        else:
            is_zeros = kind == "zeros" or (kind == "sector" and chance.random() < 0.5)
            data = (bytes if is_zeros else chance.randbytes)(len(sectors) * SECTOR)
            put_sectors(self._blocks, sectors.start, data)
        self._touched.update(blocks)
        self.stretches.append((kind, aim, sectors))

    def put(self, number, data):
        self._blocks[number] = data
        self._touched.add(number)

    def __str__(self):
        return "; ".join(
            f"{kind} at {aim}, blocks {sectors.start / SECTORS:g} to {sectors.stop / SECTORS:g}"
            for kind, aim, sectors in self.stretches
        )

    def block(self, number):
        return self._blocks.get(number, ZEROS)

    def holds(self, number, data):
        """Whether a read of that block gives `data`."""
        return self.block(number) == data and number not in blocks_of(self._bad)

    @cached_property
    def _changed(self):
        changed = set(self._bad)
        for number in self._touched:
            changed |= _differing(number, self.block(number), self.image.blocks.get(number, ZEROS))
        return changed

    @cached_property
    def whole_commits(self):
        """How many of the commits that a start needs come before the first damaged one."""
        hit, commits = blocks_of(self._changed), self.image.commits
        return next((n for n, c in enumerate(commits) if not hit.isdisjoint(c.place)), len(commits))

    @cached_property
    def half_home(self):
        """The logged blocks, if a commit is lost whose checkpoint was under way.

        Home then has some blocks from before the epoch and some from after it, and what is left of
        the log has others from between.
        """
        is_lost = self.whole_commits < len(self.image.commits)
        return set(self.image.reader.logged) if is_lost and self.image.gone_home else set()

    @cached_property
    def counts(self):
        """How many commits may have taken effect. That is all of them, unless one is lost."""
        return range(0 if self.half_home else self.whole_commits, len(self.image.commits) + 1)

    @cached_property
    def states(self):
        return [self.image.state_after(count) for count in self.counts]

    @cached_property
    def sectors(self):
        """Those whose contents are gone. Whole commits make up for the blocks that they hold."""
        image, gone = self.image, set(self._changed)
        if not self.half_home:
            return gone - sectors_of(image.logged_by(self.whole_commits))
        for number in self.half_home:
            for count in self.counts:
                gone |= _differing(number, self.block(number), image.block_after(count, number))
        return gone

    @cached_property
    def blocks(self):
        return blocks_of(self.sectors)


def _differing(number, one, other):
    return {
        number * SECTORS + at // SECTOR
        for at in range(0, BLOCK, SECTOR)
        if one[at : at + SECTOR] != other[at : at + SECTOR]
    }
