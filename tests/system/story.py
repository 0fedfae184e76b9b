"""One script of three users, with its right answers, for every way of running the stack."""

BUILD = [
    ("f", "Yes"),
    ("mkdir shared", "Yes"),
    ("chmod shared 2", "Yes"),
    ("mk motd", "Yes"),
    ("w motd 7 welcome", "Yes"),
    ("login 7", "Yes"),
    ("mkdir -p notes/old", "Yes"),
    ("mk notes/plan", "Yes"),
    ("w notes/plan 11 hello world", "Yes"),
    ("i notes/plan 5 7 , brave", "Yes"),
    ("d notes/plan 0 7", "Yes"),
    ("cat notes/plan", "brave world"),
    ("mk diary", "Yes"),
    ("w diary 6 secret", "Yes"),
    ("chmod diary 0", "Yes"),
    ("chmod notes/old 0", "Yes"),
    ("mk /shared/board", "Yes"),
    ("chmod /shared/board 2", "Yes"),
    ("mk /shared/mine", "Yes"),
    ("mk /top", "No"),
    ("f", "No"),
    ("login 8", "Yes"),
    ("cat /7/notes/plan", "brave world"),
    ("w /7/notes/plan 1 x", "No"),
    ("d /7/notes/plan 0 1", "No"),
    ("cat /7/diary", "No"),
    ("cd /7/notes/old", "No"),
    ("mk /7/gift", "No"),
    ("chmod /7/diary 2", "No"),
    ("rm /shared/mine", "No"),
    ("w /shared/board 5 eight", "Yes"),
    ("mk long", "Yes"),
    ("w long 9000 " + "ab" * 4500, "Yes"),
    ("i long 4097 3 XYZ", "Yes"),
    ("d long 8000 5000", "Yes"),
    ("w long 10 short", "No"),
]
CHECK = [
    ("cat /motd", "welcome"),
    ("cat /7/notes/plan", "brave world"),
    ("cat /7/diary", "secret"),
    ("cat /shared/board", "eight"),
    ("cat /8/long", ("ab" * 2048 + "aXYZb" + "ab" * 4500)[:8000]),
    ("ls -1 /8", "long"),
    ("login 8", "Yes"),
    ("pwd", "/8"),
    ("cat /7/diary", "No"),
    ("ls /7/notes/old", "No"),
]


def tell(shell, steps):
    """`shell` takes a script and returns the finished process."""
    result = shell("".join(f"{command}\n" for command, _ in steps))
    answers = ["No" if line.startswith("No: ") else line for line in result.stdout.splitlines()]
    assert answers == [answer for _, answer in steps], result.stderr
    assert result.returncode == 1
