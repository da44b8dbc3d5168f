"""What a policy remembers of each column, so that it reads new rows as it read the trial's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Array, Label, Name, Vector
from ..parsing import (
    ColumnFacts,
    clues_to_mark,
    clues_to_order,
    is_missing_word,
    meaning,
    sole_matches,
    to_seconds,
    trimmed,
)
from ._coding import Column, code_column
from ._conform import conform, dated_levels, with_levels
from ._levels import as_objects, objects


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

    @cached_property
    def absent_values(self) -> list[float]:
        """The missing codes as a column of numbers holds them, or in seconds for one of dates."""
        if self.kind == "date":
            return to_seconds(self.facts.absent_dates).tolist()
        return self.facts.absent_numbers

    def without_blanks(self, column: Column) -> Column:
        """Blank the missing codes and the words for a blank, in a column of numbers or dates."""
        if column.levels.dtype.kind == "M":  # the codes are found among its seconds, and faster
            return column
        column = self.without_codes(column)
        if column.levels.dtype.kind != "O":
            return column
        known = [None if is_missing_word(level) else level for level in column.levels]
        return with_levels(column, objects(known))

    def without_codes(self, column: Column) -> Column:
        """Blank the values that meant missing in the trial.

        A known level is kept even if it resembles a code: 099 may be a level while 99 means
        missing.
        """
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

    def readings(self, values: Sequence[Label]) -> dict[Label, Label]:
        """Map each of these values to its known level, or to None if it is read as missing.

        The other values are left out.
        """
        column = code_column(objects(values))
        with quietly():
            read = self.read_levels(column) if self.kind == "level" else self.without_blanks(column)
        meanings = np.append(as_objects(read.levels), np.array([None]))[read.positions()]
        known = {*as_objects(self.levels), None}
        return {value: own for value, own in zip(values, meanings, strict=True) if own in known}

    @property
    def has_intervals(self) -> bool:
        """Whether the levels are bins, into which new numbers or times are put."""
        return len(self.levels) > 0 and isinstance(self.levels[0], pd.Interval)

    @cached_property
    def has_dated_levels(self) -> bool:
        """Whether some levels are dates, which new rows may spell in other ways."""
        return bool(dated_levels(self.levels))

    def is_read_as_a_whole(self, dtype: Any) -> bool:
        """Tell whether, in a column of this type, one value can change how other values are read.

        For example, 13/01/2024 shows that the day comes first in all the column's dates.
        """
        if self.kind == "level" and not self.has_intervals:
            return self.has_dated_levels and dtype.kind != "M"
        return dtype.kind in "OU"

    def rows_with_clues(self, values: Vector) -> Array:
        """Return the positions of enough rows to show how the whole column is written.

        For levels, that takes one row of each distinct value. For numbers and dates, a few rows
        show the decimal mark or the order of day and month.
        """
        column = self.without_codes(code_column(values))
        clues = np.arange(len(column.levels))
        if self.kind == "date":
            clues = clues_to_order(list(column.levels))
        elif self.kind == "number":
            clues = clues_to_mark(list(column.levels), self.facts)
        return np.unique(np.append(clues, -1)[column.positions()], return_index=True)[1]

    def _matches(self, new: Array) -> dict[Label, Label]:
        """Map each ``new`` level that can mean only one known level to it, or to None if blank."""
        if new.dtype.kind != "O" and self.levels.dtype.kind != "O":
            return {}
        words = list(filter(is_missing_word, as_objects(new)))
        blanks = (
            dict.fromkeys(words) if self.facts.has_blanks or self.blank_word is not None else {}
        )
        known = list(as_objects(self.levels))
        texts = {text: trimmed(text) for text in as_objects(new) if isinstance(text, str)}
        exact = set(texts.values()).intersection(known)
        # spaces around a level leave no doubt, even if another level differs from it only in case
        padded = {text: bare for text, bare in texts.items() if bare in exact}
        return blanks | sole_matches(as_objects(new), known) | padded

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
