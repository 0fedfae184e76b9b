"""What a snapshot costs: to take, to keep, and to write beside."""

import shutil
from contextlib import contextmanager
from statistics import median

import platterfs
from benchmarks.growth import MEMORY_LIMIT_MB, TEN_GIB
from benchmarks.speed import Pair, seconds, small_file_script
from benchmarks.workloads import MB, noise
from tests.stack import Stack, peak_memory_bytes

LIMIT_KIB = 64
SCRIPT_FILES = 10_000


@contextmanager
def _volume(folder, name, files):
    """Its files have 100 bytes each, and are a thousand to a directory."""
    (folder / name).mkdir()
    with Stack(folder / name, TEN_GIB) as stack, platterfs.connect(stack.socket) as fs:
        script = [f"mkdir old{index}\n" for index in range(files // 1000)]
        script += [f"echo {'x' * 99} > {_old(index)}\n" for index in range(files)]
        stack.shell("".join(script), check=True, timeout=3600)
        yield stack, fs
    shutil.rmtree(folder / name)


def _old(index):
    return f"old{index // 1000}/f{index}"


def taking(folder):
    """The two volumes take turns. The most that one wrote includes a volume's first snapshot."""
    with _volume(folder, "many", 1_000_000) as many, _volume(folder, "few", 1000) as few:
        times, written = ([], []), []
        for turn in range(101):
            for (_, fs), taken in zip((many, few), times, strict=True):
                fs.write_file(_old(turn), b"changed")
                fs.drop_caches()
                fs.stats(reset=True)
                taken.append(seconds(fs.snapshot, f"s{turn}") * 1e6)
                written.append(fs.stats()["sectors_written"] / 2)
    title = "taking one, 1,000,000 files against 1,000"
    yield Pair(title, "us", *map(median, times), most=1.2)
    yield Pair("the most that taking one wrote", "KiB", max(written), LIMIT_KIB, most=1)


def inserting(folder):
    with _volume(folder, "large", 0) as (_, fs):
        fs.write_file("f", b"")
        for index in range(800):
            fs.append("f", noise(index, MB))
        more = []
        for turn, offset in enumerate((1, 400 * MB + 1, 123_456_789, 799 * MB)):
            before = fs.stats()["used_blocks"]
            fs.snapshot(f"s{turn}")
            fs.insert("f", offset, b"new")
            more.append((fs.stats()["used_blocks"] - before) * 4)
    yield Pair(
        "held by a snapshot and a 3-byte insert in 800 MB", "KiB", max(more), LIMIT_KIB, most=1
    )


def writing(folder):
    """Three volumes take turns. Ten files changed before each of the thousand snapshots."""
    script = small_file_script(SCRIPT_FILES)
    with (
        _volume(folder, "none", 20_000) as none,
        _volume(folder, "one", 20_000) as one,
        _volume(folder, "thousand", 20_000) as thousand,
    ):
        for turn in range(999):
            for index in range(turn, 20_000, 2000):
                thousand[1].write_file(_old(index), b"%d" % turn)
            thousand[1].snapshot(f"s{turn}")
        for _, fs in (one, thousand):
            fs.snapshot("last")
        rates = [], [], []
        for turn in range(5):
            for (stack, _), found in zip((none, one, thousand), rates, strict=True):
                text = f"mkdir new{turn}\ncd new{turn}\n{script}"
                took = seconds(lambda s=stack, t=text: s.shell(t, check=True))
                found.append(text.count("\n") / took)
        memory = peak_memory_bytes(thousand[0].fs.process.pid) / MB
    without, with_one, with_thousand = map(median, rates)
    yield Pair("piped script, one snapshot against none", "a second", with_one, without, least=0.7)
    yield Pair("piped script, 1,000 against one", "a second", with_thousand, with_one, least=0.9)
    yield Pair("memory with 1,000 snapshots", "MB", memory, MEMORY_LIMIT_MB, most=1)


MEASURES = [taking, inserting, writing]
