"""What a run's log says: what was found, what was left out and why, and what came of it."""

from collections.abc import Iterable, Mapping
from typing import Any

from prefect import get_run_logger

from cloudfree.plan import Plan
from cloudfree.report.html import percent
from cloudfree.sensors import SENSORS
from cloudfree.text.locations import folder_of

_MOST_SCENES = 20


def _tell_skipped(reasons: Iterable[tuple[str, str]], are_faulty: bool) -> None:
    logger, listed = get_run_logger(), list(reasons)
    say = logger.warning if are_faulty else logger.info
    for scene, reason in listed[:_MOST_SCENES]:
        say("Skipped %s: %s", scene, reason)
    if more := len(listed[_MOST_SCENES:]):
        say("Skipped %d more, which the summary names.", more)


def tell_plan(plan: Plan) -> None:
    """After the search."""
    logger, (rows, columns) = get_run_logger(), plan.window.shape
    days = [each.time.date() for each in plan.passes]
    logger.info(
        f"Found {len(plan.extents)} scenes of {SENSORS[plan.sensor].title} in {len(days)} passes, "
        f"from {min(days)} to {max(days)}."
    )
    if history := plan.history.passes:
        logger.info("%d more passes serve as history.", len(history))
    _tell_skipped(((each.id, each.reason) for each in plan.skipped if each.faulty), True)
    logger.info(
        f"Reading {', '.join(plan.bands)} on {columns} x {rows} pixels, with the mask "
        f"{', '.join(plan.job.mask)}."
    )
    for warning in plan.warnings:
        logger.warning("%s", warning)


def tell_chunks(computed: int, cached: int, failed: Mapping[str, str]) -> None:
    """After the compositing."""
    _tell_skipped(failed.items(), True)
    get_run_logger().info("Chunks: %d computed, and %d taken from the store.", computed, cached)


def tell_result(summary: Mapping[str, Any], told: Iterable[str]) -> None:
    """At the end. ``told`` are the scenes and the warnings that the log has already."""
    logger, scenes, figures = get_run_logger(), summary["scenes"], summary["assessment"]
    known = set(told)
    skipped = (each for each in scenes["skipped"] if each["id"] not in known)
    _tell_skipped(((each["id"], each["reason"]) for each in skipped), False)
    for warning in summary["warnings"]:
        if warning not in known:
            logger.warning("%s", warning)
    logger.info(
        f"Used {scenes['used']} of {scenes['found']} scenes. {percent(figures['coverage'])} of the "
        "region was seen free of cloud."
    )
    logger.info(" ".join([f"Verdict: {figures['verdict']}.", *figures["advice"]]))
    logger.info("The output is in %s", folder_of(summary["report"]))
