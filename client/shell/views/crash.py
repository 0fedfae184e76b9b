"""`crash`: a command's writes, then what a power cut leaves at each of them, then the lesson."""

import textwrap
from collections import Counter
from collections.abc import Sequence

from platterfs_shared.display.styles import Cell, Styler, count
from protocol.views import KINDS
from protocol.views.crash import CrashView, CutView, WriteView

_FINDINGS_SHOWN = 2
_WHAT_COLUMNS = 54
_RECOVERY_COLUMNS = 27
_STYLES = {"before": "", "between": "inodes", "after": "good", "broken": "bad"}
_MEANINGS = {
    "before": "as if the command had never run",
    "between": "the first operations are wholly done, and the rest not at all",
    "after": "the whole command is done",
    "broken": "the blocks on the disk contradict each other",
}


def show_crash(view: CrashView, styler: Styler) -> str:
    if not view["writes"]:
        return "The command writes nothing, so a power cut cannot harm it."
    does = _sentence(view["changes"]) or "leaves every file as it was"
    steps = f", in {view['operations']} operations" if view["operations"] > 1 else ""
    lines = styler.lines(f"On a scratch copy of the volume, the command {does}{steps}.")
    title = "Its writes, in order" if view["journal"] else "Its writes, with no journal"
    lines += ["", styler(title, "strong"), *_writes(view, styler)]
    lines += ["", styler("If the power is cut", "strong")]
    lines += _cuts(view, styler)
    if any(cut["tear_is_harmless"] for cut in view["cuts"]):
        lines.append(styler("* The sectors that are missing would not have changed.", "faint"))
    states: Counter[str] = Counter(cut["state"] for cut in view["cuts"])
    legend: list[list[Cell]] = [
        [(state, _STYLES[state]), count(states[state], "cut"), meaning]
        for state, meaning in _MEANINGS.items()
        if states[state] or state == "broken"
    ]
    lines += ["", *styler.table(("", "", ""), legend), "", *styler.lines(_lesson(view, states))]
    return "\n".join(lines)


def _sentence(changes: Sequence[str]) -> str:
    """A verb is not said twice in a row."""
    parts, last_verb = [], ""
    for change in changes:
        verb, _, rest = change.partition(" ")
        parts.append(rest if verb == last_verb else change)
        last_verb = verb
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _writes(view: CrashView, styler: Styler) -> list[str]:
    writes, commits = view["writes"], 0
    last_needed = max(at for at, write in enumerate(writes, 1) if write["operation"])
    rows: list[list[Cell]] = []
    for number, write in enumerate(writes, 1):
        commits += write["kind"] == "log"
        style = "strong" if write["kind"] in ("log", "marker") else write["kind"]
        first, *more = textwrap.wrap(_what(write, commits), _WHAT_COLUMNS, subsequent_indent="  ")
        rows.append([number, write["block"], write["sectors"], (first, style)])
        rows += [["", "", "", (text, style)] for text in more]
        if number == last_needed:
            rows.append(["", "", "", ("flush; the shell would now say Yes", "good")])
            if writes[number:]:
                rows.append(["", "", "", ("later, a checkpoint copies the blocks home:", "faint")])
        elif write["flushed"]:
            rows.append(["", "", "", ("flush", "faint")])
    return styler.table((">write", ">block", ">sectors", "what"), rows)


def _what(write: WriteView, commits: int) -> str:
    if write["kind"] == "log":
        return f"commit {commits}, to the log: {_listed(write['holds'])}"
    if write["kind"] == "growth":
        return "the disk gains cylinders"
    if write["kind"] == "marker" and write["operation"] is None:
        return "log marker, which empties the log"
    return KINDS[write["kind"]].title


def _listed(kinds: Sequence[str]) -> str:
    titles = Counter(KINDS[kind].title for kind in kinds)
    return ", ".join(title + (f" x{times}" if times > 1 else "") for title, times in titles.items())


def _cuts(view: CrashView, styler: Styler) -> list[str]:
    """A row for each cut. Under a broken one, what is wrong with it."""
    rows: list[list[Cell]] = []
    below: list[list[str]] = [[]]
    for previous, cut in zip([None, *view["cuts"]], view["cuts"], strict=False):
        outcome = cut["state"], _STYLES[cut["state"]]
        if view["journal"]:
            first, *more = textwrap.wrap(_recovery(cut, view["writes"]), _RECOVERY_COLUMNS)
            rows.append([*_moment(cut), first, outcome])
            rows += [["", "", text, ""] for text in more]
            below += [[] for _ in more]
        else:
            rows.append([*_moment(cut), outcome])
        below.append(_findings(cut, previous, styler))
    titles = ("when", "on the disk", *(["recovery"] if view["journal"] else []), "outcome")
    table = styler.table(titles, rows)
    return [line for row, more in zip(table, below, strict=True) for line in (row, *more)]


def _moment(cut: CutView) -> tuple[str, str]:
    """When the cut came, and what had reached the disk by then."""
    done = cut["writes"]
    whole = {0: "nothing", 1: "write 1"}.get(done, f"writes 1-{done}")
    if not cut["torn_sectors"]:
        return f"after write {done}" if done else "at the start", whole
    part = count(cut["torn_sectors"], "sector") + "*" * cut["tear_is_harmless"]
    return f"in write {done + 1}", f"{whole} + {part}" if done else part


def _recovery(cut: CutView, writes: Sequence[WriteView]) -> str:
    done = []
    if cut["replayed_commits"]:
        done.append(f"replays {count(cut['replayed_commits'], 'commit')}")
    is_torn = cut["torn_sectors"] and not cut["tear_is_harmless"]
    if is_torn and writes[cut["writes"]]["kind"] == "log":
        done.append("drops 1" if done else "drops the torn commit")
    if cut["finished_work"]:
        done.append("tidies up")
    return ", ".join(done) or "has nothing to replay"


def _findings(cut: CutView, previous: CutView | None, styler: Styler) -> list[str]:
    found = cut["problems"], cut["losses"]
    if cut["problems"] and previous and found == (previous["problems"], previous["losses"]):
        return [styler("    fsck: the same", "faint")]
    lines = []
    for label, texts in zip(("fsck", "a repair loses"), found, strict=True):
        for text in texts[:_FINDINGS_SHOWN]:
            lines += styler.lines(f"    {label}: {text}", "faint", indent=" " * 6)
    if any(texts[_FINDINGS_SHOWN:] for texts in found):
        lines.append(styler("    and more, which platterfs --json lists", "faint"))
    return lines


def _lesson(view: CrashView, states: Counter[str]) -> str:
    if view["journal"] and states["broken"]:
        return "With the journal no cut should break the volume. This is a bug in PlatterFS."
    if view["journal"]:
        return (
            "Recovery replays each commit that is whole in the log: it copies its blocks home, to"
            " their own places. No block goes home before its commit is whole, so a torn one can"
            " be dropped. To see why this matters, try crash --no-journal."
        )
    if not states["broken"]:
        return "No cut breaks this command. Try one that changes several blocks, such as mkdir."
    if len(view["writes"]) == 1:
        return (
            "Even one write can be torn, since a disk writes it one sector at a time. The journal"
            " first puts it in a commit, which counts whole or not at all."
        )
    return (
        "These blocks make sense only together, and a disk writes them one sector at a time. The"
        " journal first puts them all in one commit, which counts whole or not at all."
    )
