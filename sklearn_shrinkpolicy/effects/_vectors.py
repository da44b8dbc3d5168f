"""Single columns of numbers or labels, from any container."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._typing import Array
from ._columns import Column, as_array, code_column, one_dimensional, split_table


def numbers(values: Any, name: str) -> Array:
    """Return one column as real numbers with NaN for missing, not copied if it already is."""
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, pd.Series):
        typed = isinstance(values.dtype, np.dtype)
        nullable = not typed and values.dtype.kind in "biuf"
        values = values.to_numpy(float, na_value=np.nan) if nullable else values.to_numpy()
    elif isinstance(series, nw.Series):
        values = series.to_numpy()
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


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape, without converting a container that knows its own."""
    return tuple(getattr(values, "shape", None) or as_array(values).shape)


def columns_of(values: Any, name: str) -> list[Any]:
    """Return the columns of a table, or a single column in a list."""
    return split_table(values, name)[0] if len(shape_of(values)) == 2 else [values]


def labels(values: Any, name: str) -> Column:
    """Code one column of labels, which may come as a table of one column."""
    if len(shape_of(values)) == 0 or len(columns := columns_of(values, name)) != 1:
        raise ValueError(f"{name} must have one value per row; got the shape {shape_of(values)}.")
    return code_column(columns[0], name)
