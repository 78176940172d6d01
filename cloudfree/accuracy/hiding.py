"""Trials of the estimates: hide observations, estimate them as the job would, and compare."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cloudfree.accuracy.sample import Around
from cloudfree.geo.grid import Window
from cloudfree.rules import Rule
from cloudfree.rules.correcting import Corrector, Subgrid, subgrid_pixels, subgrid_step
from cloudfree.rules.whittaker import fit
from cloudfree.sensors.units import NO_DAYS
from cloudfree.steps.filling import EstimatedComposites, corrected
from cloudfree.steps.tiling import spread

#: So many of the passes nearest to a period's day are hidden, one at a time.
HIDDEN_PASSES = 8
#: A trial counts if its nearest observation is at most twice as far as the job's, and these days.
_FARTHER = 32
#: Seen pixels are hidden in a chequerboard of squares of this side, or of half a smaller image.
_HOLE = 128
#: The chequerboard is tried on squares of twice that side, until so many of them had seen pixels.
_SQUARES, _MOST_TRIED, _MARGIN = 4, 16, 40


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
