"""Columns of numbers or labels, taken out of any container."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.stable.v2.dependencies import is_polars_dataframe, is_polars_series
from scipy import sparse

from .._typing import Array, Table, Vector


def numbers(values: Vector, name: str) -> Array:
    """Return one column as real numbers with NaN for missing, not copied if it already is."""
    if isinstance(values, pd.Series):
        typed = isinstance(values.dtype, np.dtype)
        nullable = not typed and values.dtype.kind in "biuf"
        values = values.to_numpy(float, na_value=np.nan) if nullable else values.to_numpy()
    elif is_polars_series(values):
        values = values.to_numpy()
    elif not isinstance(values, np.ndarray):
        series = nw.from_native(values, series_only=True, pass_through=True)
        values = series.to_numpy() if isinstance(series, nw.Series) else values
    array = one_dimensional(values, name)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported. {name} must hold real numbers.")
    try:
        if array.dtype.kind in "mM":
            raise TypeError("they are dates or durations")
        return np.where(pd.isna(array), np.nan, array.astype(object)).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}. Convert it first.") from None


def holds_plain_numbers(values: Vector) -> bool:
    """Tell whether a column's own type is one of integers or of floats."""
    if isinstance(values, np.ndarray | pd.Series) and isinstance(values.dtype, np.dtype):
        return values.dtype.kind in "iuf"
    # narwhals takes longer to wrap a column than a policy does to decide one row of it
    is_own = is_polars_series(values)
    series = values if is_own else nw.from_native(values, series_only=True, pass_through=True)
    if is_own or isinstance(series, nw.Series):
        return bool(series.dtype.is_integer() or series.dtype.is_float())
    return values.dtype.kind in "iuf"


def shape_of(values: Vector) -> tuple[int, ...]:
    """Return the shape, without converting a container that knows its own."""
    return tuple(getattr(values, "shape", None) or as_array(values).shape)


def columns_of(values: Vector, name: str) -> list[Any]:
    """Return the columns of a table, or a single column in a list."""
    return split_table(values, name)[0] if len(shape_of(values)) == 2 else [values]


def as_array(values: Vector) -> Array:
    """Convert to numpy, keeping each element of a list as it is."""
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    return np.asarray(values)


def one_dimensional(values: Vector, name: str) -> Array:
    """Convert one column to numpy."""
    array = as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value per row; got the shape {array.shape}.")
    return array


def split_table(table: Table, name: str = "X") -> tuple[list[Any], list[Any] | None]:
    """Return a table's columns in their own container, and their names if they have any."""
    if isinstance(table, pd.DataFrame):
        return [column for _, column in table.items()], list(table.columns)
    if is_polars_dataframe(table):
        return table.get_columns(), table.columns
    frame = table if isinstance(table, np.ndarray) else nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(
            f"{name} is a lazy or distributed frame, which would have to be collected. Use "
            "estimate_effects(data, ...) with fit_effects to fit, and apply_policy to predict."
        )
    if isinstance(frame, nw.DataFrame):
        return [column.to_native() for column in frame.iter_columns()], frame.columns
    array = as_array(table)
    if array.ndim != 2:
        raise ValueError(
            f"{name} must be a table with one row per person; got the shape {array.shape}. Reshape "
            "your data: for one column use data[['column']] or array.reshape(-1, 1)."
        )
    return list(array.T), None


def table_names(table: Table) -> tuple[Any, ...]:
    """Return the names of a table's columns, if it has any. Raise if it is no table."""
    is_frame = isinstance(table, pd.DataFrame) or is_polars_dataframe(table)
    names = table.columns if is_frame else split_table(table)[1]
    return () if names is None else tuple(names)


def take_rows(values: Any, rows: Array) -> Any:
    """Select rows of any container; a number or None stands for every row."""
    if isinstance(values, Mapping):
        return {key: take_rows(column, rows) for key, column in values.items()}
    if values is None or np.isscalar(values):
        return values
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.iloc[rows]
    if sparse.issparse(values):
        return values.tocsr()[rows]
    frame = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    return frame[rows].to_native() if frame is not values else as_array(values)[rows]


def is_categorical(column: Vector) -> bool:
    """Tell whether a column's own type says that it holds categories."""
    series = nw.from_native(column, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.dtype in (nw.Categorical, nw.Enum)
    return isinstance(column, pd.Categorical)
