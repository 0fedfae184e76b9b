"""The campaign's first images, without snapshots and with. `make soak` goes on to 25,000."""

import pytest

from tests.fsserver.damage import campaign
from tests.fsserver.damage.harm import AIMS, KINDS, SNAPSHOT_AIMS

IMAGES = 300
OFTEN_ENOUGH = [
    *(f"damage: {kind}" for kind in (*KINDS, "to a needed commit")),
    *(f"aim: {aim}" for aim in AIMS),
    "volume: closed",
    "volume: crashed",
    "volume: crashed in mid-checkpoint",
    "volume: commits in several zones",
    "volume: full",
    "volume: grown",
    "volume: of release 1",
    "outcome: the server refused",
    "outcome: the server started",
    "outcome: requests that met damage",
    "outcome: writes before repair worked",
    "outcome: writes before repair were refused",
    "outcome: tries at private files",
    "outcome: fsck named losses",
    "outcome: files were rescued",
]


def test_no_damage_gives_wrong_bytes_or_loses_a_spared_file():
    tally = campaign.run(range(IMAGES))
    assert not tally.failures, "\n".join(tally.failures.values())
    assert [what for what in OFTEN_ENOUGH if tally.counts[what] < 10] == []
    assert tally.counts["excused"] < IMAGES // 10


def test_no_damage_makes_a_snapshot_show_what_it_never_had():
    tally = campaign.run(range(campaign.WITH_SNAPSHOTS, campaign.WITH_SNAPSHOTS + 40))
    assert not tally.failures, "\n".join(tally.failures.values())
    outcomes = ("snapshots deleted", "snapshots kept whole", "snapshots marked damaged")
    wanted = [f"outcome: {what}" for what in (*outcomes, "rollbacks after a repair")]
    wanted += [f"aim: {aim}" for aim in SNAPSHOT_AIMS]
    assert [what for what in wanted if tally.counts[what] < 3] == []


@pytest.mark.parametrize(
    "image",
    [
        pytest.param(17125, id="an empty file in an inode block that is doubted in error"),
        pytest.param(19850, id="the start of a retired log, with home gone back as well"),
        pytest.param(1000595, id="a lost marker, and a snapshot that only the log has"),
    ],
)
def test_rare_images_from_further_on(image):
    tally = campaign.run([image])
    assert not tally.failures, tally.failures[image]
