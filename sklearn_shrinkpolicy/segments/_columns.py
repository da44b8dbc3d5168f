"""Read raw columns of any type as numbers, dates or categorical levels."""

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array, Floats, Name, Table, Vector
from ..groups import (
    Column,
    ColumnSchema,
    as_objects,
    code_column,
    holds_plain_numbers,
    is_categorical,
    numbers,
    shape_of,
    split_table,
)
from ..parsing import (
    ColumnFacts,
    as_float,
    mostly_dates,
    mostly_numbers,
    read_numbers,
    read_times,
    to_seconds,
    widen,
)

MAX_COLUMNS = 500


def raw_columns(X: Table) -> tuple[list[Any], tuple[Name, ...] | None]:
    """Return X's columns as they are, and their names."""
    shape = shape_of(X)
    if len(shape) == 2 and shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if len(shape) == 2 and shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"X has {shape[1]:,} columns, and at most {MAX_COLUMNS} are searched. Leave some out. "
            "Text and categories need no one-hot encoding, so pass such columns as they are."
        )
    columns, names = split_table(X.toarray() if sparse.issparse(X) else X)
    return columns, None if names is None else tuple(names)


def read_columns(X: Table, categorical_features: Any) -> list["RawColumn"]:
    """Read X for a fit. Columns that have no names get x0, x1, ..."""
    columns, names = raw_columns(X)
    as_level = _categorical_mask(categorical_features, names, len(columns))
    labels = names or [f"x{position}" for position in range(len(columns))]
    return list(map(read_column, columns, labels, as_level))


def _categorical_mask(stated: Any, names: tuple[Name, ...] | None, n_columns: int) -> list[bool]:
    """Read ``categorical_features``: a mask, positions or names."""
    if stated is None or (isinstance(stated, str) and stated == "from_dtype"):
        return [False] * n_columns
    if np.ndim(stated) != 1:
        raise ValueError(
            "categorical_features must be a list of column names or positions, or a boolean mask; "
            f"got {stated!r}. For one column, pass a list of one."
        )
    entries = list(stated)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != n_columns:
            raise ValueError(
                f"categorical_features is a mask of {len(entries)} entries, but X has {n_columns} "
                "columns. Give one for each."
            )
        return list(map(bool, entries))

    positions = {_position_of(entry, names, n_columns) for entry in entries}
    return [position in positions for position in range(n_columns)]


def _position_of(entry: Any, names: tuple[Name, ...] | None, n_columns: int) -> int:
    if isinstance(entry, Integral) and 0 <= int(entry) < n_columns:
        return int(entry)
    if isinstance(entry, str) and names and entry in names:
        return names.index(entry)
    known = f"one of {list(names)!r:.200}, or " if names else ""
    raise ValueError(
        f"categorical_features holds {entry!r}, which is not a column of X. Give {known}a "
        f"position from 0 to {n_columns - 1}."
    )


@dataclass(frozen=True, eq=False)
class RawColumn:
    """One column of X, whose ``kind`` is "number", "date" (in seconds, UTC) or "level".

    A plain numeric column is held in ``stored``, shape (n_rows,). Any other column is held in
    ``coded``, as its distinct values and each row's code. If those distinct values stand for
    numbers or dates, ``by_level`` holds the number for each.

    ``unit`` is "UTC" for dates with a time zone, "days" for durations, and "text" for numbers that
    were parsed from text. For other dates that were parsed from text, it names their format.
    """

    name: Name
    kind: str
    unit: str = ""  # "UTC"; "days" for durations; "text"; for dates as text their spelling
    stored: Any = None
    coded: Any = None
    by_level: Any = None
    is_stated: bool = False  # whether the user said that it holds levels
    written: ColumnFacts = field(default_factory=ColumnFacts)  # how any text was spelled

    @property
    def zone(self) -> str:
        """The name of the dates' time zone; "UTC" if they only have offsets, and "" if none."""
        if self.unit != "UTC":
            return ""
        zone = str(getattr(as_objects(self.coded.levels[:1])[0], "tz", None))
        return zone if zone in available_timezones() else "UTC"

    def numbers(self, rows: Array | slice = slice(None)) -> Floats:
        """Return these rows' numbers, with NaN for missing. A 4-byte 0.1 is read as 0.1."""
        values = self.exact_numbers(rows)
        return widen(values) if self.kind == "number" else values

    def exact_numbers(self, rows: Array | slice = slice(None)) -> Floats:
        """Return the numbers just as they are held, which is how a database uses them."""
        if self.coded is None:
            return self.stored[rows].astype(float, copy=False)
        return np.append(self.by_level, np.nan)[self.coded.positions(rows)]

    def content(self, rows: Array | slice) -> Array:
        """Return numbers that identify these rows' values, whatever type of table held them."""
        if self.kind != "level":
            values = self.numbers(rows)
            return np.where(np.isnan(values), np.nan, values)  # NaN has more than one bit pattern
        positions = self.coded.positions(rows)
        occurs = np.bincount(positions) > 0
        return positions if occurs.all() else (np.cumsum(occurs) - 1)[positions]


def read_column(values: Vector, name: Name, as_level: bool = False) -> RawColumn:
    """Read a column for a fit. Its type and values decide its kind, unless ``as_level`` is set."""
    if not as_level and holds_plain_numbers(values):
        return RawColumn(name, "number", stored=numbers(values, f"Column {name!r}"))
    coded = code_column(values, f"Column {name!r}")
    if as_level or is_categorical(values):
        return RawColumn(name, "level", coded=coded, is_stated=as_level)
    column = _typed(coded, name, takes_truth=False) or _from_text(coded, name)
    return column or RawColumn(name, "level", coded=coded)


def read_as_fitted(values: Vector, schema: ColumnSchema) -> RawColumn:
    """Read a column that held numbers or dates in fit. Its missing codes become NaN."""
    name = schema.name
    if schema.kind == "number" and holds_plain_numbers(values):
        stored = numbers(values, f"Column {name!r}")
        if codes := schema.absent_values:
            stored = np.where(np.isin(widen(stored), codes), np.nan, stored)
        return RawColumn(name, "number", stored=stored)

    coded = schema.without_blanks(code_column(values, f"Column {name!r}"))
    column = _typed(coded, name, takes_truth=True)
    if column is None or (column.kind != schema.kind and len(coded.levels)):
        column = _parsed(coded, schema)
    is_absent = np.isin(column.by_level, schema.absent_values)
    return replace(column, by_level=np.where(is_absent, np.nan, column.by_level))


def _parsed(coded: Column, schema: ColumnSchema) -> RawColumn:
    """Read levels that are not stored as the schema's kind of value, such as text."""
    name = schema.name
    levels = list(as_objects(coded.levels))
    if schema.kind == "number":
        values = read_numbers(levels, name, schema.facts)
        return RawColumn(name, "number", coded=coded, by_level=values)
    times = read_times(levels, name, schema.facts)
    zone = "UTC" if any(time.tz for time in times) else ""
    return RawColumn(name, "date", zone, coded=coded, by_level=to_seconds(times))


def _typed(coded: Column, name: Name, takes_truth: bool) -> RawColumn | None:
    """Read values that are all timestamps, all durations or all numbers, or else return None.

    A column of only booleans counts as numbers if ``takes_truth`` is set.
    """
    levels = coded.levels
    examples = as_objects(levels if levels.dtype.kind == "O" else levels[:1])
    kinds = set(map(type, examples))
    if kinds == {pd.Timestamp}:
        zone = "" if examples[0].tz is None else "UTC"
        return RawColumn(name, "date", zone, coded=coded, by_level=to_seconds(levels))
    if kinds == {pd.Timedelta}:
        days = pd.to_timedelta(levels).to_numpy() / np.timedelta64(1, "D")
        return RawColumn(name, "number", "days", coded=coded, by_level=days)
    if all(issubclass(kind, Real | Decimal) for kind in kinds) and (takes_truth or kinds - {bool}):
        return RawColumn(name, "number", coded=coded, by_level=_as_floats(levels))
    return None


def _from_text(coded: Column, name: Name) -> RawColumn | None:
    """Read text that is nearly all dates, or nearly all amounts."""
    if coded.levels.dtype.kind != "O":
        return None
    levels = coded.levels.tolist()
    sampled = levels[:: len(levels) // 20 + 1]
    if not any(re.search(r"\d", str(level)) for level in sampled):
        return None
    counts = np.bincount(coded.positions(), minlength=len(levels) + 1)[:-1]
    if dates := mostly_dates(levels, counts, name, strict=False):
        unit = "UTC" if dates.has_zone else dates.spelling
        written = ColumnFacts(stray_words=dates.strays, date_order=dates.order)
        seconds = to_seconds(dates.times)
        return RawColumn(name, "date", unit, coded=coded, by_level=seconds, written=written)
    if found := mostly_numbers(levels, counts, name):
        values, written = found
        return RawColumn(name, "number", "text", coded=coded, by_level=values, written=written)
    return None


def _as_floats(levels: Array) -> Floats:
    return (
        np.array(list(map(as_float, levels))) if levels.dtype.kind == "O" else levels.astype(float)
    )
