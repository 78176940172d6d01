"""Calibrating the error layers for one job, and measuring its estimates, from hidden values."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cloudfree.accuracy.hiding import HIDDEN_PASSES, Trial, hidden_passes, hidden_pixels
from cloudfree.accuracy.sample import Around, sample_around
from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.sensors.units import NODATA, SCALE, step_of
from cloudfree.steps.filling import EstimatedComposites
from cloudfree.steps.results import output_bands, output_errors
from cloudfree.steps.series import FittedComposites
from cloudfree.store import make_key

_VERSION = 1
#: The share of errors within one standard error, if they are normal. Real ones have longer tails,
#: so this share is what is calibrated, and the RMSE is higher than the typical stated error.
_WITHIN = 0.683
#: Fewer hidden pixels than this measure nothing.
_FEWEST = 50
#: The pixels for hiding passes: in the whole job, and the least and the most for one pass.
_ALL_PIXELS, _LEAST_PIXELS, _MOST_PIXELS = 2**20, 64, 8192


class _Misses(NamedTuple):
    """For each hidden pixel, which is the last axis of these float32 arrays."""

    #: The mean square over the spectral bands, in reflectance.
    squared: np.ndarray
    #: By output band: the miss in DN, and the uncalibrated error.
    bands: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, plan: Plan, rule: Rule, trial: Trial) -> "_Misses":
        spectral = (trial.made / np.float32(SCALE) - trial.truth / np.float32(SCALE))[
            : plan.spectral
        ]
        made, truth = (output_bands(plan, rule, each) for each in (trial.made, trial.truth))
        error = output_errors(plan, rule, trial.made, trial.error).astype(np.float32)
        # A formula has no value where it divides by 0.
        known = ((made != NODATA) & (truth != NODATA) & (error != NODATA)).all(axis=0)
        found = ((spectral**2).mean(axis=0), abs(made.astype(np.float32) - truth), error)
        return cls(*(each[..., known] for each in found))


def _summed_up(plan: Plan, found: Sequence[_Misses]) -> dict[str, Any] | None:
    """The factor for each band's error, and the RMSE of all bands and of each.

    ``expected`` is the root mean square of the worst band's uncalibrated error, in DN.
    """
    if sum(each.squared.size for each in found) < _FEWEST:
        return None
    squared, bands, error = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
    steps = np.array([step_of(band) for band in plan.bands])
    by_band = np.sqrt((bands**2).mean(axis=1, dtype=float)) * steps
    return {
        "factors": np.quantile(bands / error, _WITHIN, axis=1).tolist(),
        "expected": float(np.sqrt(np.square(error.max(axis=0)).mean(dtype=float))),
        "rmse": float(np.sqrt(squared.mean(dtype=float))),
        "rmse_by_band": dict(zip(plan.bands, by_band.tolist(), strict=True)),
    }


def _one_sided(around: Around, own: Sequence[int]) -> float:
    """Of the gaps that have a fit, the share with observations on just one side of the day."""
    weights, days = around.series.weights, np.array(around.series.days)
    gaps = ~weights[np.isin(around.numbers, own)].any(axis=0)
    before, after = (weights[side].any(axis=0) & gaps for side in (days < 0, days > 0))
    return int((before ^ after).sum()) / max(int((before | after).sum()), 1)


def _calibrate(composites: FittedComposites, with_gaps: Sequence[int]) -> dict[str, Any]:
    plan = composites.plan
    rules, made = [rule for rule in composites.rules if plan.estimates(rule)], plan.made
    pixels = min(max(_ALL_PIXELS // (len(made) * HIDDEN_PASSES), _LEAST_PIXELS), _MOST_PIXELS)
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    pooled = defaultdict[str, list[_Misses]](list)

    def misses(rule: Rule, trials: Iterable[Trial]) -> list[_Misses]:
        return [_Misses.of(plan, rule, trial) for trial in trials]

    for period in made:
        around, has_gaps = sample_around(composites, period), period in with_gaps
        for rule in rules:
            unused = () if rule.takes.series else plan.periods[period].passes
            in_time = misses(rule, hidden_passes(around, unused, pixels))
            # The seen pixels of a fit share most of the gaps' observations, and so are no truth.
            in_space = []
            if isinstance(composites, EstimatedComposites) and has_gaps and not rule.takes.series:
                in_space = misses(rule, hidden_pixels(composites, period, rule))
            pooled[rule.name] += in_time
            found[str(period)][rule.name] = {
                "fit": _summed_up(plan, in_time),
                "corrected": _summed_up(plan, in_space),
                "one_sided": _one_sided(around, plan.periods[period].passes),
            }
    for rule in rules:
        # A period's few passes each have a haze of their own, so the factors are the whole job's.
        if whole := _summed_up(plan, pooled[rule.name]):
            for own in (each[rule.name] for each in found.values()):
                own["fit"] = (own["fit"] or whole) | {"factors": whole["factors"]}
    return found


def calibrate(composites: FittedComposites, with_gaps: Sequence[int]) -> dict[int, dict[str, Any]]:
    """By period and rule, what hiding showed of the ``fit`` and of ``corrected`` pixels, or None.

    The periods ``with_gaps`` are those that have pixels which were estimated and not seen.
    """
    plan, store = composites.plan, composites.store
    images = [(n, composites.image_keys(n, rule)) for n in plan.made for rule in composites.rules]
    key = make_key(
        "assessments", "calibration", _VERSION, images, composites.tiling.sample.identity
    )
    stored = store.get(key) or store.put(key, _calibrate(composites, with_gaps))
    return {int(period): own for period, own in stored.record.items()}
