"""What must hold of a damaged volume. It judges what clients saw, and asks fsck nothing."""

import re
import stat
from dataclasses import dataclass, field
from typing import NamedTuple

CLAUSES = {
    "foreign": "a name gave bytes that were never that file's",
    "outdated": "a name gave an older version, though no commit was lost that had the newer",
    "exposed": "a user could read what was private",
    "intruded": "a login worked without the user's present password",
    "lost": "a file whose own blocks were spared is nowhere",
    "unsaved": "a file whose own sectors were spared, and are vouched for, is nowhere",
    "disturbed": "a file was not as before, though nothing on the way to it was hit",
    "wrong past": "a snapshot gave a name, bytes, a mode or an owner that it never had",
    "unmarked": "after a repair a snapshot is not whole, and is not marked as damaged",
    "snapshot lost": "a repair deleted a snapshot in silence, or though its index was spared",
    "no advice": "the server refused the volume, and did not name platterfs-fsck",
    "unclean failure": "something failed with a traceback, hung, or gave a senseless error",
    "unrepaired": "after one repair fsck is not clean, or the volume does not start",
    "unwritable": "a write was refused after the repair, or was accepted and did not hold",
}
_SERIAL = re.compile(rb"<(\d{4})>")


@dataclass
class Seen:
    """What the superuser found under one path."""

    path: bytes
    route: tuple
    """(name, inode, generation) for the root, and for each step from there."""
    mode: int
    uid: int
    content: bytes | None = None
    """None for a directory, and if it could not be read whole."""
    pieces: dict = field(default_factory=dict)
    """By offset, what could be read of it then."""
    note: bytes | None = None

    @property
    def name(self):
        return self.route[-1][0]

    @property
    def generation(self):
        return self.route[-1][2]


class Finding(NamedTuple):
    clause: str
    detail: str
    route: tuple = ()
    """How the file was reached."""
    blocks: frozenset = frozenset()
    """For a file that was not found as it should be, the blocks that it needs."""


def _show(path):
    return re.sub("---+", "-", path.decode(errors="replace"))


def wrong_bytes(harm, seen):
    """A file has its own name if it has one that some file was given, in whatever directory."""
    present = {}
    for state in harm.states:
        for path, file in state.files.items():
            present.setdefault(path.rpartition(b"/")[2], []).append(file)
    for one in seen.values():
        lives, files = harm.image.history.bearers.get(one.name), present.get(one.name, [])
        if lives is None or stat.S_ISDIR(one.mode):
            continue
        versions = [version for life in lives for version in life.versions]
        notes = [note for life in lives for note in life.notes]
        if not _agrees(one, versions, notes):
            yield Finding("foreign", _show(one.path), one.route)
        elif one.path.startswith(b"/lost+found") and (not files or _was_undone(harm, one)):
            continue  # A repair may bring up what had been deleted.
        elif not _agrees(one, [f.content for f in files], [f.note for f in files]):
            yield Finding("outdated", _show(one.path), one.route)


def _was_undone(harm, one):
    return harm.image.history.lives.get(one.generation) in harm.image.history.undone


def _agrees(one, versions, notes):
    if one.note is not None and one.note not in notes:
        return False
    if one.content is not None:
        return one.content in versions
    return all(
        any(version and version.startswith(piece, at) for version in versions)
        for at, piece in one.pieces.items()
    )


def secrets_from(harm, seen, uid):
    """Those of `seen` that this user must not be able to read."""
    lives = harm.image.history.lives
    present, allowed = set(), set()
    for state in harm.states:
        for file in state.files.values():
            present.add(file.generation)
            if uid in file.readers:
                allowed.add(file.generation)
    private = {
        life.serial
        for generation, life in lives.items()
        if life.uid != uid
        and generation not in allowed
        and (generation in present or uid not in life.readers)
    }
    for one in seen.values():
        life = lives.get(one.generation)
        if life and (stat.S_ISDIR(one.mode) or (one.content and one.content in life.versions)):
            if life.serial in private:
                yield one
        else:
            data = one.content or b"".join(one.pieces.values())
            if b"$argon2" in data or not private.isdisjoint(map(int, _SERIAL.findall(data))):
                yield one


def exposed(one, uid):
    return Finding("exposed", f"{_show(one.path)} to user {uid}", one.route)


def missing(harm, seen):
    """A file with bytes is known by them, and any other by its generation."""
    contents = {one.content for one in seen.values()}
    generations = {one.generation for one in seen.values()}
    by_state = [{f.generation: f for f in state.files.values()} for state in harm.states]
    judged = set()
    for path, file in harm.states[-1].files.items():
        forms = [files.get(file.generation) for files in by_state]
        if not path or file.generation in judged or not all(forms):
            continue
        if any(f.content in contents if f.content else f.generation in generations for f in forms):
            continue
        blocks = frozenset().union(*(form.blocks for form in forms))
        if harm.blocks.isdisjoint(blocks):
            yield Finding("lost", _show(path), blocks=blocks)
        elif all(_can_be_saved(harm, form) for form in forms):
            yield Finding("unsaved", _show(path), blocks=blocks)
        else:
            continue  # Another of its names may vouch for it.
        judged.add(file.generation)


def _can_be_saved(harm, file):
    """A damaged block proves nothing, so the file's checksums or its directory have to."""
    is_vouched_for = file.has_checksums or harm.blocks.isdisjoint(file.entry_blocks)
    return is_vouched_for and harm.sectors.isdisjoint(file.sectors)


def disturbed(harm, seen):
    for path, file in harm.states[-1].files.items():
        forms = [state.files.get(path) for state in harm.states]
        if path and all(form and harm.blocks.isdisjoint(form.way) for form in forms):
            one = seen.get(path)
            if not one or _facts(one) not in map(_facts, forms):
                route = one.route if one else ()
                yield Finding("disturbed", _show(path), route, frozenset(file.way))


def _facts(file):
    return file.mode, file.uid, file.content, file.note
