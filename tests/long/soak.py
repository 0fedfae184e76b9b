"""make soak: more power cuts and damage than `make test` has time for, then SIGKILLs of servers."""

import asyncio
import itertools
import logging
import multiprocessing
import random
import signal
import sys
import tempfile
from collections import Counter
from functools import partial

import click
import uvloop

from tests.fsserver.crash import growing, harness, quotas, scenarios, snapshotting
from tests.fsserver.damage import campaign
from tests.stack import Stack
from tests.system.load import kill_under_load

STATES = 1_000_000
LONG_RUN_STEPS = 200
SEQUENCES_PER_SEED = 100
SPIN_S = 60
WORKLOADS = {
    "1": partial(scenarios.short_sequence, 1),
    "2": partial(scenarios.short_sequence, 2),
    "3": partial(scenarios.short_sequence, 3),
    "long": partial(scenarios.long_run, steps=LONG_RUN_STEPS),
    "defrag": scenarios.defragment_a_thinned_volume,
    "growth": partial(growing.run_with_growth, steps=LONG_RUN_STEPS // 4),
    "snapshots": snapshotting.sequence,
    "snapshots-long": partial(snapshotting.long_run, steps=LONG_RUN_STEPS // 3),
    "snapshots-full": snapshotting.on_a_full_disk,
    "quotas-count": quotas.first_count,
    "quotas-rollback": quotas.rollback,
    "quotas-long": partial(quotas.long_run, steps=LONG_RUN_STEPS // 3),
}
"""Each takes a number: a seed, or which of its sequences to run."""
SEEDED = ["long", "defrag", "growth", "snapshots-long"]
SEEDED += ["quotas-count", "quotas-rollback", "quotas-long"]


def cases():
    """Every change alone and every pair; then seeded runs and sampled sequences, for ever."""
    for length in (1, 2):
        yield from (f"{length}:{index}" for index in range(scenarios.sequences(length)))
    yield from (f"snapshots-full:{ending}" for ending in range(len(snapshotting.ENDINGS)))
    chance = random.Random(3)
    count = snapshotting.SEQUENCES
    with_snapshots = itertools.cycle(chance.sample(range(count), count))
    for seed in itertools.count():
        yield from (f"{kind}:{seed}" for kind in SEEDED)
        for _ in range(SEQUENCES_PER_SEED):
            yield f"3:{chance.randrange(scenarios.sequences(3))}"
            yield f"snapshots:{next(with_snapshots)}"


def run_case(case):
    """Returns how many crash states it judged, and how many of those had a snapshot."""
    kind, number = case.split(":")
    harness.JUDGED.clear()
    logging.disable(logging.WARNING)  # Recovery says what it mends, a million times.
    try:
        uvloop.run(WORKLOADS[kind](int(number)))
    except Exception as error:
        raise AssertionError(f"{error!r}\nreplay it: make soak ARGS='--replay {case}'") from error
    return harness.JUDGED.copy()


def try_case(case):
    try:
        return run_case(case)
    except AssertionError as error:
        print(error, flush=True)
        return Counter(failed=1)


def cut_power(wanted):
    judged, pending = Counter(), cases()
    with multiprocessing.Pool() as pool:
        while judged["states"] < wanted:
            batch = list(itertools.islice(pending, 600))
            judged += sum(pool.imap_unordered(try_case, batch), Counter(workloads=len(batch)))
            print(
                f"{judged['states']} sound crash states, {judged['with snapshots']} with snapshots;"
                f" {judged['failed']} of {judged['workloads']} workloads failed",
                flush=True,
            )
    if judged["failed"]:
        sys.exit(1)
    if wanted >= STATES and judged["with snapshots"] * 3 < judged["states"]:
        sys.exit("fewer than a third of the states had snapshots")


def damage_some(numbers):
    """An image on which the code spins for ever fails, like one on which it waits for ever."""

    def interrupt(*_):
        raise RuntimeError(f"still running after {SPIN_S} s")

    signal.signal(signal.SIGVTALRM, interrupt)
    tally = campaign.Tally()
    for number in numbers:
        signal.setitimer(signal.ITIMER_VIRTUAL, SPIN_S, SPIN_S)
        tally.add(campaign.run([number]))
    return tally


def damage(images):
    """A fifth of them have snapshots, and another tenth quotas."""
    shares = {campaign.WITH_SNAPSHOTS: images // 5, campaign.WITH_QUOTAS: images // 10}
    shares = {0: images - sum(shares.values())} | shares
    numbers = [first + index for first, count in shares.items() for index in range(count)]
    size, tally = 10 * campaign.PER_HISTORY, campaign.Tally()
    parts = [numbers[at : at + size] for at in range(0, images, size)]
    with multiprocessing.Pool() as pool:
        for part in pool.imap(damage_some, parts):
            tally.add(part)
            done = f"{tally.counts['images']} damaged images, {len(tally.failures)} failed"
            print(*part.failures.values(), done, sep="\n", flush=True)
    print(tally)
    if tally.failures:
        sys.exit(1)


def kill_servers(kills):
    victims = random.Random(1).choices(["fs", "disk", "both"], k=kills)
    with tempfile.TemporaryDirectory() as folder, Stack(folder, geometry=(1024, 128)) as stack:
        confirmed = asyncio.run(kill_under_load(stack, victims, seed=1))
        stack.fsck()
    print(f"{kills} rounds of SIGKILL lost none of {confirmed} confirmed writes; fsck is clean")


@click.command()
@click.option("--states", default=STATES, show_default=True, help="Crash states to judge.")
@click.option("--images", default=25_000, show_default=True, help="Damaged images to judge.")
@click.option("--kills", default=200, show_default=True)
@click.option("--replay", metavar="CASE", help="Run only the case that a failure named.")
def main(states, images, kills, replay):
    if replay and replay.startswith("damage:"):
        sys.exit(not campaign.replay(int(replay.removeprefix("damage:"))))
    if replay:
        print(f"{run_case(replay)['states']} crash states, all sound")
        return
    cut_power(states)
    if images:
        damage(images)
    if kills:
        kill_servers(kills)


if __name__ == "__main__":
    main()
