"""Reports: each one HTML file that needs nothing else. All that comes from users is escaped."""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any
from urllib.parse import quote

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from cloudfree.accuracy.findings import Findings, Table, cell
from cloudfree.plan import Plan
from cloudfree.products.legends import stretch_text
from cloudfree.report.illustrations import NOTES, longest_side
from cloudfree.report.methods import mask_lines, rule_lines
from cloudfree.report.place import Place, days_between, distance, extent_of
from cloudfree.sensors import SENSORS
from cloudfree.text.dates import period_in_words
from cloudfree.text.locations import file_name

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
        loader=PackageLoader("cloudfree.report", "."),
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
