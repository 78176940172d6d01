"""The seasons that have a codebook of their own, and which of them a date is in."""

import re
from collections.abc import Iterable, Mapping
from datetime import date

TOTAL = "total"
DEFAULT_SEASONS = ("early=02-04..04-13", "medium=04-16..06-12", "late=06-17..07-23")
#: The method's seasons leave gaps of up to four days between them.
_NEAR_DAYS = 2
_YEAR = 366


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
    if (number - first) % _YEAR <= (last - first) % _YEAR:
        return 0
    return min((first - number) % _YEAR, (number - last) % _YEAR)


def season_of(day: date, seasons: Mapping[str, tuple[str, str]]) -> str | None:
    """The season that holds the day or is within two days of it, or None."""
    away = {name: _days_outside(span, day_number(f"{day:%m-%d}")) for name, span in seasons.items()}
    return min(
        (name for name in away if away[name] <= _NEAR_DAYS), key=away.__getitem__, default=None
    )
