"""The times in new rows, and times as seconds since 1970."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Label, Name
from ._dates import clues_to_order, is_valid_date, read_dates, serial_dates
from ._facts import ColumnFacts
from ._spelling import unreadable


def spelled_times(values: Sequence[Label], name: Name, facts: ColumnFacts) -> dict[Label, Any]:
    """Map each of some distinct values that spells a date to its time, and leave out the rest.

    One order of day and month holds for all the values: the one that they show, or the trial's.
    """
    read = partial(read_dates, name=name, order=facts.date_order, first_year=facts.first_year)
    texts = [value for value in values if isinstance(value, str)]
    times = read(texts)
    if times is None:
        texts = list(filter(is_valid_date, texts))
        times = read(texts)
    if times is None and texts:
        examples = dict(zip(clues_to_order(texts), texts, strict=True))
        raise ValueError(
            f"Column {name!r} has dates with the day first, such as {examples[1]!r}, and with the "
            f"month first, such as {examples[2]!r}. Write them all as year-month-day."
        )
    return dict(zip(texts, times or (), strict=True))


def read_times(values: Sequence[Label], name: Name, facts: ColumnFacts) -> list[pd.Timestamp]:
    """Return the time of each distinct value in new rows, or raise if one has none.

    A value may be a time, a date in any spelling, or a spreadsheet's number.
    """
    times = spelled_times(values, name, facts)
    times |= {value: value for value in values if isinstance(value, pd.Timestamp)}
    others = [value for value in values if value not in times]
    serials = serial_dates(others)
    if serials is None:
        unread = next(value for value in others if not serial_dates([value]))
        raise unreadable(name, "dates", unread)
    times |= dict(zip(others, serials, strict=True))
    return [times[value] for value in values]


def _microseconds(times: Sequence[Any] | Array) -> Array:
    """Return the times in UTC, and in the finest unit that still holds the year 9999."""
    if isinstance(times, np.ndarray) and times.dtype.kind == "M":
        return times.astype("M8[us]")
    return np.array([pd.Timestamp(time).asm8.astype("M8[us]") for time in times], dtype="M8[us]")


def to_seconds(times: Sequence[Any] | Array) -> Floats:
    """Return the seconds since 1970 of each time, in UTC if it has a zone. None gives NaN."""
    return (_microseconds(times) - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def from_seconds(seconds: float, zone: str = "") -> pd.Timestamp:
    """Undo :func:`to_seconds` for one time."""
    whole, fraction = divmod(seconds, 1)
    time = pd.Timestamp(np.datetime64(int(whole) * 10**6 + round(fraction * 1e6), "us"))
    return time.tz_localize("UTC").tz_convert(zone) if zone else time


def time_index(times: Sequence[Any], has_zone: bool = False) -> pd.DatetimeIndex:
    """Return times as one array, also where pandas 2 would find them beyond its nanoseconds."""
    try:
        return pd.DatetimeIndex(pd.to_datetime(times, utc=has_zone))
    except pd.errors.OutOfBoundsDatetime:
        return pd.DatetimeIndex(_microseconds(times), tz="UTC" if has_zone else None)
