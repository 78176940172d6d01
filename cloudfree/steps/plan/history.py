"""History: the passes round a period, which ``auto`` and the verdict compare it with."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date

from cloudfree.errors import CloudfreeError
from cloudfree.geo.extent import Extent
from cloudfree.io.store import Record
from cloudfree.jobs.composite import Job
from cloudfree.sensors import SENSORS, Sensor
from cloudfree.sensors.scene import Pass, Scene, Skipped, group_passes
from cloudfree.sources.checks import Reading
from cloudfree.steps.plan import checking
from cloudfree.steps.plan.checking import check_scenes
from cloudfree.steps.plan.periods import Period, Span


class History(Record):
    """The passes that lie in no period. They enter no composite, and decide nothing of the grid."""

    days: int = 0
    passes: tuple[Pass, ...] = ()
    #: By scene id, where its finest band lies.
    extents: dict[str, Extent] = {}  # noqa: RUF012
    #: The scenes that could not be used. None of them fails a job, even under ``--strict``.
    skipped: tuple[Skipped, ...] = ()


def history_days(job: Job, sensor: Sensor | None) -> int:
    """``--history``, or the sensor's default. For a sensor that is not yet known, the longest."""
    if job.history is not None:
        return job.history
    return sensor.history if sensor else max(each.history for each in SENSORS.values())


def checked_bands(reads: Collection[str]) -> list[str]:
    """Of the bands that a job reads, those by which the verdict knows cloud and shadow."""
    visible = [name for name in ("blue", "green", "red") if name in reads]
    infrared = [name for name in ("nir", "nir08") if name in reads]
    return list(dict.fromkeys([visible[0], visible[-1], *infrared[:1]])) if visible else []


def is_near(day: date, spans: Sequence[tuple[date, date]], days: int) -> bool:
    """Whether a day is within so many ``days`` of any (first, last) span."""
    return any(max((start - day).days, (day - end).days) <= days for start, end in spans)


def _is_allowed(job: Job, scene: Scene) -> bool:
    """``--max-cloud`` is held where the cover is stated. To measure it would read the scene."""
    return job.max_cloud is None or (scene.cloud_cover or 0) <= job.max_cloud


def gather_history(
    job: Job,
    scenes: Sequence[Scene],
    spans: Sequence[Span],
    reading: Reading,
    days: int,
    own: Sequence[Scene],
) -> History:
    """Check the ``scenes`` within ``days`` of a span, keeping just the layers read, bands first.

    The job's ``own`` scenes, as they were found, help to judge them.
    """
    reach, layers = [(start, end) for _, start, end in spans], list(reading.layers)

    def usable(scene: Scene) -> Scene | Skipped:
        try:
            found = checking.with_layers(scene, layers)
            checking.check_access(
                job, [found] if isinstance(found, Scene) and not job.dry_run else []
            )
        except CloudfreeError as error:
            return Skipped(id=scene.id, reason=str(error))
        return found if isinstance(found, Skipped) else scene

    near = (
        s for s in scenes if layers and is_near(s.time.date(), reach, days) and _is_allowed(job, s)
    )
    found = list(map(usable, near))
    kept = [each for each in found if isinstance(each, Scene)]
    checked = check_scenes(kept, layers[:1], reading, own, 0 if job.dry_run else None)
    found = [each for each in found if isinstance(each, Skipped)]
    found += [
        each if isinstance(each, Skipped) else checking.with_layers(each, layers)
        for each in checked.found
    ]
    return History(
        days=days,
        passes=tuple(group_passes(each for each in found if isinstance(each, Scene))),
        extents=checked.extents,
        skipped=tuple(each for each in found if isinstance(each, Skipped)),
    )


def with_history(
    periods: Sequence[Period], spans: Sequence[Span], passes: Sequence[Pass], days: int
) -> list[Period]:
    """Give each period the numbers of the other ``passes`` within ``days`` of it."""
    dates, found = [each.time.date() for each in passes], []
    for period in periods:
        reach = [(start, end) for label, start, end in spans if label == period.label]
        reach, own = reach or [(period.start, period.end)], set(period.passes)
        near = [n for n, day in enumerate(dates) if n not in own and is_near(day, reach, days)]
        found.append(period.model_copy(update={"history": tuple(near)}))
    return found


def history_warnings(history: History, failed: Mapping[str, str]) -> list[str]:
    """One warning, however many scenes of history were left out or ``failed`` to be read."""
    reasons = [(each.id, each.reason) for each in history.skipped]
    reasons += [(name, reason) for name, reason in failed.items() if name in history.extents]
    more = f" Nor were {len(reasons) - 1} more." if len(reasons) > 1 else ""
    return [
        f"{name} was not used as history: {why.rstrip('.')}.{more}" for name, why in reasons[:1]
    ]
