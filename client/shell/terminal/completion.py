"""Offer what could stand at the cursor. A name comes quoted, ready to run."""

import asyncio
import contextlib
import os
import posixpath
from collections.abc import AsyncGenerator, Iterable
from stat import S_IFDIR, S_IFLNK

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from client.api import decode
from client.shell.engine.answers import harmless
from client.shell.engine.session import Shell
from client.shell.glossary import TERMS
from client.shell.language.declaration import PATH_KINDS, Kind, all_commands
from client.shell.language.operands import to_path
from client.shell.language.words import Word, quote
from client.shell.terminal.context import COMMAND, OPTION, Part, parts_of
from client.shell.trees.walk import is_directory
from protocol import fs
from protocol.snapshots import DIRECTORY

MAX_CANDIDATES = 500
SERVER_PATIENCE_S = 2.0

_Candidate = tuple[bytes, bool]
"""A name, and whether it is a directory."""


class ShellCompleter(Completer):
    def __init__(self, shell: Shell) -> None:
        self._shell = shell
        self.has_read = False
        """Whether it has asked the server for names, and so changed the cache and its counters."""

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterable[Completion]:
        """Those that need no server."""
        part = _part_at_cursor(document)
        if part is None or part.operand is None:
            return []
        if part.operand.kind is Kind.LOCAL:
            return _paths(part, _local_names(part.token.word))
        typed = decode(part.token.word)
        return [
            Completion(word, part.token.start - part.token.end, display_meta=meaning)
            for word, meaning in _words(part).items()
            if word.lower().startswith(typed.lower())
        ]

    async def get_completions_async(
        self, document: Document, complete_event: CompleteEvent
    ) -> AsyncGenerator[Completion, None]:
        part = _part_at_cursor(document)
        if part and not part.token.word and not complete_event.completion_requested:
            return  # A menu that opens after every space would hide the screen.
        found = list(self.get_completions(document, complete_event))
        measuring = self._shell.measuring or "explain" in document.text.lower().split()[:2]
        may_read = complete_event.completion_requested or not measuring
        if may_read and part and part.operand and part.operand.kind in PATH_KINDS:
            self.has_read = True
            with contextlib.suppress(OSError):
                async with asyncio.timeout(SERVER_PATIENCE_S):
                    found = _paths(part, await self._remote_names(part.token.word))
        elif part and part.operand and part.operand.kind is Kind.SNAPSHOT:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(SERVER_PATIENCE_S):
                    found = await self._snapshots(part) if may_read else []
        for completion in found:
            yield completion

    async def _snapshots(self, part: Part) -> list[Completion]:
        self.has_read = True
        listed = await self._remote_names(Word(b"/%b/%b" % (DIRECTORY, part.token.word)))
        return _paths(part, [(name, False) for name, _ in listed])

    async def _remote_names(self, word: Word) -> list[_Candidate]:
        """One page, from just before the names that start as typed."""
        link = self._shell.link
        directory, prefix = posixpath.split(to_path(word, self._shell.uid) if word else b"")
        after = prefix and (prefix[:-1] + bytes([prefix[-1] - 1])).ljust(fs.MAX_NAME_BYTES, b"\xff")
        request = fs.List(directory or b".", None, after, MAX_CANDIDATES)
        found = []
        for name, _, kind, *_ in (await link.send(request))[0]:
            if name.startswith(prefix):
                if kind == S_IFLNK:
                    with contextlib.suppress(OSError):
                        leads_on = await is_directory(link, posixpath.join(directory, name))
                        kind = S_IFDIR if leads_on else kind
                found.append((name, kind == S_IFDIR))
        return found


def tab_key() -> KeyBindings:
    """The stock Tab is lost if it comes while the menu is being fetched for the last letter."""
    bindings = KeyBindings()

    @bindings.add("tab")
    async def complete(event: KeyPressEvent) -> None:
        buffer = event.current_buffer
        if buffer.complete_state and len(buffer.complete_state.completions) > 1:
            buffer.complete_next()
            return
        document, asked = buffer.document, CompleteEvent(completion_requested=True)
        found = [one async for one in buffer.completer.get_completions_async(document, asked)]
        if buffer.document != document:
            return
        if len(found) == 1:
            buffer.apply_completion(found[0])
        else:
            buffer.start_completion(insert_common_part=True)

    return bindings


def _part_at_cursor(document: Document) -> Part | None:
    line = document.current_line_before_cursor
    parts = parts_of(line)
    if not parts or parts[-1].token.end != len(line) or line.endswith("~"):
        return None
    return parts[-1]


def _words(part: Part) -> dict[str, str]:
    assert part.operand is not None
    if part.operand.kind is Kind.COMMAND:
        commands = sorted(all_commands().items(), key=lambda named: named[0].lower())
        names = {name: known.paragraphs[0] for name, known in commands if name.isalpha()}
        if part.operand is COMMAND:
            return names
        return {term: meaning for term, meaning in TERMS.items() if " " not in term} | names
    if part.operand is OPTION and part.command:
        return dict.fromkeys([*part.command.options, "--help"], "")
    return {part.operand.placeholder: ""} if part.operand.kind is Kind.KEYWORD else {}


def _local_names(word: Word) -> list[_Candidate]:
    directory, prefix = os.path.split(os.path.expanduser(word) if word.home else word)
    try:
        with os.scandir(directory or b".") as entries:
            found = [(one.name, one.is_dir()) for one in entries if one.name.startswith(prefix)]
    except (OSError, ValueError):
        return []
    return sorted(found)[:MAX_CANDIDATES]


def _paths(part: Part, candidates: list[_Candidate]) -> list[Completion]:
    word = part.token.word
    home = "~/" if word.home else ""
    directory, slash, prefix = word[len(home) :].rpartition(b"/")
    wants_directory = part.operand is not None and part.operand.kind is Kind.DIRECTORY
    return [
        Completion(
            home + quote(directory + slash + name) + "/" * leads_on,
            part.token.start - part.token.end,
            display=harmless(name) + "/" * leads_on,
        )
        for name, leads_on in candidates
        if (leads_on or not wants_directory) and (prefix or not name.startswith(b"."))
    ]
