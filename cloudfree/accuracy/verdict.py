"""From a composite's figures to one word, and to advice."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.accuracy.coverage import ENOUGH_OBSERVATIONS
from cloudfree.jobs.composite import Job

#: For each figure, the most that is still good, and the most that is still fair.
LIMITS = {
    "gaps": (0.01, 0.10),
    "leftover": (0.015, 0.08),
    "under_three_views": (0.10, 1.0),
    "rmse": (0.05, 0.09),
    "speckle": (1.6, np.inf),
    "implausible": (0.05, 0.25),
}
_WORDS = ("good", "fair", "poor")
_SIDES = (
    ("north-west", "north", "north-east"),
    ("west", "middle", "east"),
    ("south-west", "south", "south-east"),
)


def _grades(figures: Mapping[str, Any]) -> dict[str, int]:
    known = {
        **figures,
        "leftover": (figures["leftover_cloud"] or 0) + (figures["leftover_shadow"] or 0),
        "rmse": figures["withheld"] and figures["withheld"]["rmse"],
    }
    return {
        name: sum((known[name] or 0) > limit for limit in limits) for name, limits in LIMITS.items()
    }


def verdict(figures: Mapping[str, Any]) -> str:
    """The worst grade of any figure. Without three passes, or a pass to withhold, none is good."""
    if figures["passes"] < ENOUGH_OBSERVATIONS:
        return "unknown"
    worst = max(_grades(figures).values())
    return "unknown" if not worst and figures["withheld"] is None else _WORDS[worst]


def worst(verdicts: Sequence[str]) -> str:
    """Of several periods. ``unknown`` stands only where nothing worse than good is known."""
    return max(verdicts, key=("good", "unknown", "fair", "poor").index)


def _where(wanting: np.ndarray) -> str:
    """Names the ninth of the image that holds most of bool (rows, columns), if one does."""
    shares = np.array(
        [
            [part.sum() for part in np.array_split(band, 3, axis=1)]
            for band in np.array_split(wanting, 3)
        ]
    )
    row, col = divmod(int(shares.argmax()), 3)
    return f", most of all in the {_SIDES[row][col]}" if shares.max() > 0.25 * shares.sum() else ""


def advice(figures: Mapping[str, Any], rule: str, job: Job, counts: np.ndarray) -> Iterator[str]:
    """What is wrong and what would mend it. ``counts`` is -1 outside the region."""
    grades, mean_count = _grades(figures), max(figures["clear_count"]["mean"], 0.25)
    longer = f"About {max(2, round(2 * ENOUGH_OBSERVATIONS / mean_count))} times as many days" + (
        ", or a higher --max-cloud," if job.max_cloud is not None else ""
    )
    few = figures["passes"] < ENOUGH_OBSERVATIONS
    if few:
        yield "With under three passes there is nothing to check the image against. Give more days."
    elif figures["withheld"] is None:
        yield "No clear pass could be withheld, so the error was not measured."
    elif figures["withheld"]["gaps"] > 0.5:
        yield (
            f"Only {1 - figures['withheld']['gaps']:.0%} of the withheld pixels had another clear "
            "observation to be checked against, so cloud may have gone unseen. Give a longer "
            "period."
        )
    if grades["gaps"]:
        fill = " or --fill nearest" * (job.fill == "none")
        yield (
            f"{figures['gaps']:.1%} of the region has no clear observation{_where(counts == 0)}. "
            f"More days{fill} would close the gaps."
        )
    if grades["under_three_views"] and not few:
        thin = (counts >= 0) & (counts < ENOUGH_OBSERVATIONS)
        yield (
            f"{figures['under_three_views']:.0%} of the region has under three clear "
            f"observations{_where(thin)}, so one missed cloud can show. {longer} should mend that."
        )
    if (figures["too_cloudy"] or 0) > LIMITS["leftover"][0] and not few:
        yield (
            f"In {figures['too_cloudy']:.0%} of the pixels, cloud is more frequent than {rule} "
            f"allows, so {rule} lands on cloud. Use a lower percentile, or a stricter mask."
        )
    if grades["leftover"]:
        other_rule = "" if rule == "median" else "--rule median, "
        remedy = f"{other_rule}--buffer 100 or more days" if "auto" in job.mask else "--mask auto"
        yield (
            f"{figures['leftover_cloud']:.1%} of the image looks like cloud or passing snow, and "
            f"{figures['leftover_shadow']:.1%} like shadow. Try {remedy}."
        )
    if grades["rmse"]:
        yield (
            f"The image is {figures['withheld']['rmse']:.3f} in reflectance from clear passes that "
            "were withheld. Unless that is cloud, the ground changed within the period, and a "
            "shorter --period would follow it."
        )
    if grades["speckle"]:
        yield (
            f"Neighbouring pixels differ {figures['speckle']:.1f} times as much as in a clear "
            "pass. median or geomedian is smoother."
        )
    if grades["implausible"]:
        yield (
            f"{figures['implausible']:.0%} of the pixels have a reflectance over 1.5. Check "
            "--scale."
        )
