"""Dates and seasons, as people type them and as files name them."""

import calendar
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_CLOCK = (
    r"(?:[T_ ](?P<hour>[01]\d|2[0-3])(?P<tick>[:-]?)(?P<minute>[0-5]\d)"
    r"(?P=tick)(?P<second>[0-5]\d))?"
)
#: As it is typed after a day. Without a T or a colon, it could be a second date.
_TYPED_CLOCK = re.compile(
    r"(T\d{6}|[T ]([01]?\d|2[0-4]):[0-5]\d(:\d\d)?)(\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d|[AP]M)?$",
    re.IGNORECASE,
)
_NAMED = r"(?P<name>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_GAP = r"[-_./, ]*"
_SPELLINGS = tuple(
    re.compile(rf"(?<!\d){pattern}(?!\d)", re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?P<sep>[-_./ ])(?P<month>\d\d?)(?P=sep)(?P<day>\d\d?){_CLOCK}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)",
        rf"{_YEAR}{_GAP}{_NAMED}{_GAP}(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th)?{_GAP}{_NAMED}{_GAP}{_YEAR}",
        rf"{_NAMED}{_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[-_./, ]+{_YEAR}",
        rf"(?P<first>\d\d?)(?P<sep>[-_./])(?P<other>\d\d?)(?P=sep){_YEAR}",
        rf"{_YEAR}(?P<yday>\d\d\d){_CLOCK}(?:000000)?",
        rf"(?P<first>\d\d)(?P<other>\d\d){_YEAR}",
    )
)

TOTAL = "total"
DEFAULT_SEASONS = ("early=02-04..04-13", "medium=04-16..06-12", "late=06-17..07-23")
#: The method's seasons leave gaps of up to four days between them.
_NEAR_DAYS = 2
_DAYS_A_YEAR = 366


class AmbiguousDateError(ValueError):
    """A date such as 01/02/2024, which reads as two different days."""


def _day_and_month(first: int, other: int, order: str | None, text: str) -> tuple[int, int]:
    if order is None and first != other and 0 < first <= 12 and 0 < other <= 12:
        raise AmbiguousDateError(f"{text!r} could be day-month or month-day")
    return (other, first) if order == "mdy" or (order is None and other > 12) else (first, other)


def _moment(match: re.Match[str], order: str | None) -> datetime:
    found = {key: value for key, value in match.groupdict().items() if value}
    year = int(found["year"])
    hour, minute, second = (int(found.get(key, 0)) for key in ("hour", "minute", "second"))
    if "yday" in found:
        day_of_year = date(year, 1, 1) + timedelta(int(found["yday"]) - 1)
        if day_of_year.year != year:
            raise ValueError(f"{year} has no day {found['yday']}")
        day, month = day_of_year.day, day_of_year.month
    elif "first" in found:
        day, month = _day_and_month(int(found["first"]), int(found["other"]), order, match[0])
    elif "name" in found:
        day = int(found["day"])
        month = [name[:3] for name in _MONTHS.split()].index(found["name"].lower()) + 1
    else:
        day, month = int(found["day"]), int(found["month"])
    return datetime(year, month, day, hour, minute, second, tzinfo=UTC)


def find_time(name: str, order: str | None = None) -> datetime | None:
    """Find the date, and the time if there is one, in a file or folder name.

    The first is taken, because product names put sensing before processing. ``order`` is
    ``dmy`` or ``mdy`` and settles dates that end in the year; without it, one that reads both
    ways raises ``AmbiguousDateError``.
    """
    matches = (match for spelling in _SPELLINGS for match in spelling.finditer(name))
    # One that starts with its year comes first: "B4_02_2018-02-25" is not 4 February.
    for match in sorted(
        matches, key=lambda match: (match.start("year"), match.start("year") != match.start())
    ):
        try:
            return _moment(match, order)
        except AmbiguousDateError:
            raise
        except ValueError:
            continue
    return None


def parse_day(text: str, *, last: bool = False) -> date:
    """Read one typed date. A bare year or month gives its first day, or with ``last`` its last."""
    text = text.strip()
    with suppress(ValueError):  # June 2024
        form = "%b %Y" if len(text) == len("Jun 2024") else "%B %Y"
        text = f"{datetime.strptime(text, form).replace(tzinfo=UTC):%Y-%m}"
    if match := re.fullmatch(rf"{_YEAR}(?:[-/.](?P<month>0?[1-9]|1[0-2]))?", text):
        year, month = int(match["year"]), int(match["month"] or (12 if last else 1))
        return date(year, month, calendar.monthrange(year, month)[1] if last else 1)
    bare = _TYPED_CLOCK.sub("", text)
    for spelling in _SPELLINGS:
        if (match := spelling.fullmatch(bare)) and not match.groupdict().get("hour"):
            try:
                return _moment(match, None).date()
            except AmbiguousDateError as error:
                raise ValueError(f"{error}. Write it as YYYY-MM-DD") from None
            except ValueError:
                continue
    raise ValueError(f"{text!r} is not a date. Give a day of the calendar, as YYYY-MM-DD")


def without_date_commas(text: str) -> str:
    """Drop the comma of "June 3, 2024" and "3 June, 2024", so that a list can be split."""
    return re.sub(rf"(?i)(\b{_NAMED}( \d\d?(st|nd|rd|th)?)?),(?= ?\d{{4}}\b)", r"\1", text)


def split_span(text: str) -> tuple[str, str] | None:
    """The two ends of A..B, "A to B", "A - B", or A/B or A:B between dates. None for other text."""
    ends = re.split(r"\.\.(?!/)|\s(?:to|until|-)\s|[\u2013\u2014]", text, flags=re.IGNORECASE)
    if len(ends) == 1 and re.fullmatch(r"(\d{4}-\d\d-\d\d(T[\d:.+Z-]+)?(/|$)){2}", text):
        ends = text.split("/")  # STAC's interval
    elif (
        len(ends) == 1 and (ends := re.split("[/:]", text)) and not re.fullmatch(r"[\d /:-]+", text)
    ):
        return None
    return (ends[0].strip(), ends[1].strip()) if len(ends) == 2 else None


def parse_days(text: str) -> tuple[date, date]:
    """The first and last day of a typed day, month, year or span. Raises ``ValueError``."""
    with suppress(ValueError):  # 2024/06 is a month, and no span
        return parse_day(text), parse_day(text, last=True)
    first, last = split_span(text) or (text, text)
    days = parse_day(first), parse_day(last, last=True)
    if days[0] > days[1]:
        raise ValueError(f"{text} ends before it starts. Swap the two")
    return days


def widened(start: date | None, end: date | None, days: int) -> tuple[date | None, date | None]:
    """A span with so many more days at each end, as far as the calendar goes. None stays open."""
    return (
        start and date.fromordinal(max(start.toordinal() - days, 1)),
        end and date.fromordinal(min(end.toordinal() + days, date.max.toordinal())),
    )


def period_in_words(label: str) -> str:
    """A period's label, with "to" between two dates. A season's name stays as it is."""
    return re.sub(r"^(\d{4}-\d\d-\d\d)_(?=\d{4}-)", r"\1 to ", label)


def day_number(month_day: str) -> int:
    """The place of MM-DD in a leap year, so that a date has the same number every year."""
    try:
        return date.fromisoformat(f"2000-{month_day}").timetuple().tm_yday
    except ValueError:
        raise ValueError(
            f"{month_day!r} is not a day of the year. Give MM-DD, as in 06-01"
        ) from None


def parse_seasons(texts: Iterable[str]) -> dict[str, tuple[str, str]]:
    """By name, the first and last day as MM-DD. Raises ``ValueError``."""
    seasons: dict[str, tuple[str, str]] = {}
    for text in texts:
        match = re.fullmatch(r"([a-z]\w*)=(\d\d-\d\d)\.\.(\d\d-\d\d)", text.lower())
        if not match or match[1] in (TOTAL, "seasonal", *seasons):
            raise ValueError(f"{text!r} is not a new season. Give one such as {DEFAULT_SEASONS[0]}")
        span = (match[2], match[3])
        _days_outside(span, 0)
        for name, other in seasons.items():
            if 0 in (
                _days_outside(other, day_number(span[0])),
                _days_outside(span, day_number(other[0])),
            ):
                raise ValueError(f"{text!r} overlaps {name}. Give each day to one season")
        seasons[match[1]] = span
    return seasons


def _days_outside(span: tuple[str, str], number: int) -> int:
    first, last = map(day_number, span)
    if (number - first) % _DAYS_A_YEAR <= (last - first) % _DAYS_A_YEAR:
        return 0
    return min((first - number) % _DAYS_A_YEAR, (number - last) % _DAYS_A_YEAR)


def season_of(day: date, seasons: Mapping[str, tuple[str, str]]) -> str | None:
    """The season that holds the day or is within two days of it, or None."""
    away = {name: _days_outside(span, day_number(f"{day:%m-%d}")) for name, span in seasons.items()}
    return min(
        (name for name in away if away[name] <= _NEAR_DAYS), key=away.__getitem__, default=None
    )
