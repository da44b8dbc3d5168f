"""Columns picked by name."""

import difflib
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from .._typing import Name, Table


def as_names(names: Any) -> tuple[Any, ...]:
    """Return one name or several as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str | int) else tuple(names)


def select(frame: Table, names: Sequence[Name]) -> Any:
    """Return these columns of a pandas, Polars or PyArrow table."""
    if hasattr(type(frame), "get_column"):  # Polars would take ^a$ for a pattern
        return type(frame)([frame.get_column(name) for name in names])
    return frame.select(list(names)) if hasattr(type(frame), "column_names") else frame[list(names)]


def check_columns(wanted: Sequence[Name], available: Sequence[Name]) -> None:
    """Raise, with the nearest name, unless each wanted column is there exactly once."""
    available = list(available)
    for name in wanted:
        if not isinstance(name, str | int):
            raise ValueError(f"Columns are given by name here; got a {type(name).__name__}.")
        if available.count(name) > 1:
            raise ValueError(f"The data has more than one column named {name!r}. Rename them.")
        if name not in available:
            by_text = {str(column).casefold(): column for column in available}
            near = difflib.get_close_matches(str(name).casefold(), by_text, 1)
            hint = f"Did you mean {by_text[near[0]]!r}?" if near else f"It has {available[:30]}."
            raise ValueError(f"The data has no column {name!r}. {hint}")


def column_names(data: Table) -> list[Any]:
    """Return the column names of a frame that is in memory."""
    if isinstance(data, pd.DataFrame):
        return list(data.columns)
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(
            "data must be a pandas, Polars, PyArrow, DuckDB, Dask or PySpark frame; "
            f"got a {type(data).__name__}."
        )
    return frame.columns


def names_of(X: Table) -> tuple[Name, ...] | None:
    """Return the names of a table's columns, or None if it is no data frame."""
    frame = nw.from_native(X, pass_through=True) if not isinstance(X, pd.DataFrame) else X
    return tuple(frame.columns) if isinstance(frame, pd.DataFrame | nw.DataFrame) else None


def drop_columns(frame: Table, names: Sequence[Name]) -> Any:
    """Return a pandas, Polars or PyArrow table without these columns."""
    if isinstance(frame, pd.DataFrame):
        return frame.drop(columns=list(names))
    return select(frame, [name for name in column_names(frame) if name not in names])
