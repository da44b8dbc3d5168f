"""What a policy knows of each column, by which it reads new rows as it read the trial's."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Protocol

import numpy as np
import pandas as pd

from .._typing import Array, Label, Name
from ._coding import Column
from ._conform import conform, with_levels
from ._dates import is_valid_date, read_dates
from ._levels import as_objects, objects
from ._spelling import is_missing_word, meaning, sole_matches

YEAR = 365.25 * 24 * 3600  # in the seconds that dates are held as


@dataclass(frozen=True)
class ColumnFacts:
    """How a column was written in the trial, and what it held. None is not known.

    ``stray_words`` stood among numbers or dates, and count as ``missing_codes`` do.
    """

    missing_codes: tuple[str, ...] = ()
    stray_words: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str = ""
    percent: bool = False
    has_blanks: bool | None = None
    blank_share: float | None = None
    extent: tuple[float, float] | None = None

    @property
    def absent(self) -> tuple[str, ...]:
        """All that means missing."""
        return self.missing_codes + self.stray_words

    @property
    def absent_numbers(self) -> list[float]:
        """The numbers among those."""
        codes = map(meaning, self.missing_codes)
        return [float(code) for code in codes if isinstance(code, Decimal)]

    @property
    def absent_dates(self) -> list[pd.Timestamp]:
        """The dates among those, such as 9999-12-31."""
        codes = list(filter(is_valid_date, self.missing_codes))
        return read_dates(codes, None, strict=False, order=self.date_order) or []

    @property
    def first_year(self) -> int | None:
        """The start of the century about a column of dates, in which two-digit years are read."""
        if self.extent is None:
            return None
        return int(np.clip(1970 + np.mean(self.extent) / YEAR - 45, 1000, 9000))

    @property
    def may_be_yes_no(self) -> bool:
        """Whether words for yes and no may stand for a column's numbers."""
        return self.extent is None or max(map(abs, self.extent)) < 2

    def with_spelling_of(self, file: "ColumnFacts") -> "ColumnFacts":
        """Add how a file wrote the column, before a fit saw it as clean values."""
        return replace(
            self,
            missing_codes=file.missing_codes,
            stray_words=self.stray_words + file.stray_words,
            decimal=file.decimal,
            date_order=self.date_order or file.date_order,
            percent=file.percent,
        )

    def without_rows(self) -> "ColumnFacts":
        """Leave out what may come from a single row."""
        return replace(self, stray_words=(), blank_share=None, extent=None)


class Log(Protocol):
    """Where reading a column notes the values that it cannot explain."""

    def add_levels(
        self, schema: "ColumnSchema", column: Column, is_new: Array, has_blanks: bool
    ) -> None:
        """Count the rows whose level ``is_new``, and the blanks."""


@dataclass(frozen=True, eq=False)
class ColumnSchema:
    """A column of the ``kind`` "level", "number" or "date", with any ``levels``.

    ``typical_size`` is that of the trial's numbers other than 0.
    """

    name: Name
    kind: str
    levels: Array
    facts: ColumnFacts
    typical_size: float = 0.0

    def without_codes(self, column: Column) -> Column:
        """Blank the values that meant missing in the trial. 099 may be a level, and 99 a code."""
        if not self.facts.absent:
            return column
        absent = set(map(meaning, self.facts.absent))
        absent |= set(map(meaning, self.facts.absent_dates))
        levels = as_objects(column.levels).copy()
        is_code = np.array([meaning(level) in absent for level in levels], dtype=bool)
        if self.kind == "level":
            is_code &= _not_among(column.levels, self.levels)
        levels[is_code] = None
        return with_levels(column, levels)

    def read_levels(self, column: Column, log: Log | None = None) -> Column:
        """Spell every value that can mean only one known level as that level, and log the rest."""
        column = conform(self.without_codes(column), self.levels, self.name, self.facts.date_order)
        is_new = _not_among(column.levels, self.levels)
        if is_new.any() and (matches := self._matches(column.levels[is_new])):
            column = with_levels(
                column, objects([matches.get(level, level) for level in as_objects(column.levels)])
            )
            is_new = _not_among(column.levels, self.levels)
        has_blanks = bool((column.slots == len(column.levels)).any())
        if log is not None:
            log.add_levels(self, column, is_new, has_blanks)
        if has_blanks and (word := self.blank_word) is not None:
            levels = objects([*as_objects(column.levels), word])
            column = with_levels(replace(column, levels=levels), levels)
        return column

    def _matches(self, new: Array) -> dict[Label, Label]:
        if new.dtype.kind != "O" and self.levels.dtype.kind != "O":
            return {}
        words = list(filter(is_missing_word, as_objects(new)))
        blanks = (
            dict.fromkeys(words) if self.facts.has_blanks or self.blank_word is not None else {}
        )
        return blanks | sole_matches(as_objects(new), list(as_objects(self.levels)))

    @property
    def blank_word(self) -> str | None:
        """The one level, such as NA, that stood for a blank in a trial that had no blanks."""
        if self.facts.has_blanks is not False or self.levels.dtype.kind != "O":
            return None
        words = list(filter(is_missing_word, self.levels))
        return words[0] if len(words) == 1 else None


def _not_among(levels: Array, known: Array) -> Array:
    if levels.dtype.kind in "biuf" and known.dtype.kind in "biuf":
        return ~np.isin(levels, known)
    if len(levels) == len(known) and levels.dtype == known.dtype and (levels == known).all():
        return np.zeros(len(levels), dtype=bool)
    known_levels = set(as_objects(known))
    return np.array([level not in known_levels for level in as_objects(levels)], dtype=bool)
