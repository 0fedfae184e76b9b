"""Where a file's blocks end up, in two hard cases. These counts do not depend on the machine."""

import platterfs
from benchmarks import travel, workloads
from benchmarks.speed import TWO_GIB, Pair, shell
from tests.fsserver.rig import count_pieces
from tests.fsserver.service.wire import Wire
from tests.mounting import Mount
from tests.stack import Stack

LOG_BYTES = 300_000


def _pieces(stack, path):
    with Wire(stack.socket) as wire:
        return count_pieces(wire.call("inspect_file", path)[1])


def a_synced_log(folder):
    with Stack(folder, TWO_GIB) as stack, platterfs.connect(stack.socket) as fs:
        fs.write_file("log", b"")
        for index in range(LOG_BYTES // 100):
            fs.append("log", workloads.noise(index, 100))
            fs.sync()
        fs.drop_caches()
        fs.stats(reset=True)
        assert len(fs.read("log")) == LOG_BYTES
        fetched_kb = fs.stats()["sectors_read"] * 512 / 1000
        title = "fetched for a log of synced 100-byte appends, against its size"
        yield Pair(title, "KB", fetched_kb, LOG_BYTES / 1000, most=2)


def a_new_file_after_defrag(folder):
    """The file goes into five of the aged projects in turn, and the worst counts."""

    def worst(name):
        paths = [f"{projects[index * len(projects) // 5]}/{name}" for index in range(5)]
        found = []
        for path in paths:
            shell(stack, f"put {folder / 'new'} {path}")
            found.append(_pieces(stack, path.encode()))
            shell(stack, f"rm {path}", "bdrop")
        return max(found)

    (folder / "new").write_bytes(workloads.noise(0, 2 << 20))
    for bench in (travel.LARGE, travel.SMALL):
        (folder / bench.name).mkdir()
        with Stack(folder / bench.name, bench.geometry) as stack:
            with Mount("--socket", stack.socket) as mount:
                workloads.age(mount.path, bench.scale, travel.SEEDS[0])
                projects = sorted(path.name for path in mount.path.glob("project*"))
            shell(stack, "bdrop")
            title = f"a new 2 MiB file on an aged {bench.name}"
            yield Pair(f"{title}, before `defrag`", "pieces", worst("before"), 8)
            shell(stack, "defrag")
            yield Pair(f"{title}, after `defrag`", "pieces", worst("after"), 8, most=1)


MEASURES = [a_synced_log, a_new_file_after_defrag]
