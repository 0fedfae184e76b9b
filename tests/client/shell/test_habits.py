"""What a person who knows bash would type: it works, or it is refused and changes nothing."""

import json
import os
import subprocess

import pytest

from client.shell.glossary import TERMS
from client.shell.language.declaration import all_commands
from client.shell.language.modes import apply_symbolic
from client.shell.language.refusals import ADVICE
from tests.client.shell.inprocess import volume

SCENE = ("mkdir old keep", "echo x > keep/t", "echo one > a", "echo -n two > b", "ln -s keep link")
ONE = "one command a line"
GLUES = [f"{a}{op}{b}" for op in (";", "&", "&&", "|", "||") for a in ("", " ") for b in ("", " ")]
REFUSED = {
    **{f"rm -rf old{glue}cd keep": ONE for glue in GLUES},
    **dict.fromkeys(
        [
            *(
                "touch y && echo ok",
                "rm a ;",
                "cp a c &",
                "rm a ;ls",
                "rm -rf old;sort keep",
                "rm a < b",
            ),
            *(
                "rm a*; ls b",
                "rm -r; ls",
                "cd old; rm a",
                "pwd;rm a",
                "ls; rm a",
                "; rm a",
                "f; ls",
            ),
            *("time rm a ; ls b", "explain rm a; ls b", "w a ; 1 x", "w a; 1 x", "i a && 0 1 x"),
            *("echo z > a ; rm b", "echo z > a;", "echo z >| a", "ls > a;", "rm a ; ls --help"),
            *("rm -rf old&&frob keep", "rm -rf old||frob keep", "rm -rf old;./run keep"),
            *("rm -rf old;gcc keep", "chmod 600 a&&frob b"),
            *("cat > a <<EOF", "cp a <b", "rm 'a'; ls b", "rm a ; rm b --help"),
        ],
        ONE,
    ),
    **dict.fromkeys(
        [
            *(
                "mk -p",
                "rmdir -p old",
                "truncate -s 0 a",
                "truncate -s 0",
                "ln -sf a b",
                "mv -t old a",
            ),
            *(
                "mv -i a b",
                "edit -x",
                "touch -d now a",
                "chown -h 7 a",
                "chmod -v 600 a",
                "cat -n a",
            ),
            *("mkdir -m 700 d", "rm -i a", "cp -n a b", "find . -delete", "rm --force a", "f -n"),
        ],
        "unknown option -",
    ),
    **dict.fromkeys(
        ["rm a 2>/dev/null", "cat a 2>b", "cat a > b 2>&1", "ls &> a", "echo z >&2", "echo z &>a"],
        "2>, &> and >&",
    ),
    **dict.fromkeys(
        ["mkdir $DIR", 'cp a "$DEST"', "mv a b_${N}", "touch $(date)", "rm `echo a b`", "ls > $F"],
        "no variables",
    ),
    **dict.fromkeys(["mkdir -p p/{src,docs}", "touch f{1..3}", "mv a{,.bak} old"], "{a,b}"),
    **dict.fromkeys(["rm -f [ab]", "touch [ab]", "rm -f [ab]*"], "[ab] is not a pattern"),
    **dict.fromkeys(["rm a \\", "mkdir d\\"], "next line"),
    **dict.fromkeys(["rm a > b", "cd old > a", "stats reset > a", "get a > b"], ">"),
    **dict.fromkeys(["cat absent > a", "cat b absent >> a", "ls absent > new"], "absent"),
    **dict.fromkeys(["mv link keep/../link/t/..", "rm -rf link/"], "not a directory"),
    "mv a ~7": "/7",
    "f a": "too many arguments",
    "chmod -r 755 keep": "-R is for a tree",
    "cat a > b a": "comes once",
    "cat a > ?": "matches 2 names",
}


@pytest.fixture
def scene(sh, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sh(*SCENE) == "Yes\n" * len(SCENE)
    return sh


def result(sh, line):
    return json.loads(sh(line, json=True))["result"]


def test_a_line_that_means_something_else_in_bash_is_refused_whole(scene, tmp_path):
    before = volume(scene.socket)
    for line, cause in REFUSED.items():
        answer = scene(line)
        assert answer.startswith("No: ") and answer.count("\n") == 1 and cause in answer, line
        assert volume(scene.socket) == before and not os.listdir(tmp_path), line
    assert json.loads(scene("rm a ; ls", json=True))["error"] == "EINVAL"


def test_no_command_takes_an_option_for_a_name_and_each_has_help(scene):
    scene("touch ./-Z")
    before = volume(scene.socket)
    for name in all_commands().keys() - {"echo", "w", "i", "d"}:
        for words in ("-Z", "-Z a", "a -Z", "-Z 0", "-Z a b"):
            scene(f"{name} {words}")
    for name in all_commands().keys() - {"echo"}:
        assert scene(f"{name} --help") == scene(f"help {name}") != ""
    assert scene("rm -r old --help") == scene("help rm")
    assert volume(scene.socket) == before


def test_data_text_and_odd_names_mean_what_they_say(sh):
    names = ["a;b", "p;q", "R&D", "x|y", "Foo$Bar", "{id}", "[1]", "~x", "a<b", "end;"]
    assert sh(f"touch {' '.join(names)}", r"touch ';' c\;d '$x' -- -p") == "Yes\nYes\n"
    assert sorted(result(sh, "ls -1")) == sorted([*names, ";", "c;d", "$x", "-p"])
    assert sh("mv end; e", "rm $x", "w -p 9 a ; b | c", "i -p 0 2 & ") == "Yes\n" * 4
    assert sh("cat -p", r"echo a ; b && c\; <d $e", "echo --help") == (
        "& a ; b | c\na ; b && c\\; <d $e\n--help\n"
    )
    assert sh("echo a; b 2>e", "cat e") == "Yes\na; b 2\n"
    assert ONE in sh("mkdir typed;", person=True)


def test_what_a_command_shows_goes_to_a_file_as_plain_bytes(scene):
    lines = [
        "ls -1>c",
        "cat b > b",
        "cat a b > b",
        "cat b >> b",
        "pwd >> new",
        "head -c 2 a >> new",
    ]
    assert scene(*lines, "echo -e '\\e' > raw", "cat raw > raw", person=True) == "Yes\n" * 8
    files = {path: entry[2] for path, entry in volume(scene.socket).items()}
    assert files["/c"] == b"a\nb\nkeep\nlink\nold\n" and files["/raw"] == b"\x1b\n"
    assert (files["/b"], files["/new"]) == (b"one\ntwo" * 2, b"/\non")
    for line in ("tree keep", "inspect a", "help ls", "ls --help", "grep -n o a", "get a -", "I"):
        for options in ({"person": True}, {"json": True}):
            assert "No" not in scene(f"{line} > c", **options)
            assert scene("cat c") == scene(line), line
    assert scene("time pwd > c", "cat c").splitlines()[::2] == ["Yes", "/"]


def test_ls_takes_the_usual_options(scene):
    scene("truncate big 3M", "touch b")
    assert scene("ll") == scene("ls") and " 3.0M " in scene("ls -lh big")
    assert scene("ls -1S a b big", "ls -1tr a b big") == "big\na\nb\n" + "a\nbig\nb\n"
    assert scene("ls -1d keep link", "ls -1R") == "keep\nlink\na\nb\nbig\nkeep\nkeep/t\nlink\nold\n"
    assert scene("ls -1i a").split() == [str(result(scene, "stat a")["inode"]), "a"]


def test_cp_and_mv_take_the_usual_options(scene):
    scene(
        "chown -R 7 keep", "chmod 4666 keep/t", "cp -a keep all", "cp -R keep r", "cp -p keep/t p"
    )
    kept = [result(scene, f"stat {path}") for path in ("keep/t", "all/t", "p", "r/t")]
    assert [(one["mode"], one["uid"]) for one in kept] == [(0o4666, 7)] * 3 + [(0o666, 1)]
    assert len({one["mtime_ns"] for one in kept}) == 1
    assert "exists" in scene("mv -n a b") and scene("cat b") == "two\n"
    assert scene("mv -n a c", "mv -f c b", "cat b", "touch -c a", "ls -1d ?") == (
        "Yes\nYes\none\nYes\nb\np\nr\n"
    )
    answers = scene("login 8", "mk f", "chmod 444 f", "cp /b f", "cp -f /b f", "cat f", "ls -1a")
    assert "permission denied" in answers and answers.endswith("Yes\none\nf\n")


def test_a_link_never_replaces_the_file_that_it_leads_to(scene):
    scene("ln -s a to-a")
    assert scene("mv to-a a", "cp -a to-a a").count("are the same file") == 2
    assert scene("cp -a to-a c", "cp -a to-a c", "mv c to-a", "cat to-a") == "Yes\nYes\nYes\none\n"


def test_chmod_and_chown_change_a_tree_and_nothing_that_its_links_lead_to(scene):
    scene("ln -s ../a keep/out", "ln -s ../old keep/dir", "mkdir keep/sub", "mk keep/sub/u")
    before = volume(scene.socket)
    assert scene("chown -R 7 keep link", "login 7", "chmod -R 000 /keep") == "Yes\n" * 3
    assert scene("login 7", "chmod -R u+rwX,g=u /link", "chmod -w /keep/t") == "Yes\n" * 3
    changed = {
        path: (mode & 0o777, uid)
        for path, (mode, uid, _) in volume(scene.socket).items()
        if path != "/7" and (mode, uid) != before[path][:2]
    }
    assert changed == {
        **dict.fromkeys(["/link", "/keep/out", "/keep/dir"], (0o777, 7)),
        **dict.fromkeys(["/keep", "/keep/sub"], (0o770, 7)),
        "/keep/t": (0o440, 7),
        "/keep/sub/u": (0o660, 7),
    }


@pytest.mark.needs("chmod")
def test_symbolic_modes_agree_with_chmod(tmp_path):
    (file := tmp_path / "f").touch()
    for text in ("+x", "+w", "go-w", "a=r", "=rw", "u=rwx,go=", "g=u", "a+X", "u+s,o+t", "u-x+w"):
        for mode in (0o640, 0o4755):
            file.chmod(mode)
            subprocess.run(["chmod", text, file], check=True, umask=0o022)
            assert apply_symbolic(text, 0o100000 | mode) == file.stat().st_mode & 0o7777, text


@pytest.mark.needs("grep", "wc")
def test_grep_and_wc_agree_with_unix(scene, tmp_path):
    (tmp_path / "d").mkdir()
    (tmp_path / "d" / "f").write_text("f(x) = a+b\n\nFoo|bar\t12\n*star [x] a$b\naab\nlast")
    (tmp_path / "g").write_text("word " * 300_000 + "\nfoo\n")
    scene("put -r d", "put g")
    patterns = ["'f(x)'", "a+b", "-E 'a+b'", r"'a\+b'", r"'^l\|^F'", "'^*s'", "'a$b'", "-F '[x]'"]
    patterns += ["'[[:digit:]]'", "-v a", "-n '^$'", r"'\<a'", "'[]x]'", r"'\(a\)\1'", "absent"]
    lines = [f"grep {pattern} d/f" for pattern in patterns]
    for line in [*lines, "grep -rin foo d g", "grep -l oo g d/f", "wc -l g"]:
        unix = subprocess.run(line, shell=True, capture_output=True, text=True)
        assert scene(line) == unix.stdout, line
    assert scene("wc g d/f").split() == subprocess.getoutput("wc g d/f").split()
    assert result(scene, "grep one a") == [{"path": "a", "line": 1, "text": "one"}]
    assert scene("truncate a 1T", "grep -v one a") == "Yes\nBinary file a matches\n"
    assert result(scene, "wc a") == [{"path": "a", "lines": 1, "words": 2, "bytes": 1 << 40}]
    assert "not a regular expression" in scene(r"grep '\(' a")


def test_cd_goes_back_and_the_host_has_a_working_directory_too(scene, tmp_path):
    assert "no earlier" in scene("cd -")
    lines = ("cd link", "cd absent", "cd ../old", "cd -", "pwd", "cd -", "pwd")
    assert scene(*lines).splitlines()[4:] == ["/keep", "Yes", "/old"]
    (tmp_path / "sub").mkdir()
    assert (
        scene("lcd sub", "get a", "lls", "put a c", "lpwd") == f"Yes\nYes\na\nYes\n{tmp_path}/sub\n"
    )
    assert scene("lls -l").split()[2::3] == ["4", "a"]


def test_history_clear_and_the_glossary(sh):
    assert sh("mk a", "login 7 hush", "clear", "history 2").endswith("2  clear\n    3  history 2\n")
    assert sh("clear") == "" and sh("clear", person=True).startswith("\x1b[H\x1b[2J")
    assert [result(sh, f"help {term}")["term"] for term in TERMS] == list(TERMS)
    assert "did you mean cylinder?" in sh("help cilinder")
    assert "unknown command or term zzz" in sh("help zzz") and "help glossary" in sh("help zzz")
    for plural, term in (("misses", "cache"), ("flushes", "flush"), ("entries", "entry")):
        assert result(sh, f"help {plural}")["term"] == term
    assert sh("help Inodes") == sh("help inode") and "journal" in sh("help journal")
    assert not ADVICE.keys() & all_commands().keys()


def test_lines_that_belong_to_a_refused_one_do_not_run(scene):
    before = volume(scene.socket)
    for lines in (
        ["cat > c <<'EOF'", "rm a", "EOF"],
        ["rm -f c \\", "  e \\", "  f"],
        ["if [ -f c ]; then", "  if true; then", "  fi", "  rm a", "fi"],
        ["for x in c; do", "  rm a", "done"],
        ["for x in c; do if true; then", "  fi", "  rm a", "done"],
        ["if true; then # ; fi", "  echo '; fi'", "  w b 4 ; fi", "  rm a", "fi"],
        ["if true; then", "  cat <<EOF", "fi", "EOF", "  rm a", "fi"],
        ["cat b | while read x; do", "  rm a", "done"],
        ["tidy() {", "  rm a", "}"],
        ["tidy(){", "  mkdir {c,d}", "  rm a", "}"],
        ["[ -d c ] && {", "  rm a", "}"],
        ["(", "  cd c", "  rm a", ")"],
        ["cd c &&", "  # Only there.", "  rm a"],
        ["test -f a ||", "  rm b"],
        ["cat<<EOF > c", "rm a", "EOF"],
        ["cat >c<<-\\END-OF-TEXT", "rm a", "\tEND-OF-TEXT"],
        ["cat << 'THE END' > c", "rm a", "THE END"],
    ):
        _, *held, last = scene(*lines, "pwd").splitlines()
        assert held == ["No: not run: it is part of line 1"] * (len(lines) - 1) and last == "/"
    assert volume(scene.socket) == before


def test_a_refused_line_that_is_complete_holds_nothing_back(scene):
    for line in (
        *("w a 99 x \\", "w a 99 x |", "w a 99 << END", "cat <<< END", "frob '&&'", "frob # |"),
        *("tidy() { rm a; }", "if true; then rm a; fi", "rm a &", "rm a ;"),
    ):
        assert scene(line, "pwd", "END", "}", "fi").splitlines()[1] == "/", line


def test_a_password_is_never_run_or_shown(served):
    lines = ["mk a", "passwd alice", "rm a", "login x", "hush", "login 7", "hush", "ls -1 /a"]
    answers = served.answers("\n".join(lines))
    assert ["the password for line" in answer for answer in answers[2::2]] == [True] * 3
    assert answers[-1] == "/a" and "hush" not in "".join(answers)


def test_exit_with_a_status_ends_a_script(served):
    ended = served.shell("exit 3\nmk late")
    assert (ended.stdout, ended.returncode, served.answers("ls")) == ("Bye!\n", 3, [])


def test_a_legacy_code_page_does_no_harm_in_a_comment(served):
    script = "# café\nmk a # é\ntime w a 2 hi # é\ncat a\nw a 5 x # é\nmk 'a # é'\nmk é # x"
    answers = served.shell(script.encode("cp1252")).stdout.decode().splitlines()
    assert answers[:2] + answers[3:4] == ["Yes", "Yes", "hi"]
    assert ["is not valid UTF-8" in answer for answer in answers[4:]] == [True] * 3
