"""Sending ahead must not show: not in the effects, the order of answers, or what `Yes` means."""

import contextlib
import json
import random
import signal
import subprocess
import sys

import pytest

from client.shell.commands.contents import CAT_AHEAD_BYTES
from tests.client.interposer import Interposer
from tests.client.shell.inprocess import run
from tests.client.shell.processes import wait_until_computing
from tests.stack import program

BIG = "x" * (CAT_AHEAD_BYTES + 1)


@contextlib.contextmanager
def conversation(stack, *options):
    command = [program("platterfs"), "--socket", stack.socket, *options]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as shell:
        try:
            yield shell
        finally:
            shell.kill()


def ask(shell, line):
    print(line, file=shell.stdin, flush=True)
    return shell.stdout.readline().rstrip("\n")


def test_a_script_sent_ahead_answers_as_one_line_at_a_time_does(served):
    forms = ["mk {}", "rm {}", "cat {}", "w {} 1 z", f"w {{}} {len(BIG)} {BIG}", "echo y >> {}"]
    forms += ["i {} 0 1 i", "nonsense", "touch {}", "d {} 0 9", "tail -c 2 {}"]
    choose = random.Random(5).choice
    lines = [choose(forms).format(choose("abc")) for _ in range(300)]
    piped = [
        json.loads(line)
        for line in served.shell("\n".join(lines), "--json").stdout.split("\n")[:-1]
    ]
    with conversation(served, "--json") as shell:
        ask(shell, "f")
        assert piped == [json.loads(ask(shell, line)) for line in lines]
    assert any(len(answer.get("result") or "") > CAT_AHEAD_BYTES for answer in piped)


def test_a_script_of_many_batches_keeps_its_order_and_shares_commits(served):
    script = "".join(f"mk {n}\nw {n} {len(str(n))} {n}\ncat {n}\n" for n in range(3000))
    answers = served.answers(f"stats reset\n{script}stats")
    assert answers[1:9001] == [word for n in range(3000) for word in ("Yes", "Yes", str(n))]
    assert 1 <= int(dict(line.split(": ") for line in answers[9001:])["commits"]) <= 30


def test_lines_that_are_taken_back_and_run_another_way_still_share_commits(served):
    script = "".join(f"echo x >> {n}\nmk m{n}\n" for n in range(200))
    answers = served.answers(f"stats reset\n{script}stats")
    assert answers[:401] == ["Yes"] * 401
    assert int(dict(line.split(": ") for line in answers[401:])["commits"]) < 100


def test_a_script_goes_on_and_names_its_failed_lines(served):
    result = served.shell(b"mk a\n\n# comment\nmk a\nmk caf\xe9\nbogus\nls -1\n")
    assert [line[:3] for line in result.stdout.splitlines()] == [b"Yes", *[b"No:"] * 3, b"a"]
    assert (result.stderr, result.returncode) == (b"platterfs: lines 4, 5, 6 failed\n", 1)


@pytest.mark.parametrize("failing", ["cat absent", "w a 9 short", "mv absent b", "mk a/b"])
def test_nothing_runs_after_a_failure_with_stop_on_error(served, tmp_path, failing):
    result = served.shell(f"mk a\n{failing}\nmk b\nget a {tmp_path}/a\nmk c\n", "-e")
    assert [line[:3] for line in result.stdout.splitlines()] == ["Yes", "No:"]
    assert (result.stderr, result.returncode) == ("platterfs: line 2 failed\n", 1)
    assert served.answers("ls -1") == ["a"] and not (tmp_path / "a").exists()


def test_a_large_cat_is_no_failure_to_stop_on(served):
    result = served.shell(f"echo {BIG} > a\ncat a\nrm a\ne\nmk late\n", "-e")
    assert result.stdout.splitlines() == ["Yes", BIG, "Yes", "Bye!"]
    assert served.answers("ls") == []


def test_yes_waits_for_the_disk_and_is_withdrawn_if_the_server_dies(stack):
    with conversation(stack) as shell, conversation(stack) as watcher:
        assert ask(shell, "mk kept") == "Yes"
        stack.disk.process.send_signal(signal.SIGSTOP)
        try:
            print("w kept 1 x\npwd\nmk doubtful", file=shell.stdin, flush=True)
            while ask(watcher, "cat doubtful") != "":
                pass
            stack.fs.kill()
        finally:
            stack.disk.process.send_signal(signal.SIGCONT)
        first, second, third = shell.stdout.read().splitlines()
        assert first == third and first.startswith("No: outcome unknown: lost the connection")
        assert (second, shell.wait()) == ("/", 1)
        assert "outcome unknown for lines 2, 4\n" in shell.stderr.read()


def test_ctrl_c_ends_a_script_that_waits_for_input(served):
    with conversation(served) as shell:
        assert ask(shell, "mk a") == "Yes"
        shell.send_signal(signal.SIGINT)
        assert (shell.wait(), shell.stderr.read().strip()) == (130, "")


def test_ctrl_c_ends_a_search_that_would_take_years(served):
    served.shell(f"echo {'a' * 80} > slow")
    with conversation(served) as shell:
        assert ask(shell, "pwd") == "/"
        print("grep -E '(a+)+b' slow", file=shell.stdin, flush=True)
        wait_until_computing(shell.pid)
        shell.send_signal(signal.SIGINT)
        assert (shell.wait(20), shell.stdout.read()) == (130, "No: interrupted\n")


def test_output_into_a_closed_pipe_ends_quietly(served):
    with conversation(served) as shell:
        assert [ask(shell, "mk a"), ask(shell, "truncate a 1G")] == ["Yes", "Yes"]
        shell.stdout.close()
        print("cat a", file=shell.stdin, flush=True)
        assert (shell.wait(), shell.stderr.read()) == (1, "")


def test_closed_standard_streams_do_no_harm(served):
    command = ["sh", "-c", '"$@" <&- 2>&-', "sh", program("platterfs"), "--socket", served.socket]
    assert subprocess.check_output([*command, "-c", "pwd"]) == b"/\n"


def test_a_script_imports_nothing_that_only_a_terminal_needs(served):
    command = [sys.executable, "-X", "importtime", program("platterfs"), "--socket", served.socket]
    result = subprocess.run([*command, "-c", "pwd"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout == "/\n" and "msgpack" in loaded
    assert not loaded & {"rich", "prompt_toolkit", "platformdirs", "dataclasses", "json"}


@pytest.mark.parametrize(
    ("lines", "requests"),
    [
        (["cat a", "cat a"], "read read"),
        (["w a 1 x", "w a 1 y", "cat a"], "replace replace read sync"),
        (["login 1"], "login sync"),  # It runs alone.
    ],
)
def test_changes_share_one_sync_and_reads_need_none(served, lines, requests):
    served.shell("mk a")
    with Interposer(served.socket) as proxy:
        run(proxy.socket, *lines)
        assert proxy.seen == requests.split()


def test_a_yes_whose_sync_was_taken_back_gets_another(served):
    served.shell(f"mk a\necho {BIG} > big")
    with Interposer(served.socket) as proxy:
        assert run(proxy.socket, "w a 1 x", "cat big") == f"Yes\n{BIG}\n".encode()
        assert proxy.seen.count("sync") == 2
