"""Reports: each one HTML file that needs nothing else. All that comes from users is escaped."""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from cloudfree.accuracy.findings import Figure, Findings, Picture, Table, cell
from cloudfree.plan import Plan
from cloudfree.products import pictures
from cloudfree.report.swipe import swipe, swiped_period
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import NO_DAYS
from cloudfree.steps import Workspace
from cloudfree.store import Store, make_key
from cloudfree.text.locations import file_name

# Together these keep a report under 10 MB, however large the job.
_PIXEL_BUDGET = 3 * 1024**2
MOST_PRODUCTS, MOST_ROWS, _MOST_JOB_TEXT = 24, 1500, 200_000
_DATE_COLOURS = (
    "#440154",
    "#46327e",
    "#365c8d",
    "#277f8e",
    "#1fa187",
    "#4ac16d",
    "#a0da39",
    "#fde725",
)


def percent(share: float | None) -> str:
    """A share from 0 to 1, never rounded to all or nothing unless it is."""
    if share is None:
        return ""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{100 * share:.1f}%".replace(".0%", "%")


def _date_map(days: np.ndarray) -> Figure:
    """``days`` is YYYYMMDD, or 0. Neighbouring dates share a colour when there are over eight."""
    taken = np.unique(days[days > 0])
    groups = [each for each in np.array_split(taken, len(_DATE_COLOURS)) if each.size]
    legend = []
    for at, group in enumerate(groups):
        ends = dict.fromkeys(
            str(date(day // 10_000, day // 100 % 100, day % 100)) for day in group[[0, -1]].tolist()
        )
        legend.append(
            (int(group[0]), _DATE_COLOURS[at * 7 // max(len(groups) - 1, 1)], " to ".join(ends))
        )
    return Figure("The date that each pixel is from", days, legend)


def product_pictures(
    plan: Plan, store: Store, product: Mapping[str, Any], longest: int
) -> list[Picture]:
    """A product's picture and then its maps. Nothing if the store has lost them."""
    key = make_key("thumbnails", product["thumbnails"], plan.bands, longest)
    if not (drawn := store.get(key)):
        if not (stored := store.get(product["thumbnails"])):
            return []
        maps = [Figure("Clear observations", stored.array("count"), pictures.COUNT_LEGEND)]
        if "provenance" in product:
            maps.append(_date_map(stored.array("provenance")[0]))
        if "error" in product:
            days = stored.array("days")[0].astype(np.int32)
            days[days == NO_DAYS] = -1
            maps += [
                Figure(
                    "Standard error, in the worst band",
                    stored.array("error")[0],
                    pictures.ERROR_LEGEND,
                ),
                Figure("Days to the nearest clear observation", days, pictures.DAYS_LEGEND),
            ]
        image = pictures.colour_picture(stored.array("image"), plan.bands)
        own = Picture("The composite", pictures.data_uri(image, "WEBP", longest), ())
        drawn = store.put(key, {"pictures": [own, *(each.drawn(longest) for each in maps)]})
    return [Picture(*each) for each in drawn.record["pictures"]]


@cache
def _pages() -> Environment:
    pages = Environment(
        loader=PackageLoader("cloudfree.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters.update(percent=percent, file_name=file_name, cell=cell)
    pages.globals.update(most_rows=MOST_ROWS)
    return pages


def _render(template: str, summary: Mapping[str, Any], pictures_shown: int, **values: Any) -> str:
    job = yaml.safe_dump(summary["job"], sort_keys=False, allow_unicode=True)
    page = _pages().get_template(template)
    return page.render(
        summary=summary,
        job=job if len(job) < _MOST_JOB_TEXT else None,
        longest=_longest(pictures_shown),
        **values,
    )


def _longest(pictures_shown: int) -> int:
    return min(pictures.LONGEST_SIDE, int((_PIXEL_BUDGET / max(pictures_shown, 1)) ** 0.5))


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


def illustrations(workspace: Workspace, products: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The pictures of a composite's report, which can be drawn while its figures are measured."""
    plan, shown = workspace.plan, products[:MOST_PRODUCTS]
    first = swiped_period(plan)
    return {
        "swipe": {} if first is None else swipe(workspace, first),
        "products": [
            (each, product_pictures(workspace.plan, workspace.store, each, _longest(len(shown))))
            for each in shown
        ],
    }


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
        )
    ]
    if rows := [_estimates_row(each) for each in summary["products"] if "error" in each]:
        title = "What was seen, what is estimated, and its error by hidden observations"
        tables.insert(0, Table("estimates", title, rows))
    if "ranking" in summary:
        tables.append(
            Table("ranking", "Methods tried on a sample; the first was built", summary["ranking"])
        )
    return _render(
        "composite.html",
        summary,
        len(drawn["products"]),
        sensor=SENSORS[plan.sensor],
        metres=plan.grid.metres(plan.window)[1],
        scenes=scenes,
        timeline=_timeline(scenes),
        tables=tables,
        **drawn,
    )


def render_findings(findings: Findings, summary: Mapping[str, Any]) -> str:
    """The report of an assessment against labels."""
    return _render("findings.html", summary, len(findings.figures), findings=findings)


def render_view(summary: Mapping[str, Any], picture: str, fault: str, text: str) -> str:
    """For a notebook. ``picture`` is a data URI, or else ``fault`` may say why there is none."""
    page = _pages().get_template("notebook.html")
    return page.render(summary=summary, picture=picture, fault=fault, text=text)
