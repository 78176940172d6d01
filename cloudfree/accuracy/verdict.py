"""From a composite's figures to one word."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.accuracy.coverage import ENOUGH_OBSERVATIONS
from cloudfree.accuracy.estimates import ALL_PIXELS
from cloudfree.plan.inputs import MOST_LOST

#: For each figure, the most that is still good, and the most that is still fair. ``missing`` is
#: the gaps and the leftover together, so that masking a kept cloud can never lower the verdict.
LIMITS = {
    "missing": (0.015, 0.75),
    "leftover": (0.015, 0.06),
    "under_three_views": (0.10, 1.0),
    "rmse": (0.05, np.inf),
    "speckle": (1.6, np.inf),
    "implausible": (0.01, 0.05),
    "lost": (0, MOST_LOST),
}
#: With less of the image checked than this, nothing is known of it.
LEAST_CHECKED = 0.5
#: The same with more than this unlike the passes on one side, and too few of its own to say why.
MOST_DOUBTFUL = 0.08
#: The share of estimates that may have observations on only one side of their day.
MOST_ONE_SIDED = 0.5
_WORDS = ("good", "fair", "poor")


def _grade(name: str, value: float) -> int:
    return sum(value > limit for limit in LIMITS[name])


def _measured_share(figures: Mapping[str, Any]) -> float:
    """That of the image on which leftover was measured. ``smooth`` has values in its gaps too."""
    is_whole = (figures.get("estimates") or {}).get("of") == ALL_PIXELS
    return float(1 - figures["gaps"] + (figures["estimated"] if is_whole else 0))


def has_close_estimates(figures: Mapping[str, Any]) -> bool:
    """Whether estimates were measured to be as close as a good composite is to a withheld pass.

    Such estimates can make a poor image fair, and never make one good. Those that are carried on
    from one side do not count, since hiding cannot show how the ground changed after it.
    """
    found = figures.get("estimates")
    if not found or found["rmse"] is None:
        return False
    return not _grade("rmse", found["rmse"]) and found["one_sided"] <= MOST_ONE_SIDED


def grades(figures: Mapping[str, Any]) -> dict[str, int]:
    """For each of ``LIMITS``: 0 for good, 1 for fair, or 2 for poor."""
    leftover = (figures["leftover_cloud"] or 0) + (figures["leftover_shadow"] or 0)
    leftover *= _measured_share(figures)
    known = {
        **figures,
        "missing": figures["gaps"] + leftover,
        "leftover": leftover,
        "rmse": figures["withheld"] and figures["withheld"]["rmse"],
    }
    found = {name: _grade(name, known[name] or 0) for name in LIMITS}
    if found["missing"] and has_close_estimates(figures):
        found["missing"] = max(_grade("missing", known["missing"] - figures["estimated"]), 1)
    return found


def is_checked(figures: Mapping[str, Any]) -> bool:
    """Whether there was anything to check the image against. An empty one needs only passes."""
    if figures["checked"] is None or figures["gaps"] > LIMITS["missing"][1]:
        return bool(figures["passes"] + figures["history_passes"] >= ENOUGH_OBSERVATIONS)
    enough = figures["passes"] >= ENOUGH_OBSERVATIONS or figures["history_passes"]
    return bool(enough and figures["checked"] >= LEAST_CHECKED)


def is_doubtful(figures: Mapping[str, Any]) -> bool:
    """Whether much of the image may be either a change on the ground or a flaw."""
    return bool((figures["doubtful"] or 0) * _measured_share(figures) > MOST_DOUBTFUL)


def verdict(figures: Mapping[str, Any]) -> str:
    """The worst grade of any figure. An image that could not be checked is poor or unknown."""
    found = grades(figures)
    if is_checked(figures) and (2 in found.values() or not is_doubtful(figures)):
        return _WORDS[max(found.values())]
    return "poor" if 2 in (found["leftover"], found["implausible"], found["lost"]) else "unknown"


def worst(verdicts: Sequence[str]) -> str:
    """Of several periods. ``unknown`` stands only where nothing worse than good is known."""
    return max(verdicts, key=("good", "unknown", "fair", "poor").index)
