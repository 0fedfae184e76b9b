"""The blocking client, and the ways in which a real process can be awkward to it."""

import inspect
import pickle
import re
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy
import pytest

import platterfs
from tests.stack import run


def python(program, *arguments, **options):
    """Run a program in which every warning is an error, and return what it printed."""
    command = [sys.executable, "-Werror", "-c", textwrap.dedent(program), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100, **options)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


@pytest.fixture
def fs(served, monkeypatch):
    monkeypatch.setenv("PLATTERFS_SOCKET", served.socket)
    with platterfs.connect() as connected:
        yield connected


def test_it_has_every_method_of_the_asyncio_client_with_the_same_arguments_and_help():
    def methods(cls):
        return {
            name: (list(inspect.signature(one).parameters.values())[1:], one.__doc__.split("\n")[0])
            for name, one in vars(cls).items()
            if not name.startswith("_")
        }

    assert methods(platterfs.Client) == methods(platterfs.aio.Client)


def test_the_first_example_in_the_docs_runs():
    page = (Path(__file__).parents[2] / "docs/python-api.md").read_text()
    code, printed = re.findall(r"```(?:python|text)\n(.*?)```", page, re.DOTALL)[:2]
    assert python(code) == printed


def test_large_data_handles_and_listings(fs):
    data = numpy.arange(3 << 20, dtype=numpy.int32)
    fs.write_file("f", data)
    assert fs.read("f") == data.tobytes()
    assert fs.read("f", numpy.int64(4), numpy.int8(4)) == data[1].tobytes()
    assert fs.write("f", numpy.int32(2**31 - 1), data[::2]) == 2**31 - 1 + (6 << 20)
    fs.truncate("f", numpy.uint64(8))
    with fs.open("f") as handle, fs.stage("g") as staged:
        fs.unlink("f")
        fs.append(staged, fs.read(handle))
        fs.write_file("g", staged)
    with pytest.raises(OSError, match="closed"):
        fs.read(handle)
    for number in range(1100):
        fs.create(f"{number:04}")
    assert [fs.stat(entry.name).size for entry in fs.scandir()] == [0] * 1100 + [8]
    for wrong in (lambda: fs.truncate("g", numpy.float32(1)), lambda: fs.write_file("g", "text")):
        with pytest.raises(TypeError):
            wrong()
    assert fs.read("g") == data[:2].tobytes()


async def test_it_works_inside_a_running_event_loop(fs):
    fs.write_file("f", bytes(5 << 20))
    assert (len(fs.read("f")), [entry.name for entry in fs.scandir()]) == (5 << 20, ["f"])


async def test_the_asyncio_client_starts_a_stack_too_and_closes_its_image(tmp_path):
    async with platterfs.aio.connect(image=tmp_path / "a.img", user=7) as fs:
        await fs.write_file("f", b"kept")
    assert run("platterfs-fsck", tmp_path / "a.img").returncode == 0
    with platterfs.connect(image=tmp_path / "a.img") as again:
        assert again.read("/7/f") == b"kept"
    with pytest.raises(ValueError, match="only one"):
        platterfs.connect("socket", temp=True)
    with pytest.raises(ConnectionError, match="cannot reach"):
        platterfs.connect(tmp_path / "absent")


def test_threads_share_a_client(fs):
    python("""
        import platterfs
        from concurrent.futures import ThreadPoolExecutor
        fs = platterfs.connect()
        def work(number):
            data = bytes([number]) * (number * 150_000)
            for _ in range(3):
                fs.write_file(str(number), data)
                assert fs.read(str(number)) == data
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(work, range(33)))
    """)


def test_a_child_gets_its_own_connection_even_if_forked_in_the_middle_of_a_call():
    python("""
        import os, platterfs, threading, warnings
        warnings.simplefilter("ignore", DeprecationWarning)  # Forking with threads is the point.
        fs = platterfs.connect(temp=True)
        fs.passwd("secret", 7)
        fs.login(7, "secret")
        fs.mkdir("d")
        fs.chdir("d")
        fs.write_file("a", b"a" * 3_000_000)
        handle, done = fs.open("a"), threading.Event()
        def read():
            while not done.is_set():
                assert fs.read("a") == b"a" * 3_000_000
        busy = threading.Thread(target=read)
        busy.start()
        for number in range(5):
            if not os.fork():
                fs.write_file(str(number), fs.getcwd().encode())
                try:
                    fs.read(handle)
                except OSError:
                    handle.close()
                    raise SystemExit
                os._exit(1)
            assert os.wait()[1] == 0
        done.set()
        busy.join()
        assert (fs.read("4"), fs.read(handle, 0, 1)) == (b"/7/d", b"a")
    """)


def test_the_collector_may_strike_in_the_middle_of_a_call(fs):
    python("""
        import gc, platterfs
        fs = platterfs.connect()
        fs.write_file("f", b"data")
        gc.set_threshold(3, 1, 1)
        gc.freeze()
        for _ in range(300):
            cycle = [fs.open("f"), fs.scandir(), platterfs.connect()]
            next(cycle[1])
            cycle.append(cycle)
            del cycle
            assert fs.read("f") == b"data"
    """)
    for _ in range(17_000):  # More than a connection may hold.
        fs.open("f")


def test_a_program_that_never_closes_leaves_its_image_closed(tmp_path):
    program = """
        import atexit, sys, threading, platterfs
        fs = platterfs.connect(image=sys.argv[1])
        fs.write_file("f", b"kept")
        handle, listing = fs.open("f"), fs.scandir()
        next(listing)
        threading.Thread(target=threading.Event().wait, daemon=True).start()
    """
    python(program, tmp_path / "a.img")
    assert run("platterfs-fsck", tmp_path / "a.img").returncode == 0
    assert run("platterfs", "--image", tmp_path / "a.img", "-c", "cat f").stdout == "kept\n"


def test_a_pickle_carries_the_volume_the_user_and_the_directory(fs, monkeypatch):
    fs.login(7)
    fs.passwd("secret")
    fs.mkdir("d")
    fs.chdir("d")
    monkeypatch.delenv("PLATTERFS_SOCKET")
    program = "import pickle, sys; pickle.loads(bytes.fromhex(sys.argv[1])).write_file('f', b'!')"
    python(program, pickle.dumps(fs).hex(), cwd="/")
    assert (fs.read("/7/d/f"), fs.stat("f").uid) == (b"!", 7)
    with pytest.raises(TypeError, match="handle"):
        pickle.dumps(fs.open("f"))
    fs.logout()
    assert pickle.loads(pickle.dumps(fs)).whoami() is None


def test_an_interrupted_call_never_gets_anothers_reply(fs):
    python("""
        import errno, platterfs, random, signal, warnings
        # Python says this of any coroutine that a signal stops before its first line.
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        fs = platterfs.connect()
        files = {name: name.encode() * 2_000_000 for name in "ab"}
        for name, data in files.items():
            fs.write_file(name, data)
        def interrupt(*_):
            try:
                fs.whoami()
            except OSError as error:
                assert error.errno == errno.EDEADLK
            raise KeyboardInterrupt
        signal.signal(signal.SIGALRM, interrupt)
        delays = random.Random(1)
        for _ in range(60):
            try:
                signal.setitimer(signal.ITIMER_REAL, delays.uniform(0.0002, 0.008))
                while True:
                    fs.write_file("a", fs.read("a"))
            except KeyboardInterrupt:
                assert fs.read("b") == files["b"]
        assert fs.read("a") == files["a"]
    """)


def test_it_reconnects_and_sync_owns_up_to_changes_that_may_be_lost(stack):
    with platterfs.connect(stack.socket, user=7) as fs:
        fs.write_file("f", b"synced")
        fs.sync()
        stack.restart(signal.SIGKILL)
        assert fs.read("f") == b"synced"
        fs.sync()
        fs.write_file("g", b"not synced")
        stack.restart(signal.SIGKILL)
        assert fs.whoami() == 7
        with pytest.raises(ConnectionError, match="may be lost"):
            fs.sync()
        fs.sync()
    with pytest.raises(ConnectionError, match="closed"):
        fs.whoami()


def test_a_copy_whose_directory_has_moved_refuses_only_relative_paths(fs):
    fs.mkdir("/w")
    fs.chdir("/w")
    fs.rename("/w", "/moved")
    fs.mkdir("/w")
    with pickle.loads(pickle.dumps(fs)) as copy:
        for call in (copy.getcwd, lambda: copy.create("f"), lambda: copy.rename("/w", "f")):
            with pytest.raises(FileNotFoundError, match="working directory"):
                call()
        assert copy.listdir("/w") == []
        copy.chdir("/moved")
        copy.create("f")
    assert fs.listdir() == ["f"]


def test_a_client_can_be_collected_as_another_thread_begins_its_first_call(stack):
    program = """
        import collections, gc, sys, threading, platterfs
        from client.blocking import turns

        gc.disable()
        fs, cycle = platterfs.connect(sys.argv[1]), [platterfs.connect(sys.argv[1])]
        cycle.append(cycle)
        del cycle
        turns.deque = lambda: print(gc.collect() > 0) or collections.deque()
        thread = threading.Thread(target=lambda: print(fs.listdir("/")))
        thread.start()
        thread.join()
        turns.deque = collections.deque
        fs.close()
    """
    assert python(program, stack.socket) == "True\n[]\n"
