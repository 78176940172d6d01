"""The assess task."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect.artifacts import (
    create_image_artifact,
    create_link_artifact,
    create_markdown_artifact,
    create_table_artifact,
)

from cloudfree.accuracy.ranking import rank
from cloudfree.job import Job
from cloudfree.locations import is_url
from cloudfree.models.masks import build_masks
from cloudfree.report.findings import cell
from cloudfree.report.html import percent, product_pictures
from cloudfree.report.summary import Outcome, conclude
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step

MOST_PICTURES = 12
MOST_ROWS = 500


def plain(text: object) -> str:
    """Escape text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|!#&~])", r"\\\1", " ".join(str(text).split()))


@step("assess", "rank methods")
def rank_methods(run: Run, job: Job) -> list[dict[str, Any]]:
    """Try each mask and rule on a sample. ``run`` is planned with all, and ``job`` is as given."""
    space, candidates = run.space, {",".join(job.mask): run.space.masks}
    if job.compare:
        offer = space.plan.offer()
        candidates = {
            name: build_masks(replace(offer, job=job.model_copy(update={"mask": (name,)})))
            for name in job.mask
        }
    ranking = rank(space, candidates)
    table = [{key: cell(value) for key, value in row.items()} for row in ranking]
    create_table_artifact(table, key="ranking", description="Methods, the best first")
    return ranking


@step("assess")
def assess(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Measure the result, write the report and the summary, and show them as artifacts."""
    summary, rows = conclude(run.space, run.out, outcome)
    run.out.commit()
    report = summary["report"]
    create_link_artifact(
        report if is_url(report) else Path(report).as_uri(), "The report", key="report"
    )
    create_markdown_artifact(_headlines(summary), key="summary", description="Summary")
    table = [
        {
            "date": row["date"] or "",
            "scene": row["id"],
            "pass clear": percent(row["clear"]),
            "outcome": f"skipped: {row['reason']}" if row["reason"] else "used",
        }
        for row in sorted(rows, key=lambda row: row["reason"] is None)[:MOST_ROWS]
    ]
    create_table_artifact(table, key="scenes", description="Each scene, the skipped ones first")
    for product in outcome.products[:MOST_PICTURES]:
        pictures = product_pictures(run.space, product, 512)
        for key, picture in zip(("quicklook", "count", "dates"), pictures, strict=False):
            caption = product["rule"] if key == "quicklook" else picture.caption
            about = plain(f"{caption}, {product['period']}")
            create_image_artifact(picture.uri, key=key, description=about)
    return summary


def _headlines(summary: dict[str, Any]) -> str:
    figures, scenes = summary["assessment"], summary["scenes"]
    lines = [
        f"**Verdict: {figures['verdict']}**",
        *map(plain, figures["advice"][:MOST_PICTURES]),
        f"**Coverage:** {plain(percent(figures['coverage']))}",
        f"**Clear views, median:** {figures['clear_count']['median']}",
        f"**Scenes used:** {scenes['used']} of {scenes['found']}",
        *(f"**Image:** {plain(each['image'])}" for each in summary["products"][:MOST_PICTURES]),
        f"**Report:** {plain(summary['report'])}",
        *(f"**Warning:** {plain(warning)}" for warning in summary["warnings"]),
    ]
    return "\n".join(f"- {line}" for line in lines)
