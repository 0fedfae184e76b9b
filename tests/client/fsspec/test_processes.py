"""fsspec in real processes: fork, exit, the collector and pickles."""

import gzip
import pickle
import subprocess
import sys
import textwrap

import fsspec
import pytest

from tests.client.test_blocking import python
from tests.stack import run

PRELUDE = "import fsspec, gc, gzip, io, os, sys\nfs = fsspec.filesystem('platterfs')\n"


@pytest.fixture
def program(served, monkeypatch):
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    return lambda text: python(PRELUDE + textwrap.dedent(text))


def test_a_child_reads_its_parents_file_on_a_connection_of_its_own(program):
    program("""
        fs.pipe({"/A": b"a" * 100, "/B": b"b" * 100, "/C": b"c"})
        reader, changed = fs.open("/A", cache_type="none"), fs.open("/C")
        writer = fs.open("/D", "w")
        writer.write("once")
        fs.pipe("/C", b"new")
        with fs.transaction:
            fs.pipe("/E", b"parent's")
            if not os.fork():
                assert reader.read() == b"a" * 100
                for refused in (changed.read, lambda: writer.buffer.write(b"twice")):
                    try:
                        refused()
                        os._exit(1)
                    except OSError:
                        pass
                fs.pipe("/F", b"child's")
                sys.exit()
            assert os.wait()[1] == 0
            assert fs.find("/") == ["/A", "/B", "/C", "/F"]
        assert (fs.cat_file("/B"), reader.read(2)) == (b"b" * 100, b"aa")
        writer.close()
        assert fs.cat(["/D", "/E"]) == {"/D": b"once", "/E": b"parent's"}
    """)


LEFT_OPEN = """
    files = [
        fs.open("/wb", "wb"), fs.open("/ab", "ab"), fs.open("/xb", "xb"),
        fs.open("/wb.gz", "wb", compression="gzip"),
    ]
    texts = [
        fs.open("/w", "w"), fs.open("/a", "a"), fs.open("/w.gz", "w", compression="infer"),
    ]
    {more}
    for file in files:
        file.write(b"data")
    for file in texts:
        file.write("data")
    reader = fs.open("/ab", "r")
"""
OPENED = ["/wb", "/ab", "/xb", "/wb.gz", "/w", "/a", "/w.gz"]
WRAPPED_BY_OTHERS = (
    'texts += [fsspec.open("platterfs:///o.gz", "w", compression="gzip").open(),'
    ' io.TextIOWrapper(io.BufferedWriter(fs.open("/io", "wb")))]'
)


def stored(system):
    found = system.cat("/*")
    return {name: gzip.decompress(x) if name[-3:] == ".gz" else x for name, x in found.items()}


def test_files_that_are_left_open_at_exit_are_stored_whole(program, system):
    program(LEFT_OPEN.format(more=WRAPPED_BY_OTHERS))
    assert stored(system) == dict.fromkeys([*OPENED, "/o.gz", "/io"], b"data")


def test_and_so_they_are_on_the_embedded_stack_which_stops_at_exit():
    python(PRELUDE + "file = fs.open('/f', 'w'); file.write('data')")
    assert run("platterfs", "-c", "cat f").stdout == "data\n"


def test_files_in_a_dead_cycle_are_stored_even_in_the_middle_of_a_call(program, system):
    ending = """
    files += [texts, files, fs]
    other = fsspec.filesystem("platterfs", skip_instance_cache=True)
    other.exists("/")
    gc.disable()
    type(fs).clear_instance_cache()
    del files, texts, file, fs, reader

    class Collecting:
        def __index__(self):
            gc.collect()
            return 0

    other._client.read("/ab", Collecting())
    os._exit(0)
    """
    program(LEFT_OPEN.format(more="") + ending)
    assert stored(system) == dict.fromkeys(OPENED, b"data")


@pytest.mark.parametrize(
    ("opening", "ending", "cause"),
    [
        ("fs.open('/d/f', 'wb'); file.write(b'x')", "fs.rmdir('/d')", "no such file"),
        ("fs.open('/d/f', 'w'); file.write('x')", "fs.rmdir('/d'); del file", "no such file"),
        ("fs.start_transaction(); fs.pipe('/d/f', b'x')", "", "never committed"),
    ],
)
def test_what_cannot_be_stored_is_warned_of(program, opening, ending, cause):
    command = [sys.executable, "-c", f"{PRELUDE}file = {opening}\n{ending}"]
    errors = subprocess.run(command, capture_output=True, text=True, timeout=100).stderr
    assert errors.count("RuntimeWarning: /d/f was left open, and not stored") == 1
    assert cause in errors and "Traceback" not in errors


def test_files_that_are_dropped_leak_nothing_even_without_the_collector(program):
    program("""
        gc.disable()
        fs.pipe("/f", b"data")
        assert {fs.open("/f").read() for _ in range(20_000)} == {b"data"}
    """)


def test_a_pickle_names_the_volume_that_the_environment_chose(served, monkeypatch, tmp_path):
    write = "import pickle, sys; pickle.loads(bytes.fromhex(sys.argv[1])).pipe('/f', b'!')"
    embedded = fsspec.filesystem("platterfs")
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    by_variable = fsspec.filesystem("platterfs")
    python(write, pickle.dumps(embedded).hex())
    assert not by_variable.exists("/f")
    monkeypatch.delenv("PLATTERFS_SOCKET")
    python(write, pickle.dumps(by_variable).hex())
    assert by_variable.cat("/f") == b"!"
    assert fsspec.AbstractFileSystem.from_json(by_variable.to_json()).cat("/f") == b"!"
    assert run("platterfs", "-c", "cat f").stdout == "!\n"


def test_a_pickled_reader_goes_on_only_in_the_same_version(system):
    system.pipe("/f", b"old data")
    with system.open("/f") as file:
        file.read(4)
        pickled = pickle.dumps(file)
    assert pickle.loads(pickled).read() == b"data" and pickle.loads(pickle.dumps(system)) is system
    system.pipe("/f", b"new text")
    with pytest.raises(OSError, match="changed"):
        pickle.loads(pickled)


def test_hundreds_of_files_may_be_collected_in_one_call(program, system):
    program("""
        gc.disable()
        for number in range(400):
            cycle = [fs.open(f"/{number}", "wb")]
            cycle[0].write(b"x")
            cycle.append(cycle)
        del cycle
        class Collecting:
            def __index__(self):
                return gc.collect() and 0
        fs.pipe("/f", b"x")
        fs._client.read("/f", Collecting())
        os._exit(0)
    """)
    assert list(system.cat("/*").values()) == [b"x"] * 401


def test_a_signal_handler_is_told_that_it_cannot_close_a_file_in_mid_call(program, system):
    program("""
        import errno, signal
        file, refusals = fs.open("/f", "wb"), []
        file.write(b"data")
        def handler(*_):
            try:
                file.close()
            except OSError as error:
                refusals.append(error.errno)
        signal.signal(signal.SIGTERM, handler)
        class Signalling:
            def __index__(self):
                return signal.raise_signal(signal.SIGTERM) or 0
        fs.pipe("/g", b"")
        fs._client.read("/g", Signalling())
        assert refusals == [errno.EDEADLK]
    """)
    assert system.cat("/f") == b"data"


def test_a_forked_worker_and_an_archive_are_stored_at_exit(program, system):
    program("""
        import multiprocessing, zipfile
        def work():
            global file
            file = fs.open("/worker", "w")
            file.write("data")
        worker = multiprocessing.get_context("fork").Process(target=work)
        worker.start()
        worker.join()
        archive = zipfile.ZipFile(fs.open("/a.zip", "wb"), "w")
        archive.writestr("member", "data")
    """)
    assert system.cat("/worker") == b"data"
    assert system.read_text("/a.zip", compression="zip") == "data"
