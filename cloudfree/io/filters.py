"""Reading ``--exclude`` and ``--query``."""

import json
import operator
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from cloudfree.io.dates import AmbiguousDateError, parse_days

#: STAC's names for the signs. ``in`` is an ``=`` with several values.
_SIGNS = {"eq": "=", "in": "=", "neq": "!=", "lt": "<", "lte": "<=", "gt": ">", "gte": ">="}
_TESTS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "!=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_NOT_OF_AN_ID = re.compile(r"\b(to|and|until|or)\b")
_SPAN = re.compile(r"\.\.(?!/)")


class Exclusion(NamedTuple):
    """One entry of ``--exclude``: some days, both included, or else an id, which may have a *."""

    text: str
    days: tuple[date, date] | None

    @classmethod
    def parse(cls, text: str) -> "Exclusion":
        """Raises ``ValueError`` for what is meant as a date and is none."""
        try:
            return cls(text, parse_days(text))
        except ValueError as error:
            # An id has a letter or a wildcard that is no part of a date, or else is a long number.
            is_id = re.search(r"[a-z*?_(]|^\d{9,}$|^\d{5,7}$", _NOT_OF_AN_ID.sub("", text.lower()))
            if not is_id or isinstance(error.__context__, AmbiguousDateError) or _SPAN.search(text):
                raise
            return cls(text, None)

    def takes(self, names: list[str], day: date | None) -> bool:
        """``names`` are a scene's id and its files' paths, of which any last part will do."""
        if self.days:
            return day is not None and self.days[0] <= day <= self.days[1]
        text = re.sub(r"^(\.\.?/)+", "", self.text.lower())
        return any(
            f"/{name}".endswith(f"/{text}") or fnmatchcase(name, text)
            for name in map(str.lower, names)
        )


def exclusions_in(text: str) -> list[Exclusion]:
    """One entry, or several days and spans with spaces between them. Raises ``ValueError``."""
    words = re.sub(r"\s*\.\.\s*", "..", text).split()
    with suppress(ValueError):
        # A year alone among them is more likely part of a date, as in "2024 06 03".
        if len(words) > 1 and all(len(word) > 4 for word in words):
            return [Exclusion(word, parse_days(word)) for word in words]
    return [Exclusion.parse(text)]


def _comparable(found: Any, typed: str) -> tuple[Any, Any]:
    """Both as numbers, or both as times, or else both as text in lower case."""
    text = json.dumps(found) if isinstance(found, bool) else str(found)
    # A year, a month or a day stands for the whole of it.
    if re.fullmatch(r"\d{4}(-\d\d){0,2}", typed) and re.match(r"\d{4}-\d\d-\d\d", text):
        return text[: len(typed)], typed
    for read in (float, _time):
        try:
            return read(text), read(typed)
        except ValueError:
            continue
    if re.match(r"\d{4}-\d\d-\d\dT", text):
        raise ValueError(f"{typed!r} is not one time. Write it as 2024-06-03 or 2024-06-03T10:30")
    return text.lower(), typed.lower()


def _time(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=UTC)


class Condition(NamedTuple):
    """One entry of ``--query``, such as ``eo:cloud_cover<20`` or ``platform=a|b``."""

    name: str
    sign: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        parts = re.fullmatch(r"\s*([\w:.-]+)\s*(==?|!=|<=?|>=?)\s*([^<>=\s][^<>=]*)", text)
        if not parts:
            raise ValueError(
                f"{text!r} is not a condition. Write it in quotes, as in 'eo:cloud_cover<20' or "
                "'platform=sentinel-2a|sentinel-2b', and give --query again for each further one"
            )
        values = tuple(each.strip().strip("'\"") for each in parts[3].split("|"))
        return cls(parts[1], parts[2].replace("==", "="), values)

    def holds(self, properties: Mapping[str, Any]) -> bool:
        """An item that lacks the property fails. Of a list, any member will do."""
        if (found := properties.get(self.name)) is None:
            return False
        members = found if isinstance(found, list) else [found]
        pairs = [_comparable(each, typed) for each in members for typed in self.values]
        is_number = any(
            isinstance(each, int | float) and not isinstance(each, bool) for each in members
        )
        if is_number and any(isinstance(typed, str) for _, typed in pairs):
            raise ValueError(f"{self.name} is a number, and {'|'.join(self.values)!r} is not")
        return any(_TESTS[self.sign](*pair) for pair in pairs) != (self.sign == "!=")

    def __str__(self) -> str:
        return f"{self.name}{self.sign}{'|'.join(self.values)}"


def conditions_of(query: Mapping[str, Any]) -> list[str]:
    """The conditions of STAC's own form, ``{"eo:cloud_cover": {"lt": 20}}``, as text."""
    conditions = []
    for name, tests in query.items():
        for test, value in (tests if isinstance(tests, Mapping) else {"eq": tests}).items():
            if test not in _SIGNS:
                raise ValueError(f"{test!r} is not a test. Choose from: {', '.join(_SIGNS)}")
            values = value if isinstance(value, list | tuple) else [value]
            conditions.append(f"{name}{_SIGNS[test]}{'|'.join(map(str, values))}")
    return conditions
