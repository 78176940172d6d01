"""The assess task."""

import re
from typing import Any

from prefect.artifacts import create_image_artifact, create_markdown_artifact, create_table_artifact

from cloudfree.report.html import percent, product_pictures
from cloudfree.report.summary import Outcome, conclude
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step

_MOST_PICTURES = 12
_MOST_ROWS = 500


def plain(text: object) -> str:
    """Escape text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|!#&~])", r"\\\1", " ".join(str(text).split()))


@step("assess")
def assess(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Measure the result, write the report and the summary, and show them as artifacts."""
    summary, rows = conclude(run.space, outcome)
    create_markdown_artifact(_headlines(summary), key="summary", description="Summary")
    table = [
        {
            "date": row["date"] or "",
            "scene": row["id"],
            "pass clear": percent(row["clear"]),
            "outcome": f"skipped: {row['reason']}" if row["reason"] else "used",
        }
        for row in sorted(rows, key=lambda row: row["reason"] is None)[:_MOST_ROWS]
    ]
    create_table_artifact(table, key="scenes", description="Each scene, the skipped ones first")
    for product in outcome.products[:_MOST_PICTURES]:
        titles = {
            "picture": f"{product['rule']}, {product['period']}",
            "count_map": f"Clear observations, {product['period']}",
        }
        for kind, uri in product_pictures(run.space, product, 512).items():
            create_image_artifact(
                uri,
                key="quicklook" if kind == "picture" else "count",
                description=plain(titles[kind]),
            )
    return summary


def _headlines(summary: dict[str, Any]) -> str:
    figures, scenes = summary["assessment"], summary["scenes"]
    lines = [
        f"**Coverage:** {plain(percent(figures['coverage']))}",
        f"**Clear views, median:** {figures['clear_count']['median']}",
        f"**Scenes used:** {scenes['used']} of {scenes['found']}",
        *(f"**Image:** {plain(each['image'])}" for each in summary["products"][:_MOST_PICTURES]),
        f"**Report:** {plain(summary['report'])}",
        *(f"**Warning:** {plain(warning)}" for warning in summary["warnings"]),
    ]
    return "\n".join(f"- {line}" for line in lines)
