"""Measuring a composite with no labels."""

from typing import Any

import numpy as np

from cloudfree.accuracy.sample import Sample
from cloudfree.rules import Rule
from cloudfree.rules.statistics import Percentile
from cloudfree.sensors.units import NODATA, SCALE

_WITHHELD = 3
_FEWEST_PIXELS = 50


def clearest_passes(sample: Sample) -> list[int]:
    """The places of up to three passes that are nearly as clear as the best, spread in time."""
    clear = sample.looks_clear.sum(axis=1)
    good = np.flatnonzero((clear >= 0.8 * clear.max(initial=0)) & (clear >= _FEWEST_PIXELS))
    return sorted(
        {int(good[int((n + 0.5) * len(good) / _WITHHELD)]) for n in range(_WITHHELD) if len(good)}
    )


def withheld_error(sample: Sample, rule: Rule, truth: Sample) -> dict[str, Any] | None:
    """Composite all passes but a clear one, and compare with that one, in reflectance.

    ``truth`` has the same passes and pixels, and chooses what is withheld.
    """
    found, expected, asked, places = [], [], 0, clearest_passes(truth)
    for place in places:
        made = sample.composite(rule, without=place)[: sample.spectral]
        both = truth.looks_clear[place] & (made[0] != NODATA)
        asked += int(truth.looks_clear[place].sum())
        found.append(made[:, both])
        expected.append(truth.values[place][: sample.spectral, both])
    if sum(each.shape[1] for each in found) < _FEWEST_PIXELS:
        return None
    x, y = (np.concatenate(each, axis=1) / SCALE for each in (found, expected))
    cosine = (x * y).sum(axis=0) / np.maximum(
        np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0), 1e-9
    )
    return {
        "passes": [truth.numbers[place] for place in places],
        "rmse": float(np.sqrt(((x - y) ** 2).mean())),
        "bias": float((x - y).mean()),
        "spectral_angle": float(np.degrees(np.arccos(cosine.clip(-1, 1))).mean())
        if len(x) > 1
        else None,
        "gaps": 1 - x.shape[1] / asked,
    }


def speckle(sample: Sample, made: np.ndarray) -> float | None:
    """How much more neighbouring pixels differ in the composite than in single clear passes."""
    rows, cols = sample.places
    beside = (
        (np.diff(rows) == 0)
        & (np.diff(cols) == 1)
        & (made[0, 1:] != NODATA)
        & (made[0, :-1] != NODATA)
    )
    own = single = 0.0
    for place in clearest_passes(sample):
        pairs = beside & sample.looks_clear[place, 1:] & sample.looks_clear[place, :-1]
        own += np.abs(np.diff(made[: sample.spectral].astype(float))[:, pairs]).sum()
        single += np.abs(
            np.diff(sample.values[place, : sample.spectral].astype(float))[:, pairs]
        ).sum()
    return float(own / single) if single else None


def measure(sample: Sample, rule: Rule) -> dict[str, Any]:
    """Leftover cloud and shadow as shares of the filled pixels, speckle, and the withheld error."""
    figures: dict[str, Any] = dict.fromkeys(
        ("leftover_cloud", "leftover_shadow", "speckle", "withheld", "too_cloudy", "implausible")
    )
    if not sample.valid.any():
        return figures
    made = sample.composite(rule)
    filled = made[0] != NODATA
    if flaws := sample.flaws(made):
        figures["leftover_cloud"], figures["leftover_shadow"] = (
            float(each[filled].mean()) for each in flaws
        )
    if isinstance(rule, Percentile) and sample.own_flaws:
        # The percentile reaches into the clouds once they hold every rank above it.
        count = sample.valid.sum(axis=0)
        clear = count - sample.own_flaws[0].sum(axis=0)
        figures["too_cloudy"] = float(((count - 1) * rule.percent / 100 > clear - 1)[filled].mean())
    figures["implausible"] = float(
        (made[: sample.spectral, filled] > 1.5 * SCALE).any(axis=0).mean()
    )
    return figures | {
        "speckle": speckle(sample, made),
        "withheld": withheld_error(sample, rule, sample),
    }
