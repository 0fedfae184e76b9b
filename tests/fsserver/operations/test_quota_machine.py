"""The state machine again, with limits that come and go."""

import errno
import random

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from protocol.quotas import SetQuota
from tests.fsserver.operations import test_state_machine as plain
from tests.fsserver.quota_model import (
    QuotaModel,
    apply_with_quotas,
    check_quotas,
    some_quota_request,
)
from tests.fsserver.rig import TINY
from tests.fsserver.workload import some_request


class MachineWithQuotas(plain.MachineWithSnapshots):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.model = QuotaModel()
        for uid in plain.UIDS[1:]:
            self.model.add_home(uid)
        self.request(1, SetQuota(7, 15_000))
        self.request(1, SetQuota(8, None, 2))

    def request(self, uid, request):
        work = apply_with_quotas(self.rig, self.users[uid], self.model, request)
        self.refusals.add(self.run(work))

    @rule(seed=st.integers(0, 1 << 32))
    def a_burst_under_new_limits(self, seed):
        chance = random.Random(seed)
        for _ in range(2):
            self.request(chance.choice((1, 1, 1, 7)), some_quota_request(chance))
        for _ in range(25):
            self.request(chance.choice(plain.UIDS), some_request(chance, self.model))
        self.run(check_quotas(self.rig, self.model))

    def teardown(self):
        """With the last limit, the tree's blocks come back too."""
        self.run(check_quotas(self.rig, self.model))
        for uid in {uid for uid, _ in self.model.limits}:
            self.run(self.rig(SetQuota(uid, *[None if uid == "default" else "default"] * 2)))
        super().teardown()


@pytest.mark.parametrize("setup", ["ordinary", "one-block cache", "a disk that fills"])
def test_quotas_agree_with_the_model(setup):
    refusals = set()
    run_state_machine_as_test(
        lambda: MachineWithQuotas(*plain.SETUPS[setup], refusals),
        settings=settings(max_examples=5, stateful_step_count=25),
    )
    assert errno.EDQUOT in refusals
    assert errno.ENOSPC in refusals or plain.SETUPS[setup][0] != TINY
