"""Damages numbered images, and judges each. An image's number is all that it takes to replay it.

Making a history is the slow part, so each serves several images, and each image several trials.
"""

import asyncio
import logging
import random
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache

from tests.fsserver.damage import quotas, snapshots
from tests.fsserver.damage.harm import Harm, places
from tests.fsserver.damage.history import History, repeatable
from tests.fsserver.damage.image import Image
from tests.fsserver.damage.oracle import CLAUSES
from tests.fsserver.damage.trial import Trial

PER_HISTORY = 25
WITH_SNAPSHOTS = 1_000_000
"""The images from this number on have snapshots."""
WITH_QUOTAS = 2_000_000
"""From here on they have quotas, and only every other history has snapshots."""
_VARIANTS = (0,) * 9 + (1, 2, 3, 4) * 4


@dataclass
class Tally:
    counts: Counter = field(default_factory=Counter)
    failures: dict = field(default_factory=dict)
    """By image, what went wrong and how to replay it."""

    def add(self, other):
        self.counts.update(other.counts)
        self.failures |= other.failures

    def __str__(self):
        return "\n".join(f"{count:9} {what}" for what, count in sorted(self.counts.items()))


def _has_quotas(seed):
    return seed * PER_HISTORY >= WITH_QUOTAS


def _has_snapshots(seed):
    return seed % 2 == 1 if _has_quotas(seed) else seed * PER_HISTORY >= WITH_SNAPSHOTS


def _history_and_trial(seed):
    if _has_quotas(seed) and _has_snapshots(seed):
        return quotas.HistoryWithBoth, quotas.TrialWithBoth
    if _has_quotas(seed):
        return quotas.HistoryWithQuotas, quotas.TrialWithQuotas
    if _has_snapshots(seed):
        return snapshots.HistoryWithSnapshots, snapshots.TrialWithSnapshots
    return History, Trial


@lru_cache(maxsize=1)
def _history(seed):
    history, _ = _history_and_trial(seed)
    return asyncio.run(history(seed).live())


@lru_cache(maxsize=5)
def image_of(seed, variant):
    image = Image(_history(seed), variant)
    targets = places(image) | (quotas.places(image) if _has_quotas(seed) else {})
    return image, targets | (snapshots.places(image) if _has_snapshots(seed) else {})


def try_image(number):
    seed, index = divmod(number, PER_HISTORY)
    image, targets = image_of(seed, _VARIANTS[index])
    chance = random.Random(number)
    return try_harm(Harm(image).at_random(chance, targets), chance)


def try_harm(harm, chance):
    logging.disable(logging.ERROR)
    seed = harm.image.history.seed
    _, trial = _history_and_trial(seed)
    try:
        with repeatable(seed, day=1):
            return asyncio.run(trial(harm, chance).run())
    finally:
        logging.disable(logging.NOTSET)


def run(numbers):
    tally = Tally()
    for number in numbers:
        trial = try_image(number)
        facts, lines = set(_facts_of(trial.harm)), []
        for stage, finding, limit in trial.findings:
            if limit:
                facts |= {"excused", f"excused: {limit}", f"excused: {limit}: {finding.clause}"}
            else:
                facts |= {"FAILED", f"FAILED {stage} repair: {finding.clause}"}
                lines.append(f"  {stage} repair, {finding.clause}: {finding.detail}")
        tally.counts.update(facts)
        tally.counts.update({f"outcome: {what}": n for what, n in trial.outcomes.items()})
        if lines:
            how = f"replay it: make soak ARGS='--replay damage:{number}'"
            tally.failures[number] = "\n".join([f"image {number}: {trial.harm}", *lines[:6], how])
    return tally


def replay(number):
    """Print all that is known of one image. Returns whether it passed."""
    trial = try_image(number)
    print(
        f"image {number}: {', '.join(dict.fromkeys(_facts_of(trial.harm)))}", trial.harm, sep="\n"
    )
    if trial.report:
        print(*(f"fsck: {line}" for line in trial.report.problems + trial.report.losses), sep="\n")
    for stage, finding, limit in trial.findings:
        verdict = f"excused ({limit})" if limit else "FAILED"
        print(f"{verdict} {stage} repair, {CLAUSES[finding.clause]}: {finding.detail}")
    print(*trial.tracebacks, end="")
    return all(limit for _, _, limit in trial.findings)


def _facts_of(harm):
    image = harm.image
    yield "images"
    yield "volume: closed" if image.is_closed else "volume: crashed"
    for fact, holds in {
        "volume: full": image.history.is_full,
        "volume: grown": image.history.is_grown,
        "volume: of release 1": image.history.is_release_1,
        "volume: commits in several zones": len(set(image.reader.replayed_zones)) > 1,
        "volume: crashed in mid-checkpoint": image.gone_home,
        "damage: to a needed commit": harm.whole_commits < len(image.commits),
    }.items():
        if holds:
            yield fact
    for kind, aim, _ in harm.stretches:
        yield from (f"damage: {kind}", f"aim: {aim}")
