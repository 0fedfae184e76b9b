import asyncio

import pytest

from platterfs_shared.process.polling import Pace, Poller


def polled(gaps_ms, requests=1):
    pace, now_s, found = Pace(), 1.0, []
    for gap_ms in gaps_ms:
        now_s += gap_ms / 1000
        found.append(pace.is_quick(now_s, requests))
    return found


def test_it_polls_for_a_quick_client_and_through_its_rare_pauses():
    assert polled([0.1] * 20 + [50] + [0.1] * 3) == [False] * 2 + [True] * 22


@pytest.mark.parametrize("gaps_ms", [[1], [1.9, 0.1]])
def test_it_stops_polling_for_a_thousand_requests_a_second(gaps_ms):
    assert not any(polled([0.1] * 50 + gaps_ms * 50)[60:])


def test_a_batch_counts_for_all_its_requests():
    assert polled([1] * 5, requests=10)[-1]


def test_polling_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("PLATTERFS_POLL", "0")
    assert not any(polled([0.1] * 20))


async def test_every_rest_ends_whether_or_not_it_is_polled_through():
    poller, ends = Poller(), [asyncio.Event() for _ in range(10)]
    for end in ends:
        poller.rest(1000, end.set)
    assert await asyncio.gather(*(end.wait() for end in ends)) == [True] * 10
