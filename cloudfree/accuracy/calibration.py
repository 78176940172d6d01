"""Measuring a job's estimates, and calibrating their errors, by hiding what was seen."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cloudfree.accuracy.sample import Around, sample_around
from cloudfree.geo.grid import Window
from cloudfree.io.store import Stored, make_key
from cloudfree.methods.rules import Rule
from cloudfree.methods.rules.correcting import Corrector, Subgrid, subgrid_pixels, subgrid_step
from cloudfree.methods.rules.whittaker import fit
from cloudfree.sensors.units import NO_DAYS, NODATA, SCALE, step_of
from cloudfree.steps.filling import EstimatedComposites, corrected
from cloudfree.steps.plan import Plan
from cloudfree.steps.results import output_bands, output_errors
from cloudfree.steps.series import FittedComposites
from cloudfree.steps.tiling import spread

#: So many of the passes nearest to a period's day are hidden, one at a time.
HIDDEN_PASSES = 8
#: A trial counts if its nearest observation is at most twice as far as the job's, and these days.
_FARTHER = 32
#: Seen pixels are hidden in a chequerboard of squares of this side, or of half a smaller image.
_HOLE = 128
#: The chequerboard is tried on squares of twice that side, until so many of them had seen pixels.
_SQUARES, _MOST_TRIED, _MARGIN = 4, 16, 40

_VERSION = 1
#: The share of errors within one standard error, if they are normal. Real ones have longer tails,
#: so this share is what is calibrated, and the RMSE is higher than the typical stated error.
_WITHIN = 0.683
#: Fewer hidden pixels than this measure nothing.
_FEWEST = 50
#: The pixels for hiding passes: in the whole job, and the least and the most for one pass.
_ALL_PIXELS, _LEAST_PIXELS, _MOST_PIXELS = 2**20, 64, 8192

#: What the estimates are ``of``, where that is not the gaps alone.
ALL_PIXELS = "all pixels"


class Trial(NamedTuple):
    """int16 (plane, pixel): the hidden values, their estimates, and the uncalibrated errors."""

    truth: np.ndarray
    made: np.ndarray
    error: np.ndarray


def hidden_passes(around: Around, unused: Sequence[int], pixels: int) -> Iterator[Trial]:
    """Fit at a pass's day without it, on at most so many of the sample's pixels.

    The pass's neighbours are hidden too, so that each pixel's nearest observation is as far away
    as it is in the job's own fit, which leaves the passes that are ``unused`` out.
    """
    whole = around.series
    at = np.unique(np.linspace(0, whole.weights.shape[1], pixels, endpoint=False).astype(int))
    at = at[at < whole.weights.shape[1]]
    series = replace(whole, values=whole.values.take(at, 2), weights=whole.weights.take(at, 1))
    apart, days = fit(Around(series, around.numbers).without(unused)).days, np.array(series.days)
    # An observation of little weight is near a cloud, and is no truth to measure by.
    sure = series.weights > series.weights.max(axis=0, initial=0) // 2
    for place in [n for n in np.argsort(abs(days), kind="stable") if sure[n].any()][:HIDDEN_PASSES]:
        since = days - days[place]
        kept = abs(since)[:, None] >= np.maximum(apart, 1)
        found = fit(replace(series, weights=series.weights * kept, days=since.tolist()))
        known = (
            sure[place] & (found.days <= 2 * apart.astype(int) + _FARTHER) & (found.days != NO_DAYS)
        )
        yield Trial(series.values[place][:, known], found.values[:, known], found.error[:, known])


def _is_hidden(image: Window, points: Window, colour: int) -> np.ndarray:
    """bool (rows, columns): the subgrid's points on one colour of the chequerboard."""
    step, side = subgrid_step(image), min(_HOLE, max(max(image.shape) // 2, 1))
    rows, cols = (
        (step * np.arange(points[axis], points[axis + 2]) - image[axis]) // side for axis in (0, 1)
    )
    return (rows[:, None] + cols) % 2 == colour


def hidden_pixels(composites: EstimatedComposites, period: int, rule: Rule) -> Iterator[Trial]:
    """Make gaps where the period saw the ground, and fill them as ``--fill estimate`` does."""
    plan, stored = composites.plan, composites.subgrid(period)
    step, planes = subgrid_step(plan.window), len(plan.planes)

    def with_holes(colour: int, points: Window) -> Subgrid:
        subgrid = stored.read(rule, points)
        return subgrid._replace(trust=subgrid.trust * ~_is_hidden(plan.window, points, colour))

    squares, tried = spread(composites.tiling.clip.squares(2 * _HOLE), _MOST_TRIED), 0
    # Every fourth first, so that a few are from all over the region.
    for square in (squares[n] for n in sorted(range(len(squares)), key=lambda n: n % _SQUARES)):
        # Away from a whole square's edges, half as many regressions serve it.
        is_spare = len(squares) > _SQUARES and min(square.shape) == 2 * _HOLE
        points = square.grown(-_MARGIN * is_spare).in_cells(step)
        subgrid = stored.read(rule, points)
        if not subgrid.trust.any():
            continue
        error = stored.array("error", (planes,), "int16", points)
        for colour in (0, 1) if len(squares) <= _SQUARES else (tried % 2,):
            rows, cols = np.nonzero(subgrid.trust * _is_hidden(plan.window, points, colour))
            if rows.size:
                corrector = Corrector(partial(with_holes, colour), plan.window)
                pixels = subgrid_pixels(rows + points.top, cols + points.left, step)
                made, _ = corrected(plan, corrector, *pixels, subgrid.described[:, rows, cols])
                yield Trial(subgrid.seen[:, rows, cols], made, error[:, rows, cols])
        if (tried := tried + 1) == _SQUARES:
            return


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


def _mixed(parts: Sequence[tuple[float, Mapping[str, Any]]]) -> dict[str, Any]:
    """The root mean square of several measurements, each with its weight."""
    parts = [(weight, own) for weight, own in parts if weight and own["rmse"] is not None]
    if not parts:
        return {"rmse": None, "rmse_by_band": None}
    squares = np.square([[own["rmse"], *own["rmse_by_band"].values()] for _, own in parts])
    rmse, *bands = np.sqrt(np.average(squares, 0, [weight for weight, _ in parts])).tolist()
    return {
        "rmse": rmse,
        "rmse_by_band": dict(zip(parts[0][1]["rmse_by_band"], bands, strict=True)),
    }


def measured_error(
    rule: Rule, calibration: Mapping[str, Any], thumbnails: Stored
) -> dict[str, Any] | None:
    """For one product, or None if none of its pixels is from the fit through time.

    Its estimates may be harder or easier than the hidden values were, as when their observations
    are farther off. So each measurement is scaled by the ratio of their uncalibrated errors.
    """
    _, uncalibrated, corrected = thumbnails.array("error")
    if not (fitted := uncalibrated > 0).any():
        return None
    squared, parts = np.square(uncalibrated[fitted], dtype=float), []
    share = corrected[fitted] / 255 * bool(calibration["corrected"])
    for weights, own in ((1 - share, calibration["fit"]), (share, calibration["corrected"])):
        if own and weights.any():
            ratio = float(np.sqrt(np.average(squared, weights=weights))) / own["expected"]
            bands = {band: ratio * rmse for band, rmse in own["rmse_by_band"].items()}
            parts.append((weights.mean(), {"rmse": ratio * own["rmse"], "rmse_by_band": bands}))
    return _mixed(parts) | {
        "of": ALL_PIXELS if rule.takes.series else "gaps",
        "one_sided": calibration["one_sided"],
        "days": float(thumbnails.array("days")[0][fitted].mean()),
    }


def pooled_error(periods: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """The same from all periods' figures, each by its share of such pixels."""
    parts = [
        (1 if own["of"] == ALL_PIXELS else figures["estimated"], own)
        for figures in periods
        if (own := figures["estimates"])
    ]
    if not parts:
        return None
    days = np.average([own["days"] for _, own in parts], weights=[share for share, _ in parts])
    gaps = [
        (each["estimated"], each["estimates"]["one_sided"]) for each in periods if each["estimates"]
    ]
    one_sided = sum(share * own for share, own in gaps) / (sum(share for share, _ in gaps) or 1)
    return _mixed(parts) | {"of": parts[0][1]["of"], "one_sided": one_sided, "days": float(days)}
