"""From what a rule gives, in planes, to the bands of the output."""

from collections.abc import Sequence

import numpy as np

from cloudfree.methods.rules import Rule
from cloudfree.sensors.indices import NORMALISED
from cloudfree.sensors.units import NODATA, SCALE
from cloudfree.steps.plan import Plan


def _reduced_planes(plan: Plan, rule: Rule) -> tuple[str, ...]:
    return plan.reads if rule.gives.bands_only else plan.planes


def _as_held(plan: Plan, rule: Rule, bands: np.ndarray) -> np.ndarray:
    return bands.astype(np.float32, copy=False) if plan.holds_floats(rule) else bands


def bands_of(plan: Plan, planes: Sequence[str], values: np.ndarray) -> np.ndarray:
    """Steps (output band, pixel) from those of some planes, which begin with the bands read."""
    if planes == plan.bands and len(values) == len(planes):
        return values
    return np.stack(
        [
            values[planes.index(name)]
            if name in planes
            else plan.computing(name).of(values, plan.reads)
            for name in plan.bands
        ]
    )


def output_bands(plan: Plan, rule: Rule, values: np.ndarray) -> np.ndarray:
    """The same from a rule's (plane, pixel): int16, or float32 where the plan ``holds_floats``."""
    reduced = _reduced_planes(plan, rule)
    # A fit through time can overshoot, but what a user's rule gives is left as it is.
    for at, name in enumerate(reduced):
        if name in NORMALISED and values.dtype == np.int16:
            np.clip(values[at], -SCALE, SCALE, out=values[at], where=values[at] != NODATA)
    return _as_held(plan, rule, bands_of(plan, reduced, values))


def output_errors(plan: Plan, rule: Rule, values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The same for those values' errors. An index of finished bands takes its error from theirs."""
    reduced = _reduced_planes(plan, rule)
    errors = [
        error[reduced.index(name)]
        if name in reduced
        else plan.computing(name).error_of(values, error, plan.reads)
        for name in plan.bands
    ]
    return _as_held(plan, rule, np.stack(errors))
