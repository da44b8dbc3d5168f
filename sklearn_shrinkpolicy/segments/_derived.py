"""Columns that analysts derive by hand: a part of a date, or the ratio or gap of two columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Name
from ._columns import RawColumn

SECONDS_IN_DAY = 86_400


@dataclass(frozen=True)
class DatePart:
    """A date's "weekday" (1 for Monday to 7), "hour" (0 to 23) or "month" (1 to 12).

    Dates that had a time ``zone`` in the fit are read on the clocks of that zone.
    """

    operation: str
    zone: str = ""

    def name(self, names: Sequence[Name]) -> str:
        """Return the derived column's name, given its source's."""
        return f"{self.operation} of {names[0]}"

    def can_read(self, kinds: list[str]) -> bool:
        """Tell whether the fields are valid, for sources of these kinds."""
        is_zone = not self.zone or self.zone in available_timezones()
        return kinds == ["date"] and self.operation in ("weekday", "hour", "month") and is_zone

    @property
    def period(self) -> int:
        """A number of seconds such that the part is constant within each period since 1970."""
        if self.zone:
            return 900  # every zone is a whole number of quarter hours from UTC
        return 3600 if self.operation == "hour" else SECONDS_IN_DAY

    def numbers(self, seconds: Floats) -> Floats:
        """Return the part of each date, with NaN for a missing one."""
        is_known = np.isfinite(seconds)
        starts = np.floor(np.where(is_known, seconds, 0) / self.period) * self.period
        clock = pd.DatetimeIndex(starts.astype("M8[s]"), tz="UTC").tz_convert(self.zone or "UTC")
        if self.operation == "weekday":
            return np.where(is_known, clock.day_of_week + 1, np.nan)
        return np.where(is_known, getattr(clock, self.operation), np.nan)


@dataclass(frozen=True)
class Relation:
    """The "ratio" or the "difference" of two numbers, or the "days" from one date to another.

    A ratio with a divisor of 0 is missing. A small ``slack`` is subtracted from every value, so
    that floating-point error cannot lift a value above a threshold that it equals: 1.1 - 0.9 must
    not count as above 0.2. ``has_blanks`` tells whether any value was missing in the fit.
    """

    operation: str
    slack: float = 0.0
    has_blanks: bool = False

    def name(self, names: Sequence[Name]) -> str:
        """Return the derived column's name, given its sources'."""
        return f"{names[0]} {'/' if self.is_ratio else '-'} {names[1]}"

    def can_read(self, kinds: list[str]) -> bool:
        """Tell whether the fields are valid, for sources of these kinds."""
        kind = {"ratio": "number", "difference": "number", "days": "date"}.get(self.operation)
        return kinds == [kind, kind] and isinstance(self.slack, float) and 0 <= self.slack < 1

    @property
    def is_ratio(self) -> bool:
        """Whether the second column divides the first."""
        return self.operation == "ratio"

    def arithmetic(self, first: Any, second: Any) -> Any:
        """Apply the operation to arrays, or to engine or SQL expressions. No divisor may be 0."""
        if self.is_ratio:
            return first / second - self.slack
        if self.operation == "days":
            return (first - second) / SECONDS_IN_DAY - self.slack
        return first - second - self.slack

    def numbers(self, first: Floats, second: Floats) -> Floats:
        """Return the value for each row, with NaN where there is none."""
        if self.is_ratio:
            second = np.where(second == 0, np.nan, second)
        with np.errstate(invalid="ignore", over="ignore"):
            return self.arithmetic(first, second)


Derivation = DatePart | Relation


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedColumn(RawColumn):
    """A column of numbers that are worked out from its ``sources`` when they are asked for."""

    derivation: Derivation
    sources: Sequence[RawColumn]

    @classmethod
    def of(cls, derivation: Derivation, sources: Sequence[RawColumn]) -> "DerivedColumn":
        """Name the column, and give it its unit."""
        name = derivation.name([source.name for source in sources])
        is_in_days = derivation.operation == "days" or (
            derivation.operation == "difference" and sources[0].unit == "days"
        )
        unit = "days" if is_in_days else ""
        return cls(name, "number", unit, derivation=derivation, sources=sources)

    def numbers(self, rows: Array | slice = slice(None)) -> Floats:
        """Return these rows' numbers, with NaN for missing."""
        return self.derivation.numbers(*(source.exact_numbers(rows) for source in self.sources))
