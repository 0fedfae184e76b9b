"""make soak: more power cuts and damage than `make test` has time for, then SIGKILLs of servers."""

import asyncio
import itertools
import multiprocessing
import random
import signal
import sys
import tempfile

import click

from tests.fsserver.crash import growing, scenarios
from tests.fsserver.damage import campaign
from tests.stack import Stack
from tests.system.load import kill_under_load

LONG_RUN_STEPS = 200
TRIPLES_PER_LONG_RUN = 200
SPIN_S = 60


def cases():
    """Every change alone and every pair; then long runs, defrags, growth and triples, for ever."""
    for length in (1, 2):
        yield from (f"{length}:{index}" for index in range(scenarios.sequences(length)))
    triples = random.Random(3)
    for seed in itertools.count():
        yield from (f"long:{seed}", f"defrag:{seed}", f"growth:{seed}")
        yield from (
            f"3:{triples.randrange(scenarios.sequences(3))}" for _ in range(TRIPLES_PER_LONG_RUN)
        )


def run_case(case):
    kind, number = case.split(":")
    if kind == "long":
        work = scenarios.long_run(int(number), LONG_RUN_STEPS)
    elif kind == "growth":
        work = growing.run_with_growth(int(number), LONG_RUN_STEPS // 4)
    elif kind == "defrag":
        work = scenarios.defragment_a_thinned_volume(int(number))
    else:
        work = scenarios.short_sequence(int(kind), int(number))
    try:
        return asyncio.run(work)
    except AssertionError as error:
        raise AssertionError(f"{error}\nreplay it: make soak ARGS='--replay {case}'") from None


def cut_power(wanted):
    states = workloads = 0
    pending = cases()
    with multiprocessing.Pool() as pool:
        while states < wanted:
            batch = list(itertools.islice(pending, 600))
            states += sum(pool.imap_unordered(run_case, batch))
            workloads += len(batch)
            print(f"{states} crash states of {workloads} workloads, all sound", flush=True)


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
    numbers, size, tally = range(images), 10 * campaign.PER_HISTORY, campaign.Tally()
    with multiprocessing.Pool() as pool:
        for part in pool.imap(damage_some, [numbers[at : at + size] for at in numbers[::size]]):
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
@click.option("--states", default=200_000, show_default=True, help="Crash states to judge.")
@click.option("--images", default=20_000, show_default=True, help="Damaged images to judge.")
@click.option("--kills", default=200, show_default=True)
@click.option("--replay", metavar="CASE", help="Run only the case that a failure named.")
def main(states, images, kills, replay):
    if replay and replay.startswith("damage:"):
        sys.exit(not campaign.replay(int(replay.removeprefix("damage:"))))
    if replay:
        print(f"{run_case(replay)} crash states, all sound")
        return
    cut_power(states)
    if images:
        damage(images)
    if kills:
        kill_servers(kills)


if __name__ == "__main__":
    main()
