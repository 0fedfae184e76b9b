"""Several users drive the file system and the model side by side."""

import asyncio
import errno
import random
from contextlib import ExitStack

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from fsserver.format.groups import TAG_COPY, TAG_KEPT
from fsserver.structures import groups
from protocol import fs
from protocol.snapshots import DeleteSnapshot, ListSnapshots
from tests.fsserver.model import Model
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, problems, small_nodes
from tests.fsserver.workload import KINDS, apply_to_both, some_request, some_snapshot_request

UIDS = (1, 7, 8)
GROWING = (35, 15)
"""Nearly the smallest, and its cylinders are not whole blocks."""
SETUPS = {
    "ordinary": (TWO_ZONES, {}),
    "one-block cache": (SMALL, {"cache_blocks": 1}),
    "a disk that fills": (TINY, {}),
    "a disk that grows": (GROWING, {"cache_blocks": 1}),
    "write-through and first-fit": (SMALL, {"write_through": True, "first_fit": True}),
}


class Machine(RuleBasedStateMachine):
    def __init__(self, geometry, options, refusals):
        super().__init__()
        self.options, self.refusals = options, refusals
        self.grows = geometry == GROWING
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
        assert self.run(self.rig.everything()) == self.model.everything()

    @precondition(lambda self: self.grows)
    @rule(more_bytes=st.integers(1, 400_000) | st.integers(1, 40 << 20))
    def grow(self, more_bytes):
        size = self.rig.device.geometry.size_bytes + more_bytes
        free = self.run(self.rig(fs.Statfs())).free_blocks
        assert self.run(self.rig(fs.Grow(size))) == self.rig.device.geometry.size_bytes >= size
        assert self.run(self.rig(fs.Statfs())).free_blocks >= free

    @rule(cleanly=st.booleans())
    def restart(self, cleanly):
        self.run(self.rig.finish() if cleanly else self.rig(fs.Sync()))
        self.rig.kill()
        self.rig = self.run(Rig.start(self.rig.device.after_cut([]), **self.options))
        self.act_as_users()

    def teardown(self):
        with self.exits:
            assert self.run(self.rig.everything()) == self.model.everything()
            self.run(self.rig.finish())


class MachineWithSnapshots(Machine):
    @rule(seed=st.integers(0, 1 << 32))
    def a_burst_with_snapshots(self, seed):
        chance = random.Random(seed)
        for _ in range(25):
            maker = some_snapshot_request if chance.random() < 0.3 else some_request
            self.request(chance.choice((1, 1, *UIDS)), maker(chance, self.model))

    @rule(seed=st.integers(0, 1 << 32))
    def deleting_one_frees_what_the_list_says(self, seed):
        if listed := self.run(self.rig(ListSnapshots())):
            name, _, unique_bytes, *_ = random.Random(seed).choice(listed)
            before = self.run(self.rig.run(held_for_snapshots))
            self.request(1, DeleteSnapshot(name))
            assert before - self.run(self.rig.run(held_for_snapshots)) == unique_bytes // 4096

    def teardown(self):
        """Once every snapshot and every file has gone, every block is back."""
        with self.exits:
            assert self.run(self.rig.everything()) == self.model.everything()
            assert self.run(problems_now(self.rig)) == []
            for name in self.model.snapshot_names():
                self.run(self.rig(DeleteSnapshot(name)))
            for path, node in sorted(self.model.tree().items(), reverse=True):
                self.run(self.rig(fs.Rmdir(path) if node[4] is None else fs.Unlink(path)))
            for name in self.model.root.xattrs:
                self.run(self.rig(fs.Setxattr(b"/", None, name, None)))
            figures = self.run(self.rig(fs.Stats()))
            assert (figures["inodes"], figures["snapshot_blocks"]) == (2, 0)
            assert self.run(self.rig.run(blocks_in_use)) == 1
            self.run(self.rig.finish())


def held_for_snapshots(txn):
    bitmaps = [groups.read_bitmap(txn, group) for group in range(txn.superblock.groups)]
    return sum(bitmap.tags.count(TAG_KEPT) + bitmap.tags.count(TAG_COPY) for bitmap in bitmaps)


def blocks_in_use(txn):
    allocatable = map(txn.superblock.allocatable, range(txn.superblock.groups))
    return sum(map(len, allocatable)) - groups.free_blocks(txn)


async def problems_now(rig):
    await rig(fs.DropCaches())
    return await problems(rig.device.clone())


@pytest.mark.parametrize("machine", [Machine, MachineWithSnapshots])
@pytest.mark.parametrize("setup", SETUPS)
def test_the_file_system_agrees_with_the_model(setup, machine):
    refusals, examples = set(), 20 if machine is Machine else 7
    if setup == "one-block cache":  # It is the slowest, and the disk that grows has that cache too.
        examples //= 2
    run_state_machine_as_test(
        lambda: machine(*SETUPS[setup], refusals),
        settings=settings(max_examples=examples, stateful_step_count=40),
    )
    assert {None, errno.EACCES, errno.EPERM, errno.ENOENT, errno.EEXIST} <= refusals
    assert errno.ENOSPC in refusals or SETUPS[setup][0] != TINY
