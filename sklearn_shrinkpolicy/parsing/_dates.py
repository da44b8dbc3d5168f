"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Name
from ._spelling import stray_words, warn_of_strays

ORDERS = ("day first", "month first")

# A two-digit year is read as one from 1950 to 2049, unless the column's other years or the trial's
# dates suggest another century.
_FIRST_YEAR = 1950
_SERIALS = (10_000, 80_000)  # days that a spreadsheet counts, from 1927 to 2119
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_TIME = r"(?:,?[T :](?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?))?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?)?")
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})(?P<mark>[/.-])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)" + _TIME
)
# 1.2.10 is a version more often than a date
_YEAR_LAST = re.compile(
    r"(?!\d\.\d\d?\.\d\d$|\d\d\.\d\.\d\d$)"
    r"(?P<first>\d\d?)(?P<mark>[/-]|\. ?)(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)" + _TIME
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED = [
    re.compile(_WEEKDAY + date + _TIME, re.IGNORECASE)
    for date in (
        _DAY + r"\.?[ /-]?(?P<month>[a-z]{3,9})[.,]?[ /-]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[ /-]" + _DAY + r",?[ /-](?P<year>\d{4}|\d\d)",
        r"(?P<year>\d{4})[ /-](?P<month>[a-z]{3,9})[ /-]" + _DAY,
    )
]


class Dates(NamedTuple):
    """Some ``times``, and their ``spelling``: "ISO", "year first", "named" or one of ``ORDERS``."""

    times: list[Any]
    spelling: str


def looks_like_date(text: str) -> bool:
    """Tell whether a text has the form of a date, valid or not."""
    return _in_both_orders(text) is not None


def is_valid_date(text: Any) -> bool:
    """Tell whether a text is a date of the calendar, with day and month in some order."""
    spellings = _in_both_orders(text) if isinstance(text, str) else None
    return any(_parsed([spelling]) for spelling in spellings or ())


def _in_both_orders(text: str, first_year: int = _FIRST_YEAR) -> tuple[str, str] | None:
    """Rewrite a date as year-month-day twice: read with the day first, and with the month first.

    Return None if the text does not have the form of a date.
    """
    if _ISO.fullmatch(text):
        return text, text
    if match := _YEAR_LAST.fullmatch(text):
        day_first = _iso(match, match["second"], match["first"], first_year)
        return day_first, _iso(match, match["first"], match["second"], first_year)
    if match := _YEAR_FIRST.fullmatch(text):
        return (_iso(match, match["month"], match["day"], first_year),) * 2
    for match in filter(None, (pattern.fullmatch(text) for pattern in _NAMED)):
        for number, month in enumerate(_MONTHS, start=1):
            if month.startswith(match["month"].lower()):
                return (_iso(match, str(number), match["day"], first_year),) * 2
    return None


def _iso(match: re.Match[str], month: str, day: str, first_year: int) -> str:
    year = match["year"]
    if len(year) == 2:
        year = str(first_year + (int(year) - first_year) % 100)
    # pandas would take a 13th month for a day
    month = month if int(month) <= 12 else "99"
    return f"{year}-{month:0>2}-{day:0>2} {match['time'] or ''}".strip()


def _first_year_of(dates: Sequence[str]) -> int:
    """Return the first of the 100 years in which these dates' two-digit years are read.

    It is moved back from 1950 if that would split a run of years, reading 49 as 2049 and 50 as
    1950.
    """
    years = np.unique([int(date[:4]) for date in dates])
    if years[0] < _FIRST_YEAR or years[-1] > _FIRST_YEAR + 99:
        return _FIRST_YEAR
    gaps = np.diff(years, append=years[0] + 100)
    if gaps[-1] > 5 or gaps.argmax() == len(years) - 1:
        return _FIRST_YEAR
    return int(years[gaps.argmax() + 1]) - 100


def find_dates(
    texts: Sequence[Any],
    name: Name,
    *,
    strict: bool = True,
    order: str = "",
    first_year: int | None = None,
) -> Dates | None:
    """Return the times that these texts all spell, or None.

    If day and month could be either way round, a known ``order`` settles it. Without one it raises
    or, unless ``strict``, returns None. Two digits stand for a year from ``first_year`` on.
    """
    rewritten = []
    for text in texts:
        if (
            not isinstance(text, str)
            or (both := _in_both_orders(text, first_year or _FIRST_YEAR)) is None
        ):
            return None
        rewritten.append(both)
    if not rewritten:
        return None

    day_first, month_first = zip(*rewritten, strict=True)
    if first_year is None and (earlier := _first_year_of(day_first)) != _FIRST_YEAR:
        return find_dates(texts, name, strict=strict, order=order, first_year=earlier)
    if not any(map(_YEAR_LAST.fullmatch, texts)):
        times = _parsed(day_first)
        return Dates(times, _spelling_of(texts[0])) if times else None
    readings = zip(map(_parsed, (day_first, month_first)), ORDERS, strict=True)
    possible = [Dates(times, spelling) for times, spelling in readings if times]
    if len(possible) == 2 and order in ORDERS:
        return possible[ORDERS.index(order)]
    if len(possible) < 2 or day_first == month_first:
        return next(iter(possible), None)
    if not strict:
        return None
    raise ValueError(
        f"Column {name!r} has dates such as {texts[0]!r}, in which day and month could be either "
        "way round. Write them as year-month-day."
    )


def read_dates(texts: Sequence[Any], name: Name, **options: Any) -> list[Any] | None:
    """Return only the times that :func:`find_dates` finds."""
    dates = find_dates(texts, name, **options)
    return None if dates is None else dates.times


def _spelling_of(text: str) -> str:
    if _ISO.fullmatch(text):
        return "ISO"
    return "year first" if _YEAR_FIRST.fullmatch(text) else "named"


def _parsed(texts: Sequence[str]) -> list[Any] | None:
    try:
        return [pd.Timestamp(text) for text in texts]
    except ValueError:
        return None


def serial_dates(values: Sequence[Any]) -> list[Any] | None:
    """Return the times that these numbers all stand for: a spreadsheet's days, or yyyymmdd."""
    try:
        numbers = pd.Series([float(str(value).replace(",", ".")) for value in values], dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    is_serial = numbers.between(*_SERIALS)
    is_digits = numbers.between(1900_01_01, 2199_12_31) & (numbers % 1 == 0)
    if not (is_serial | is_digits).all():
        return None
    from_digits = _parsed([f"{number:.0f}" for number in numbers[is_digits]])
    if from_digits is None:
        return None
    from_serials = pd.to_datetime(numbers[is_serial], unit="D", origin="1899-12-30").dt.round("s")
    times = dict(from_serials.items())
    times.update(zip(numbers.index[is_digits], from_digits, strict=True))
    return [times[place] for place in numbers.index]


def clues_to_order(values: Sequence[Any]) -> Array:
    """Number the values: 1 if the day must come first, 2 if the month must, and otherwise 0."""

    def clue(value: Any) -> int:
        match = _YEAR_LAST.fullmatch(value) if isinstance(value, str) else None
        return (int(match["first"]) > 12) + 2 * (int(match["second"]) > 12) if match else 0

    return np.array(list(map(clue, values)), dtype=int)


class MostlyDates(NamedTuple):
    """Each level's time, or None for a word; the ``strays`` among those words; and the spelling."""

    times: list[Any]
    strays: tuple[str, ...]
    spelling: str
    has_zone: bool

    @property
    def order(self) -> str:
        """The order of day and month, if the spelling has one."""
        return self.spelling if self.spelling in ORDERS else ""


def mostly_dates(
    levels: Sequence[Any], counts: Array, name: Name, strict: bool
) -> MostlyDates | None:
    """Read a trial's column of text as dates, or return None unless nearly all of it is dates.

    ``levels`` are the distinct values, and ``counts`` the rows of each.
    """
    sampled = levels[:: len(levels) // 50 + 1]
    if not any(isinstance(level, str) and looks_like_date(level) for level in sampled):
        return None
    is_date = np.array([isinstance(level, str) and looks_like_date(level) for level in levels])
    if stray_words(levels, counts, is_date) is None:
        return None
    dates = find_dates(list(compress(levels, is_date)), name, strict=strict)
    if dates is None:  # a cell such as 0000-00-00 is a stray too
        is_date = np.array(list(map(is_valid_date, levels)))
        dates = find_dates(list(compress(levels, is_date)), name, strict=strict)
    strays = stray_words(levels, counts, is_date)
    if dates is None or strays is None or len({time.tz is None for time in dates.times}) > 1:
        return None

    if strays:
        warn_of_strays(name, "dates", strays, counts[[levels.index(word) for word in strays]].sum())
    times = dict(zip(compress(levels, is_date), dates.times, strict=True))
    has_zone = dates.times[0].tz is not None
    return MostlyDates(list(map(times.get, levels)), tuple(strays), dates.spelling, has_zone)
