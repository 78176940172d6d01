"""Publish: write the images, and the files that go with them."""

from typing import Any

from cloudfree.products import classes, publishing, series
from cloudfree.running import artifacts
from cloudfree.running.naming import period_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step


@step("publish", period_task_name("publish"))
def publish(
    run: Run, period: int, scenes: list[str], calibrations: dict[str, Any]
) -> list[dict[str, Any]]:
    """Write a period's images, count, quick-looks and STAC items."""
    return publishing.publish(run.workspace, run.out, period, scenes, calibrations)


@step("publish", "publish series")
def publish_series(run: Run, products: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Write each rule's animation over the periods, and its stack if the job asks for one."""
    return series.publish_series(run.workspace, run.out, products)


@step("publish", "publish classes")
def publish_classes(run: Run, failed: dict[str, str], probability: bool) -> dict[str, Any]:
    """Write a class raster and a picture for each pass."""
    with (out := run.out).discarding_drafts():
        summary = classes.publish_classes(run.workspace, out, failed, probability)
    artifacts.show_classes(summary)
    return summary
