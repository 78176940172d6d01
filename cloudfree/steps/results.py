"""From a chunk's reduced observations, and what fills its gaps, to the objects that it stores."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.sensors.indices import NORMALISED
from cloudfree.sensors.units import NO_DAYS, NODATA, SCALE
from cloudfree.steps.filling import Filling, fill
from cloudfree.steps.keys import own_keys
from cloudfree.steps.masking import make_mask
from cloudfree.steps.reducing import Reduction
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace

#: The values of a product's flags layer. 0 is a pixel that was seen in its period.
FLAGS = {"nearest": 1, "least-cloudy": 2, "water": 3, "estimate": 4}


@dataclass(frozen=True)
class Fitted:
    """A chunk's fit through time. The arrays are as in ``Fit``."""

    values: np.ndarray
    error: np.ndarray
    days: np.ndarray
    #: bool (pixel,): the pixels that have a fit, and no observation in the period.
    estimated: np.ndarray
    #: By scene id, its clear observations in the chunk. Empty if no pixel is from the fit.
    given: Counter[str]


def _reduced_planes(plan: Plan, rule: Rule) -> tuple[str, ...]:
    return plan.reads if rule.spectral_only else plan.planes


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


def _estimate_layers(
    plan: Plan, rule: Rule, fitted: Fitted, flags: np.ndarray
) -> dict[str, np.ndarray]:
    """The error and the days are 0 where the value is not from the fit."""
    from_fit = flags == FLAGS["estimate"]
    if rule.crosses_periods:
        from_fit |= flags == 0
    error, days = output_errors(plan, rule, fitted.values, fitted.error), fitted.days * from_fit
    error *= from_fit
    if (unknown := (fitted.days == NO_DAYS) & (flags != FLAGS["water"])).any():
        error[:, unknown], days[unknown] = NODATA, NO_DAYS
    return {"error": error, "days": days}


def _layers(
    plan: Plan, rule: Rule, reduction: Reduction, filling: Filling | None, fitted: Fitted | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A rule's record and arrays, whose last axis is the pixel."""
    flags = np.zeros(reduction.count.size, np.uint8)
    fitted = fitted if plan.estimates(rule) else None
    if fitted and rule.crosses_periods:
        reduced = {"values": fitted.values.copy()}
    else:
        reduced = reduction.products[rule.name]
    values, source = reduced["values"], reduced.get("source", np.full(flags.size, -1, np.int16))
    scenes = reduction.scenes if "source" in reduced else []
    if fitted:
        np.copyto(values, fitted.values, where=fitted.estimated)
        flags[fitted.estimated] = FLAGS["estimate"]
    if filling:
        filled = (filling.source >= 0) & (flags == 0)
        values[:, filled], flags[filled] = filling.values[:, filled], FLAGS[plan.job.fill]
        source[filled] = filling.source[filled] + len(scenes)
        scenes = scenes + filling.scenes
    if reduction.water:
        water, replacement = reduction.water
        values[:, water], flags[water], source[water] = replacement[:, water], FLAGS["water"], -1
    arrays = reduced | {"image": output_bands(plan, rule, values)}
    del arrays["values"]
    # A pixel that was filled has the formulas of its filled bands.
    for name, own in zip(plan.formulas, arrays.pop("formulas", ()), strict=False):
        np.copyto(arrays["image"][plan.bands.index(name)], own, where=flags == 0)
    if plan.has_flags:
        arrays["flags"] = flags
    return {"scenes": scenes}, arrays | (
        _estimate_layers(plan, rule, fitted, flags) if fitted else {}
    )


def _tally(
    workspace: Workspace,
    chunk: Subset,
    reduction: Reduction,
    filling: Filling | None,
    fitted: Fitted | None,
) -> dict[str, Any]:
    """A histogram of counts, and by scene id: pixels given, and its pass's seen and clear."""
    mask, inside = make_mask(workspace, chunk).record, workspace.clip.inside(chunk.window)
    usage = {
        scene.id: [reduction.given[scene.id], mask["seen"][place], mask["clear"][place]]
        for place, each in enumerate(workspace.passes.touching(chunk).values())
        for scene in each.scenes
    }
    count = reduction.count if inside is None else reduction.count[inside.reshape(-1)]
    tally = {"histogram": np.bincount(count, minlength=1).tolist(), "usage": usage, "filled": 0}
    if fitted:
        tally["estimated"] = int(np.count_nonzero(fitted.estimated))
        tally["filled"] = tally["estimated"] * (workspace.plan.job.fill == "estimate")
        usage |= {name: [given, 0, 0] for name, given in fitted.given.items() if name not in usage}
    if filling:
        pixels = np.bincount(filling.source[filling.source >= 0], minlength=len(filling.scenes))
        tally["filled"] = int(pixels.sum())
        for name, given in zip(filling.scenes, pixels.tolist(), strict=True):
            usage.setdefault(name, [0, 0, 0])[0] += given
    return tally


def store_results(
    workspace: Workspace,
    chunk: Subset,
    rules: Sequence[Rule],
    reduction: Reduction,
    fitted: Fitted | None = None,
) -> dict[str, Any]:
    """Fill the gaps, and store each rule's image, the sample and the count. Returns the tally."""
    plan, store, keys = workspace.plan, workspace.store, own_keys(workspace, chunk)
    count, filling = reduction.count.reshape(chunk.window.shape), None
    if plan.job.fill in ("nearest", "least-cloudy"):
        filling = fill(workspace, chunk, (count == 0) & workspace.clip.inside_or_all(chunk.window))
    for rule in rules:
        record, arrays = _layers(plan, rule, reduction, filling, fitted)
        shaped = {name: each.reshape(-1, *count.shape) for name, each in arrays.items()}
        store.put(keys.images[rule.name], record, shaped)
    named = [plan.passes[number].name for number in reduction.numbers]
    store.put(keys.sample, {"passes": named}, reduction.sample)
    tally = _tally(workspace, chunk, reduction, filling, fitted)
    store.put(keys.count, {"tally": tally}, {"count": count[None]})
    return tally
