"""How the exchanges were recorded: `python -m tests.frozen.record_wire`. No test runs this.

It never records a file again. New requests get a file of their own, such as fs-snapshots.txt, or
exchanges added to the end of one.
"""

import sys
import tempfile
import textwrap
from pathlib import Path

from tests.diskserver.running import framed, packed
from tests.frozen.exchanges import WIRE, connection, decoded, exchange, proof

TEXT = [b"I", b"W 3 5 5 hello, and more", b"R 3 5", b"X 3 5", b"R 200 0", b"W 0 0 9 few", b"i", b""]


class Recorder:
    def __init__(self, stream):
        self.stream, self.lines, self.last_id = stream, [], 0

    def say(self, request, **options):
        reply = exchange(self.stream, request, **options)
        self.lines += [f"> {request!r}", f"< {reply!r}", ""]
        return reply

    def __call__(self, name, *fields, halt_on=(), preamble=b""):
        self.last_id += 1
        message = [self.last_id, name, list(fields), *([halt_on] if halt_on else [])]
        reply = decoded(self.say(preamble + packed(*message)))
        comments = ["# " + textwrap.shorten(repr(value), 200) for value in (message, reply)]
        self.lines[-3:-3] = comments
        return reply[2]


def disk_lines(ask):
    for request in [*TEXT, b"I\r", b"E"]:
        ask.say(request + b"\n", framed=False)


def disk_prefixed(ask):
    for request in [*TEXT, b"I\0", b"I\n", b"I\n\0", b"W 3 5 3 \0\n\xff\0", b"R 3 5\0", b"E\0"]:
        ask.say(framed(request))


def disk_msgpack(ask):
    challenge = ask("hello", 1, preamble=b"\xc1")["challenge"]
    ask("prove", proof(b"client", challenge, b"c" * 32), b"c" * 32)
    for name in ("ping", "geometry", "attach", "is_blank"):
        ask(name)
    ask("write", [[59, b"a" * 512], [7, b"b" * 1024]])
    ask("flush")
    ask("flip", 59, 1)
    ask("read", [[59, 1], [7, 2]])
    ask("is_blank")
    ask("mark", 7, True)
    ask("read", [[7, 1]])
    ask("mark", 7, False)
    ask("read", [[3200, 1]])
    ask("no_such_request")
    ask("park")
    ask("stats")
    ask("stats", True)
    ask("flush")
    ask("cut_power", 1)
    ask("queue", [800, 17])
    ask("costs", 1 << 62)
    ask("grow", 4000)
    ask("grow", 1)


def fs_names(ask):
    node = ask("create", b"dir", None, 0o40750, [7, 8])[13]
    ask("create", b"file", node)
    ask("create", b"soft", None, 0o120777, None, b"dir/file")
    ask("create", b"null", None, 0o20666, None, b"", 0x103)
    ask("create", b"null")
    ask("link", b"file", node, b"hard", None)
    ask("readlink", b"soft", None)
    ask("stat", b"soft")
    ask("stat", b"soft", None, False)
    ask("stat", b"", node)
    ask("stat", b"")
    ask("list", b"/")
    ask("list", b"/", None, b"dir", 2, True)
    ask("rename", b"hard", None, b"null", None, False)
    ask("rename", b"hard", None, b"null", None, True, True)
    ask("rename", b"null", None, b"hard")
    ask("chdir", b"dir")
    ask("getcwd")
    ask("chdir", b"/")
    ask("unlink", b"dir")
    ask("rmdir", b"dir")
    ask("unlink", b"file", node)
    ask("rmdir", b"dir", None)
    ask("stat", b"", node)


def fs_contents(ask):
    handle = ask("open", b"a", None, 15, 0o600, [7, 8])[0]
    ask("write", b"", handle, 2, b"hello")
    ask("write", b"a", None, None, b" world")
    ask("insert", b"", handle, 7, b",")
    ask("delete_range", b"a", None, 0, 1)
    ask("read", b"", handle, 0, 99)
    ask("read", b"a", None, 1, 5, True)
    ask("read", b"a", None, 1, 12, True)
    ask("close", handle)
    ask("close", handle)
    ask("write", b"", ask("open", b"a")[0], 0, b"only open for reading")
    staged = ask("stage", b"a", None)
    ask("write", b"", staged, 9000, b"staged")
    ask("replace", b"a", None, staged)
    ask("read", b"a", None, 8998, 99)
    ask("replace", b"b", None, b"new")
    ask("replace", b"b", None, b"new", 0o640, -5, 6)
    ask("stat", b"b")
    ask("open", b"b", None, 18)
    ask("setattr", b"b", None, True, 0o4755, 3, 4, 5, 6, 7)
    ask("setattr", b"b", None, True, None, None, None, None, True, None)
    ask("set_level", b"a", None, 2)
    ask("stat", b"a")
    ask("setxattr", b"a", None, b"user.k", b"v")
    ask("setxattr", b"a", None, b"user.k", b"w", False)
    ask("getxattr", b"a", None, b"user.k")
    ask("listxattr", b"a", None)
    ask("setxattr", b"a", None, b"user.k", None, True)
    ask("getxattr", b"a", None, b"user.k")


def fs_halts(ask):
    ask("stat", b"missing", halt_on=["EEXIST"])
    ask("whoami")
    for halt_on in (True, ["EEXIST", "ENOENT"]):
        ask("stat", b"missing", halt_on=halt_on)
        ask("unlink", b"a")
        ask("sync")
        ask("resume")
    ask("whoami", halt_on="ENOENT")
    ask("sync", halt_on=True)
    ask("resume")
    ask("no_such_request")
    ask("stat", "a string")
    ask("read", b"a")


def fs_volume(ask):
    for name in ("drop_caches", "statfs", "stats", "geometry", "activity", "map", "explain_begin"):
        ask(name)
    ask("write", b"a", None, 0, b"explained")
    ask("explain_end")
    ask("stats", True)
    ask("read_sector", 0, 0)
    ask("inspect_sector", 0, 0)
    ask("inspect_file", b"a", None)
    ask("map", b"a", None)
    ask("scrub", True)
    ask("defrag", True)


def fs_pins(ask):
    ask("write_new", b"p", None, b"pinned", 0o600, 5, 6)
    ask("write_new", b"p", None, b"again")
    reader, _ = ask("pin", b"p")
    writer, _ = ask("pin", b"p", None, 2, None, 8192)
    ask("write", b"", writer, 6, b"!")
    ask("write", b"", writer, 8, b"?")
    ask("read", b"", reader, 0, 99)
    ask("setattr", b"p", None, True, None, None, None, 1 << 20)
    ask("write", b"", writer, 7, b"?")
    ask("extents", b"p", None, 0)
    ask("write", b"p", None, 0, b"P")
    ask("read", b"", reader, 0, 99)


def fs(ask):
    ask("whoami")
    ask("hello", 0)
    ask("hello", 1)
    ask("hello", 1, b"a field of a later version")
    for part in (fs_names, fs_contents, fs_halts, fs_volume):
        part(ask)
    ask("passwd", b"secret", 7)
    ask("logout")
    ask("whoami")
    ask("stat", b"/")
    ask("login", 7)
    ask("login", 7, b"secret")
    ask("getcwd")
    ask("passwd", b"")
    ask("format", True)
    ask("login", 1)
    ask("format")
    ask("format", True)
    ask("list", b"/")
    fs_pins(ask)
    ask("grow", 9 << 19)
    ask("grow", 1)
    ask("grow")


def fs_snapshots(ask):
    ask("hello", 1)
    ask("replace", b"a", None, b"before", 0o644)
    ask("take_snapshot", b"one")
    ask("take_snapshot", b"one")
    ask("replace", b"a", None, b"after")
    ask("take_snapshot", b"two")
    ask("list_snapshots")
    ask("list", b"/.snapshots")
    ask("read", b"/.snapshots/one/a", None, 0, 99)
    ask("unlink", b"/.snapshots/one/a")
    handle, _ = ask("open", b"a")
    ask("rollback", b"one")
    ask("rollback", b"one", True)
    ask("read", b"", handle, 0, 99)
    ask("read", b"a", None, 0, 99)
    ask("delete_snapshot", b"two")
    ask("delete_snapshot", b"one")


def fs_quotas(ask):
    ask("hello", 1)
    ask("get_quota", "default")
    ask("set_quota", 7, 20_000, 3)
    ask("set_quota", "default", 1 << 20)
    ask("set_quota", 8, None, "default")
    ask("set_quota", 1, 5)
    ask("login", 7)
    ask("replace", b"a", None, b"x" * 200, 0o644)
    ask("setxattr", b"a", None, b"user.k", b"v")
    ask("link", b"a", None, b"b")
    ask("create", b"c")
    ask("create", b"d")
    ask("get_quota")
    ask("statfs")
    ask("get_quota", 8)
    ask("set_quota", 7, None)
    ask("login", 1)
    ask("list_quotas", 2, 10)


def fs_crash(ask):
    ask("hello", 1)
    ask("crash_judge")
    ask("crash_begin", False)
    ask("crash_send", packed(1, "replace", [b"a", None, b"only on the copy", 0o644]))
    ask("crash_judge")
    ask("crash_end")
    ask("stat", b"a")


def fs_watching(ask):
    ask("hello", 1)
    ask("watch", 0, 0)
    ask("write_new", b"watched", None, b"seen")
    ask("sync")
    ask("watch", 0, 0)
    ask("survey")
    ask("watch_blocks", 0, 8, 16)
    ask("peek_list", b"/", 2)
    ask("peek_file", b"watched")


def fs_mounts(ask):
    ask("hello", 1)
    handle, _ = ask("open_unnamed", b"/", None, 3, 0o644, None)
    ask("write", b"", handle, 0, b"x" * 9000)
    ask("link", b"", handle, b"a", None)
    ask("punch", b"a", None, 4096, 4096)
    ask("extents", b"a", None, 0)
    ask("allocate", b"a", None, 4096, 100, True)
    ask("copy_range", b"a", None, 0, b"a", None, 9000, 100)
    ask("lock", handle, 1, 1, 10, 19, False, 7, 99, False)
    ask("lock", handle, 2, 0, 19, 29)
    ask("find_lock", handle, 2, 0, 0, 99, False)
    ask("cancel_lock", 7)
    ask("delegate", [1])
    ask("mount")
    root, file = ask("stat", b"/")[13], ask("stat", b"a")[13]
    ask("reopen", file, 1, 1 << 62)
    ask("delegate", [1])
    ((spare, _),) = ask("make_spares", root, 1, None)
    ask("name_spare", b"b", root, spare, 0o640)
    ask("stat", b"b")
    ask("give_back")
    ask("reset_done")


def fs_whiteout(ask):
    ask("hello", 1)
    ask("create", b"a")
    ask("rename_whiteout", b"a", None, b"b", None, True, None)
    ask("list", b"/")


def fs_past(ask):
    ask("hello", 1)
    ask("create", b"a")
    ask("take_snapshot", b"s")
    file = ask("stat", b"/.snapshots/s/a")[13]
    ask("check_past", file, 1, False)
    ask("check_past", file, 7, False)


def fs_read_files(ask):
    ask("hello", 1)
    ask("mount")
    ask("replace", b"a", None, b"contents", 0o644)
    ask("list", b"/", None, b"", 10, True)
    ask("read_files", [ask("stat", b"a")[13], b"not a node"])


if __name__ == "__main__":
    recorded = [fs, disk_lines, disk_prefixed, disk_msgpack]
    recorded += [fs_snapshots]
    recorded += [fs_crash]
    recorded += [fs_watching]
    recorded += [fs_quotas]
    recorded += [fs_mounts]
    recorded += [fs_whiteout]
    recorded += [fs_past]
    recorded += [fs_read_files]
    scripts = {script.__name__.replace("_", "-"): script for script in recorded}
    missing = [name for name in scripts if not (WIRE / f"{name}.txt").exists()]
    if not missing:
        sys.exit(f"{WIRE} already holds the exchanges, and they are frozen")
    for name in missing:
        with tempfile.TemporaryDirectory() as folder, connection(name, Path(folder)) as stream:
            scripts[name](recorder := Recorder(stream))
        (WIRE / f"{name}.txt").write_text("\n".join(recorder.lines))
