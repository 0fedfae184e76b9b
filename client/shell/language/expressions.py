"""grep's regular expressions, rewritten as Python's."""

import re
import string
import warnings

from client.shell.language.refusals import refuse, shorten

_PART = re.compile(r"\[\^?\]?(?:\[:\w+:\]|[^]])*\]|\\.|.", re.DOTALL)
_SWAPPED_IN_BASIC = "(){}|+?"
"""In a basic expression these are ordinary characters, and a backslash makes them special."""
_ESCAPES = {r"\<": r"\b(?=\w)", r"\>": r"\b(?<=\w)"}
_CLASSES = {
    "alpha": "A-Za-z",
    "digit": "0-9",
    "alnum": "A-Za-z0-9",
    "upper": "A-Z",
    "lower": "a-z",
    "xdigit": "0-9A-Fa-f",
    "space": r"\s",
    "blank": r" \t",
    "punct": re.escape(string.punctuation),
    "print": " -~",
    "graph": "!-~",
    "cntrl": r"\x00-\x1f\x7f",
}


def compile_expression(
    text: str, *, extended: bool, fixed: bool, any_case: bool
) -> re.Pattern[str]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of what `[a&&b]` may one day mean.
            source = re.escape(text) if fixed else _translate(text, extended)
            return re.compile(source, re.IGNORECASE if any_case else 0)
    except (re.error, OverflowError, RecursionError) as error:
        cause = getattr(error, "msg", "it is too large")
        refuse(f"{shorten(text)} is not a regular expression: {cause} (-F takes it as plain text)")


def _translate(text: str, extended: bool) -> str:
    parts: list[str] = []
    typed = _PART.findall(text)
    for part, following in zip(typed, [*typed[1:], ""], strict=False):
        at_start = not parts or parts[-1] in ("(", "|")
        if len(part) > 1 and part[0] == "[":
            part = re.sub(r"\[:(\w+):\]|[\\[]", _in_brackets, part[1:])
            parts.append(f"[{part}")
        elif part == "*" and (at_start or parts[-1] == "^"):
            parts.append(r"\*")
        elif not extended and part[-1] in _SWAPPED_IN_BASIC:
            parts.append(part[1:] or "\\" + part)
        elif not extended and (
            (part == "^" and not at_start) or (part == "$" and following not in ("", r"\)", r"\|"))
        ):
            parts.append("\\" + part)
        else:
            parts.append(_ESCAPES.get(part, part))
    return "".join(parts)


def _in_brackets(found: re.Match[str]) -> str:
    if found[1] is None:
        return "\\" + found[0]
    return _CLASSES.get(found[1]) or refuse(f"there is no class [:{shorten(found[1])}:]")
