"""Publish: write the images, and the files that go with them."""

from typing import Any

from cloudfree.products import classes, publishing, quicklooks, series
from cloudfree.report.summary import Outcome
from cloudfree.running import artifacts
from cloudfree.running.naming import period_task_name
from cloudfree.running.run import Run
from cloudfree.running.tasks import step


@step("publish", period_task_name("publish"))
def publish(run: Run, periods: tuple[int, ...], outcome: Outcome) -> list[dict[str, Any]]:
    """Write these periods' images, counts and STAC items."""
    products = []
    for period in periods:
        scenes, errors = outcome.tallies[period].used, outcome.calibrations.get(period, {})
        products += publishing.publish(run.workspace, run.out, period, scenes, errors)
    return products


@step("publish", "publish pictures")
def publish_pictures(run: Run, outcome: Outcome) -> None:
    """Write what takes all periods: the quick-looks, and each rule's animation and stack."""
    workspace = run.workspace
    outcome.products = quicklooks.publish_quicklooks(workspace, run.out, outcome.products)
    if len(outcome.tallies) > 1 or workspace.plan.job.stack:
        outcome.series = series.publish_series(workspace, run.out, outcome.products)


@step("publish", "publish classes")
def publish_classes(run: Run, failed: dict[str, str], probability: bool) -> dict[str, Any]:
    """Write a class raster and a picture for each pass."""
    with (out := run.out).discarding_drafts():
        summary = classes.publish_classes(run.workspace, out, failed, probability)
    artifacts.show_classes(summary)
    return summary
