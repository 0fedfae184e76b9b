"""platterfs-fsck when something else goes wrong too: a Ctrl-C, a full host, half an image."""

import asyncio
import errno
import os
import re
import signal
import subprocess

import pytest
from click import Abort

from fsserver.offline import fsck
from fsserver.offline.extract import Extraction, open_destination
from fsserver.offline.undo import Recorded
from protocol import fs
from tests.fsserver import specimen
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.test_command import run, save
from tests.fsserver.offline.volumes import close, inode_of, repaired
from tests.fsserver.rig import Rig, check
from tests.stack import program


@pytest.fixture(scope="module")
def whole():
    """The specimen, and a node of the map of /docs/tall."""

    async def make():
        rig = await specimen.build()
        await rig.put(b"/zz", b"last")
        for path in (b"/zz", b"/docs"):
            await rig(fs.Setxattr(path, None, b"user.large", bytes(60_000)))
            await rig(fs.Setxattr(path, None, b"user.small", b"kept"))
        node = (await inode_of(rig, b"/docs/tall")).map.entries[0].block
        return (await close(rig, keep_log=False))[0], node

    return asyncio.run(make())


@pytest.fixture
def image(whole, tmp_path):
    device, node = whole[0].clone(), whole[1]
    device.poke(node, ZEROS)
    return save(device, tmp_path / "disk.img")


def test_ctrl_c_during_the_check_keeps_the_repair_from_starting(image, monkeypatch):
    survey, before = fsck.survey, image.read_bytes()

    def interrupted_survey(*arguments, **options):
        monkeypatch.setattr(fsck, "survey", survey)
        signal.raise_signal(signal.SIGINT)
        return survey(*arguments, **options)

    monkeypatch.setattr(fsck, "survey", interrupted_survey)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(Abort):
            run(image, "--repair")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert image.read_bytes() == before


def test_an_image_that_was_cut_short_is_told_how_to_get_its_files_back(whole, tmp_path):
    image = save(whole[0], tmp_path / "disk.img")
    size = image.stat().st_size
    os.truncate(image, size // 2)
    with pytest.raises(OSError, match=f"cut short.* truncate -s {size} "):
        run(image, "--repair")
    os.truncate(image, size)
    assert run(image, "--repair") == 1
    assert run(image, "--data") == 0


def test_the_warning_that_a_repair_destroys_another_file_system_comes_only_before_it(image, capsys):
    with image.open("r+b") as file:
        file.write(ZEROS * 3)
    for options, is_warned in (("--data", True), ("--repair --dry-run", True), ("--repair", False)):
        run(image, *options.split())
        assert ("a repair destroys it" in capsys.readouterr().out) == is_warned


def test_an_undo_file_that_runs_out_of_room_says_what_to_do_and_still_works(image, tmp_path):
    before, first, second = image.read_bytes(), tmp_path / "first", tmp_path / "second"
    run(image, "--repair", "--undo-file", second)
    run(image, "--undo", second)
    room, write = second.stat().st_size // 2, Recorded._append
    second.unlink()

    def append(self, records):
        if first.stat().st_size > room:
            self._file = FullFile()
        write(self, records)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recorded, "_append", append)
        with pytest.raises(OSError, match=r"No space left.*run it again, with a new undo file"):
            run(image, "--repair", "--undo-file", first)
    assert image.read_bytes() != before
    assert run(image, "--repair", "--undo-file", second) == 1
    assert [run(image, "--undo", file) for file in (second, first)] == [0, 0]
    assert image.read_bytes() == before


class FullFile:
    def write(self, data):
        no_space()


def no_space(*arguments, **options):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_an_extraction_that_runs_out_of_room_says_that_it_is_incomplete(
    image, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "symlink", no_space)
    with pytest.raises(OSError, match=r"cannot copy /.*No space left.*The copy is incomplete"):
        run(image, "--extract", tmp_path / "out")


def test_extract_names_an_attribute_that_the_host_refuses_and_copies_the_next(
    image, tmp_path, monkeypatch, capsys
):
    taken = []

    def setxattr(descriptor, key, value):  # As on ext4, where a file's attributes share one block.
        if len(value) > 4096:
            no_space()
        taken.append((key, value))

    monkeypatch.setattr(os, "setxattr", setxattr, raising=False)
    run(image, "--extract", tmp_path / "out")
    named = re.findall(r"the copy of (\S+)'s attribute (\S+): No space", capsys.readouterr().out)
    assert named == [("/docs", "user.large"), ("/zz", "user.large")]
    assert taken.count((b"user.small", b"kept")) == 2


async def test_a_file_that_fails_after_the_check_does_not_end_the_extraction(whole, tmp_path):
    device, node = whole[0].clone(), whole[1]
    plan = (await check(device)).plan
    device.poke(node, ZEROS)
    with open_destination(tmp_path / "out") as top:
        copied = Extraction(plan, device.read_now, top, lambda *_: None).run()
    assert any(what.startswith(f"/docs/tall: block {node} is damaged") for what in copied.left_out)
    assert not (tmp_path / "out/docs/tall").exists()
    assert (tmp_path / "out/zz").read_bytes() == b"last"


def test_a_destination_that_is_another_users_is_named_as_the_cause(image, tmp_path, monkeypatch):
    def fchmod(descriptor, mode):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "fchmod", fchmod)
    with pytest.raises(OSError, match="cannot be closed to other users") as refusal:
        run(image, "--extract", tmp_path / "out")
    assert refusal.value.filename == str(tmp_path / "out")


def test_a_reader_that_goes_away_does_not_make_the_status_say_repaired(image):
    read_end, write_end = os.pipe()
    os.close(read_end)
    with open(write_end) as nobody:
        done = subprocess.run(
            [program("platterfs-fsck"), image], stdout=nobody, stderr=subprocess.PIPE, timeout=60
        )
    assert (done.returncode, done.stderr) == (8, b"")


def test_an_image_cut_in_mid_sector_is_told_how_to_go_on(image):
    os.truncate(image, image.stat().st_size - 100)
    with pytest.raises(OSError, match="cut short: truncate -s %512"):
        run(image)


async def test_an_inner_map_node_cannot_have_a_hole():
    rig = await specimen.build()
    inode = await inode_of(rig, b"/docs/tall")
    device, _ = await close(rig, keep_log=False)
    child = inode.map.entries[-1]
    raw = device.blocks[inode.block]
    device.poke(inode.block, raw.replace(child.pack(), child._replace(block=0).pack()))
    _, rig = await repaired(device)
    (name,) = (name for name in await rig.names(b"/lost+found") if name.endswith(b"tall"))
    assert await rig.get(b"/lost+found/" + name)
    await rig(fs.Unlink(b"/lost+found/" + name))
    await rig.finish()


async def test_the_blocks_that_a_repair_would_take_are_not_reported_as_problems():
    rig = await specimen.build()
    await rig.put(b"/victim", b"v" * 20_000)
    first = (await inode_of(rig, b"/victim")).map.entries[0].block
    device, _ = await close(rig, keep_log=False)
    device.poke(first, ZEROS)
    assert (await check(device)).problems == [f"/victim: block {first} is damaged (wrong checksum)"]


async def test_a_mode_that_only_a_doubtful_log_has_opens_nothing():
    rig = await Rig.start()
    await rig.mkdir(b"/private")
    await rig.put(b"/private/secret", b"secret")
    await rig.store.committer.sync()
    await rig(fs.Setattr(b"/private", mode=0o700))
    await rig.store.committer.sync()
    inodes = (await inode_of(rig, b"/private")).block
    device, superblock = await close(rig, release_1=True)
    log = range(superblock.log_start(0), superblock.table_block(0))
    chmod = max(n for n in log if device.blocks.get(n, ZEROS).startswith(b"LOGR"))
    for number in (superblock.marker_block(0), chmod, inodes):
        device.poke(number, ZEROS)
    _, rig = await repaired(device)
    tree = await rig.tree()
    assert tree[b"/private"][0] & 0o777 == 0o700
    assert b"secret" in [node[4] for node in tree.values()]
