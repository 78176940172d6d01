"""Measuring each period of a run. The figures are stored, so that a rerun reads nothing."""

from typing import Any, NamedTuple

import numpy as np

from cloudfree.accuracy.outside import Outside, nearest_first
from cloudfree.accuracy.sample import stored_sample
from cloudfree.accuracy.selfcheck import measure
from cloudfree.io.store import make_key
from cloudfree.methods.rules.statistics import Mean
from cloudfree.steps.compositing import FLAGS, Composites
from cloudfree.steps.masking import Masks
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan.history import checked_bands
from cloudfree.steps.tiling import Subset

_VERSION = 4


class Measured(NamedTuple):
    """A period's figures by rule, and the scenes of its history that failed."""

    figures: dict[str, dict[str, Any]]
    #: Pixels of the region that no scene of the period has.
    uncovered: int
    #: By scene id, why one of the history could not be read.
    failed: dict[str, str]


def _uncovered(masks: Masks, composites: Composites, chunk: Subset) -> int:
    """Ground that was filled in is a gap, since other dates have it."""
    tally = composites.make(chunk)
    if not (empty := tally["histogram"][0]):
        return 0
    gaps = masks.gaps(chunk)
    if tally["filled"] or tally.get("estimated"):
        for key in composites.keys(chunk).images.values():
            flags = composites.load(chunk, key).array("flags")[0]
            gaps |= (flags > 0) & (flags != FLAGS["water"])
    return max(empty - int(np.count_nonzero(gaps)), 0)


def _key(composites: Composites, period: int) -> str:
    keys = [composites.keys(chunk) for chunk in composites.tiling.chunks(period)]
    passes = composites.passes.touching(Subset(period, composites.plan.window), history=True)
    bands = checked_bands(composites.plan.reads)
    history = [
        [composites.passes.content(passes[number], bands) for number in side if number in passes]
        for side in nearest_first(composites.plan, period)
    ]
    return make_key("assessments", _VERSION, [(each.sample, each.images) for each in keys], history)


def measure_period(
    observations: Observations, composites: Composites, period: int, known: dict[int, np.ndarray]
) -> Measured:
    """The figures from the period's sample and its history. ``known`` is as in ``Outside``."""
    plan, key, failed = composites.plan, _key(composites, period), {}
    if stored := composites.store.get(key):
        record = stored.record
    else:
        sample = stored_sample(composites, period)
        outside = Outside(
            plan, observations.nearest, composites.passes, period, sample.places, known
        )
        # No pass can be held against a spread, so the mean of the same observations stands in.
        judged = {rule.name: Mean() if rule.gives.spread else rule for rule in composites.rules}
        figures = {name: measure(sample, rule, outside) for name, rule in judged.items()}
        for withheld in filter(None, (each["withheld"] for each in figures.values())):
            withheld["passes"] = [
                plan.passes[n].time.date().isoformat() for n in withheld["passes"]
            ]
        chunks = composites.tiling.chunks(period) if plan.periods[period].passes else []
        uncovered = sum(_uncovered(observations.masks, composites, chunk) for chunk in chunks)
        record = {"figures": figures, "uncovered": uncovered, "history_passes": outside.passes}
        failed = outside.failed
        if not failed:
            composites.store.put(key, record)
    counts = {
        "passes": sum(bool(composites.passes.scenes_of(n)) for n in plan.periods[period].passes),
        "history_passes": record["history_passes"],
    }
    figures = {rule: own | counts for rule, own in record["figures"].items()}
    return Measured(figures, record["uncovered"] + composites.tiling.untouched_pixels, failed)
