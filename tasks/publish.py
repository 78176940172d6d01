"""The publish task."""

from typing import Any

from prefect.artifacts import create_table_artifact

from cloudfree.products import classes, publishing, series
from cloudfree.report.html import percent
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step


def _name(parameters: dict[str, Any]) -> str:
    return f"publish {parameters['run'].space.plan.periods[parameters['period']].label}"


@step("publish", _name)
def publish(run: Run, period: int, scenes: list[str]) -> list[dict[str, Any]]:
    """Write a period's images, count, quick-looks and STAC items."""
    return publishing.publish(run.space, run.out, period, scenes)


@step("publish", "publish classes")
def publish_classes(run: Run, failed: dict[str, str]) -> dict[str, Any]:
    """Write a class raster and a picture for each pass."""
    summary = classes.publish_classes(run.space, failed)
    table = [
        {"date": each["date"]} | {name: percent(share) for name, share in each["shares"].items()}
        for each in summary["classes"]
    ]
    create_table_artifact(table[:500], key="classes", description="The share of each class")
    return summary


@step("publish", "publish series")
def publish_series(run: Run, products: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Write each rule's animation over the periods, and its stack if the job asks for one."""
    return series.publish_series(run.space, run.out, products)
