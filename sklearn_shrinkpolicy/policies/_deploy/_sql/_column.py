"""Columns of numbers and of times, as SQL reads them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from ...._checks import is_number
from ...._typing import Label
from ....groups import ColumnSchema, as_objects
from ....parsing import MISSING_WORDS, loose, narrow_twin
from ._writer import Writer


class SqlColumn(ABC):
    """Builds the SQL tests for one column.

    The tests read a value as ``predict`` does by the column's ``schema``, except where
    ``is_unread`` is true. If ``may_list_missing`` is set, ``is_in`` can be true of a missing value,
    and the caller must exclude such values.
    """

    def __init__(self, sql: Writer, schema: ColumnSchema) -> None:
        self.sql = sql
        self.schema = schema
        self.levels = list(as_objects(schema.levels))
        self.may_list_missing = False

    @property
    def stored(self) -> Any:
        """The column as it is."""
        return self.sql.column(self.schema.name)

    @property
    def folded(self) -> Any:
        """The column as text in lower case, with no spaces around it."""
        sql = self.sql
        return sql.call("LOWER", sql.call("TRIM", sql.cast(self.stored, "TEXT")))

    @abstractmethod
    def is_unread(self) -> Any:
        """Test for a value that ``predict`` may read differently. Return None if there is none."""

    @abstractmethod
    def is_missing(self) -> Any:
        """Test for a value that is read as missing. The test itself is never NULL."""

    @abstractmethod
    def is_in(self, levels: Sequence[Label]) -> Any:
        """Test for one of these known levels."""


class OrderedColumn(SqlColumn):
    """A column that can be cut into ranges. Its levels, if it has any, may be intervals."""

    def __init__(self, sql: Writer, schema: ColumnSchema) -> None:
        super().__init__(sql, schema)
        # An interval may hold a missing code, and SQLite converts a blank to 0.
        self.may_list_missing = schema.has_intervals or sql.dialect == "sqlite"

    @property
    @abstractmethod
    def operand(self) -> Any:
        """The value that is compared."""

    @abstractmethod
    def _literal(self, value: Any) -> Any:
        """Return a value that the operand can be compared with."""

    @abstractmethod
    def _missing_tests(self) -> list[Any]:
        """Return the tests for NULL, for the missing codes and for any other blank."""

    def _twin_test(self, value: Any) -> Any:
        """Test for the float32 rounding of a value, or return None if that needs no test."""
        return None

    def _is_unconverted(self, has_failed: Any) -> Any:
        """Test for a value whose conversion ``has_failed``, and which is no word for a blank."""
        sql = self.sql
        words = sorted({*MISSING_WORDS, *map(loose, self.schema.facts.absent)})
        blanks = [word for word, level in self.schema.readings(words).items() if level is None]
        is_blank = sql.is_in(self.folded, list(map(sql.value, blanks)))
        is_null = self.stored.is_(sql.exp.null())
        return sql.all_of([has_failed, sql.negated(is_null), sql.negated(is_blank)])

    def is_missing(self) -> Any:
        tests = self._missing_tests()
        if self.schema.has_intervals:  # a value in no interval counts as missing, as in pandas.cut
            tests.append(self.sql.negated(self.is_in(self.levels)))
        return self.sql.any_of(tests)

    def is_in(self, levels: Sequence[Label]) -> Any:
        if not self.schema.has_intervals:
            return self._equals_any(levels)
        ranges = (self.between(low, high, levels[0].closed) for low, high in _runs(levels))
        return self.sql.any_of(ranges)

    def _equals_any(self, values: Sequence[Any]) -> Any:
        is_listed = self.sql.is_in(self.operand, list(map(self._literal, values)))
        return self.sql.any_of([is_listed, *map(self._twin_test, values)])

    def between(self, low: Any, high: Any, closed: str) -> Any:
        """Test for a range, either end of which may be None or infinite."""
        tests = [
            self._inside(end, is_upper, inclusive=closed in (side, "both"))
            for end, side, is_upper in ((low, "left", False), (high, "right", True))
            if end is not None and not (is_number(end) and math.isinf(end))
        ]
        return self.sql.all_of(tests) if tests else self.sql.exp.true()

    def _inside(self, end: Any, is_upper: bool, inclusive: bool) -> Any:
        """Test one end of a range. The float32 rounding of that end counts as equal to the end."""
        sql = self.sql
        if is_upper:
            comparison = sql.exp.LTE if inclusive else sql.exp.LT
        else:
            comparison = sql.exp.GTE if inclusive else sql.exp.GT
        test = comparison(this=self.operand, expression=self._literal(end))

        twin = narrow_twin(end) if isinstance(end, float) else None
        twin_passes = twin is not None and (twin[0] < end) == is_upper
        if twin is None or twin_passes == inclusive:
            return test
        if inclusive:
            return sql.any_of([test, self._twin_test(end)])
        return sql.all_of([test, sql.negated(self._twin_test(end))])


def _runs(intervals: Sequence[pd.Interval]) -> list[tuple[Any, Any]]:
    """Return the ends of each run of intervals that touch with no value left between them."""
    runs: list[tuple[Any, Any]] = []
    for interval in sorted(intervals):
        if runs and runs[-1][1] == interval.left and interval.closed != "neither":
            runs[-1] = runs[-1][0], interval.right
        else:
            runs.append((interval.left, interval.right))
    return runs


class NumberColumn(OrderedColumn):
    """Numbers, or levels that are numbers or truth values."""

    @cached_property
    def _is_converted(self) -> bool:
        """Whether the column is cast to a number before it is compared.

        Spark's cast would round integers above 2⁵³, so only SQLite casts a column with such levels.
        """
        is_long = any(isinstance(level, int) and abs(level) > 2**53 for level in self.levels)
        return self.sql.dialect == "sqlite" or not is_long

    @property
    def operand(self) -> Any:
        return self.sql.apply("number", self.stored) if self._is_converted else self.stored

    def _literal(self, value: Any) -> Any:
        is_cast = self.sql.dialect in ("spark", "databricks")
        return self.sql.value(int(value) if is_cast and isinstance(value, bool) else value)

    def _twin_test(self, value: Any) -> Any:
        twin = narrow_twin(value) if isinstance(value, float) else None
        if twin is None:
            return None
        sql = self.sql
        centre, distance = twin
        gap = sql.exp.Sub(this=self.operand, expression=sql.scientific(centre))
        limit = sql.scientific(float(f"{distance:.2g}"))
        return sql.exp.LTE(this=sql.call("ABS", gap), expression=limit)

    def _missing_tests(self) -> list[Any]:
        sql = self.sql
        is_blank = sql.apply("no number", self.stored) or self.stored.is_(sql.exp.null())
        if self.levels and isinstance(self.levels[0], bool):
            return [is_blank]
        readings = self.schema.readings(self.schema.facts.absent_numbers)
        codes = [code for code, level in readings.items() if level is None]
        return [is_blank, sql.apply("is nan", self.operand), self._equals_any(codes)]

    def is_unread(self) -> Any:
        has_failed = self.sql.apply("no number", self.stored)
        if has_failed is None:
            return None
        return self.sql.any_of([self._is_unconverted(has_failed), self._may_mark_thousands()])

    def _may_mark_thousands(self) -> Any:
        """Test for text such as 1.250, which ``predict`` reads by the rest of its column."""
        sql = self.sql
        shapes = (self.folded.like(sql.value("_" * size + ".___")) for size in (1, 2, 3, 4))
        is_fraction = self.folded.like(sql.value("0%"))
        tests = [sql.apply("is text", self.stored), sql.any_of(shapes), sql.negated(is_fraction)]
        return sql.all_of(tests)


class TimeColumn(OrderedColumn):
    """Dates or times, which had a zone in the trial if ``has_zone``."""

    def __init__(self, sql: Writer, schema: ColumnSchema, has_zone: bool) -> None:
        super().__init__(sql, schema)
        self.has_zone = has_zone

    @property
    def operand(self) -> Any:
        return self.sql.apply("time", self.stored)

    def _literal(self, value: Any) -> Any:
        return self.sql.apply("time", self.sql.value(value))

    def _missing_tests(self) -> list[Any]:
        codes = self.schema.facts.absent_dates
        if self.has_zone:  # a code that has no zone is matched in UTC, but is no zoned level
            codes = [code.tz_localize("UTC") for code in codes if not (code.tz or self.levels)]
        unlisted = [code for code in codes if code not in self.levels]
        return [self.operand.is_(self.sql.exp.null()), self._equals_any(unlisted)]

    def is_unread(self) -> Any:
        sql = self.sql
        change = "has lost its zone" if self.has_zone else "has gained a zone"
        has_failed = sql.apply("no time", self.stored)
        if sql.dialect == "sqlite":
            return self._is_unconverted(has_failed)
        if has_failed is not None:  # Spark would raise on comparing even a blank with a time
            has_failed = sql.all_of([has_failed, sql.negated(self.stored.is_(sql.exp.null()))])
        return sql.any_of([has_failed, sql.apply(change, self.stored)])
