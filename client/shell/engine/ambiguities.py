"""Decide whether a word such as `old;` is a name, by looking for a file of that name."""

import os

from client.shell.engine.patterns import exists, expand, expand_on_host
from client.shell.language.bashisms import Ambiguity
from client.shell.language.operands import to_host_path, to_path
from client.shell.language.refusals import refuse
from client.shell.language.words import Word
from protocol.link import Link


async def check_is_name(
    link: Link, uid: int | None, ambiguity: Ambiguity, *, host_too: bool
) -> None:
    """Refuse the line, or return if it may run."""

    async def finds(word: Word) -> bool:
        if host_too and os.path.lexists(expand_on_host(to_host_path(word))[0]):
            return True
        return uid is not None and await exists(link, (await expand(link, to_path(word, uid)))[0])

    if await finds(ambiguity.name):
        return
    if ambiguity.only_if_matching is None or await finds(ambiguity.only_if_matching):
        refuse(ambiguity.cause)
