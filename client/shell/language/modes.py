"""Symbolic modes, as chmod reads them: `+x`, `go-w`, `u=rw,go=r`."""

import re
from stat import S_ISDIR

UMASK = 0o022
"""What a new file is not given unless it is asked for: writing, by anyone but the owner."""

_ACTION = r"(?:[-+](?:[ugo]|[rwxXst]+)|=(?:[ugo]|[rwxXst]*))"
SYMBOLIC = rf"[ugoa]*{_ACTION}+(?:,[ugoa]*{_ACTION}+)*"

_WHO = {"u": 0o4700, "g": 0o2070, "o": 0o1007, "a": 0o7777}
_WHAT = {"r": 0o444, "w": 0o222, "x": 0o111, "s": 0o6000, "t": 0o1000}
_SHIFTS = {"u": 6, "g": 3, "o": 0}


def apply_symbolic(text: str, mode: int) -> int:
    """The new permission bits. `mode` is the old one, with its type."""
    for clause in text.split(","):
        letters = re.split("[-+=]", clause)[0]
        who = sum(_WHO[letter] for letter in set(letters)) if "a" not in letters else 0o7777
        for action, what in re.findall("([-+=])([^-+=]*)", clause):
            bits = _bits(what, mode)
            if action == "-":
                mode &= ~(bits & (who or 0o7777))
                continue
            if action == "=":
                mode &= ~((who or 0o7777) & (0o1777 if S_ISDIR(mode) else 0o7777))
            mode |= bits & (who or 0o7777 & ~UMASK)
    return mode & 0o7777


def _bits(what: str, mode: int) -> int:
    if what in _SHIFTS:  # As in g=u, which copies the owner's bits.
        return (mode >> _SHIFTS[what] & 0o7) * 0o111
    what = what.replace("X", "x" if S_ISDIR(mode) or mode & 0o111 else "")
    return sum(_WHAT[letter] for letter in set(what))
