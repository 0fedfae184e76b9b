"""Several users drive the file system and the model side by side."""

import asyncio
import errno
import random
from contextlib import ExitStack

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from protocol import fs
from tests.fsserver.model import Model
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, small_nodes
from tests.fsserver.workload import KINDS, apply_to_both, some_request

UIDS = (1, 7, 8)
SETUPS = {
    "ordinary": (TWO_ZONES, {}),
    "one-block cache": (SMALL, {"cache_blocks": 1}),
    "a disk that fills": (TINY, {}),
    "write-through and first-fit": (SMALL, {"write_through": True, "first_fit": True}),
}


class Machine(RuleBasedStateMachine):
    def __init__(self, geometry, options, refusals):
        super().__init__()
        self.options, self.refusals = options, refusals
        self.exits = ExitStack()
        self.run = self.exits.enter_context(asyncio.Runner()).run
        self.exits.enter_context(small_nodes())
        self.model = Model()
        self.rig = self.run(Rig.start(geometry, **options))
        for uid in UIDS[1:]:
            self.run(self.rig.user(uid))
            self.model.add_home(uid)
        self.act_as_users()

    def act_as_users(self):
        """Without logging in again, which would bring back a home that has been moved."""
        self.users = {uid: self.run(self.rig.user(1)) for uid in UIDS}
        for uid, user in self.users.items():
            user.peer.uid = uid

    @rule(
        uid=st.sampled_from(UIDS), kind=st.sampled_from(list(KINDS)), seed=st.integers(0, 1 << 32)
    )
    def one_request(self, uid, kind, seed):
        self.request(uid, some_request(random.Random(seed), self.model, kind))

    @rule(seed=st.integers(0, 1 << 32))
    def a_burst_of_requests(self, seed):
        chance = random.Random(seed)
        for _ in range(25):
            self.request(chance.choice((1, *UIDS)), some_request(chance, self.model))

    def request(self, uid, request):
        self.refusals.add(self.run(apply_to_both(self.users[uid], self.model, request)))

    @rule(request=st.sampled_from([fs.Sync(), fs.DropCaches()]))
    def settle(self, request):
        self.run(self.rig(request))
        assert self.run(self.rig.tree()) == self.model.tree()

    @rule(cleanly=st.booleans())
    def restart(self, cleanly):
        self.run(self.rig.finish() if cleanly else self.rig(fs.Sync()))
        self.rig.kill()
        self.rig = self.run(Rig.start(self.rig.device.after_cut([]), **self.options))
        self.act_as_users()

    def teardown(self):
        with self.exits:
            assert self.run(self.rig.tree()) == self.model.tree()
            self.run(self.rig.finish())


@pytest.mark.parametrize("setup", SETUPS)
def test_the_file_system_agrees_with_the_model(setup):
    refusals = set()
    run_state_machine_as_test(
        lambda: Machine(*SETUPS[setup], refusals),
        settings=settings(max_examples=20, stateful_step_count=40),
    )
    assert {None, errno.EACCES, errno.EPERM, errno.ENOENT, errno.EEXIST} <= refusals
    assert errno.ENOSPC in refusals or SETUPS[setup][0] != TINY
