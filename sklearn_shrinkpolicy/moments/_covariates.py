"""Covariates as numbers. A categorical one becomes a 0/1 column for each level."""

import narwhals.stable.v2 as nw
import pandas as pd

from .._typing import Array, Name, Table
from ..groups import Column, as_objects, code_column, columns_of, numbers, shape_of, split_table

MAX_LEVELS = 100


def read_covariates(covariates: Table) -> tuple[list[Name], list[Array]]:
    """Return the columns' names, or their positions, and their values."""
    columns = columns_of(covariates, "covariates")
    names = split_table(covariates)[1] if len(shape_of(covariates)) == 2 else None
    found: list[tuple[Name, Array]] = []
    for name, column in zip(names or range(len(columns)), columns, strict=True):
        series = nw.from_native(column, series_only=True, pass_through=True)
        dtype = getattr(series, "dtype", None)
        if not isinstance(column, pd.Categorical) and not (
            isinstance(series, nw.Series) and dtype in (nw.Categorical, nw.Enum)
        ):
            try:
                found.append((name, numbers(column, "covariates")))
                continue
            except ValueError:
                if not all(isinstance(level, str) for level in code_column(column).levels):
                    raise
        found += _dummies(name, code_column(column, "covariates"))
    return [name for name, _ in found], [values for _, values in found]


def _dummies(name: Name, column: Column) -> list[tuple[Name, Array]]:
    """A missing value is the one level with no column."""
    if len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"The covariate {name!r} has {len(column.levels):,} levels, and the limit is "
            f"{MAX_LEVELS}. For pairs or small blocks, pass it as cluster."
        )
    positions = column.positions()
    return [
        (f"{name}={level}", positions == at) for at, level in enumerate(as_objects(column.levels))
    ]
