"""Each clause of the oracle can fail, and each limit excuses no more than it must.

A bad outcome is staged by changing the volume behind the oracle's back, or by breaking the product.
"""

import asyncio
import errno
import random
import stat
from unittest import mock

import pytest

from fsserver.offline import fsck
from fsserver.operations.table import OPERATIONS
from protocol import fs
from tests.fsserver.damage import campaign, limits, oracle
from tests.fsserver.damage.harm import Harm
from tests.fsserver.damage.history import USERS, History, repeatable
from tests.fsserver.damage.image import Image
from tests.fsserver.damage.oracle import Finding
from tests.fsserver.rig import Rig


@pytest.fixture(scope="module")
def image():
    return Image(asyncio.run(History(0).live()), 0)


def failed(harm):
    trial = campaign.try_harm(harm, random.Random(0))
    return {(stage, finding.clause) for stage, finding, limit in trial.findings if not limit}


def after(image, *requests):
    """What fails if these requests have run, and the oracle does not know it."""

    async def change():
        rig = await Rig.start(harm.device())
        for request in requests:
            await rig(request)
        await rig.service.close()
        return rig.device

    harm = Harm(image)
    with repeatable(0, day=1):
        harm.device = asyncio.run(change()).clone
    return failed(harm)


def both(*clauses):
    return {(stage, clause) for stage in ("before", "after") for clause in clauses}


def some_file(image, wanted=lambda file: True):
    """A small file with one name."""
    files = image.state.files
    for path, file in files.items():
        is_small = stat.S_ISREG(file.mode) and 0 < len(file.content) < 1000
        if is_small and [f.number for f in files.values()].count(file.number) == 1 and wanted(file):
            return path, file
    raise AssertionError("the history has no such file")


def struck(image, kind, number):
    harm = Harm(image)
    harm.strike(kind, range(number, number + 1), random.Random(0))
    return harm


def test_a_sound_volume_passes(image):
    assert after(image, fs.Sync()) == set()


def test_an_image_is_the_same_every_time(image):
    assert Image(asyncio.run(History(0).live()), 0).blocks == image.blocks


def test_bytes_that_were_never_the_files_fail(image):
    path, _ = some_file(image)
    assert after(image, fs.Write(path, None, 0, b"!")) >= both("foreign", "disturbed")


def test_a_wrong_piece_of_a_file_that_cannot_be_read_whole_fails(image):
    path, file = some_file(image)
    route = ((path.rpartition(b"/")[2], file.number, file.generation),)
    for piece, clauses in ((file.content[5:15], []), (file.content[6:16], ["foreign"])):
        seen = {path: oracle.Seen(path, route, file.mode, file.uid, pieces={5: piece})}
        assert [found.clause for found in oracle.wrong_bytes(Harm(image), seen)] == clauses


def test_an_older_version_fails_when_no_commit_was_lost(image):
    lives = image.history.lives
    path, file = some_file(image, lambda file: len(set(lives[file.generation].versions)) > 1)
    old = next(version for version in lives[file.generation].versions if version != file.content)
    assert after(image, fs.Replace(path, None, old)) >= both("outdated")


@pytest.mark.parametrize("how", ["its mode", "a copy", "a directory"])
def test_something_private_that_another_user_can_read_fails(image, how):
    requests = []
    for uid in USERS:
        path, file = some_file(image, lambda file, uid=uid: file.readers == {uid})
        new = b"/open%d" % uid
        if how == "a copy":
            requests += [fs.Replace(new, None, b"..." + file.content, 0o644)]
            continue
        if how == "a directory":
            files = image.state.files.items()
            path = next(p for p, f in files if f.content is None and f.readers == {uid})
        requests += [fs.Rename(path, None, new), fs.Setattr(new, mode=0o644)]
    assert after(image, *requests) >= both("exposed")


def test_an_old_password_that_works_fails(image):
    with mock.patch.object(image.history, "passwords", {uid: [b"old"] for uid in USERS}):
        assert after(image, *(fs.Passwd(b"old", uid) for uid in USERS)) == both("intruded")


def test_a_password_that_is_gone_fails(image):
    assert after(image, *(fs.Passwd(b"", uid) for uid in USERS)) == both("disturbed")


def test_a_spared_file_must_exist_somewhere(image):
    path, _ = some_file(image)
    assert after(image, fs.Unlink(path)) == both("disturbed") | {("after", "lost")}
    assert after(image, fs.Rename(path, None, path + b"-elsewhere")) == both("disturbed")


def test_a_file_must_be_saved_from_a_damaged_block_unless_its_own_sector_was_hit(image):
    _, file = some_file(image)
    sector = max(file.sectors)
    for hit, is_due in (
        (sector, False),
        (next(iter({sector ^ 1, sector ^ 4} - file.sectors)), True),
    ):
        harm = Harm(image)
        harm.sectors = {hit}
        blocks = [f.blocks for f in oracle.missing(harm, {}) if f.clause == "unsaved"]
        others = [f for f in image.state.files.values() if f.blocks == file.blocks]
        spared = sum(hit not in other.sectors for other in others if other is not file)
        assert blocks.count(file.blocks) == spared + is_due


def test_a_refusal_that_gives_no_advice_fails(image):
    with mock.patch("fsserver.service.state.read_label", side_effect=OSError(errno.EIO, "no")):
        assert failed(Harm(image)) == {("before", "no advice"), ("after", "unrepaired")}


def test_a_traceback_fails(image):
    with mock.patch.dict(OPERATIONS, {fs.Read: mock.Mock(side_effect=IndexError)}):
        assert failed(Harm(image)) == both("unclean failure")


def test_a_repair_that_does_nothing_fails(image):
    with mock.patch.object(fsck, "repair", mock.AsyncMock()):
        harm = struck(image, "noise", image.history.superblock.bitmap_block(0))
        assert ("after", "unrepaired") in failed(harm)


def test_a_volume_that_takes_no_new_file_fails(image):
    refuse = mock.Mock(side_effect=OSError(errno.ENOSPC, "full"))
    with mock.patch.dict(OPERATIONS, {fs.Replace: refuse}):
        assert failed(Harm(image)) == {("after", "unwritable")}


def test_only_a_whole_older_block_excuses_and_only_the_files_that_differ_in_it(image):
    def older(number):
        return [raw for raw in image.versions[number][:-1] if raw.startswith(b"INOD")]

    def slot(raw, file):
        return raw[file.number % 32 * 128 :][:128]

    files = [f for f in image.state.files.values() if f.content is not None]
    number, old, same, changed = next(
        (number, old, same, changed)
        for number in sorted({file.number // 32 for file in files})
        for old in older(number)
        for same in files
        if same.number // 32 == number and slot(old, same) == slot(image.blocks[number], same)
        for changed in files
        if changed.number // 32 == number
        and slot(old, changed) != slot(image.blocks[number], changed)
    )

    def excuse(harm, clause, file):
        return limits.excuse(harm, Finding(clause, "", ((b"name", file.number, file.generation),)))

    harm = Harm(image)
    harm.put(number, old)
    assert excuse(harm, "outdated", changed) == "older inode block"
    assert excuse(harm, "outdated", same) is None
    assert excuse(harm, "lost", changed) is None
    assert excuse(struck(image, "noise", number), "outdated", changed) is None

    own_sector = changed.number % 32 // 4
    for wiped, is_excused in ((own_sector, False), ((own_sector + 1) % 8, True)):
        harm, at = Harm(image), wiped * 512
        harm.gone_back[number] = old
        harm.put(number, old[:at] + b"?" * 512 + old[at + 512 :])
        assert bool(excuse(harm, "intruded", changed)) == is_excused
