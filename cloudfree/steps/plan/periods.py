"""The spans of time that each get a composite."""

import calendar
import re
from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

from cloudfree.errors import InputError
from cloudfree.io.dates import parse_days, split_span
from cloudfree.io.store import Record
from cloudfree.jobs.composite import Job
from cloudfree.sensors.scene import Pass

MOST_PERIODS = 2000
_DAY = timedelta(1)
_EPOCH = date(1970, 1, 1)  # from which a schedule counts periods of so many days

#: A label, and the first and last day.
Span = tuple[str, date, date]


class Period(Record):
    """Days from ``start`` to ``end``, both included, and the numbers of its passes."""

    label: str
    start: date
    end: date
    passes: tuple[int, ...]
    #: False for the passes that belong to no period, and serve only to fill gaps.
    published: bool = True
    #: The numbers of the passes outside it that are its history.
    history: tuple[int, ...] = ()
    #: For a fit through time: the passes in it or within ``--fill-days`` of it, oldest first.
    around: tuple[int, ...] = ()

    @property
    def others(self) -> list[int]:
        """Those of ``around`` that lie outside it."""
        return [number for number in self.around if number not in self.passes]

    def days_to(self, day: date) -> int:
        """How far outside it a day lies, or 0."""
        return max((self.start - day).days, (day - self.end).days, 0)

    def target(self, given: date | None) -> date | None:
        """``--target-date``, in that year or another, if the period holds it."""
        if given is None:
            return None
        years = sorted(range(self.start.year, self.end.year + 1), key=lambda n: abs(n - given.year))
        days = (_season_day(f"{given:%m-%d}", year, False) for year in years)
        return next((day for day in days if not self.days_to(day)), None)


def _month_end(year: int, month: int) -> date:
    return date(year, month, calendar.monthrange(year, month)[1])


def _span_of(day: date, period: str, first: date) -> Span:
    """The calendar period that holds a day."""
    year = day.year
    if period == "month":
        return f"{day:%Y-%m}", day.replace(day=1), _month_end(year, day.month)
    if period == "quarter":
        quarter = (day.month + 2) // 3
        return f"{year}-Q{quarter}", date(year, 3 * quarter - 2, 1), _month_end(year, 3 * quarter)
    if period == "year":
        return str(year), date(year, 1, 1), date(year, 12, 31)
    # MOD13 starts afresh each year, on day 1, 17, 33 and so on.
    days, origin = int(period[:-1]), date(year, 1, 1) if period == "16d" else first
    start = origin + (day - origin).days // days * days * _DAY
    end = start + (days - 1) * _DAY
    end = min(end, date(year, 12, 31)) if period == "16d" else end
    return f"{start}_{end}", start, end


def scheduled_window(job: Job, day: date) -> tuple[date, date]:
    """The whole periods before ``day``: the last one, and any that ``look_back`` reaches into."""
    end = _span_of(day, job.period, _EPOCH)[1] - _DAY
    return _span_of(min(day - (job.look_back or 0) * _DAY, end), job.period, _EPOCH)[1], end


def _season_day(text: str, year: int, last: bool) -> date:
    month, _, day = text.partition("-")
    end = _month_end(year, int(month))
    if not day:
        return end if last else end.replace(day=1)
    return end if (month.zfill(2), day) == ("02", "29") else date(year, int(month), int(day))


def _season_spans(season: str, years: range, pooled: bool) -> list[Span]:
    """``[name=]MM-DD..MM-DD`` comes every year, and ``[name=]DATE..DATE`` once."""
    name, _, days = season.rpartition("=")
    try:
        if not re.fullmatch(r"[\w-]*", name.strip()):
            raise ValueError("its name may have only letters, digits and hyphens")
        if not (ends := split_span(days)):
            raise ValueError("it needs a first and a last day")
        first, last = ends
        if not re.fullmatch(r"\d\d?(-\d\d?)?", first):
            start, end = parse_days(days)
            return [(name.strip() or f"{start}_{end}", start, end)]
        spans, label = [], name.strip() or f"{first}_{last}"
        for year in years:
            start = _season_day(first, year, False)
            end = _season_day(last, year + (_season_day(last, year, True) < start), True)
            spans.append((label if pooled else f"{year}-{label}", start, end))
    except ValueError as error:
        raise InputError(
            f"--season {season!r} cannot be read ({error}). Write it as summer=06-01..08-31."
        ) from None
    return spans


def _check_names(labels: set[str], stacked: bool) -> None:
    """Refuse a season whose image would have the name of another file, in any letter case."""
    endings = ("", "_provenance", "_error", "_days", "_flags", "_deviations", "_visual")
    for label in sorted(labels):
        taken = {(other + ending).lower() for other in labels - {label} for ending in endings}
        if label.lower() in taken | ({"stack"} if stacked else set()):
            raise InputError(
                f"--season: the image of {label!r} would have the same name as another of the "
                "run's files. Give that season another name."
            )


def make_spans(job: Job, first: date, last: date) -> list[Span]:
    """The job's spans that meet the days from ``first`` to ``last``. One label may have several."""
    if job.season:
        years = range(first.year - 1, last.year + 1)
        spans = [
            span
            for season in job.season
            for span in _season_spans(season, years, job.period == "all")
        ]
        spans = sorted(
            (span for span in spans if span[1] <= last and span[2] >= first),
            key=lambda span: span[1],
        )
        _check_names({label for label, _, _ in spans}, job.stack)
        for one, other in pairwise(spans):
            if other[1] <= one[2]:
                raise InputError(
                    f"The seasons {one[0]} and {other[0]} overlap. A scene belongs to one period."
                )
    elif job.period == "all":
        spans = [(f"{first}_{last}", first, last)]
    else:
        spans = [_span_of(first, job.period, first)]
        while spans[-1][2] < last and len(spans) <= MOST_PERIODS:
            spans.append(_span_of(spans[-1][2] + _DAY, job.period, first))
    if len(spans) > MOST_PERIODS:
        raise InputError(
            f"--period {job.period} makes over {MOST_PERIODS} periods. Give fewer days."
        )
    return [
        (label, max(start, job.start or start), min(end, job.end or end))
        for label, start, end in spans
    ]


def make_periods(spans: Sequence[Span], passes: Sequence[Pass], short: bool) -> list[Period]:
    """Share the passes out, each to exactly one period.

    Those in no span get periods of their own, which if ``short`` are a month at the most.
    """
    members: dict[str, list[int]] = {label: [] for label, _, _ in spans}
    spare: dict[tuple[int, str], list[int]] = {}
    for number, each in enumerate(passes):
        earlier = [span for span in spans if span[1] <= each.time.date()]
        if earlier and each.time.date() <= earlier[-1][2]:
            members[earlier[-1][0]].append(number)
        else:
            spare.setdefault((len(earlier), (f"{each.time:%Y-%m}" if short else "")), []).append(
                number
            )
    periods = []
    for label, numbers in members.items():
        own = [span for span in spans if span[0] == label]
        periods.append(Period(label=label, start=own[0][1], end=own[-1][2], passes=tuple(numbers)))
    for numbers in spare.values():
        start, end = (passes[numbers[at]].time.date() for at in (0, -1))
        periods.append(
            Period(
                label=f"{start}_{end}", start=start, end=end, passes=tuple(numbers), published=False
            )
        )
    return periods


def with_passes_around(job: Job, periods: Sequence[Period], passes: Sequence[Pass]) -> list[Period]:
    """Give each published period the passes that its fit through time may use."""
    days, found = [each.time.date() for each in passes], []
    for period in periods:
        near = [n for n, day in enumerate(days) if period.days_to(day) <= job.fill_days]
        found.append(
            period.model_copy(update={"around": (tuple(near) if period.published else ())})
        )
    return found


def check_for_fitting(job: Job, spans: Sequence[Span]) -> None:
    """Refuse periods that have no one day to be fitted at."""
    option = "--rule smooth" if "smooth" in job.rule else "--fill estimate"
    for label, times in Counter(label for label, _, _ in spans).items():
        if times > 1:
            raise InputError(
                f"{option} needs unbroken periods, and the season {label} pools {times} years. "
                "Add --period year."
            )
    for label, start, end in spans if job.target_date and "smooth" in job.rule else ():
        if not Period(label=label, start=start, end=end, passes=()).target(job.target_date):
            raise InputError(
                f"--target-date {job.target_date} does not fall in the period {label}. Give a day "
                "that every period holds, or leave it out to get each period's middle."
            )
