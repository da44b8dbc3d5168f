"""The columns that make up the strata. A column of times gives one stratum a day."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Name, Table, Vector
from ..groups import Column, code_column, columns_of, shape_of, split_table

_WRITTEN_TIME = r"(\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4})(?:[T ]+\d{1,2}:\d\d.*)?"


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
    if pd.api.types.is_datetime64_any_dtype(values):
        return code_column(_days(values), "strata")

    return by_day(code_column(values, "strata"))


def by_day(column: Column) -> Column:
    """Cut a column of times to days, even if they are written as text. Leave any other as it is."""
    levels = column.levels
    if len(levels) and isinstance(levels[0], datetime | np.datetime64):
        days = np.append(_days(levels), np.datetime64("NaT", "D"))
    elif len(levels) and isinstance(levels[0], str) and re.fullmatch(_WRITTEN_TIME, levels[0]):
        # No date is parsed, so that every batch is read alike, whether its days or months lead.
        written = pd.Series(levels, dtype=object)
        days = np.append(written.str.extract(f"^{_WRITTEN_TIME}$")[0].fillna(written), [np.nan])
    else:
        return column
    return code_column(days).take(column.positions())


def _days(times: Any) -> Array:
    """Return the day of each time, on the clock of its own zone."""
    try:
        on_clock = pd.DatetimeIndex(times).tz_localize(None)
    except (TypeError, ValueError):
        raise ValueError(
            "strata mixes times with other values, or times of several zones. Give it one type."
        ) from None
    return on_clock.to_numpy().astype("M8[D]")
