"""Quotas are exact after a power cut at any write."""

import errno

import pytest

from fsserver.jobs import quota_count
from tests.fsserver.crash import quotas
from tests.fsserver.crash.harness import Violation


async def test_the_first_count_can_be_cut_short_anywhere():
    run = await quotas.first_count(0)
    assert run.states >= 40 and any(0 < mark < 1 << 40 for mark in run.marks)


async def test_a_rollback_leaves_the_limits_and_exact_use_at_every_cut():
    assert (await quotas.rollback(1)).states >= 20


async def test_a_long_run_leaves_exact_use_at_every_cut():
    run = await quotas.long_run(0, 50)
    assert run.states >= 60 and errno.EDQUOT in run.refusals


async def test_the_harness_catches_a_rollback_that_does_not_count_again(monkeypatch):
    async def forget_to(store):
        pass

    monkeypatch.setattr(quota_count, "restart", forget_to)
    with pytest.raises(Violation, match="quotas: user"):
        await quotas.rollback(0)
