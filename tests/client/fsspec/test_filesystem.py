import contextlib
import errno
import gc
import os
import pickle
import random
import re
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pytest

import client
from tests.stack import run


def test_pandas_reads_and_writes_a_url(served, top, monkeypatch):
    import pandas

    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    assert served.answers(r'echo -e "a,b\n1,2" > /data.csv') == ["Yes"]
    frame = pandas.read_csv("platterfs:///data.csv")
    assert frame.to_dict("list") == {"a": [1], "b": [2]}
    frame.to_csv(f"platterfs://{top}/out[1].csv.gz", index=False)
    assert pandas.read_csv(f"platterfs://{top}/out[1].csv.gz").equals(frame)


def test_the_manuals_example_prints_what_it_says(served, monkeypatch, capsys):
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    page = (Path(__file__).parents[3] / "docs/fsspec.md").read_text()
    program, output = re.findall(r"```(?:python|text)\n(.*?)```", page, re.DOTALL)
    exec(program, {})
    assert capsys.readouterr().out == output


def test_with_no_socket_it_uses_the_shells_image_and_survives_a_fork():
    program = """if True:
        import fsspec, os, sys
        fs = fsspec.filesystem("platterfs")
        fs.pipe("/parent", b"1")
        if not os.fork():
            fs.pipe("/child", b"2")
            sys.exit()
        assert os.wait()[1] == 0
        fs.pipe("/both", fs.cat("/parent") + fs.cat("/child"))
        left_open = fs.open("/both")
    """
    result = subprocess.run([sys.executable, "-Wignore", "-c", program], capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert run("platterfs", "-c", "cat both").stdout == "12\n"


def test_a_file_of_many_blocks_comes_back_whole_and_by_range(system, top):
    data = random.Random(1).randbytes(11 << 20)
    with system.open(f"{top}/f", "wb") as file:
        for start in range(0, len(data), 3 << 20):
            file.write(data[start : start + (3 << 20)])
    system.copy(f"{top}/f", f"{top}/g")
    assert system.cat(f"{top}/g") == data
    for start, end in [(5, 9), (-4, None), (-9, -2), (9, 5), (len(data) - 1, len(data) + 9)]:
        assert system.cat_file(f"{top}/f", start, end) == data[start:end]
    with system.open(f"{top}/f") as file:
        system.rm(f"{top}/f")
        file.seek(-3, os.SEEK_END)
        assert file.read() == data[-3:]


def test_a_written_file_appears_at_close_and_an_append_at_flush(system, top):
    system.pipe(f"{top}/f", b"old")
    with system.open(f"{top}/f", "wb", block_size=2) as file:
        file.write(b"newer")
        assert system.cat(f"{top}/f") == b"old"
    with system.open(f"{top}/f", "ab") as file:
        file.write(b"!")
        file.flush()
        assert (system.cat(f"{top}/f"), file.tell()) == (b"newer!", 6)
    assert system.cat(f"{top}/f") == b"newer!"


@pytest.mark.parametrize("fails", [False, True])
def test_a_transaction_shows_its_files_only_if_it_succeeds(system, top, fails):
    with contextlib.suppress(KeyError), system.transaction:
        system.pipe(f"{top}/a", b"a")
        assert system.ls(top) == []
        system.pipe_file(f"{top}/b", b"b", mode="create")
        if fails:
            raise KeyError
    assert [system.cat(path) for path in system.find(top)] == ([] if fails else [b"a", b"b"])


def test_a_name_with_brackets_means_itself(system, top, tmp_path):
    system.mkdir(f"{top}/d[1]")
    system.pipe({f"{top}/a[1]": b"bracket", f"{top}/a1": b"plain", f"{top}/d[1]/[x]": b"x"})
    assert system.cat(f"{top}/a[1]") == b"bracket"
    assert system.glob(f"{top}/a[12]") == [f"{top}/a1"]
    system.copy(f"{top}/a[1]", f"{top}/b")
    system.get(f"{top}/a[1]", str(tmp_path / "b"))
    system.get(f"{top}/d[1]", str(tmp_path), recursive=True)
    assert system.cat(f"{top}/b") == (tmp_path / "b").read_bytes() == b"bracket"
    assert (tmp_path / "d[1]/[x]").read_bytes() == b"x"
    system.rm([f"{top}/a[1]", f"{top}/d[1]"], recursive=True)
    assert system.ls(top, detail=False) == [f"{top}/a1", f"{top}/b"]


async def test_removing_a_tree_does_not_follow_its_links(system, served, top):
    system.makedirs(f"{top}/kept")
    system.makedirs(f"{top}/doomed")
    system.touch(f"{top}/kept/f")
    async with client.connect(served.socket) as fs:
        await fs.symlink("../kept", f"{top}/doomed/link")
        await fs.symlink("kept", f"{top}/link")
    system.rm([f"{top}/doomed", f"{top}/link"], recursive=True)
    assert system.find(top, withdirs=True) == [top, f"{top}/kept", f"{top}/kept/f"]


def test_a_move_is_a_rename(system, top):
    system.makedirs(f"{top}/d")
    system.touch(f"{top}/f")
    number = system.info(f"{top}/f")["ino"]
    system.mv(f"{top}/f", f"{top}/d")
    system.mv(f"{top}/d", f"{top}/e")
    assert system.info(f"{top}/e/f")["ino"] == number


def test_refusals_are_the_standard_errors(system, served, top):
    system.pipe(f"{top}/f", b"x")
    stranger = fsspec.filesystem("platterfs", socket=served.socket, user=7)
    for error, call in [
        (FileNotFoundError, lambda: system.open(f"{top}/missing")),
        (NotADirectoryError, lambda: system.open(f"{top}/f/g", "wb")),
        (FileNotFoundError, lambda: system.rm(f"{top}/missing")),
        (FileExistsError, lambda: system.makedirs(f"{top}/f", exist_ok=True)),
        (IsADirectoryError, lambda: system.open(top)),
        (IsADirectoryError, lambda: system.rm(top)),
        (ValueError, lambda: system.open(f"{top}/f", "r+b")),
        (PermissionError, lambda: stranger.open(f"{top}/f", "wb")),
    ]:
        with pytest.raises(error):
            call()
    assert pickle.loads(pickle.dumps(stranger)).cat(f"{top}/f") == b"x"


def test_a_full_disk_and_a_lost_server_are_errors_that_lose_nothing(stack):
    system = fsspec.filesystem("platterfs", socket=stack.socket)
    system.pipe("/f", b"old")
    with pytest.raises(OSError), system.open("/f", "wb") as file:
        with pytest.raises(OSError) as full:
            file.write(b"x" * (40 << 20))
        assert full.value.errno == errno.ENOSPC
    system.sync()
    stack.stop(signal.SIGKILL)
    for call in (system.exists, system.isfile, system.find, system.cat):
        with pytest.raises(OSError, match="file-system server"):
            call("/f")
    stack.start()
    assert system.cat("/f") == b"old"


FILES = {"/d/a.txt": b"a", "/d/b.txt": b"b", "/d/archive/old": b"o"}


@pytest.mark.parametrize(
    ("source", "target", "moves"),
    [
        ("/d/*", "/d/archive/", {"/d/a.txt": "/d/archive/a.txt", "/d/b.txt": "/d/archive/b.txt"}),
        ("/d/*.txt", "/d/", {}),
        ("/d/archive/*", "/d/", {"/d/archive/old": "/d/old"}),
        (Path("/d/a.txt"), Path("/d/c"), {"/d/a.txt": "/d/c"}),
        (Path("/d/a.txt"), "/d/a.txt", {}),
        (["/d/archive"], ["/e"], {"/d/archive/old": "/e/old"}),
        (["/d/b.txt", "/d/a.txt"], ["/c", "/d/b.txt"], {"/d/b.txt": "/c", "/d/a.txt": "/d/b.txt"}),
        (["/d/a.txt", "/d/b.txt"], ["/d/b.txt", "/c"], FileExistsError),
        (["/d/a.txt", "/d/b.txt"], ["/c", "/c"], FileExistsError),
        (["/d/a.txt", "/d/b.txt"], ["/c"], ValueError),
        (["/d/a.txt", "/d/missing"], "/e/", FileNotFoundError),
    ],
)
def test_no_form_of_mv_loses_a_file(system, source, target, moves):
    system.pipe(FILES)
    with contextlib.nullcontext() if isinstance(moves, dict) else pytest.raises(moves):
        system.mv(source, target, recursive=True)
    moves = moves if isinstance(moves, dict) else {}
    assert system.cat(system.find("/")) == {moves.get(name, name): x for name, x in FILES.items()}


def test_a_move_inside_a_transaction_that_fails_loses_nothing(system):
    system.pipe(FILES)
    with contextlib.suppress(KeyError), system.transaction:
        system.pipe_file("/d/new", b"n", mode="create")
        system.mv("/d/a*t", "/e/")
        system.mv("/d/b.txt", "/d/new")
        raise KeyError
    assert system.cat(["/e/a.txt", "/d/new"]) == {"/e/a.txt": b"a", "/d/new": b"b"}


def test_an_inner_transaction_joins_the_outer_and_unclosed_text_is_committed_whole(system):
    with system.transaction:
        text = system.open("/a", "w")
        text.write("a")
        with system.transaction:
            system.pipe("/b", b"b")
        assert system.find("/") == []
    assert system.cat("/*") == {"/a": b"a", "/b": b"b"}


def test_a_call_with_a_wrong_argument_leaves_the_old_file(system):
    system.pipe(FILES)
    for error, call in [
        (LookupError, lambda: system.open("/d/a.txt", "w", encoding="no such")),
        (ValueError, lambda: system.open("/d/a.txt", "wb", compression="no such")),
        (UnicodeError, lambda: system.write_text("/d/a.txt", "é", encoding="ascii")),
        (TypeError, lambda: system.pipe("/d/a.txt", "text")),
        (FileNotFoundError, lambda: system.rm("", recursive=True)),
        (FileNotFoundError, lambda: system.rm(["/d/b.txt", "/d/a"])),
        (IsADirectoryError, lambda: system.rm("/d/*")),
        (OSError, lambda: system.rm("/d/archive/..", recursive=True)),
    ]:
        with pytest.raises(error):
            call()
        gc.collect()
        assert system.cat(system.find("/")) == FILES


@pytest.mark.parametrize("compression", ["gzip", "bz2", "xz", "zip"])
def test_a_compressed_file_is_stored_by_its_with_block_or_the_block_fails(stack, compression):
    system = fsspec.filesystem("platterfs", socket=stack.socket)
    with system.open("/f", "wt", compression=compression) as file:
        file.write("text")
    assert system.read_text("/f", compression=compression) == "text"
    system.pipe("/filler", bytes(system._client.statfs().available_blocks * 4096 - 200_000))
    with pytest.raises(OSError) as full, system.open("/g", "wb", compression=compression) as file:
        file.write(random.Random(1).randbytes(300_000))
    assert full.value.errno == errno.ENOSPC and not system.exists("/g")


def test_copies_keep_holes(system, tmp_path):
    with open(tmp_path / "sparse", "wb") as file:
        file.truncate(1 << 30)
        os.pwrite(file.fileno(), b"middle", 1 << 29)
    system.put(tmp_path / "sparse", "/a")
    system.cp("/a", "/b")
    system.get("/b", tmp_path / "back")
    assert system._client.stat("/b").used_bytes <= 1 << 20
    assert (tmp_path / "back").stat().st_blocks <= 2048
    assert system.size("/b") == (tmp_path / "back").stat().st_size == 1 << 30
    with open(tmp_path / "back", "rb") as file:
        assert os.pread(file.fileno(), 8, (1 << 29) - 1) == b"\0middle\0"


def test_a_copy_of_a_tree_does_not_pass_over_a_closed_directory(system, served, tmp_path):
    system.pipe(FILES)
    system._client.chmod("/d/archive", 0o700)
    stranger = fsspec.filesystem("platterfs", socket=served.socket, user=7)
    assert stranger.find("/d") == ["/d/a.txt", "/d/b.txt"]
    for copy, target in ((stranger.cp, "/7/d"), (stranger.get, tmp_path)):
        with pytest.raises(PermissionError):
            copy("/d", target, recursive=True)


def test_numpys_integers_are_offsets(system):
    from numpy import int64

    system.pipe("/f", b"0123456789")
    assert system.cat_file("/f", int64(2), int64(4)) == b"23"
    assert system.cat_file("/f", int64(-2)) == b"89"
    assert system.cat_ranges(["/f"], [int64(1)], [int64(2)]) == [b"1"]
    assert system.read_block("/f", int64(5), int64(2)) == b"56"


def test_every_inherited_method_has_been_judged():
    """A new one in a later fsspec must be read before it is added here."""
    sound_as_they_are = """
        cat cat_ranges checksum clear_instance_cache cp current delete disk_usage download du
        from_dict from_json get_mapper head invalidate_cache listdir makedir
        mkdirs move read_block read_bytes read_text rename sign size sizes stat
        tail to_dict to_json tree ukey unstrip_protocol upload write_bytes
    """
    ours = fsspec.get_filesystem_class("platterfs")
    own = {name for base in ours.__mro__ if "client." in base.__module__ for name in vars(base)}
    inherited = {name for name in dir(ours) if name[0] != "_" and callable(getattr(ours, name))}
    assert inherited - own == set(sound_as_they_are.split())


def test_a_matched_directory_moves_whole_and_keeps_its_mode(system):
    system.pipe({"/s/2024/a": b"new", "/e/a": b"other", "/m/x/f": b"f", "/e/x/g": b"g"})
    system._client.chmod("/s/2024", 0o700)
    system.mv("/s/*", "/e/", recursive=True)
    system.mv(["/m/x"], "/e/", recursive=True)
    assert system.find("/") == ["/e/2024/a", "/e/a", "/e/x/f", "/e/x/g"]
    assert system.info("/e/2024")["mode"] == 0o40700
    system.rm((pattern for pattern in ["/e/*/"]), recursive=True)
    assert system.find("/") == ["/e/a"]


def test_a_copy_stays_in_its_target_and_spares_its_own_sources(system, tmp_path, monkeypatch):
    system.pipe(FILES)
    for error, source, target in [
        (ValueError, "/d/archive/..", "/e/"),
        (FileExistsError, ["/d/a.txt", "/d/b.txt"], ["/d/b.txt", "/d/a.txt"]),
    ]:
        with pytest.raises(error):
            system.cp(source, target, recursive=True)
    with pytest.raises(ValueError, match="mode"):
        system.pipe_file("/d/a.txt", b"!", mode="append")
    assert system.cat(system.find("/")) == FILES
    system.cp("/d/archive", "/n", recursive=True, maxdepth=1)
    system.cp(["/d/a.txt", "/missing"], "/n/", on_error="ignore")
    (tmp_path / "host").touch()
    monkeypatch.chdir(tmp_path)
    system.put(".", "/n", recursive=True)
    assert system.find("/n") == ["/n/a.txt", "/n/host", "/n/old"]


def test_get_fills_a_host_file_that_is_open(system):
    system.pipe("/f", b"data")
    with tempfile.NamedTemporaryFile() as file:
        os.pwrite(file.fileno(), b"longer old data", 0)
        system.get("/f", file.name)
        assert file.read() == b"data"


def test_two_appenders_both_succeed_with_whole_records(system, served):
    def append(letter):
        own = fsspec.filesystem("platterfs", socket=served.socket)
        with own.open("/log", "ab") as file:
            for _ in range(120):
                file.write(letter * 100_000 + b"\n")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(append, [b"a", b"b"]))
    assert Counter(system.cat("/log").split()) == {b"a" * 100_000: 120, b"b" * 100_000: 120}


def test_no_write_is_lost_among_other_threads_transactions(system):
    def write(thread):
        for number in range(60):
            with system.transaction if thread % 2 else contextlib.nullcontext():
                system.pipe(f"/{thread}-{number}", b"x")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
        with contextlib.suppress(KeyError), system.transaction:
            pool.submit(system.pipe, "/for the transaction", b"x").result()
            raise KeyError
    assert list(system.cat("/*").values()) == [b"x"] * 240


def test_an_inner_transaction_that_raises_takes_back_only_its_own(system):
    with system.transaction:
        system.pipe("/a", b"a")
        with contextlib.suppress(KeyError), system.transaction:
            system.pipe("/b", b"b")
            raise KeyError
        system.start_transaction()
        system.pipe("/c", b"c")
        system.end_transaction()
        system.pipe("/d", b"d")
    assert system.find("/") == ["/a", "/c", "/d"]


def test_a_reader_and_a_small_writer_outlive_their_connection(stack):
    system = fsspec.filesystem("platterfs", socket=stack.socket)
    system.pipe("/f", b"data")
    with system.open("/f") as reader, system.open("/g", "wb") as writer:
        writer.write(b"kept")
        stack.restart()
        assert system.exists("/f") and reader.read() == b"data"
    assert system.cat("/g") == b"kept"
