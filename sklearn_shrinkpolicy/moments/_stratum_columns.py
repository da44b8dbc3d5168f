"""The columns that make up the strata. A column of times gives one stratum a day."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Name, Table, Vector
from ..groups import Column, code_column, columns_of, is_categorical, shape_of, split_table

_WRITTEN_TIME = r"^(\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4})(?:[T ]+\d{1,2}:\d\d.*)?$"
_HEAD = 1000  # cells among which one shows the column's kind


def read_strata(strata: Table) -> list[tuple[Name, Column]]:
    """Return each column's name, or its position, with its labels."""
    shape = shape_of(strata)
    if not shape or shape[1:] == (0,):
        raise ValueError(f"strata must have a label for each row; got the shape {shape}.")
    columns = columns_of(strata, "strata")
    names = split_table(strata)[1] if len(shape) == 2 else None
    return list(zip(names or range(len(columns)), map(_labels, columns), strict=True))


def _labels(values: Vector) -> Column:
    # Times are nearly all distinct, so they are cut to days before they are sorted, if possible.
    is_plain_series = isinstance(values, pd.Series) and not is_categorical(values)
    if is_plain_series or pd.api.types.is_datetime64_any_dtype(values):
        values = to_days(pd.Series(values))
    return by_day(code_column(values, "strata"))


def by_day(column: Column) -> Column:
    """Apply :func:`to_days` to the levels of a column."""
    levels = pd.Series(column.levels, dtype=column.levels.dtype)
    days = to_days(levels)
    if days is levels:
        return column
    return code_column(days.reindex(range(len(days) + 1))).take(column.positions())


def to_days(cells: pd.Series) -> pd.Series:
    """Cut times to days, even if they are written as text. Return any other cells as they are."""
    first = next(iter(cells[:_HEAD].dropna()), None)
    if isinstance(first, datetime | np.datetime64):
        return pd.Series(_days(cells), cells.index)
    if isinstance(first, str) and re.match(_WRITTEN_TIME, first):
        # No date is parsed, so that every batch is read alike, whether its days or months lead.
        return cells.astype("string").str.replace(_WRITTEN_TIME, r"\1", regex=True)
    return cells


def _days(times: Any) -> Array:
    """Return the day of each time, on the clock of its own zone."""
    try:
        on_clock = pd.DatetimeIndex(times).tz_localize(None)
    except (TypeError, ValueError):
        raise ValueError(
            "strata mixes times with other values, or times of several zones. Give it one type."
        ) from None
    return on_clock.to_numpy().astype("M8[D]")
