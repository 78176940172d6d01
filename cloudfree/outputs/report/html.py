"""The reports as HTML, with the job's method in words."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any
from urllib.parse import quote

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from cloudfree.io.dates import period_in_words
from cloudfree.io.locations import file_name
from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.outputs.findings import Findings, Table, cell
from cloudfree.outputs.pictures import stretch_text
from cloudfree.outputs.report.illustrations import NOTES, longest_side
from cloudfree.outputs.report.place import Place, days_between, distance, extent_of
from cloudfree.sensors import SENSORS
from cloudfree.steps.plan import Plan

_MASKS = {
    "auto": "a network that compares each pass with the weeks round it",
    "none": "every observation was kept",
    "qa": "the provider's own quality flags",
    "scl": "the scene classification that comes with Sentinel-2",
    "qa60": "the cloud flags that come with Sentinel-2",
    "qa60-b10": "Sentinel-2's cloud flags and its cirrus band",
    "cldprb": "the cloud probability that comes with Sentinel-2",
    "cloud-score": "a score of brightness and whiteness",
    "temporal": "a test of each pass against the others",
    "s2cloudless": "Sentinel Hub's cloud detector",
    "csmask": "the cloud and shadow network of the German Aerospace Center",
}
_RULES = {
    "median": "the middle value of each pixel's clear observations",
    "mean": "the mean of each pixel's clear observations",
    "min": "the lowest of each pixel's clear observations",
    "max": "the highest of each pixel's clear observations",
    "std": "the standard deviation of each pixel's clear observations",
    "geomedian": "the spectrum that is nearest to all of a pixel's clear observations",
    "greenest": "each pixel's clear observation with the highest NDVI",
    "max-rnb": "each pixel's clear observation with the most near infrared against blue",
    "med-nir": "each pixel's clear observation with the middle near infrared",
    "medoid": "each pixel's clear observation that is nearest to its others",
    "nearest-median": "each pixel's clear observation that is nearest to the median",
    "best-pixel": "each pixel's observation that scores best for date, haze and distance to cloud",
    "first": "each pixel's earliest clear observation",
    "latest": "each pixel's latest clear observation",
    "least-cloudy": "each pixel from the least cloudy pass in which it is clear",
    "smooth": "a curve fitted through each pixel's clear observations",
}
_FILLS = {
    "estimate": "Gaps were estimated from other dates and similar pixels.",
    "nearest": "Gaps were filled from the nearest clear date.",
    "least-cloudy": "Gaps were filled from the least cloudy observation.",
}

MOST_ROWS, _MOST_JOB_TEXT = 1500, 200_000
#: The kinds of file that a product may have, and what each holds.
FILE_KINDS = {
    "image": "the composite, as a GeoTIFF",
    "quicklook": "a picture of it",
    "visual": "it in 8-bit true colour",
    "count": "each pixel's number of clear observations",
    "provenance": "each pixel's date and scene",
    "flags": "which pixels were filled, and how",
    "error": "each estimate's standard error",
    "days": "each estimate's days to a clear observation",
    "deviations": "how far the observations are from the geomedian",
}


def _line(name: str, said: str | None) -> str:
    return f"{name}: {said}." if said else f"{name}."


def mask_lines(job: Job) -> list[str]:
    """How cloud and shadow were found."""
    lines = [_line(file_name(n) if is_model_file(n) else n, _MASKS.get(n)) for n in job.mask]
    needed = {"any": "any", "all": "all", "majority": "most"}[job.combine]
    if len(job.mask) > 1:
        lines.append(f"A pixel was rejected if {needed} of them rejected it.")
    if job.buffer:
        lines.append(f"The mask was grown by {job.buffer:g} m.")
    return lines


def rule_lines(job: Job) -> list[str]:
    """How the clear observations became one image."""
    percentiles = {
        name: f"percentile {name[1:]} of each pixel's clear observations"
        for name in job.rule
        if re.fullmatch(r"p[\d.]+", name)
    }
    lines = [_line(name, (_RULES | percentiles).get(name)) for name in job.rule]
    if job.enough:
        lines.append(f"Only the clearest passes were read, up to {job.enough} for each pixel.")
    if job.one_a_day:
        lines.append("Of a day's clear observations, only the latest was kept.")
    return lines + list(filter(None, [_FILLS.get(job.fill)]))


def percent(share: float | None) -> str:
    """A share from 0 to 1, never rounded to all or nothing unless it is."""
    if share is None:
        return ""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{100 * share:.1f}%".replace(".0%", "%")


def _link(location: str) -> str:
    """To a file beside the report, so that it still works when the folder is sent on."""
    return quote(location.rpartition("/")[2])


@cache
def _pages() -> Environment:
    pages = Environment(
        loader=PackageLoader("cloudfree.outputs.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters.update(percent=percent, file_name=file_name, cell=cell)
    pages.filters.update(
        link=_link, in_words=period_in_words, distance=distance, stretch_text=stretch_text
    )
    pages.globals.update(most_rows=MOST_ROWS)
    return pages


def _render(template: str, summary: Mapping[str, Any], **values: Any) -> str:
    job = yaml.safe_dump(summary["job"], sort_keys=False, allow_unicode=True)
    page = _pages().get_template(template)
    return page.render(
        summary=summary,
        job=job if len(job) < _MOST_JOB_TEXT else None,
        **values,
    )


def _timeline(scenes: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A bar for each day: where it stands from 0 to 1, and the share of it that is clear."""
    days: dict[str, float] = {}
    for scene in filter(lambda scene: scene["date"], scenes):
        days[scene["date"]] = max(days.get(scene["date"], 0), scene["clear"] or 0)
    numbers = {day: date.fromisoformat(day).toordinal() for day in sorted(days)[-5000:]}
    first, last = min(numbers.values(), default=0), max(numbers.values(), default=0)
    return [
        {
            "date": day,
            "at": (n - first) / (last - first) if last > first else 0.5,
            "clear": days[day],
        }
        for day, n in numbers.items()
    ]


def _estimates_row(product: Mapping[str, Any]) -> dict[str, Any]:
    figures = product["assessment"]
    found = figures["estimates"] or {}
    return {
        "product": f"{product['rule']}, {product['period']}",
        "seen": percent(figures["coverage"]),
        "estimated": percent(figures["estimated"]),
        "empty": percent(max(figures["gaps"] - figures["estimated"], 0)),
        "days to an observation": round(found["days"]) if found else None,
        "RMSE": found.get("rmse"),
    }


def render_composite(
    plan: Plan,
    summary: Mapping[str, Any],
    scenes: Sequence[Mapping[str, Any]],
    drawn: Mapping[str, Any],
) -> str:
    """The report of a composite run, with its ``illustrations``."""
    quality = [
        {"product": f"{each['rule']}, {each['period']}", "verdict": each["assessment"]["verdict"]}
        | {
            title: percent(each["assessment"][key])
            for key, title in (
                ("gaps", "gaps"),
                ("checked", "checked"),
                ("leftover_cloud", "cloud"),
                ("leftover_shadow", "shadow"),
            )
        }
        | {"speckle": each["assessment"]["speckle"]}
        | {
            title: (each["assessment"]["withheld"] or {}).get(key)
            for key, title in (("rmse", "RMSE"), ("bias", "bias"), ("spectral_angle", "angle (°)"))
        }
        for each in summary["products"]
    ]
    tables = [
        Table(
            "quality",
            "Leftover cloud and shadow, and the error against withheld clear passes",
            quality,
            "On a sample, of which the checked share could be compared with other passes. Speckle "
            "is graininess, where 1 is that of a clear pass. RMSE and bias are in reflectance, and "
            "the angle is that between the spectra.",
        )
    ]
    if rows := [_estimates_row(each) for each in summary["products"] if "error" in each]:
        title = "What was seen, what is estimated, and its error by hidden observations"
        tables.insert(
            0, Table("estimates", title, rows, "RMSE is the typical error, in reflectance.")
        )
    if "ranking" in summary:
        tables.append(
            Table("ranking", "Methods tried on a sample; the first was built", summary["ranking"])
        )
    place, made = Place(extent_of(summary["grid"])), [plan.periods[n] for n in plan.made]
    return _render(
        "composite.html",
        summary,
        place=place,
        days=days_between(min(each.start for each in made), max(each.end for each in made)),
        scale_bar=place.scale_bar(plan.window.shape[1]),
        masks=mask_lines(plan.job),
        rules=rule_lines(plan.job),
        notes=NOTES,
        file_kinds=FILE_KINDS,
        sensor=SENSORS[plan.sensor],
        metres=plan.grid.metres(plan.window)[1],
        scenes=scenes,
        timeline=_timeline(scenes),
        tables=tables,
        **drawn,
    )


def render_findings(findings: Findings, summary: Mapping[str, Any]) -> str:
    """The report of an assessment against labels."""
    longest = longest_side(len(findings.figures))
    return _render("findings.html", summary, findings=findings, longest=longest)


def render_view(summary: Mapping[str, Any], picture: str, fault: str, text: str) -> str:
    """For a notebook. ``picture`` is a data URI, or else ``fault`` may say why there is none."""
    page = _pages().get_template("notebook.html")
    return page.render(summary=summary, picture=picture, fault=fault, text=text)
