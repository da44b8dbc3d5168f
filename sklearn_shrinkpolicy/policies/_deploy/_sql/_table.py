"""The columns that a plan reads, each with the tests that suit what it held in the trial."""

import uuid
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import pandas as pd

from ...._checks import is_number
from ...._typing import Label
from ....groups import ColumnSchema, as_objects, plain
from ..._fitted._plan import Plan
from ._column import NumberColumn, SqlColumn, TimeColumn
from ._text_column import TextColumn
from ._writer import Writer, inexpressible


class SqlTable:
    """Hands out a plan's columns by their positions in X, and remembers which were used."""

    def __init__(self, sql: Writer, plan: Plan) -> None:
        self.sql = sql
        self._schemas = plan.schemas
        self._used: dict[int, SqlColumn] = {}

    def column(self, position: int, has_zone: bool = False, listed: Iterable[Label] = ()) -> Any:
        """Return a column.

        ``has_zone`` is for a column of dates, whose schema has no levels. ``listed`` holds the
        levels that will be tested for, which may be more than the schema has.
        """
        if position not in self._used:
            schema = self._schemas[position]
            known = set(as_objects(schema.levels))
            further = [level for level in listed if level not in known]
            self._used[position] = _column_of(self.sql, schema, has_zone, further)
        return self._used[position]

    def unread_tests(self) -> list[Any]:
        """Return tests for the values, in the columns used so far, that SQL cannot read."""
        tests = (self._used[position].is_unread() for position in sorted(self._used))
        return [test for test in tests if test is not None]


def _column_of(
    sql: Writer, schema: ColumnSchema, has_zone: bool, further: list[Label]
) -> SqlColumn:
    if schema.kind == "date":
        return TimeColumn(sql, schema, has_zone)
    if schema.kind == "number":
        return NumberColumn(sql, schema)

    levels = as_objects(schema.levels)
    values = [level.left if isinstance(level, pd.Interval) else level for level in levels]
    kinds = set(map(_kind_of, values))
    if len(kinds) > 1:
        raise ValueError(
            f"Column {schema.name!r} mixes kinds of value, which no SQL column does. Convert it."
        )
    if kinds == {"time"}:
        return TimeColumn(sql, schema, values[0].tz is not None)
    if kinds == {"number"}:
        return NumberColumn(sql, schema)
    return TextColumn(sql, schema, further)


def _kind_of(level: Label) -> str:
    value = plain(level)
    if isinstance(value, str | uuid.UUID):
        return "text"
    if isinstance(value, pd.Timestamp):
        return "time"
    if is_number(value) or isinstance(value, bool | Decimal):
        return "number"
    raise inexpressible(value)
