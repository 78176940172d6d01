"""The publish task."""

from typing import Any

from cloudfree.products import publishing
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step


def _name(parameters: dict[str, Any]) -> str:
    return f"publish {parameters['run'].space.plan.periods[parameters['period']].label}"


@step("publish", _name)
def publish(run: Run, period: int, scenes: list[str]) -> list[dict[str, Any]]:
    """Write a period's images, count, quick-looks and STAC items."""
    return publishing.publish(run.space, period, scenes)
