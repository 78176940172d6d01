"""Closing a run: the catalogue, the report and summary.json."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import numpy as np

from cloudfree.accuracy.coverage import Tally, coverage, scene_outcomes
from cloudfree.accuracy.findings import Findings
from cloudfree.accuracy.sample import stored_sample
from cloudfree.accuracy.selfcheck import measure
from cloudfree.accuracy.verdict import advice, verdict, worst
from cloudfree.jobs.selection import Selection
from cloudfree.plan.estimate import grid_summary
from cloudfree.products import stac
from cloudfree.report.html import illustrations, render_composite, render_findings
from cloudfree.steps import Workspace
from cloudfree.steps.compositing import chunk_keys
from cloudfree.store import make_key
from cloudfree.store.folder import Folder
from cloudfree.text.locations import file_name, join
from cloudfree.text.tables import write_table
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


def _measured(workspace: Workspace, period: int) -> dict[str, Any]:
    """By rule, the figures from the period's sample. They are stored, for a rerun."""
    keys = [chunk_keys(workspace, chunk) for chunk in workspace.tiling.chunks(period)]
    numbers = workspace.plan.periods[period].passes
    key = make_key("assessments", _VERSION, [(each.sample, each.images) for each in keys])
    if not (stored := workspace.store.get(key)):
        sample = stored_sample(workspace, period)
        figures = {rule.name: measure(sample, rule) for rule in workspace.rules}
        for withheld in filter(None, (each["withheld"] for each in figures.values())):
            withheld["passes"] = [
                workspace.plan.passes[n].time.date().isoformat() for n in withheld["passes"]
            ]
        stored = workspace.store.put(key, figures)
    passes = sum(bool(workspace.passes.scenes_of(number)) for number in numbers)
    return {rule: figures | {"passes": passes} for rule, figures in stored.record.items()}


def _assess_period(
    workspace: Workspace,
    period: int,
    covered: Mapping[str, Any],
    products: Sequence[dict[str, Any]],
) -> None:
    measured = _measured(workspace, period)
    for product in products:
        figures = {**covered, **measured[product["rule"]]}
        thumbnails = workspace.store.get(product["thumbnails"])
        counts = thumbnails.array("count") if thumbnails else np.full((3, 3), -1)
        said = list(advice(figures, product["rule"], workspace.plan.job, counts))
        product["assessment"] = {"verdict": verdict(figures), "advice": said, **figures}


def _overall(products: Sequence[Mapping[str, Any]], rule: str, whole: Tally) -> dict[str, Any]:
    """The run has the figures of its first rule's worst period. Coverage is that of all."""
    own = [each for each in products if each["rule"] == rule]
    word = worst([each["assessment"]["verdict"] for each in own])
    deciding = next(each["assessment"] for each in own if each["assessment"]["verdict"] == word)
    said = [
        f"{each['period']}: " * (len(own) > 1) + line
        for each in own
        for line in each["assessment"]["advice"]
    ]
    return (
        deciding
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
    workspace: Workspace, out: Folder, outcome: Outcome
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Write the closing files, the summary last. Returns it, and a row for each scene."""
    plan = workspace.plan
    whole = Tally.of(map(asdict, outcome.tallies.values()))
    rows = scene_outcomes(plan, whole, outcome.failed)
    periods = {
        plan.periods[n].label: coverage(tally.histogram) for n, tally in outcome.tallies.items()
    }
    with ThreadPoolExecutor(1, "draw") as pool:
        drawn = pool.submit(illustrations, workspace, outcome.products)
        for number, label in zip(outcome.tallies, periods, strict=True):
            own = [each for each in outcome.products if each["period"] == label]
            _assess_period(workspace, number, periods[label], own)
    items = [file_name(item) for product in outcome.products for item in product["items"]]
    if plan.job.look_back is not None:  # a schedule's catalogue keeps its earlier runs' periods
        earlier = (name for rule in plan.job.rule for name, _, _ in out.walk(f"{rule}_"))
        items = sorted({*items, *(name for name in earlier if name.endswith(".json"))})
    empty = [period.label for period in plan.periods if not period.passes]
    notes = [note for note in outcome.notes if note not in plan.warnings]
    notes += [f"No scene falls in {', '.join(empty)}."] * bool(empty)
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
        "assessment": _overall(outcome.products, plan.job.rule[0], whole) | {"periods": periods},
        **({"ranking": outcome.ranking} if outcome.ranking else {}),
        "warnings": [*plan.warnings, *notes, *_empty_periods(periods)],
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
        "catalog": out.write_json("catalog.json", stac.catalog(items)),
        "report": join(out.url, "report.html"),
    }
    out.write("report.html", render_composite(plan, summary, rows, drawn.result()).encode())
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
