import os
import subprocess

import pexpect
import pytest

from client.diskshell.load import RandomLoad
from platterfs_shared.display.hexdump import hexdump
from protocol import disk
from tests.diskserver.running import Disk, eventually
from tests.diskserver.service.test_access import certificate
from tests.stack import program, run


@pytest.fixture
def server(tmp_path):
    with Disk(tmp_path, "--faults") as running:
        yield running


def shell(server, script, *args):
    return run("platterfs", "disk", server.address, *args, input=script)


def figures(result):
    assert result.returncode == 0, result.stdout + result.stderr
    pairs = (line.split(": ") for line in result.stdout.splitlines() if ": " in line)
    return {name: int(value) for name, value in pairs}


def test_the_five_commands_work_in_either_case_and_output_is_escaped(server):
    server.ask("write", [[1, b"a\0\x1b[2J\xff\n".ljust(512, b"\0")]])
    script = "# note\n\n  i \nw 2 3 8  a #\\é and more\nR 2 3\nx 2 3\nr 0 1\nR 0 0\ne\nI\n"
    result = shell(server, script)
    dump = hexdump(" a #\\é ".encode().ljust(512, b"\0"))
    assert result.stdout == f"200 16\nYes\n a #\\é \n{dump}a\\x00\\x1b[2J\\xff\\n\n\nBye!\n"
    assert (result.returncode, result.stderr) == (0, "")


def test_each_failed_line_is_named_and_the_script_goes_on_unless_told_to_stop(server):
    failures = {
        b"R 200 0": "the cylinder must be 0 to 199",
        b"X 0 -1": "'-1' is not a number",
        b"R 0": "usage: R c s",
        b"W 0 0 5 abc": "l is 5 but the data has 3 bytes",
        b"W 0 0 0 ": "l must be 1 to 512",
        b"W 0 0 1\tx": "usage: W c s l data",
        b"stat": "unknown command stat; did you mean stats?",
        b"stats now": "usage: stats [reset]",
        b"random 1 2 3": "usage: random",
        b"flip 0 0 4096": "the bit must be 0 to 4095",
        b"W 0 0 1 \xff": "line 11 is not valid UTF-8",
    }
    script = b"\n".join([*failures, b"I"])
    result = shell(server, script)
    *refusals, last = result.stdout.decode().splitlines()
    for refusal, cause in zip(refusals, failures.values(), strict=True):
        assert refusal.startswith(f"No: {cause}")
    assert (last, result.returncode) == ("200 16", 1) and b"line 11 " in result.stderr
    assert len(shell(server, script, "-e").stdout.splitlines()) == 1
    assert server.ask("is_blank")


def test_one_c_option_may_hold_several_lines(server):
    result = shell(server, "", "-c", "W 0 0 9 ab\nW 0 0 2 ab", "-c", "R 0 0")
    assert result.stdout == "No: l is 9 but the data has 2 bytes\nYes\nab\n"
    assert (result.returncode, result.stderr) == (1, "platterfs disk: line 1 failed\n")


def test_a_script_may_be_a_utf_16_file(server, tmp_path):
    (tmp_path / "script").write_bytes("W 0 0 2 é\r\nR 0 0".encode("utf-16"))
    assert shell(server, "", tmp_path / "script").stdout == "Yes\né\n"


def test_a_closed_standard_input_is_refused(server):
    result = run("platterfs", "disk", server.address, preexec_fn=lambda: os.close(0), timeout=20)
    assert result.returncode == 2 and "standard input is closed" in result.stderr


def test_stats_park_flush_and_faults(server):
    commands = ["R 5 0", "stats reset", "R 9 0", "park", "W 2 0 1 a", "flush", "stats"]
    stats = figures(shell(server, "", *(f"-c{command}" for command in commands)))
    assert stats.items() >= {"requests": 3, "flushes": 1, "seek_distance": 6}.items()
    result = shell(server, "bad 2 0\nR 2 0\ngood 2 0\nflip 2 0 1\nR 2 0\nW 2 0 1 z\ncut 1\nR 2 0\n")
    assert result.stdout.splitlines() == [
        *("Yes", "No: sector (2, 0) is bad", "Yes", "Yes", "c", "Yes"),
        *("seed: 1", "sectors_unflushed: 1", "sectors_lost: 1", "c"),
    ]


def test_random_repeats_with_its_seed_and_spares_a_disk_that_is_not_blank(server):
    first = figures(shell(server, "random 500 7"))
    image = server.image.read_bytes()
    assert first["verified"] == first["reads"] > 400 and 200 < first["writes"] < 300
    refused = shell(server, "random 500 8")
    assert refused.returncode == 1 and "not blank" in refused.stdout
    again = figures(shell(server, "park\nrandom -f 500 7"))
    assert again["seek_distance"] == first["seek_distance"]
    assert server.image.read_bytes() == image


async def test_random_notices_a_sector_that_changed(server):
    link = await server.link()
    send = link.send

    def send_and_damage(request):
        future = send(request)
        if isinstance(request, disk.Write):
            send(disk.Flip(request.extents[0][0], 9))
        return future

    link.send = send_and_damage
    with pytest.raises(OSError, match=r"does not hold what it should \(seed 3\)"):
        await RandomLoad(link, 3, blank=False).run(20)


def test_a_piped_line_is_answered_at_once_and_a_lost_server_ends_the_script(server):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [program("platterfs"), "disk", server.address]
    with subprocess.Popen(command, bufsize=0, **pipes) as child:
        child.stdin.write(b"I\n")
        assert child.stdout.readline() == b"200 16\n"
        server.kill()
        output, _ = child.communicate(b"R 0 0\nR 0 1\n")
    assert child.returncode == 1 and output.count(b"No: lost the connection") == 1
    result = shell(server, "I")
    assert result.returncode == 2 and "cannot reach the disk server" in result.stderr


@pytest.mark.needs("openssl")
def test_the_shell_logs_in_over_tls(tmp_path):
    (cert, key), secret = certificate(tmp_path, "ours"), ("--secret-file", tmp_path / "secret")
    with Disk(tmp_path, *secret, "--tls-cert", cert, "--tls-key", key) as server:
        assert shell(server, "I", *secret, "--tls-ca", cert).stdout == "200 16\n"


def test_a_terminal_gets_completion_a_question_and_ctrl_c(server):
    server.say(b"W 0 0 4 mine\n")
    arguments = ["disk", server.address]
    options = {"encoding": "utf-8", "env": os.environ | {"PROMPT_TOOLKIT_NO_CPR": "1"}}
    with pexpect.spawn(program("platterfs"), arguments, **options) as child:
        for prompt, typed in [
            ("disk>", "help\r"),
            (r"(?s)Put the head at cylinder 0.*disk>", "ran\t"),
            ("dom", " 9\r"),
            (r"Overwrite random sectors of it\? \[y/N\]", "n\r"),
            (r"(?s)No: the disk is not blank.*disk>", "random 9\r"),
            (r"\[y/N\]", "\x03"),
            (r"(?s)No: interrupted.*disk>", "random 1000000\r"),
            (r"\[y/N\]", "y\r"),
        ]:
            child.expect(prompt)
            assert server.ask("stats")["sectors_written"] == 1
            child.send(typed)
        eventually(lambda: server.ask("stats")["sectors_written"] > 1)
        child.sendintr()
        child.expect(r"(?s)No: interrupted.*disk>")
        child.sendeof()
        child.expect(pexpect.EOF)
        assert "Bye!" in child.before and "Traceback" not in child.before
    assert child.exitstatus == 0


def test_habits_from_bash_change_nothing_that_was_not_meant(server):
    lines = ["random 5 ; I", "I;R 0 0", "random -n 5", "cut --help", "# é", "W 0 0 3 a;b # é"]
    result = shell(server, "\n".join([*lines, "R 0 0 # é", "exit 3", "I"]).encode("cp1252"))
    answers = result.stdout.decode().splitlines()
    assert [answer[:17] for answer in answers[:3]] == [
        *["No: one command a"] * 2,
        "No: unknown optio",
    ]
    assert answers[3].startswith("cut [SEED]") and answers[4:] == ["Yes", "a;b", "Bye!"]
    assert (result.returncode, server.ask("stats")["sectors_written"]) == (3, 1)
