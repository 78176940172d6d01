"""Closing a run: the catalogue, the report and summary.json."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from cloudfree.accuracy.coverage import Tally, coverage, scene_outcomes
from cloudfree.folder import Folder
from cloudfree.locations import file_name, join
from cloudfree.plan.estimate import grid_summary
from cloudfree.products import stac
from cloudfree.products.publishing import write_json
from cloudfree.report.html import render_report
from cloudfree.steps import Workspace
from cloudfree.version import __version__

FORMAT_VERSION = 1


class Outcome:
    """What the chunks and the publishing came to.

    Not a dataclass, which Prefect would walk value by value each time that it is passed.
    """

    def __init__(
        self, failed: Mapping[str, str], computed: int, cached: int, downloaded: int
    ) -> None:
        #: By scene id, why it could not be read.
        self.failed = failed
        self.computed, self.cached, self.downloaded = computed, cached, downloaded
        #: By period.
        self.tallies: dict[int, Tally] = {}
        self.products: list[dict[str, Any]] = []
        self.series: list[dict[str, Any]] = []
        self.notes: list[str] = []


def conclude(space: Workspace, outcome: Outcome) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Write the closing files, the summary last. Returns it, and a row for each scene."""
    plan, out = space.plan, Folder(space.job.out, "output folder")
    whole = Tally.of(map(asdict, outcome.tallies.values()))
    rows = scene_outcomes(plan, whole, outcome.failed)
    periods = {
        plan.periods[n].label: coverage(tally.histogram) for n, tally in outcome.tallies.items()
    }
    items = [file_name(item) for product in outcome.products for item in product["items"]]
    empty = [period.label for period in plan.periods if not period.passes]
    notes = outcome.notes + [f"No scene falls in {', '.join(empty)}."] * bool(empty)
    summary = {
        "format": FORMAT_VERSION,
        "cloudfree": __version__,
        "products": [_public(product) for product in outcome.products],
        "series": outcome.series,
        "empty_periods": empty,
        "scenes": {
            "found": len(rows),
            "used": sum(row["reason"] is None for row in rows),
            "skipped": [
                {"id": row["id"], "reason": row["reason"]} for row in rows if row["reason"]
            ],
        },
        "chunks": {"computed": outcome.computed, "cached": outcome.cached},
        "download_bytes": outcome.downloaded,
        "assessment": coverage(whole.histogram)
        | {"filled": whole.filled / max(sum(whole.histogram), 1), "periods": periods},
        "warnings": [*plan.warnings, *notes, *_empty_periods(periods)],
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
        "catalog": write_json(out, "catalog.json", stac.catalog(items)),
        "report": join(out.url, "report.html"),
    }
    out.write("report.html", render_report(space, summary, rows, outcome.products).encode())
    write_json(out, "summary.json", summary)
    return summary, rows


def _public(product: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in product.items() if key != "thumbnails"}


def _empty_periods(periods: Mapping[str, Mapping[str, Any]]) -> Sequence[str]:
    return [
        f"No pixel has a clear observation in {label}. Widen the dates, or try another --mask."
        for label, figures in periods.items()
        if not figures["coverage"]
    ]
