"""What is wrong with a composite and what would mend it, said once for all its periods."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cloudfree.accuracy.coverage import ENOUGH_OBSERVATIONS
from cloudfree.accuracy.verdict import (
    LIMITS,
    MOST_ONE_SIDED,
    grades,
    has_close_estimates,
    is_checked,
    is_doubtful,
)
from cloudfree.jobs.composite import Job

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
        closing = "More days" + " or --fill estimate" * (job.fill == "none")
        if job.fill == "estimate" or estimated:
            where, closing = f" within {job.fill_days} days", "A longer --fill-days"
        yield Advice(
            "gaps",
            gaps_left,
            f"{gaps_left:.1%} of the region has no clear observation{where}. {closing} would close "
            "the gaps.",
        )
    if grades(figures)["under_three_views"] and thin > gaps:
        times = max(2, round(2 * ENOUGH_OBSERVATIONS / max(figures["clear_count"]["mean"], 0.25)))
        cloudier = ", or a higher --max-cloud," * (job.max_cloud is not None)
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
        line = f"{label}: " * (len(by_period) > 1) + periods[label].text
        if len(periods) > 1:
            line += (
                f" It is the worst of {len(periods)} periods: {_listed([*periods], [*by_period])}."
            )
        lines.append(line)
    return lines
