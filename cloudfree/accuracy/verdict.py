"""The verdict on a composite's figures, and what to do about it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cloudfree.accuracy.calibration import ALL_PIXELS
from cloudfree.accuracy.coverage import ENOUGH_OBSERVATIONS
from cloudfree.jobs.composite import Job
from cloudfree.steps.plan.checking import MOST_LOST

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

_SIDES = (
    ("north-west", "north", "north-east"),
    ("west", "middle", "east"),
    ("south-west", "south", "south-east"),
)
_IMPOSSIBLE = {
    "high": "have a reflectance over 1.5. The scale is likely to be wrong: check --scale.",
    "negative": "have a reflectance under -0.05. An offset was likely removed twice, or a fill "
    "value read as data: check --offset, and the files' nodata.",
    "zero": "are 0 in every band. A fill value was likely read as data, or the scale is too "
    "small: check the files' nodata, and --scale.",
}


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


class Advice(NamedTuple):
    """One finding. ``size`` is greater where it is worse, among those of its ``kind``."""

    kind: str
    size: float
    text: str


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


def _on_estimates(figures: Mapping[str, Any]) -> Advice:
    share, rmse = figures["estimated"], (figures["estimates"] or {}).get("rmse")
    said = f"{share:.1%} of the region was not seen in the period, and is estimated."
    if rmse is None:
        return Advice(
            "unmeasured",
            share,
            f"{said} There were too few clear observations to hide any, so the error layer is not "
            "calibrated. Give a longer --fill-days.",
        )
    if figures["estimates"]["one_sided"] > MOST_ONE_SIDED:
        return Advice(
            "one-sided",
            share,
            f"{said} Most of it was seen only before or only after, so a change on the ground "
            "would be missed. Scenes from the other side, within --fill-days, would mend that.",
        )
    said += f" Judged by hidden observations, it is off by {rmse:.3f} in reflectance."
    if has_close_estimates(figures):
        return Advice("estimated", share, said)
    return Advice("far", rmse, f"{said} That is too much to rely on: go by the error layer.")


def _on_gaps(figures: Mapping[str, Any], job: Job, counts: np.ndarray) -> Iterator[Advice]:
    gaps, thin, uncovered = figures["gaps"], figures["under_three_views"], figures["uncovered"]
    # The thumbnail cannot tell a gap from ground that no scene covers.
    counts = counts if uncovered < gaps + thin else np.full((3, 3), -1)
    if uncovered > LIMITS["missing"][0]:
        yield Advice(
            "uncovered",
            uncovered,
            f"{uncovered:.1%} of the region lies outside every scene. It is empty, and does not "
            "count as a gap.",
        )
    if (estimated := figures.get("estimated", 0)) > LIMITS["missing"][0]:
        yield _on_estimates(figures)
    if (gaps_left := gaps - estimated) > LIMITS["missing"][0]:
        where = "" if estimated else _where(counts == 0)
        remedy = "More days" + (" or --fill estimate" if job.fill == "none" else "")
        if job.fill == "estimate" or estimated:
            where, remedy = f" within {job.fill_days} days", "A longer --fill-days"
        yield Advice(
            "gaps",
            gaps_left,
            f"{gaps_left:.1%} of the region has no clear observation{where}. {remedy} would close "
            "the gaps.",
        )
    if grades(figures)["under_three_views"] and thin > gaps:
        times = max(2, round(2 * ENOUGH_OBSERVATIONS / max(figures["clear_count"]["mean"], 0.25)))
        cloudier = ", or a higher --max-cloud," if job.max_cloud is not None else ""
        where = _where((counts >= 0) & (counts < ENOUGH_OBSERVATIONS))
        mending = f"About {times} times as many days{cloudier}"
        if job.enough and job.enough < ENOUGH_OBSERVATIONS:
            mending = "A higher --enough"
        yield Advice(
            "thin",
            thin,
            f"{thin:.0%} of the region has under three clear observations{where}, so one missed "
            f"cloud can show. {mending} should mend that.",
        )


def on_loss(share: float) -> Advice:
    """For scenes that were faulty."""
    return Advice(
        "lost",
        share,
        f"{max(share, 0.01):.0%} of the scenes were faulty, and were left out. "
        "The summary says why. Mend them and run the job again, or --exclude them.",
    )


def advice(figures: Mapping[str, Any], rule: str, job: Job, counts: np.ndarray) -> Iterator[Advice]:
    """For one product, the gravest first. ``counts`` is -1 outside the region."""
    found = grades(figures)
    if found["implausible"]:
        share, kind = figures["implausible"], figures["implausible_kind"]
        yield Advice(kind, share, f"{share:.0%} of the pixels {_IMPOSSIBLE[kind]}")
    if found["lost"]:
        yield on_loss(figures["lost"])
    if not is_checked(figures):
        yield Advice(
            "unchecked",
            -(figures["checked"] or 0),
            "Too few other passes show this ground, so there is nothing to check the image "
            "against. Give more days, or a longer --history.",
        )
    if is_doubtful(figures):
        yield Advice(
            "doubtful",
            figures["doubtful"],
            f"{figures['doubtful']:.0%} of the image is much brighter or darker than the ground on "
            "one side of the period, and has too few observations to tell a change on the ground "
            "from haze or shadow. Look at it, or give more days.",
        )
    if found["leftover"]:
        cloud, shadow = figures["leftover_cloud"], figures["leftover_shadow"]
        other_rule = "" if rule in ("median", "smooth") else "--rule median, "
        stricter = f"{other_rule}--threshold 30, --buffer 100 or more days"
        yield Advice(
            "leftover",
            cloud + shadow,
            f"{cloud:.1%} of the image looks like cloud or passing snow, and {shadow:.1%} like "
            f"shadow. Try {stricter if 'auto' in job.mask else '--mask auto'}.",
        )
    yield from _on_gaps(figures, job, counts)
    too_cloudy = figures["too_cloudy"] or 0
    if (
        found["leftover"]
        and too_cloudy > LIMITS["leftover"][0]
        and figures["passes"] >= ENOUGH_OBSERVATIONS
    ):
        yield Advice(
            "too cloudy",
            too_cloudy,
            f"In {too_cloudy:.0%} of the pixels, cloud is more frequent than {rule} allows, so "
            f"{rule} lands on cloud. Use a lower percentile, or a stricter mask.",
        )
    if found["rmse"]:
        yield Advice(
            "rmse",
            figures["withheld"]["rmse"],
            f"The image is {figures['withheld']['rmse']:.3f} in reflectance from clear passes that "
            "were withheld. Unless that is cloud, the ground changed within the period, and a "
            "shorter --period would follow it.",
        )
    if found["speckle"]:
        yield Advice(
            "speckle",
            figures["speckle"],
            f"Neighbouring pixels differ {figures['speckle']:.1f} times as much as in a clear "
            "pass. median or geomedian is smoother.",
        )


def _listed(labels: Sequence[str], every: Sequence[str]) -> str:
    """Such as "2018-01 to 2018-04 and 2018-11": three or more periods in a row are a range."""
    runs: list[list[str]] = []
    for label in labels:
        if runs and every.index(label) == every.index(runs[-1][-1]) + 1:
            runs[-1].append(label)
        else:
            runs.append([label])
    parts = [each for run in runs for each in (run if len(run) < 3 else [f"{run[0]} to {run[-1]}"])]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def said_once(by_period: Mapping[str, Sequence[Advice]]) -> list[str]:
    """Each kind of advice in the words of its worst period, followed by all that it holds for."""
    by_kind: dict[str, dict[str, Advice]] = defaultdict(dict)
    for label, own in by_period.items():
        for each in own:
            by_kind[each.kind][label] = each
    lines = []
    for periods in by_kind.values():
        label = max(periods, key=lambda each: periods[each].size)
        line = (f"{label}: " if len(by_period) > 1 else "") + periods[label].text
        if len(periods) > 1:
            line += (
                f" It is the worst of {len(periods)} periods: {_listed([*periods], [*by_period])}."
            )
        lines.append(line)
    return lines
