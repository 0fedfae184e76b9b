import json
import os
import random
import re
import subprocess

import pytest

from client.shell.language.declaration import all_commands
from platterfs_shared.display.hexdump import hexdump
from tests.stack import program


def check(stack, transcript):
    """Each line is `COMMAND => ANSWER`, with `|` for line ends. Part of a cause is enough."""
    pairs = [line.strip().split(" =>") for line in transcript.strip().splitlines()]
    script = "".join(f"{command}\necho ----\n" for command, _ in pairs)
    answers = stack.shell(script).stdout.split("----\n")[:-1]
    for (command, expected), answer in zip(pairs, answers, strict=True):
        expected, answer = expected.removeprefix(" "), "|".join(answer.splitlines())
        if expected.startswith("No:"):
            assert answer.startswith("No: ") and expected[4:] in answer, command
        else:
            assert answer == expected, command


def results(stack, script):
    return [json.loads(line) for line in stack.shell(script, "--json").stdout.splitlines()]


def test_data_is_counted_in_bytes_and_a_refusal_changes_nothing(served):
    check(
        served,
        r"""
        w f 1 x => No: mk creates a file
        mk f => Yes
        w f 9  'a' #\é and more => Yes
        echo . >> f => Yes
        head -c 4 f =>  'a'
        w f 5 abc => No: l is 5, but the data has only 3 bytes
        w f 2 aé => No: l is 2, which splits a character: the data has 3 bytes
        i f 99 1 ! => Yes
        d f 0 5 => Yes
        cat f => #\é.|!
        w f 0 => Yes
        cat f =>
        """,
    )


def test_data_beyond_one_request_is_written_but_not_inserted(served):
    data = "ab" * (3 << 20)
    answers = served.answers(f"mk f\nw f {len(data)} {data}\ni f 0 {len(data)} {data}\ncat f")
    assert answers[:2] == ["Yes", "Yes"] and "in parts" in answers[2] and answers[3] == data


def test_names_are_made_moved_and_removed_as_in_unix(served):
    check(
        served,
        """
        mkdir a/b => No: mkdir -p
        mkdir -p a/b/c a/b => Yes
        touch x y .z => Yes
        mkdir -p x/sub => No: x: not a directory
        mkdir -p x => No: x: the name already exists
        mv x y a => Yes
        mv a/x a/y .z => No: only go into a directory
        ln a/x hard => Yes
        ln -s a/b soft => Yes
        ls -1 => a|hard|soft
        ln -s loop loop => Yes
        ls -1 loop => loop
        mv hard loop => Yes
        mv loop hard => Yes
        head a => No: a: is a directory
        ls -1a soft a/x => soft/c|a/x
        rm a => No: rm -r
        rmdir a => No: rm -r
        rm absent hard gone => No: (and 1 more failed)
        rm -rf absent soft => Yes
        rm -r . => No: own name
        find => .|./.z|./a|./a/b|./a/b/c|./a/x|./a/y
        find a -type d -name '[bc]' => a/b|a/b/c
        rm -r a => Yes
        ls -1 -a => .z
        """,
    )


def test_removing_the_working_directory_does_not_shift_the_other_names(served):
    check(
        served,
        """
        mkdir -p p/a p/b b => Yes
        cd p/a => Yes
        rm -r ../* => Yes
        pwd => /p
        find / => /|/b|/p
        """,
    )


def test_rmdir_takes_the_working_directory_as_a_dot(served):
    check(
        served,
        """
        rmdir . => No: root directory
        mkdir -p p/a/deep p/b b => Yes
        cd p/a => Yes
        rmdir . => No: not empty
        cd deep => Yes
        rmdir . => Yes
        pwd => /p/a
        rmdir ./ ../b => Yes
        pwd => /p
        find / => /|/b|/p
        """,
    )


def test_truncate_creates_a_missing_file_as_in_unix(served):
    check(
        served,
        r"""
        truncate absent/f 2 => No: no such file
        login 7 => Yes
        truncate /f 2 => No: permission denied
        truncate f 2 => Yes
        find / -type f => /7/f
        """,
    )
    (stat,) = results(served, "stat /7/f")
    assert [stat["result"][name] for name in ("size", "mode", "uid")] == [2, 0o644, 7]


def test_patterns_expand_unless_quoted(served):
    check(
        served,
        """
        mkdir d e => Yes
        touch a1 a2 '[a]1' .a3 d/f e/g => Yes
        mk 'a*' => Yes
        ls -1 a? => a*|a1|a2
        ls -1 [a]* */f .a* => [a]1|d/f|.a3
        w a? 1 x => No: matches 3 names
        rm 'a*' => Yes
        rm z* => No: z*
        chmod 600 a* => Yes
        cd d* => Yes
        rm ~/*1 => Yes
        ls -1 / => a2|d|e
        """,
    )


def test_chmod_tells_the_name_from_the_setting(served):
    check(
        served,
        """
        touch f 644 => Yes
        chmod f 7 => No: give a level
        chmod 600 2 => No: neither 600 nor 2 exists
        chmod 644 2 => Yes
        chmod f 0750 => Yes
        mk 2 => Yes
        chmod 644 2 => No: ./644 or ./2
        chmod 0 ./2 => Yes
        chown 7:9 f => Yes
        chown x f => No: not a number
        """,
    )
    listed = results(served, "ls")[0]["result"]
    assert [(one["name"], one["mode"]) for one in listed] == [
        ("2", 0o600),
        ("644", 0o666),
        ("f", 0o750),
    ]
    assert (listed[2]["uid"], listed[2]["gid"]) == (7, 9)
    assert re.fullmatch(r"-rwxr-x--- +7 +0 [-\d]{10} \d\d:\d\d f", served.answers("ls f")[0])


def test_passwords_come_from_the_next_line_or_the_environment_and_are_never_echoed(served):
    script = (
        "login 7\npasswd\n# hush\nlogout\nwhoami\ncd\nlogin 7 hush\nlogin 7\n# hush\npwd\nlogin 7"
    )
    result = served.shell(script)
    assert [line[:10] for line in result.stdout.splitlines()] == [
        *["Yes"] * 3,
        "logged out",
        "No: you ar",
        "No: a pass",
        "Yes",
        "/7",
        "No: a pass",
    ]
    assert "hush" not in result.stdout + result.stderr
    environment = {**os.environ, "PLATTERFS_PASSWORD": "# hush"}
    assert served.shell("login 7\nwhoami", env=environment).stdout == "Yes\n7\n"
    assert served.shell("# hush", "-c", "login 7", "-c", "whoami").stdout == "Yes\n7\n"


def test_a_name_cannot_act_on_a_terminal_or_break_a_line(served):
    name = r"$'\e[2J\n\xff[bold]'"
    text = served.shell(f"mk {name}\nmk {name}\nls\nls -1\ntree\nfind\nstat {name}\n").stdout
    assert "\x1b" not in text and text.count(r"\x1b[2J\n\xff[bold]") == 6
    assert results(served, "ls -1")[0]["result"] == ["\x1b[2J\n\udcff[bold]"]


def test_json_gives_one_object_for_each_command(served):
    script = (
        "echo -e 'é\\xff' > f\ncat f\ncat f absent\ntime cat f\nwhoami\nI\ntruncate f 1M\ncat f\ne"
    )
    made, read, partial, timed, user, geometry, _, long, left = results(served, script)
    assert made == {"ok": True, "result": None}
    assert read["result"] == timed["result"]["result"] == "é\udcff\n"
    assert partial.keys() == {"ok", "error", "message"} and partial["error"] == "ENOENT"
    assert (user["result"], left["result"]) == (1, "Bye!")
    assert geometry["result"] == {"cylinders": 1024, "sectors": 256}
    assert os.fsencode(long["result"]) == "é".encode() + b"\xff\n".ljust((1 << 20) - 2, b"\0")


@pytest.mark.needs("head", "tail")
def test_head_tail_and_hexdump_agree_with_unix_across_chunks(served, tmp_path):
    choose = random.Random(2).choice
    data = b"".join(choose([b"\n", b"line\n", b"x" * 70_000]) for _ in range(40))
    data = data.ljust(2 << 20, b"x") + b"end\n"
    (tmp_path / "f").write_bytes(data)
    forms = [f"{tool} -n {count} f" for tool in ("head", "tail") for count in (1, 7, 22, 99)]
    expected = b"".join(subprocess.check_output(form.split(), cwd=tmp_path) for form in forms)
    script = "\n".join(["put f", *forms, "hexdump f"]).encode()
    assert served.shell(script, cwd=tmp_path).stdout == b"Yes\n" + expected + hexdump(data).encode()


def test_space_is_reported_and_a_linked_file_counts_once(served):
    script = f"mkdir d\necho -n {'x' * 8192} > d/a\ndu -s d\nln d/a d/b\ndu\ndf\nX 0 0\nR 0 0"
    _, _, before, _, after, volume, sector, _ = (one["result"] for one in results(served, script))
    assert 8192 <= before[0]["used_bytes"] == after[0]["used_bytes"] <= after[1]["used_bytes"]
    assert [row["path"] for row in after] == ["./d", "."]
    assert 8192 < volume["used_bytes"] < volume["total_bytes"] <= 128 << 20
    assert bytes.fromhex(sector) == served.image.open("rb").read(512)


def test_source_runs_in_this_session_and_cannot_recurse_for_ever(served, tmp_path):
    (tmp_path / "inner").write_text("mkdir d\ncd d\ncd absent\n")
    (tmp_path / "loop").write_text("source loop\n")
    result = served.shell("source inner\npwd\nsource loop\nsource .", cwd=tmp_path)
    answers = result.stdout.splitlines()
    assert answers[:2] + answers[3:5] == ["Yes", "Yes", "No: inner: line 3 failed", "/d"]
    assert "nested more than" in answers[5] and "is a directory" in answers[-1]
    assert result.stderr == "platterfs: lines 1, 3, 4 failed\n"


def test_edit_saves_the_result_and_keeps_it_if_someone_else_was_first(served, tmp_path):
    def edit(editor):
        environment = {**os.environ, "VISUAL": editor, "TMPDIR": str(tmp_path)}
        return served.shell("edit f\ncat f", env=environment).stdout.splitlines()

    assert edit("echo one >") == ["Yes", "one"]
    assert edit("echo two >>") == ["Yes", "one", "two"]
    assert edit("false")[0].endswith("nothing was saved")
    assert not list(tmp_path.iterdir())
    other = f"{program('platterfs')} --socket {served.socket} -c 'echo theirs > f' >/dev/null"
    refusal, text = edit(f"{other}; echo mine >")
    (kept,) = tmp_path.glob("*/f")
    assert (text, kept.read_text()) == ("theirs", "mine\n") and refusal.endswith(str(kept))


def test_help_fits_the_screen_and_covers_every_command(served):
    lines = served.answers("help\nhelp W\nhelp exit")
    assert max(map(len, lines[:-6])) < 80
    assert {command.usage for command in all_commands().values()} <= {
        line.strip().split("  ")[0] for line in lines
    }
    assert lines[-1] == "Also: exit, quit."
