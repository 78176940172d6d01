"""The last files of a run: the catalogue, the report and summary.json."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from cloudfree.accuracy.calibration import measured_error, pooled_error
from cloudfree.accuracy.coverage import (
    Tally,
    coverage,
    filled_shares,
    lost_share,
    scene_outcomes,
    why_unseen,
)
from cloudfree.accuracy.periods import measure_period
from cloudfree.accuracy.verdict import Advice, advice, on_loss, said_once, verdict, worst
from cloudfree.io.locations import file_name, join
from cloudfree.io.size_limit import size_limits
from cloudfree.io.store import digest, make_key
from cloudfree.io.tables import write_table
from cloudfree.jobs.selection import Selection
from cloudfree.outputs import stac
from cloudfree.outputs.exporting import export_warnings
from cloudfree.outputs.findings import Findings
from cloudfree.outputs.report.html import render_composite, render_findings
from cloudfree.outputs.report.illustrations import illustrations
from cloudfree.outputs.staging import Earlier, StagedOutput
from cloudfree.steps.compositing import Composites
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan.estimate import checks_summary, grid_summary, history_summary
from cloudfree.steps.plan.history import history_warnings
from cloudfree.version import __version__

FORMAT_VERSION = 1
#: What a composite and an assessment write last.
LAST_FILES = ("summary.json", "report.html", "catalog.json")
FINDINGS_LAST_FILES = ("assessment.json", "assessment.html")
#: The keys of a product that only its pictures and the last files need.
_PRIVATE = ("thumbnails", "files", "percentiles")


@dataclass
class Outcome:
    """What the chunks and the publishing came to."""

    #: By scene id, why it could not be read.
    failed: Mapping[str, str]
    #: The chunks that this run made, and those that the store had.
    computed: int
    cached: int
    #: By period.
    tallies: dict[int, Tally]
    notes: list[str]
    #: The methods that were tried, if the job left the choice open.
    ranking: list[dict[str, Any]]
    #: By period and then by rule, what hiding showed of the estimates.
    calibrations: dict[int, dict[str, Any]] = field(default_factory=dict)
    products: list[dict[str, Any]] = field(default_factory=list)
    series: list[dict[str, Any]] = field(default_factory=list)
    #: By scene id, the faults of the scenes that the verdict could not read.
    unread_history: dict[str, str] = field(default_factory=dict)


def _assess_period(
    composites: Composites,
    outcome: Outcome,
    number: int,
    figures_of: Mapping[str, Mapping[str, Any]],
    covered: Mapping[str, Any],
) -> list[Advice]:
    """Give each of a period's products its assessment. Returns the advice for the first rule's."""
    plan, tally, found = composites.plan, outcome.tallies[number], []
    own = [each for each in outcome.products if each["period"] == plan.periods[number].label]
    for rule, product in zip(composites.rules, own, strict=True):
        thumbnails, estimates = composites.store.get(product["thumbnails"]), None
        if thumbnails and plan.estimates(rule):
            estimates = measured_error(rule, outcome.calibrations[number][rule.name], thumbnails)
        shares = filled_shares(tally, covered, plan.estimates(rule))
        figures = {**covered, **shares, "estimates": estimates, **figures_of[rule.name]}
        figures["lost"] = lost_share(plan, outcome.failed, plan.periods[number])
        counts = thumbnails.array("count") if thumbnails else np.full((3, 3), -1)
        found.append(list(advice(figures, rule.name, plan.job, counts)))
        said = [each.text for each in found[-1]]
        product["assessment"] = {"verdict": verdict(figures), "advice": said, **figures}
    return found[0]


def _assess(
    observations: Observations, composites: Composites, outcome: Outcome, whole: Tally
) -> dict[str, Any]:
    """Assess every product. The run has the figures of its first rule's worst period.

    Coverage and the estimates are those of all periods. Faults of the history are added to
    ``outcome``.
    """
    periods, advised, uncovered, history = {}, {}, 0, dict[int, np.ndarray]()
    for number, tally in outcome.tallies.items():
        label = composites.plan.periods[number].label
        measured = measure_period(observations, composites, number, history)
        periods[label] = coverage(tally.histogram, measured.uncovered)
        advised[label] = _assess_period(
            composites, outcome, number, measured.figures, periods[label]
        )
        uncovered += measured.uncovered
        outcome.unread_history |= measured.failed
    rule, covered = composites.rules[0], coverage(whole.histogram, uncovered)
    assessed = [each["assessment"] for each in outcome.products if each["rule"] == rule.name]
    word = worst([each["verdict"] for each in assessed])
    equals = [each for each in assessed if each["verdict"] == word]
    lost, said = lost_share(composites.plan, outcome.failed), said_once(advised)
    if lost and not any(each["lost"] for each in assessed):  # their period has no image at all
        word, said = worst([word, "fair"]), [on_loss(lost).text, *said]
    return (
        max(equals, key=lambda each: each["withheld"] is not None)
        | covered
        | filled_shares(whole, covered, composites.plan.estimates(rule))
        | {
            "estimates": pooled_error(assessed),
            "verdict": word,
            "lost": lost,
            "advice": said,
            "periods": periods,
        }
    )


def publish_findings(
    findings: Findings, kind: str, job: Selection, out: StagedOutput
) -> dict[str, Any]:
    """Write an assessment's tables as CSV, its report, and last its summary."""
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

    def write_report(earlier: Earlier) -> dict[str, Any]:
        whole = earlier.told_in(summary)
        out.write("assessment.html", render_findings(findings, whole).encode())
        return whole

    return out.close("assessment.json", write_report)


def conclude(
    observations: Observations, composites: Composites, out: StagedOutput, outcome: Outcome
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Write the last files, and publish. Returns the summary, and a row for each scene."""
    plan, limits = composites.plan, composites.store.limits
    whole = Tally.of(map(asdict, outcome.tallies.values()))
    rows = scene_outcomes(plan, whole, outcome.failed, partial(why_unseen, observations))
    measuring = partial(_assess, observations, composites, outcome, whole)
    drawing = partial(illustrations, observations, composites, outcome.products)
    assessment, drawn = limits.map(operator.call, (measuring, drawing), 2)
    items = [file_name(item) for product in outcome.products for item in product["items"]]
    if plan.job.look_back is not None:  # a schedule's catalogue keeps its earlier runs' periods
        earlier = (name for rule in plan.job.rule for name, _, _ in out.walk(f"{rule}_"))
        items = sorted({*items, *(name for name in earlier if name.endswith(".json"))})
    empty = [period.label for period in plan.periods if not period.passes]
    notes = [note for note in outcome.notes if note not in plan.warnings]
    if empty:
        notes.append(f"No scene falls in {', '.join(empty)}.")
    notes += export_warnings(composites)
    notes += history_warnings(plan.history, {**outcome.failed, **outcome.unread_history})
    notes += [warning for each in size_limits(limits) for warning in each.warnings()]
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
        "history": history_summary(plan),
        "chunks": {"computed": outcome.computed, "cached": outcome.cached},
        "download_bytes": limits.fetched,
        "checks": checks_summary(plan),
        "assessment": assessment,
        **({"ranking": outcome.ranking} if outcome.ranking else {}),
        "warnings": [*plan.warnings, *notes, *_empty_periods(outcome.products)],
        "sensor": plan.sensor,
        "bands": list(plan.bands),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
        "catalog": out.write_json("catalog.json", stac.catalog(items)),
        "report": join(out.url, "report.html"),
    }

    def write_report(earlier: Earlier) -> dict[str, Any]:
        whole = earlier.told_in(summary)
        out.write("report.html", render_composite(plan, whole, rows, drawn).encode())
        return whole

    def is_like(name: str) -> bool:
        """A schedule's other periods are meant to be there."""
        return plan.job.look_back is None or any(each.label in name for each in plan.periods)

    kept = {name: own for each in outcome.products for name, own in each["files"].items()}
    return out.close("summary.json", write_report, kept, is_like), rows


def result_id(summary: Mapping[str, Any]) -> str:
    """Tells a composite from another that is written to the same folder. A rerun has the same."""
    return digest(summary["job"], summary["scenes"], summary["assessment"])


def plan_record_key(summary: Mapping[str, Any]) -> str:
    """Where the store says which ``plan`` made a composite, and ``without`` which scenes."""
    return make_key("plans", "of", result_id(summary))


def _public(product: Mapping[str, Any]) -> dict[str, Any]:
    stretch = {key: list(each) for key, each in product["stretch"]._asdict().items()}
    own = {key: value for key, value in product.items() if key not in _PRIVATE}
    return own | {"stretch": stretch}


def _empty_periods(products: Sequence[Mapping[str, Any]]) -> Sequence[str]:
    """Those with no value at all. One that was filled has its advice."""
    shares = ("coverage", "filled", "estimated")
    empty = [each["period"] for each in products if not any(map(each["assessment"].get, shares))]
    if not empty:
        return []
    periods = ", ".join(dict.fromkeys(empty))
    return [
        f"No pixel has a clear observation in {periods}. Widen the dates, or try another --mask."
    ]
