"""The spans of time that each get a composite."""

from collections.abc import Sequence
from datetime import date

from cloudfree.job import Job
from cloudfree.scene import Pass, Record


class Period(Record):
    """A span of days, both ends included, and the numbers of the passes in it."""

    label: str
    start: date
    end: date
    passes: tuple[int, ...]


def make_periods(job: Job, passes: Sequence[Pass]) -> list[Period]:
    """Share the passes out, each to exactly one period."""
    start, end = job.start or passes[0].time.date(), job.end or passes[-1].time.date()
    return [Period(label=f"{start}_{end}", start=start, end=end, passes=tuple(range(len(passes))))]
