"""Each call of fsspec that takes several requests, with trouble at every one of them."""

import contextlib
import errno
import os
import random

import fsspec
import pytest

import platterfs
from tests.client.interposer import FAULTS, Cut, Interposer

BIG, OTHER = (random.Random(seed).randbytes((5 << 20) + 7) for seed in range(2))
TREE = {"/d/a.txt": b"a", "/d/b.txt": b"b", "/d/s/c.txt": b"c", "/d/t/e.txt": b"e"}


@pytest.fixture
def proxy(served):
    with Interposer(served.socket) as interposer:
        yield interposer


def attempt(proxy, call):
    troubled = fsspec.filesystem("platterfs", socket=proxy.socket, skip_instance_cache=True)
    try:
        return call(troubled)
    except OSError as error:
        return error
    finally:
        with contextlib.suppress(OSError):
            troubled._client.whoami()  # By its answer, all that was sent ahead has run.


def lay_out(system, files):
    system.rm("/", recursive=True)
    system.pipe(files)


def contents(system):
    return {name: system.cat_file(name) for name in system.find("/")}


def read_file(system):
    with system.open("/d/a.txt") as file:
        return file.read()


LOOKS = {
    "glob": lambda fs: fs.glob("/d/**/*.txt"),
    "find": lambda fs: fs.find("/d"),
    "walk": lambda fs: list(fs.walk("/d")),
    "du": lambda fs: fs.du("/d"),
    "tree": lambda fs: fs.tree("/d"),
    "expand_path": lambda fs: fs.expand_path(["/d/*", "/d/s"], recursive=True),
    "cat": lambda fs: fs.cat("/d/*.txt"),
    "cat_file": lambda fs: fs.cat_file("/d/a.txt", -1),
    "tail": lambda fs: fs.tail("/d/a.txt"),
    "open": read_file,
    "exists": lambda fs: (fs.exists("/d"), fs.isdir("/d"), fs.isfile("/d/a.txt")),
    "mapper": lambda fs: sorted(fs.get_mapper("/d")),
}


@pytest.mark.parametrize("look", LOOKS)
def test_a_look_is_right_or_an_error(proxy, system, look):
    lay_out(system, TREE)
    expected = LOOKS[look](system)
    for fault in FAULTS:
        for _ in proxy.at_every_request(fault):
            result = attempt(proxy, LOOKS[look])
            if result != expected:
                wanted = errno.ECONNRESET if type(fault) is Cut else getattr(errno, fault.error)
                assert result.errno == wanted and proxy.struck


@pytest.mark.parametrize("look", ["glob", "find", "expand_path"])
def test_a_search_meets_a_moving_file_exactly_once(proxy, system, look):
    for _ in proxy.at_every_request(lambda: system.mv("/d/t/e.txt", "/d/s/e.txt")):
        lay_out(system, TREE)
        call = (lambda fs: fs.expand_path("/d", recursive=True)) if look[0] == "e" else LOOKS[look]
        assert sum(name.endswith("e.txt") for name in attempt(proxy, call)) == 1


def write_in_parts(system, mode, **options):
    with system.open("/f", mode, block_size=1 << 20, **options) as file:
        for start in range(0, len(BIG), 2 << 20):
            with contextlib.suppress(OSError):  # A careless caller goes on. It must not get a gap.
                file.write(BIG[start : start + (2 << 20)])


def transact(system):
    with system.transaction:
        system.pipe("/f", BIG)


@pytest.mark.parametrize("how", ["open", "pipe", "cp", "put", "transaction", "text"])
def test_a_written_file_is_the_old_or_the_new(proxy, system, how, tmp_path):
    (tmp_path / "big").write_bytes(BIG)
    system.pipe("/big", BIG)
    write = {
        "open": lambda fs: write_in_parts(fs, "wb"),
        "pipe": lambda fs: fs.pipe("/f", BIG),
        "cp": lambda fs: fs.cp("/big", "/f"),
        "put": lambda fs: fs.put(tmp_path / "big", "/f"),
        "transaction": transact,
        "text": lambda fs: fs.write_text("/f", BIG.decode("latin1"), "latin1", newline=""),
    }[how]
    for fault in FAULTS[::3]:
        for _ in proxy.at_every_request(fault):
            system.pipe("/f", b"old")
            result, found = attempt(proxy, write), system.cat_file("/f")
            if isinstance(result, OSError):
                assert found == b"old" or (found == BIG and proxy.struck == "replace")
            else:
                assert found == BIG


@pytest.mark.parametrize("fault", FAULTS[::3], ids=str)
def test_an_append_leaves_a_prefix_and_a_new_name_is_whole_or_free(proxy, system, fault):
    for _ in proxy.at_every_request(fault):
        system.pipe("/f", b"")
        result, found = attempt(proxy, lambda fs: write_in_parts(fs, "ab")), system.cat_file("/f")
        assert BIG.startswith(found) and (found == BIG or isinstance(result, OSError))
    for _ in proxy.at_every_request(fault):
        lay_out(system, {})
        result = attempt(proxy, lambda fs: fs.pipe_file("/f", BIG, mode="create"))
        assert contents(system) == {"/f": BIG} or (result and not contents(system))


@pytest.mark.parametrize("trouble", [*FAULTS[::3], "replace"], ids=str)
@pytest.mark.parametrize("how", ["get", "cp", "open"])
def test_a_copy_is_one_version_of_its_source(proxy, system, how, trouble, tmp_path):
    def read(fs):
        with fs.open("/f", block_size=1 << 20) as file:
            return b"".join(iter(lambda: file.read(1 << 20), b""))

    call, copy = {
        "get": (lambda fs: fs.get("/f", tmp_path / "g"), (tmp_path / "g").read_bytes),
        "cp": (lambda fs: fs.cp("/f", "/g"), lambda: system.cat_file("/g")),
        "open": (read, lambda: b"old" if isinstance(result, OSError) else result),
    }[how]
    change = trouble if trouble in FAULTS else lambda: system.pipe("/f", OTHER)
    for _ in proxy.at_every_request(change):
        system.pipe({"/f": BIG, "/g": b"old"})
        (tmp_path / "g").write_bytes(b"old")
        result = attempt(proxy, call)
        if isinstance(result, OSError):
            assert copy() == b"old" or proxy.struck == "replace"
        else:
            assert copy() in (BIG, OTHER)
        assert os.listdir(tmp_path) == ["g"]


MOVED = {name.replace("/d/", "/new/"): data for name, data in TREE.items()}
CHANGES = {
    "mv": (lambda fs: fs.mv("/d/*", "/new/", recursive=True), MOVED),
    "mv list": (lambda fs: fs.mv(list(TREE), list(MOVED)), MOVED),
    "mv tree": (lambda fs: fs.mv("/d", "/new"), MOVED),
    "cp": (lambda fs: fs.cp("/d", "/new", recursive=True), TREE | MOVED),
    "rm": (lambda fs: fs.rm("/d", recursive=True), {}),
}


@pytest.mark.parametrize("how", CHANGES)
def test_a_tree_is_done_or_an_error_and_only_rm_loses_a_file(proxy, system, how):
    change, expected = CHANGES[how]
    for fault in FAULTS[::3]:
        for _ in proxy.at_every_request(fault):
            lay_out(system, TREE)
            result, found = attempt(proxy, change), contents(system)
            assert found == expected or isinstance(result, OSError)
            assert found.items() <= (TREE | MOVED).items()
            assert how == "rm" or set(found.values()) == set(TREE.values())


def test_rm_is_not_led_astray_by_a_link_that_takes_a_directorys_place(proxy, system, served):
    with platterfs.connect(served.socket) as other:

        def swap():
            with contextlib.suppress(FileNotFoundError):
                other.rename("/d/s", "/link", exchange=True)

        for _ in proxy.at_every_request(swap):
            lay_out(system, TREE | {"/kept/c.txt": b"kept"})
            other.symlink("/kept", "/link")
            attempt(proxy, CHANGES["rm"][0])
            assert system.cat("/kept/c.txt") == b"kept"


def test_touch_and_create_never_empty_a_file_that_appears_meanwhile(proxy, system):
    for _ in proxy.at_every_request(lambda: system.pipe("/f", b"theirs")):
        lay_out(system, {})
        assert attempt(proxy, lambda fs: fs.touch("/f", truncate=False)) is None
        assert system.cat("/f") == (b"theirs" if proxy.struck else b"")
