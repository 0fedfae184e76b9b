"""Quotas: how much each user has, and may have."""

from client.api import Limit, decode
from client.shell.engine.session import Shell
from client.shell.engine.steps import Shown, Step
from client.shell.entries import format_size
from client.shell.language.declaration import command
from client.shell.language.operands import to_number
from client.shell.language.refusals import refuse, shorten
from protocol.fs import SUPERUSER
from protocol.quotas import Quota
from protocol.units import parse_number, parse_size

_USAGE = "quota [UID [SIZE [FILES]]]"
_TITLES = ("User", "Used", "Limit", "Files", "Limit")


@command("quota [WHO] [BYTES] [FILES]", usage=_USAGE, shows=True)
async def quota(shell: Shell, who: bytes | None, size: bytes | None, files: bytes | None) -> Step:
    """Show use and limits or, as the superuser, set a user's limits on bytes and files.

    Alone it shows your own, and to the superuser everyone's. UID may be `default`, for all who have
    no limit of their own. A limit is a number such as 10M, or `none`, or `default`.
    """
    uid = None if who is None else _user(who)
    if uid is not None and size is not None:
        if shell.redirected:
            refuse("> does not go with setting a quota, which shows nothing")
        max_files = "keep" if files is None else _limit(files, "FILES")
        await shell.client.set_quota(uid, _limit(size, "SIZE"), max_files)
        return None
    if uid is None and shell.uid == SUPERUSER:
        listed = [await shell.client.quota("default"), *await shell.client.quotas()]
        return Shown([one._asdict() for one in listed], _table(listed))
    one = await shell.client.quota(uid)
    return Shown(one._asdict(), _table([one]))


def _user(word: bytes) -> int | str:
    if word.lower() == b"default":
        return "default"
    if not (word.isdigit() and len(word) <= 10 and int(word) < 1 << 32):
        refuse(f"a user is a number or default, not {shorten(decode(word))}; usage: {_USAGE}")
    return int(word)


def _limit(word: bytes, name: str) -> Limit:
    if word.lower() == b"none":
        return None
    if word.lower() == b"default":
        return "default"
    return to_number(word, name, None, parse_size if name == "SIZE" else parse_number)


def _table(listed: list[Quota]) -> str:
    lines = ["".join(f"{title:>12}" for title in _TITLES)]
    for one in listed:
        is_user = one.uid is not None
        cells = (
            one.uid if is_user else "default",
            format_size(one.used_bytes, with_unit=True) if is_user else "-",
            "none" if one.max_bytes is None else format_size(one.max_bytes, with_unit=True),
            one.files if is_user else "-",
            "none" if one.max_files is None else one.max_files,
        )
        pairs = (one.used_bytes, one.max_bytes), (one.files, one.max_files)
        is_over = any(limit is not None and use > limit for use, limit in pairs)
        lines.append("".join(f" {cell!s:>11}" for cell in cells) + "  over the limit" * is_over)
    return "\n".join(lines)
