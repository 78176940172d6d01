"""Measuring a composite with no labels."""

from typing import Any

import numpy as np

from cloudfree.accuracy.coverage import ENOUGH_OBSERVATIONS
from cloudfree.accuracy.outside import Outside
from cloudfree.accuracy.sample import Sample
from cloudfree.methods.rules import Rule
from cloudfree.methods.rules.statistics import Percentile
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NODATA, SCALE, STEPS
from cloudfree.steps.plan.history import checked_bands

_FIGURES = (
    "leftover_cloud",
    "leftover_shadow",
    "checked",
    "doubtful",
    "speckle",
    "withheld",
    "too_cloudy",
    "implausible",
    "implausible_kind",
)
_WITHHELD = 3
_FEWEST_PIXELS = 50
# Snow on a sunlit slope reaches 1.3 or so, and water can be corrected to a little under 0.
_LOWEST, _HIGHEST = -0.05 * SCALE, 1.5 * SCALE
_OTHER = {*INDICES, *STEPS}  # bands that are not reflectance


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


def impossible(sample: Sample, made: np.ndarray) -> tuple[float, str | None]:
    """The share of int16 (plane, pixel) that no reflectance can be, and the commonest kind."""
    own = [at for at, name in enumerate(sample.planes[: sample.spectral]) if name not in _OTHER]
    values = made[own]
    kinds = {
        "high": (values > _HIGHEST).any(axis=0),
        "negative": (values < _LOWEST).any(axis=0),
        "zero": (values == 0).all(axis=0) & bool(own),
    }
    share = float(np.any(list(kinds.values()), axis=0).mean())
    return share, max(kinds, key=lambda kind: kinds[kind].sum()) if share else None


def _leftovers(sample: Sample, rule: Rule, made: np.ndarray, outside: Outside) -> dict[str, float]:
    """Shares of the filled pixels: those that could be checked, and those that fail."""
    filled, (known, cloud, shadow, changed) = made[0] != NODATA, outside.check(made)
    if sample.ground and (flaws := sample.flaws(made)):
        repeated = sample.ground.passes >= 2
        # White that several passes agree on may be snow, of which other weeks know nothing.
        snowy = sample.ground.is_white & repeated & cloud
        known, cloud = known & ~snowy, cloud & ~snowy
        if len(sample.values) >= ENOUGH_OBSERVATIONS or outside.passes:
            # History overrules the guess that a lone white observation is cloud.
            # And a fit may rightly differ from the period's passes, if the ground is changing.
            overruled = known if rule.takes.series else known & ~repeated
            own = [each & ~overruled for each in flaws]
            cloud, shadow = cloud | own[0], shadow | own[1]
            known = known | cloud | shadow | (repeated & ~snowy)
    elif not checked_bands(sample.planes):  # the withheld error is then the only check
        known = sample.valid.sum(axis=0) >= ENOUGH_OBSERVATIONS
    changed &= sample.looks_clear.sum(axis=0) < ENOUGH_OBSERVATIONS
    shares = {
        "checked": known,
        "doubtful": changed & ~cloud & ~shadow,
        "leftover_cloud": cloud,
        "leftover_shadow": shadow & ~cloud,
    }
    return {name: float(each[filled].mean()) for name, each in shares.items()}


def measure(sample: Sample, rule: Rule, outside: Outside) -> dict[str, Any]:
    """Leftover cloud and shadow as shares of the filled pixels, speckle, and the withheld error."""
    figures: dict[str, Any] = dict.fromkeys(_FIGURES)
    made = sample.composite(rule) if sample.valid.any() or rule.takes.series else None
    if made is None or not (filled := made[0] != NODATA).any():
        return figures
    if isinstance(rule, Percentile) and sample.own_flaws:
        # The percentile reaches into the clouds once they hold every rank above it.
        count = sample.valid.sum(axis=0)
        clear = count - sample.own_flaws[0].sum(axis=0)
        figures["too_cloudy"] = float(((count - 1) * rule.percent / 100 > clear - 1)[filled].mean())
    figures["implausible"], figures["implausible_kind"] = impossible(sample, made[:, filled])
    return (
        figures
        | _leftovers(sample, rule, made, outside)
        | {
            "speckle": speckle(sample, made),
            "withheld": withheld_error(sample, rule, sample),
        }
    )
