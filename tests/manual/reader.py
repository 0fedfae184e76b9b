"""Follows a page as its reader would: in one bash, a line at a time, waiting for each answer."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sysconfig

from tests.manual.pages import HOST, ROOT

COVERED_ELSEWHERE = {
    "make test": "is this suite",
    "docker compose ": "tests/long/test_compose.py",
    "pip install ": "tests/long/test_manual.py",
    "python examples/labs/aging.py --picture ": "tests/long/test_manual.py",
}
"""The beginnings of the commands that are passed over, and what runs them instead."""

_END = "@@end"
_FAILED_LINES = re.compile(r"platterfs( disk)?: lines? [\d, -]+ failed\n")


def stand_in_clone(folder):
    """What the pages use of a clone after `make run`, but on the programs under test."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    scripts = sysconfig.get_path("scripts")
    (folder / ".venv/bin").mkdir(parents=True)
    (folder / ".venv/bin/activate").write_text(f'PATH="{scripts}:$PATH"\n')
    (folder / "Makefile").write_text(f"run:\n\t@{scripts}/platterfs $(ARGS)\n")
    return folder


def bare_environment(home):
    """None of our programs is on its PATH, and all that they keep goes under `home`."""
    folders = os.environ["PATH"].split(os.pathsep)
    path = [folder for folder in folders if not os.path.exists(f"{folder}/platterfs")]
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("XDG_", "PLATTERFS_", "MAKE", "MFLAGS", "VIRTUAL_ENV", "COLUMNS"))
    }
    return (
        inherited
        | {"PATH": os.pathsep.join(path), "XDG_DATA_HOME": str(home)}
        | {
            "XDG_STATE_HOME": str(home),
            "LC_ALL": "C.UTF-8",
        }
    )


def follow(steps, clone, environment, passed_over=tuple(COVERED_ELSEWHERE)):
    """Returns each step that was run, with what it printed."""
    steps = [step for step in steps if not step.command.startswith(passed_over)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        ["bash"], cwd=clone, env=environment, text=True, start_new_session=True, **pipes
    ) as bash:
        try:
            prompts = [step.prompt for step in steps[1:]] + [steps[-1].prompt]
            return [
                (step, _take(bash, step, then)) for step, then in zip(steps, prompts, strict=True)
            ]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(bash.pid, signal.SIGTERM)


def _take(bash, step, next_prompt):
    """A shell of ours inherits bash's input, so the lines behind its command go to it."""
    if step.prompt == HOST and next_prompt != HOST:
        _send(bash, f"{step.command}; [ $? -le 1 ] || exit; echo {_END}")
        return ""
    if step.prompt == HOST:
        _send(bash, f"{{ {step.command}\n}} </dev/null; echo {_END} $?")
    elif next_prompt == HOST:
        assert step.command in ("e", "E"), f"the reader is left in the shell after {step.command}"
        _send(bash, step.command)
    else:  # The disk shell has no echo, but it repeats a command that it does not know.
        _send(bash, f"{step.command}\n{'' if step.prompt == 'disk> ' else 'echo '}{_END}")
    printed = ""
    while _END not in (line := bash.stdout.readline()):
        assert line, f"bash ended at {step.command}:\n{printed}"
        printed += "" if _FAILED_LINES.fullmatch(line) else line
    assert step.shown is not None or line == f"{_END} 0\n", f"{step.command} failed:\n{printed}"
    return printed


def _send(bash, text):
    bash.stdin.write(text + "\n")
    bash.stdin.flush()


def check(results):
    for step, printed in results:
        if step.shown is not None and not step.shows(printed):
            hint = "python -m tests.manual.test_pages rewrites it; then reread the words around it"
            assert printed == step.shown, f"{step.command}: {hint}"
