"""Closing a run: the catalogue, the report and summary.json."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import numpy as np

from cloudfree.accuracy.coverage import Tally, coverage, scene_outcomes
from cloudfree.accuracy.probes import stored_probe
from cloudfree.accuracy.selfcheck import measure
from cloudfree.accuracy.verdict import advice, verdict, worst
from cloudfree.folder import Folder
from cloudfree.locations import file_name, join
from cloudfree.plan.estimate import grid_summary
from cloudfree.products import stac
from cloudfree.report.findings import Findings
from cloudfree.report.html import illustrations, render_composite, render_findings
from cloudfree.selection import Selection
from cloudfree.steps import Workspace
from cloudfree.steps.compositing import chunk_keys
from cloudfree.store import make_key
from cloudfree.tables import write_table
from cloudfree.version import __version__

FORMAT_VERSION = 1
_VERSION = 1  # of the measures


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
        #: The methods that were tried, if the job left the choice open.
        self.ranking: list[dict[str, Any]] = []


def _measured(space: Workspace, period: int) -> dict[str, Any]:
    """By rule, the figures from the period's sample. They are stored, for a rerun."""
    keys = [chunk_keys(space, unit) for unit in space.units(period)]
    numbers = space.plan.periods[period].passes
    key = make_key("assessments", _VERSION, [(each.sample, each.images) for each in keys])
    if not (stored := space.store.get(key)):
        probe = stored_probe(space, period)
        figures = {rule.name: measure(probe, rule) for rule in space.rules}
        for withheld in filter(None, (each["withheld"] for each in figures.values())):
            withheld["passes"] = [
                space.plan.passes[n].time.date().isoformat() for n in withheld["passes"]
            ]
        stored = space.store.put(key, figures)
    passes = sum(any(s.id in space.scenes for s in space.plan.passes[n].scenes) for n in numbers)
    return {rule: figures | {"passes": passes} for rule, figures in stored.record.items()}


def _assess_period(
    space: Workspace, period: int, covered: Mapping[str, Any], products: Sequence[dict[str, Any]]
) -> None:
    measured = _measured(space, period)
    for product in products:
        figures = {**covered, **measured[product["rule"]]}
        thumbnails = space.store.get(product["thumbnails"])
        counts = thumbnails.array("count") if thumbnails else np.full((3, 3), -1)
        said = list(advice(figures, product["rule"], space.job, counts))
        product["assessment"] = {"verdict": verdict(figures), "advice": said, **figures}


def _overall(products: Sequence[Mapping[str, Any]], rule: str, whole: Tally) -> dict[str, Any]:
    """The first rule's worst period speaks for the run. Coverage is that of all periods."""
    own = [each for each in products if each["rule"] == rule]
    word = worst([each["assessment"]["verdict"] for each in own])
    speaker = next(each["assessment"] for each in own if each["assessment"]["verdict"] == word)
    said = [
        f"{each['period']}: " * (len(own) > 1) + line
        for each in own
        for line in each["assessment"]["advice"]
    ]
    return (
        speaker
        | coverage(whole.histogram)
        | {"advice": said, "filled": whole.filled / max(sum(whole.histogram), 1)}
    )


def publish_findings(findings: Findings, kind: str, job: Selection) -> dict[str, Any]:
    """Write an assessment's tables as CSV, its report, and last its summary."""
    out = Folder(job.out, "output folder")
    for table in findings.tables:
        out.write(f"{table.name}.csv", write_table(table.rows))
    summary = {
        "format": FORMAT_VERSION,
        "cloudfree": __version__,
        "kind": kind,
        "headline": findings.headline,
        **findings.summary,
        "table": findings.tables[0].rows,
        "tables": [join(out.url, f"{table.name}.csv") for table in findings.tables],
        "warnings": findings.warnings,
        "job": job.options(),
        "report": join(out.url, "assessment.html"),
    }
    out.write("assessment.html", render_findings(findings, summary).encode())
    out.write_json("assessment.json", summary)
    return summary


def conclude(
    space: Workspace, out: Folder, outcome: Outcome
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Write the closing files, the summary last. Returns it, and a row for each scene."""
    plan = space.plan
    whole = Tally.of(map(asdict, outcome.tallies.values()))
    rows = scene_outcomes(plan, whole, outcome.failed)
    periods = {
        plan.periods[n].label: coverage(tally.histogram) for n, tally in outcome.tallies.items()
    }
    with ThreadPoolExecutor(1, "draw") as pool:
        drawn = pool.submit(illustrations, space, outcome.products)
        for number, label in zip(outcome.tallies, periods, strict=True):
            own = [each for each in outcome.products if each["period"] == label]
            _assess_period(space, number, periods[label], own)
    items = [file_name(item) for product in outcome.products for item in product["items"]]
    if plan.job.look_back is not None:  # a schedule's catalogue keeps its earlier runs' periods
        earlier = (name for rule in plan.job.rule for name, _, _ in out.walk(f"{rule}_"))
        items = sorted({*items, *(name for name in earlier if name.endswith(".json"))})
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
        "assessment": _overall(outcome.products, space.job.rule[0], whole) | {"periods": periods},
        **({"ranking": outcome.ranking} if outcome.ranking else {}),
        "warnings": [*plan.warnings, *notes, *_empty_periods(periods)],
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
        "catalog": out.write_json("catalog.json", stac.catalog(items)),
        "report": join(out.url, "report.html"),
    }
    out.write("report.html", render_composite(space, summary, rows, drawn.result()).encode())
    out.write_json("summary.json", summary)
    return summary, rows


def _public(product: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in product.items() if key != "thumbnails"}


def _empty_periods(periods: Mapping[str, Mapping[str, Any]]) -> Sequence[str]:
    return [
        f"No pixel has a clear observation in {label}. Widen the dates, or try another --mask."
        for label, figures in periods.items()
        if not figures["coverage"]
    ]
