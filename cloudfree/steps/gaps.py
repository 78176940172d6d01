"""What ``--fill estimate`` keeps of a chunk, so that gaps can be corrected with no second read.

That is a description of each gap pixel from the other dates, and the same with what the period saw
on a subgrid of the chunk's pixels.
"""

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.rules.correcting import subgrid_pixels, subgrid_step
from cloudfree.rules.similar import DESCRIPTORS
from cloudfree.rules.whittaker import Fit
from cloudfree.sensors.units import NO_DAYS, NODATA, as_int16
from cloudfree.steps.holding import SLOPE_SQUARE, HeldPasses
from cloudfree.steps.keys import own_keys
from cloudfree.steps.reducing import Reduction
from cloudfree.steps.results import Fitted
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace

_AT_ONCE = 2**17


def in_parts(pixels: int) -> list[slice]:
    """So many pixels a few at a time, since each takes a hundred bytes a plane to work on."""
    return [slice(start, start + _AT_ONCE) for start in range(0, pixels, _AT_ONCE)]


def describe(found: Fit, window: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """int16 (descriptor x plane, pixel) for some of the grid's pixels, from the window's fit."""
    at, beside = window.places(rows, cols), []
    own = found.values.take(at, axis=1)
    for line, ends, stride in ((rows, window[::2], window.shape[1]), (cols, window[1::2], 1)):
        for step, edge in ((-1, line), (1, line + 1)):
            ends_here = (edge == ends[0]) | (edge == ends[1]) | (edge % SLOPE_SQUARE == 0)
            values = found.values.take(at + step * stride * ~ends_here, axis=1)
            beside.append(np.where(values == NODATA, own, values).astype(np.int32) - own)
    up, down, left, right = beside
    slopes = np.stack([down - up, right - left, up + down + left + right]).clip(-32767, 32767)
    described = np.concatenate([own[None], found.parts.take(at, axis=2), slopes.astype(np.int16)])
    return described.reshape(DESCRIPTORS * len(own), at.size)


def _subgrid(
    workspace: Workspace,
    chunk: Subset,
    held: HeldPasses,
    outside: Fit,
    reduction: Reduction,
    fitted: Fitted,
) -> dict[str, np.ndarray]:
    step = subgrid_step(workspace.plan.window)
    points, (top, left, bottom, right) = chunk.window.in_cells(step), chunk.window
    wanted = subgrid_pixels(*points.pixels(np.arange(points.shape[0] * points.shape[1])), step)
    rows, cols = wanted[0].clip(top, bottom - 1), wanted[1].clip(left, right - 1)
    own, at = chunk.window.places(rows, cols), held.window.places(rows, cols)
    trust = held.weight_in(chunk.period)[at] * (outside.days[at] != NO_DAYS)
    # A cell on the chunk's edge may have its point in the next chunk.
    trust *= (reduction.count[own] > 0) & (rows == wanted[0]) & (cols == wanted[1])
    if reduction.water:
        trust *= ~reduction.water[0][own]
    arrays = {"trust": trust, "described": describe(outside, held.window, rows, cols)}
    arrays["error"], expected = outside.error.take(at, axis=1), outside.values.take(at, axis=1)
    for rule in workspace.rules:
        made = fitted.values if rule.crosses_periods else reduction.products[rule.name]["values"]
        seen = as_int16(made.take(own, axis=1))  # a rule may give no values for the indices
        arrays[f"seen {rule.name}"] = np.where(seen == NODATA, expected, seen)
    return {name: each.reshape(*each.shape[:-1], *points.shape) for name, each in arrays.items()}


def store_gaps(
    workspace: Workspace,
    chunk: Subset,
    held: HeldPasses,
    outside: Fit,
    reduction: Reduction,
    fitted: Fitted,
) -> None:
    """``outside`` is the fit without the period's own passes, on the window that is held."""
    keys, gaps, subgrid = own_keys(workspace, chunk), {}, {}
    if reduction.count.any():
        subgrid = _subgrid(workspace, chunk, held, outside, reduction, fitted)
    if fitted.estimated.any():
        rows, cols = chunk.window.pixels(np.flatnonzero(fitted.estimated))
        gaps["described"] = np.empty((DESCRIPTORS * len(outside.values), rows.size), np.int16)
        for part in in_parts(rows.size):
            gaps["described"][:, part] = describe(outside, held.window, rows[part], cols[part])
    workspace.store.put(keys.subgrid, {}, subgrid)
    workspace.store.put(keys.gaps, {}, gaps)
