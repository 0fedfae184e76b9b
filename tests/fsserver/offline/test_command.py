"""platterfs-fsck on image files: the report, --dry-run, --undo-file, --undo and --extract."""

import asyncio
import os
import pty
import stat
import subprocess

import pytest
from click import UsageError

from fsserver.cli.fsck import command
from fsserver.offline import fsck
from fsserver.offline.undo import Recorded, create_undo_file, undo
from fsserver.storage.disk import Disk
from protocol import fs
from tests.fsserver import specimen
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.test_salvage import too_full_to_repair
from tests.fsserver.offline.volumes import close, inode_of, zero_sector
from tests.fsserver.rig import SMALL, Rig, check
from tests.stack import program


def save(device, path):
    with path.open("wb") as file:
        file.truncate(device.geometry.size_bytes)
        for number, data in device.blocks.items():
            os.pwrite(file.fileno(), data, number * 4096)
    return path


@pytest.fixture(scope="module")
def damaged():
    """The specimen with a damaged file, inode block and bitmap, and its tree from before."""

    async def make():
        rig = await specimen.build()
        await rig(fs.Write(b"/docs/holes", None, 1 << 30, b"far"))
        await rig(fs.Setattr(b"/docs", mode=0o500, mtime_ns=10**18))
        await rig.put(b"/suspect", b"a name that extraction would like to have")
        for number in range(62):
            await rig.put(b"/many/z%d" % number, b"z%d" % number)
        last = await inode_of(rig, b"/many/z30")
        tall = await rig.get(b"/docs/tall")
        device, superblock = await close(rig)
        device.flip(next(n for n, data in device.blocks.items() if data.startswith(b"tall 0 ")), 0)
        zero_sector(device, last.block, 7)
        device.poke(superblock.bitmap_block(0), ZEROS)
        return device, tall

    return asyncio.run(make())


@pytest.fixture
def image(damaged, tmp_path):
    return save(damaged[0], tmp_path / "disk.img")


def run(*arguments):
    return command.main(list(map(str, arguments)), standalone_mode=False)


def test_the_report_opens_with_a_short_summary_and_ends_with_the_verdict(image, capsys):
    assert run(image, "--data") == 4
    output = capsys.readouterr()
    lines = output.out.splitlines()
    summary = lines[: lines.index("Details:")]
    assert summary[0].startswith("Summary: ") and len(summary) < 40 and output.err == ""
    assert summary[-1].startswith(f"Next: platterfs-fsck {image} --repair")
    assert "  a repair could not save: part of /docs/tall" in lines
    assert lines[-1].startswith(f"{image}: NOT clean, files: ")


def test_progress_is_shown_at_a_terminal(image):
    ours, theirs = pty.openpty()
    arguments = [program("platterfs-fsck"), image]
    result = subprocess.run(arguments, stdout=subprocess.PIPE, stderr=theirs, timeout=60)
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert b"checking files" in shown and b"checking files" not in result.stdout


def test_a_dry_run_writes_nothing_and_foretells_the_repair(image, capsys):
    before = image.read_bytes()
    assert run(image, "--repair", "--dry-run") == 4
    foretold = capsys.readouterr().out
    assert image.read_bytes() == before
    assert run(image, "--repair") == 1
    done = capsys.readouterr().out

    def listed(text, title):
        return [line.partition(title)[2] for line in text.splitlines() if title in line]

    assert listed(foretold, "could not save: ") == listed(done, "could not save: ") != []
    assert listed(foretold, "would save: ") == listed(done, "  saved: ") != []
    assert run(image, "--data") == 0


def test_undo_restores_every_byte(image, tmp_path):
    before, log = image.read_bytes(), tmp_path / "undo"
    assert run(image, "--repair", "--undo-file", log) == 1
    assert image.read_bytes() != before and stat.S_IMODE(log.stat().st_mode) == 0o600
    kept = log.read_bytes()
    with pytest.raises(FileExistsError):
        run(image, "--repair", "--undo-file", log)
    assert log.read_bytes() == kept
    for _ in range(2):
        assert run(image, "--undo", log) == 0
        assert image.read_bytes() == before


@pytest.mark.parametrize("fault", ["used since", "another image", "damaged", "not an undo file"])
def test_undo_refuses_and_changes_nothing(image, tmp_path, fault):
    log = tmp_path / "undo"
    run(image, "--repair", "--undo-file", log)
    if fault == "used since":
        run(image, "--reset-password", 7)
    elif fault == "another image":
        save(asyncio.run(_closed_specimen()), image)
    else:
        data = bytearray(log.read_bytes())
        data[len(data) // 2 if fault == "damaged" else 0] ^= 1
        log.write_bytes(data)
    before = image.read_bytes()
    with pytest.raises(OSError, match=fault):
        run(image, "--undo", log)
    assert image.read_bytes() == before


async def _closed_specimen():
    return (await close(await specimen.build()))[0]


def written(device):
    return {number: data for number, data in device.blocks.items() if data != ZEROS}


async def test_a_repair_and_its_undoing_can_each_be_cut_short_at_any_write(damaged, tmp_path):
    device, log, moments = damaged[0].clone(), tmp_path / "undo", []
    report = await check(device)
    device.after_write = lambda: moments.append((device.clone(), log.read_bytes()))
    with create_undo_file(log) as file:
        recorded = Recorded(device, file)
        await recorded.begin(report.plan.superblock)
        await fsck.repair(Disk(recorded), report)
    device.after_write = lambda: moments.append((device.clone(), log.read_bytes()))
    await undo(Disk(device), log)
    for moment, so_far in moments:
        log.write_bytes(so_far + b"OLDB, and then the power failed")
        await undo(Disk(moment), log)
        assert written(moment) == written(damaged[0])


def test_extract_copies_what_can_be_saved_and_sets_suspects_apart(image, damaged, tmp_path):
    before, out = image.read_bytes(), tmp_path / "out"
    assert run(image, "--extract", out) == 4
    assert image.read_bytes() == before and stat.S_IMODE(out.stat().st_mode) == 0o700
    hard = (out / "hard").stat()
    assert (hard.st_nlink, hard.st_ino) == (2, (out / "docs/blocks").stat().st_ino)
    assert (stat.S_IMODE(hard.st_mode), hard.st_mtime_ns) == (0o750, 1_234_567_890_123_456_789)
    assert (out / "hard").read_bytes() == specimen.content(b"blocks", 9000)
    assert (out / "docs").stat().st_mtime_ns == 10**18
    holes = (out / "docs/holes").stat()
    assert holes.st_size == (1 << 30) + 3 and holes.st_blocks < 1000
    assert os.readlink(out / "soft") == "docs/tall" and (out / "fifo").is_fifo()
    assert not (out / "docs/tall").exists() and not (out / "null").exists()
    (tall,) = (out / "suspect_").glob("#*-tall")
    assert tall.read_bytes()[1:] == damaged[1][1:] and (out / "suspect").is_file()
    (out / "docs").chmod(0o700)


def test_extract_refuses_a_destination_that_has_anything_in_it_or_is_a_link(image, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to("empty")
    for name, cause in ((".", "not empty"), ("link", "symbolic link")):
        with pytest.raises(OSError, match=cause):
            run(image, "--extract", tmp_path / name)
    assert not list((tmp_path / "empty").iterdir())


def test_extract_goes_deeper_than_a_path_can(tmp_path):
    async def make():
        rig = await Rig.start(SMALL)
        node = None
        for _ in range(30):
            node = (await rig(fs.Create(b"d" * 200, node, stat.S_IFDIR | 0o755))).node
        await rig(fs.Replace(b"bottom", node, b"found", 0o644))
        return (await close(rig))[0]

    assert run(save(asyncio.run(make()), tmp_path / "img"), "--extract", tmp_path / "out") == 0
    assert [files for _, _, files, _ in os.fwalk(tmp_path / "out") if files] == [["bottom"]]


def test_a_volume_too_full_to_repair_gives_up_its_files(tmp_path, capsys):
    image = save(asyncio.run(too_full_to_repair()), tmp_path / "full.img")
    assert run(image, "--repair") == 4
    assert "--extract DIR" in capsys.readouterr().out
    run(image, "--extract", tmp_path / "out")
    assert (tmp_path / "out/f5").read_bytes() == b"5" * 4096
    assert [path.stat().st_size for path in (tmp_path / "out/suspect").iterdir()] == [4096]


@pytest.mark.parametrize(
    "options",
    [
        "--dry-run",
        "--undo-file u",
        "--repair --dry-run --undo-file u",
        "--repair --dry-run --reset-password 7",
        "--undo u --repair",
        "--undo u --dry-run",
        "--undo u --extract d",
        "--extract d --repair",
        "--extract d --reset-password 7",
    ],
)
def test_options_that_contradict_each_other_are_refused(image, options, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError):
        run(image, *options.split())
    assert os.listdir() == ["disk.img"]
