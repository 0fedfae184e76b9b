import math
import random

import pytest

from diskserver.drive.head import Cost, Head, Timing
from platterfs_shared.drives import PRESETS
from protocol.units import Geometry

HP, DESKTOP = PRESETS["hp97560"], PRESETS["desktop"]


def visit(head, sector, count=1):
    return head.visit(sector * 512, count * 512)


def seek_ms(drive, cylinders, distance):
    geometry = Geometry(cylinders, drive.geometry.sectors)
    return visit(Head(geometry, Timing(drive=drive)), distance * geometry.sectors).seek_us / 1000


@pytest.mark.parametrize("distance", [1, 2, 100, 383, 384, 1961])
def test_the_hp97560_seeks_by_its_published_curve(distance):
    due = 3.24 + 0.4 * math.sqrt(distance) if distance <= 383 else 8 + 0.008 * distance
    assert seek_ms(HP, 1962, distance) == pytest.approx(due)


@pytest.mark.parametrize("cylinders", [200, 4096, 16384, 1 << 21])
def test_the_desktop_keeps_its_seek_times_on_any_number_of_cylinders(cylinders):
    dice = random.Random(1)
    distances = [abs(dice.randrange(cylinders) - dice.randrange(cylinders)) for _ in range(3000)]
    mean = sum(seek_ms(DESKTOP, cylinders, distance) for distance in distances) / len(distances)
    assert mean == pytest.approx(8.5, rel=0.03)
    assert seek_ms(DESKTOP, cylinders, 1) == pytest.approx(1)
    assert seek_ms(DESKTOP, cylinders, cylinders - 1) == pytest.approx(15.16, abs=0.01)


def test_the_skews_of_the_hp97560_let_it_stream_without_losing_a_turn():
    cost = visit(Head(HP.geometry, Timing(drive=HP)), 0, 2 * 19 * 72)
    sector_us = 60e6 / 4002 / 72
    assert cost.transfer_us == pytest.approx(2 * 19 * 72 * sector_us)
    assert cost.seek_us == pytest.approx(36 * 1600 + 3640)
    assert cost.seek_us + cost.rotation_us == pytest.approx((36 * 8 + 18) * sector_us)


@pytest.mark.parametrize(("skew", "waited_us"), [(0, 8000), (1, 9000), (2, 0), (3, 1000)])
def test_too_little_skew_costs_a_whole_turn(skew, waited_us):
    head = Head(Geometry(4, 10), Timing(delay_us=2000, rpm=6000, skew=skew))
    assert visit(head, 9, 2) == pytest.approx((1, 2000, 9000 + waited_us, 2000))


def test_the_platter_turns_on_while_the_head_is_idle_and_parking_starts_it_afresh():
    head = Head(Geometry(4, 10), Timing(rpm=6000))
    head.idle(12_500)
    assert visit(head, 4).rotation_us == pytest.approx(1500)
    head.park()
    assert visit(head, 4).rotation_us == pytest.approx(4000)


@pytest.mark.parametrize(
    "timing",
    [
        Timing(delay_us=20),
        Timing(delay_us=700, rpm=5400, track_sectors=50, skew=7),
        Timing(drive=HP),
        Timing(drive=DESKTOP),
        Timing(drive=HP, rpm=7200, skew=0),
    ],
)
def test_a_long_transfer_costs_what_its_sectors_do_one_by_one(timing):
    dice = random.Random(2)
    whole, pieces = (Head(Geometry(40, 200), timing) for _ in range(2))
    for _ in range(10):
        first, count, total = dice.randrange(7000), dice.randint(1, 700), Cost()
        for sector in range(first, first + count):
            total = total.plus(visit(pieces, sector))
        assert visit(whole, first, count) == pytest.approx(total, abs=1e-3)
