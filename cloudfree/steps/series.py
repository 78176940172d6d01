"""Compositing all the periods of one window in turn, with each pixel's fit through time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.machine.shares import part
from cloudfree.rules.whittaker import Fit, fit
from cloudfree.sensors.units import NO_DAYS
from cloudfree.steps.gaps import store_gaps
from cloudfree.steps.holding import HeldPasses, holding
from cloudfree.steps.keys import weighted_sample_key
from cloudfree.steps.reducing import reduce_chunk
from cloudfree.steps.results import Fitted, store_results
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored


def _fit(held: HeldPasses, period: int, numbers: Sequence[int]) -> Fit:
    """From these passes, on the window that is held."""
    fits = list(map(fit, held.series(period, numbers)))
    if len(fits) == 1:
        return fits[0]
    return Fit(*(np.concatenate(each, axis=-1) for each in zip(*fits, strict=True)))


def _cropped(values: np.ndarray, window: Window, part: Window) -> np.ndarray:
    """(..., pixel) on part of its window."""
    own = values.reshape(*values.shape[:-1], *window.shape)[..., *part.within(window)]
    return own.reshape(*values.shape[:-1], -1)


def _composite(workspace: Workspace, chunk: Subset, held: HeldPasses) -> None:
    plan, period = workspace.plan, workspace.plan.periods[chunk.period]
    plain = [rule for rule in workspace.rules if not rule.crosses_periods]
    reduction, smooths = reduce_chunk(workspace, chunk, plain, held.read), plain != workspace.rules
    others = [number for number in period.around if number not in period.passes]
    # In a gap the two fits are the same, since a gap has no observation in the period.
    found = _fit(held, chunk.period, period.around if smooths else others)
    values, error, days = (_cropped(each, held.window, chunk.window) for each in found[:3])
    estimated = (reduction.count == 0) & (days != NO_DAYS)
    if reduction.water:
        estimated &= ~reduction.water[0]
    fitted = Fitted(values, error, days, estimated, held.given)
    if not smooths:
        given = fitted.given if estimated.any() else Counter[str]()
        fitted = replace(fitted, days=days * (reduction.count == 0), given=given)
    if plan.job.fill == "estimate":
        outside = _fit(held, chunk.period, others) if smooths and period.passes else found
        store_gaps(workspace, chunk, held, outside, reduction, fitted)
    store_results(workspace, chunk, workspace.rules, reduction, fitted)


def _store_samples(workspace: Workspace, window: Window, held: HeldPasses) -> None:
    """Store the weighted sample of each period all of whose passes have now been read."""
    plan = workspace.plan
    for number in {plan.period_of[each] for each in held.samples}:
        if set(plan.periods[number].passes) <= held.samples.keys():
            found = {n: own for n in plan.periods[number].passes if (own := held.samples.pop(n))}
            arrays = {str(place): np.vstack(own) for place, own in enumerate(found.values())}
            key = weighted_sample_key(workspace, Subset(number, window))
            workspace.store.put(key, {"passes": [plan.passes[n].name for n in found]}, arrays)


def composite_series(workspace: Workspace, chunks: Sequence[Subset]) -> None:
    """Store the results of these chunks of one window, reading each pass once for all of them."""
    with holding(workspace, chunks) as held:
        for chunk in sorted(chunks):
            with part(1 / len(chunks)):
                held.move_to(chunk.period)
                _composite(workspace, chunk, held)
            _store_samples(workspace, chunk.window, held)


def weighted_sample(workspace: Workspace, chunk: Subset) -> Stored:
    """For each of the period's passes, int16 (plane, pixel) with the weight as the last plane."""
    while not (stored := workspace.store.get(weighted_sample_key(workspace, chunk))):
        composite_series(workspace, workspace.tiling.series(chunk.window))
    return stored
