"""What a run's log says: what was found, what was left out and why, and what came of it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from logging import INFO, Logger, StreamHandler
from typing import Any

from cloudfree.io.locations import folder_of
from cloudfree.outputs.report.html import percent
from cloudfree.pipeline.runner import LOG
from cloudfree.sensors import SENSORS
from cloudfree.steps.plan import Plan

_MOST_SCENES = 20


def _tell_skipped(logger: Logger, reasons: Iterable[tuple[str, str]], are_faulty: bool) -> None:
    listed = list(reasons)
    say = logger.warning if are_faulty else logger.info
    for scene, reason in listed[:_MOST_SCENES]:
        say("Skipped %s: %s", scene, reason)
    if more := len(listed[_MOST_SCENES:]):
        say("Skipped %d more, which the summary names.", more)


def tell_plan(logger: Logger, plan: Plan) -> None:
    """After the search."""
    rows, columns = plan.window.shape
    days = [each.time.date() for each in plan.passes]
    logger.info(
        f"Found {len(plan.extents)} scenes of {SENSORS[plan.sensor].title} in {len(days)} passes, "
        f"from {min(days)} to {max(days)}."
    )
    if history := plan.history.passes:
        logger.info("%d more passes serve as history.", len(history))
    _tell_skipped(logger, ((each.id, each.reason) for each in plan.skipped if each.faulty), True)
    logger.info(
        f"Reading {', '.join(plan.bands)} on {columns} x {rows} pixels, with the mask "
        f"{', '.join(plan.job.mask)}."
    )
    for warning in plan.warnings:
        logger.warning("%s", warning)


def tell_result(
    logger: Logger, summary: Mapping[str, Any], plan: Plan, failed: Iterable[str]
) -> None:
    """At the end, less the plan's warnings and the faulty scenes, which the log has already."""
    scenes, figures = summary["scenes"], summary["assessment"]
    known = {*plan.warnings, *(each.id for each in plan.skipped if each.faulty), *failed}
    skipped = (each for each in scenes["skipped"] if each["id"] not in known)
    _tell_skipped(logger, ((each["id"], each["reason"]) for each in skipped), False)
    for warning in summary["warnings"]:
        if warning not in known:
            logger.warning("%s", warning)
    logger.info(
        f"Used {scenes['used']} of {scenes['found']} scenes. {percent(figures['coverage'])} of the "
        "region was seen free of cloud."
    )
    logger.info(" ".join([f"Verdict: {figures['verdict']}.", *figures["advice"]]))
    logger.info("The output is in %s", folder_of(summary["report"]))


@contextmanager
def shown(is_shown: bool) -> Iterator[None]:
    """If it ``is_shown``, the log of a run that has no flow is printed on stderr in this block."""
    handler, level = StreamHandler(), LOG.level
    if is_shown:
        LOG.addHandler(handler)
        LOG.setLevel(INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)
