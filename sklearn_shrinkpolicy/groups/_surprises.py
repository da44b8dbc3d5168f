"""Warnings about new rows that do not look like the trial's. Each column gets at most one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import warn
from .._typing import Array, Floats, Name
from ..exceptions import NewRowsWarning
from ..parsing import YEAR, ColumnFacts
from ._coding import Column
from ._levels import as_objects
from ._schema import ColumnSchema

_MORE_BLANKS = 0.1  # a rise in the share of blanks is reported if it is larger than this
_FIRST_BLANKS = 0.01  # the share of blanks above which they are reported, if the trial had none
# If the trial's share of blanks is not known, only a wholly blank column is reported, and only if
# it has at least this many rows.
_FEWEST_BLANKS = 10
_FAR = 0.02  # a share of values far outside the trial's range that is reported
_SAMPLED = 5000  # numbers that are looked at first, for being on another scale
_SMALLER = 0.2  # numbers that all lie below this part of the trial's typical one are reported
_FEWEST_SMALL = 3  # that report needs at least this many numbers other than 0


@dataclass
class _Tally:
    """One column's rows, and how many of them are each kind of surprise."""

    schema: ColumnSchema
    n_rows: int = 0
    blank: int = 0
    unseen: int = 0
    outside: int = 0
    far: int = 0
    example: Any = None
    nonzero: int = 0  # among the sampled numbers
    largest_size: float = 0.0  # of those
    total: float = 0.0
    largest: float = -np.inf

    def add_sizes(self, values: Floats, sample: Floats) -> None:
        """Note how large some numbers are, given a ``sample`` of them."""
        sizes = np.abs(sample[np.isfinite(sample)].astype(float))
        self.nonzero += int(np.count_nonzero(sizes))
        self.largest_size = max(self.largest_size, sizes.max(initial=0))
        with np.errstate(all="ignore"):
            self.total += float(np.nansum(values, dtype=float))
        self.largest = max(self.largest, float(np.fmax.reduce(values)))

    def add_outside(self, values: Floats, low: float, high: float) -> None:
        """Count the values outside a range. Later dates are to be expected, up to a point."""
        distance = np.maximum(low - values, values - high)
        reach: Any = (high - low) / 2
        if self.schema.kind == "date":
            reach = np.maximum(high - low, np.where(values > high, 10 * YEAR, 2 * YEAR))
        if (distance > 0).any():
            self.outside += int(np.count_nonzero(distance > 0))
            self.far += int(np.count_nonzero(distance > reach))
            self.example = values[np.nanargmax(distance)]


@dataclass
class Surprises:
    """Counts the unseen levels, blanks and out-of-range values in one or more batches of rows."""

    _tallies: dict[Name, _Tally] = field(default_factory=dict)

    def _tally(self, schema: ColumnSchema, n_rows: int) -> _Tally:
        tally = self._tallies.setdefault(schema.name, _Tally(schema))
        tally.n_rows += n_rows
        return tally

    def add_levels(
        self, schema: ColumnSchema, column: Column, is_new: Array, has_blanks: bool
    ) -> None:
        """Count the rows whose level ``is_new``, and the blanks."""
        tally = self._tally(schema, len(column.codes))
        if not (is_new.any() or has_blanks):
            return
        counts = np.bincount(column.positions(), minlength=len(is_new) + 1)
        tally.blank += counts[-1]
        unseen = counts[:-1] * is_new
        if unseen.any():
            tally.unseen += unseen.sum()
            tally.example = as_objects(column.levels[[unseen.argmax()]])[0]

    def add_numbers(self, schema: ColumnSchema, values: Floats) -> None:
        """Count the blanks, and the numbers or dates outside the trial's range."""
        tally = self._tally(schema, len(values))
        tally.blank += int(np.count_nonzero(np.isnan(values)))
        if schema.facts.extent is None or not len(values):
            return
        low, high = schema.facts.extent
        sample = values[:: len(values) // _SAMPLED + 1]
        if schema.kind == "number" and tally.n_rows >= _FEWEST_SMALL:
            tally.add_sizes(values, sample)
        n_outside = np.count_nonzero((sample < low) | (sample > high))
        if n_outside and (len(sample) == len(values) or n_outside >= _FAR / 2 * len(sample)):
            tally.add_outside(values, low, high)

    def warn(self) -> None:
        """Give one warning for each column that has a surprise."""
        for name, tally in self._tallies.items():
            of_numbers = _sum_of_others(tally) or _outside(tally) or _smaller(tally)
            if facts := list(filter(None, (_unseen(tally), _blanks(tally), of_numbers))):
                warn(f"Column {name!r} is not as it was in fit. {' '.join(facts)}", NewRowsWarning)


def _unseen(tally: _Tally) -> str | None:
    if tally.unseen in (0, tally.n_rows):  # a wholly new column has its own warning
        return None
    return (
        f"{tally.unseen:,} of {tally.n_rows:,} rows have a level that the fit never saw, such as "
        f"{tally.example!r:.60}, and are decided as unseen. If it is a known level, spell it alike."
    )


def _blanks(tally: _Tally) -> str | None:
    facts = tally.schema.facts
    counted = f"{tally.blank:,} of {tally.n_rows:,} rows are blank"
    if tally.blank and (word := tally.schema.blank_word) is not None:
        return (
            f"{counted}, and are decided as the level {word!r}. If that is no blank, fill them in."
        )
    if tally.blank <= _most_blanks(facts, tally.n_rows):
        return None
    before = "none" if facts.has_blanks is False else "fewer"
    return f"{counted}, against {before} in fit, and are decided as missing. Check the export."


def _most_blanks(facts: ColumnFacts, n_rows: int) -> float:
    """Return how many blanks would be no surprise."""
    if facts.has_blanks is False:
        return _FIRST_BLANKS * n_rows
    if facts.blank_share is None:
        return max(n_rows, _FEWEST_BLANKS) - 1
    by_chance = 3 * np.sqrt(facts.blank_share * (1 - facts.blank_share) * n_rows)
    return (facts.blank_share + _MORE_BLANKS) * n_rows + by_chance


def _sum_of_others(tally: _Tally) -> str | None:
    extent = tally.schema.facts.extent
    if extent is None or not extent[1] < tally.largest < np.inf or tally.nonzero < 3:
        return None
    if not np.isclose(tally.total, 2 * tally.largest, rtol=1e-6, atol=0):
        return None
    return (
        f"One of its {tally.n_rows:,} rows has {tally.largest:g}, the sum of the others. If that "
        "is a totals row, remove it."
    )


def _outside(tally: _Tally) -> str | None:
    facts = tally.schema.facts
    is_dated = tally.schema.kind == "date"
    n_known = tally.n_rows - tally.blank
    is_shifted = tally.outside > max(n_known / 2, 1) and not is_dated
    if facts.extent is None or not (is_shifted or tally.far > _FAR * n_known):
        return None

    remedy = "Check their unit, their decimal mark and any code for missing."
    if facts.percent:
        remedy = "It held percentages, which are read as fractions: write 45 as 45% or 0.45."
    if is_dated:
        remedy = (
            "If they were misread, write them as year-month-day, with four digits for the year."
        )
    as_text = _date_text if is_dated else "{:g}".format
    example, low, high = map(as_text, (tally.example, *facts.extent))
    return (
        f"{tally.outside:,} of {tally.n_rows:,} rows, such as {example}, lie outside its range of "
        f"about {low} to {high}. {remedy}"
    )


def _date_text(seconds: float) -> str:
    return str(np.datetime64(int(np.clip(seconds, -1e15, 1e15)), "s").astype("datetime64[D]"))


def _smaller(tally: _Tally) -> str | None:
    """Describe numbers that are all far smaller than the trial's, or return None.

    A change of unit, such as to thousands or from percentages to fractions, can leave every number
    inside the trial's range.
    """
    typical = tally.schema.typical_size
    if tally.nonzero < _FEWEST_SMALL or tally.largest_size > _SMALLER * typical:
        return None
    return (
        f"Its {tally.n_rows:,} rows reach only about {tally.largest_size:g}, where a typical "
        f"number in fit was {typical:g}, so they may be on another scale. Check their unit."
    )
