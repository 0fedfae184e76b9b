"""Rates and latencies. Each function makes one run, of ours and then of what it is set beside."""

import filecmp
import json
import os
import random
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from statistics import median, quantiles
from typing import NamedTuple

import msgpack
import uvloop

import client
from benchmarks.meter import processor_s, took
from benchmarks.workloads import MB, noise
from tests.diskserver.running import Disk, framed, tool
from tests.fsserver.service.wire import Wire
from tests.stack import Stack, program, run
from tests.system.backends import NbdkitStack

TWO_GIB = (4096, 1024)


class Pair(NamedTuple):
    """The target is met if ours / theirs lies between `least` and `most`."""

    measure: str
    unit: str
    ours: float
    theirs: float
    least: float = 0
    most: float = float("inf")
    our_processor_s: float = 0
    their_processor_s: float = 0


def rates(measure, unit, amount, ours, theirs, least=0):
    """From what the same amount of work took on each side."""
    figures = amount / ours.seconds, amount / theirs.seconds
    used = {"our_processor_s": ours.processor_s, "their_processor_s": theirs.processor_s}
    return Pair(measure, unit, *figures, least, **used)


def seconds(action, *arguments):
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def warm_the_page_cache(folder):
    """On a virtual machine, the first touch of a page can cost more than the copy into it.

    So each side starts with as much page cache, just used and given back, as it will need.
    """
    with (folder / "warm").open("wb") as file:
        for _ in range(1000):
            file.write(bytes(MB))
    (folder / "warm").unlink()


def copy_took(folder, action, *arguments):
    warm_the_page_cache(folder)
    return took(action, *arguments)


def shell(stack, *commands):
    words = [word for command in commands for word in ("-c", command)]
    return run("platterfs", "--socket", stack.socket, *words, check=True, timeout=1800).stdout


def write_noise(path, megabytes):
    with path.open("wb") as file:
        for index in range(megabytes):
            file.write(noise(index, MB))
    os.sync()


@contextmanager
def nbdkit(folder):
    (folder / "nbdkit").mkdir()
    peer = NbdkitStack(folder / "nbdkit", TWO_GIB)
    try:
        peer.start_disk()
        yield peer.disk.address
    finally:
        peer.__exit__()


def streams_against_nbdcopy(folder):
    """Both puts end durable. Both gets come from the host's page cache."""
    source, copy = folder / "source", folder / "copy"
    write_noise(source, 800)
    with Stack(folder, TWO_GIB) as stack:
        put = copy_took(folder, shell, stack, f"put {source} f")
        shell(stack, "bdrop")
        get = copy_took(folder, shell, stack, f"get f {copy}")
    assert filecmp.cmp(source, copy, shallow=False)
    copy.unlink()
    os.sync()
    with nbdkit(folder) as uri:
        copy_in = copy_took(folder, tool, "nbdcopy", "-C", 1, "--flush", source, uri)
        copy_out = copy_took(folder, tool, "nbdcopy", "-C", 1, uri, copy)
    yield rates("`put` of 800 MB against nbdcopy", "MB/s", 800, put, copy_in, least=0.7)
    yield rates("`get` of 800 MB against nbdcopy", "MB/s", 800, get, copy_out, least=0.7)


def export_against_nbdkit(folder):
    def rate(uri, pattern, size):
        job = ("--name=job", "--ioengine=nbd", f"--uri={uri}", f"--rw={pattern}", f"--bs={size}")
        amount = ("--size=800m", "--iodepth=16", "--number_ios=50000", "--output-format=json")
        os.sync()
        warm_the_page_cache(folder)
        text = tool("fio", *job, *amount)
        return (
            json.loads(text[text.index("{") :])["jobs"][0][pattern.removeprefix("rand")]["bw_bytes"]
            / MB
        )

    with Disk(folder, geometry=TWO_GIB, nbd=True) as disk, nbdkit(folder) as uri:
        for pattern, size in (
            ("write", "1m"),
            ("read", "1m"),
            ("randwrite", "4k"),
            ("randread", "4k"),
        ):
            found = rate(disk.uri, pattern, size), rate(uri, pattern, size)
            yield Pair(f"NBD export against nbdkit: {pattern}, {size}", "MB/s", *found, least=0.6)


def _round_trips(port, requests, reply_bytes):
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        started = time.perf_counter()
        for request in requests:
            link.sendall(request)
            assert len(link.recv(reply_bytes, socket.MSG_WAITALL)) == reply_bytes
        return len(requests) / (time.perf_counter() - started)


def against_an_echo(folder):
    """One blocking client drives all three, in turns. The echo's message holds a sector."""
    chance = random.Random(1)
    places = [b"%d %d" % (chance.randrange(200), chance.randrange(16)) for _ in range(4000)]
    message = msgpack.packb([1, "echo", noise(0, 512)])
    command = [sys.executable, "-m", "benchmarks.echo"]
    writes = [framed(b"W %s 512 %s" % (place, noise(0, 512))) for place in places]
    reads = [framed(b"R " + place) for place in places]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server, Disk(folder) as disk:
        try:
            echoes = int(server.stdout.readline()), [message] * len(places), len(message)
            kinds = echoes, (disk.port, writes, 8), (disk.port, reads, 520)
            rounds = [[_round_trips(*kind) for kind in kinds] for _ in range(7)]
        finally:
            server.terminate()
    echo, written, read = map(median, zip(*rounds, strict=True))
    yield Pair("`R` against a bare echo", "round trips/s", read, echo, least=0.8)
    yield Pair("`W` against a bare echo", "round trips/s", written, echo, least=0.8)

    (folder / "script").mkdir()
    with Stack(folder / "script", TWO_GIB) as stack:
        script = small_file_script(20_000)
        piped = script.count("\n") / seconds(lambda: stack.shell(script, check=True))
        shell(stack, "f", "bdrop", "stats reset")
        stack.shell(small_file_script(200), check=True)
        requests = json.loads(stack.shell("stats", "--json").stdout)["result"]["disk_requests"]
    yield Pair("piped `mk`, `w`, `cat` against that echo", "a second", piped, echo, least=1)
    yield Pair("200 x (`mk`, `w`, `cat`) against 70", "disk requests", requests, 70, most=1)


def small_file_script(files, directories=10):
    paths = (f"d{index % directories}/f{index}" for index in range(files))
    start = "".join(f"mkdir d{index}\n" for index in range(directories))
    return start + "".join(f"mk {path}\nw {path} 100 {'x' * 100}\ncat {path}\n" for path in paths)


def a_trickle_of_requests(folder):
    """Of each three, one makes a file of 100 bytes, one reads it, and one asks for its size."""
    with Stack(folder, TWO_GIB) as stack, Wire(stack.socket) as wire:
        before_s, started = processor_s(stack.fs.process.pid), time.perf_counter()
        for index in range(3000):
            time.sleep(max(started + index / 1000 - time.perf_counter(), 0))
            name = b"%d" % (index // 3)
            writing = ("replace", name, None, noise(index, 100), 0o644)
            request = (writing, ("read", name, None, 0, 100), ("stat", name))[index % 3]
            assert wire.call(*request)[0] is None
        share = (processor_s(stack.fs.process.pid) - before_s) / (time.perf_counter() - started)
    yield Pair(
        "the server at 1,000 requests a second against a core", "%", 100 * share, 100, most=0.15
    )


def a_cached_read_beside_a_slow_disk(folder):
    """The other client, a process of its own, reads all over a file larger than the cache."""

    def p99_us(wire):
        times = [seconds(wire.call, "read", b"hot", None, 0, 100) for _ in range(20_000)]
        return quantiles(times, n=100)[-1] * 1e6

    write_noise(folder / "large", 200)
    with Stack(folder, TWO_GIB, ["--delay", "200us"], ["--cache-size", "8M"]) as stack:
        shell(stack, "echo hot > hot", f"put {folder / 'large'} large", "bdrop")
        command = [sys.executable, "-m", "benchmarks.scattered_reader", stack.socket]
        with Wire(stack.socket) as wire:
            idle = p99_us(wire)
            with subprocess.Popen(command, stdout=subprocess.PIPE) as other:
                other.stdout.readline()
                busy = p99_us(wire)
                assert other.poll() is None
                other.terminate()
    yield Pair("a cached read's p99, disk busy against idle", "us", busy, idle, most=5)


def insert_in_large_against_small(folder):
    """Each insert is at a new place in the middle half of the file, and is made durable."""

    async def measure(path):
        times = {"800": [], "1": []}
        chance = random.Random(1)
        async with client.connect(path) as fs:
            for name in list(times) * 100:
                started = time.perf_counter()
                await fs.insert(name, int(int(name) * MB * chance.uniform(0.25, 0.75)), b"abc")
                await fs.sync()
                times[name].append(time.perf_counter() - started)
        return [median(found) * 1e6 for found in times.values()]

    with Stack(folder, TWO_GIB) as stack:
        for size in (800, 1):
            write_noise(folder / str(size), size)
            shell(stack, f"put {folder / str(size)}")
        shell(stack, "bdrop")
        yield Pair(
            "insert in 800 MB against 1 MB", "us", *uvloop.run(measure(stack.socket)), most=2
        )


def starting(folder):
    def milliseconds(*command):
        return median(seconds(tool, *command) for _ in range(9)) * 1e3

    with Stack(folder) as stack:
        ours = milliseconds(program("platterfs"), "--socket", stack.socket, "-c", "pwd")
    floor = milliseconds(sys.executable, "-c", "import uvloop, msgpack")
    yield Pair("`platterfs -c pwd` against the imports", "ms", ours, floor, most=2)

    times = []
    for name, geometry in (("huge", (1 << 21, 1024)), ("usual", TWO_GIB)):
        (folder / name).mkdir()
        stack = Stack(folder / name, geometry)
        times.append(seconds(stack.__enter__) * 1e3)
        stack.__exit__()
    yield Pair("format and start, 1 TiB against 2 GiB", "ms", *times, most=5)


MEASURES = [
    streams_against_nbdcopy,
    export_against_nbdkit,
    against_an_echo,
    a_trickle_of_requests,
    a_cached_read_beside_a_slow_disk,
    insert_in_large_against_small,
    starting,
]
