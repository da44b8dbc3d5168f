"""Covariates as numbers. A categorical one becomes a 0/1 column for each level."""

from .._typing import Array, Name, Table, Vector
from ..groups import (
    Column,
    as_objects,
    code_column,
    columns_of,
    is_categorical,
    numbers,
    shape_of,
    split_table,
)

MAX_LEVELS = 100


def read_covariates(covariates: Table) -> list[tuple[Name, Array]]:
    """Return each column's name, or its position, with its values."""
    columns = columns_of(covariates, "covariates")
    names = split_table(covariates)[1] if len(shape_of(covariates)) == 2 else None
    regressors: list[tuple[Name, Array]] = []
    for name, column in zip(names or range(len(columns)), columns, strict=True):
        regressors += _regressors(name, column)
    return regressors


def _regressors(name: Name, column: Vector) -> list[tuple[Name, Array]]:
    if not is_categorical(column):
        try:
            return [(name, numbers(column, "covariates"))]
        except ValueError:
            if not all(isinstance(level, str) for level in code_column(column).levels):
                raise
    return _dummies(name, code_column(column, "covariates"))


def _dummies(name: Name, column: Column) -> list[tuple[Name, Array]]:
    """A missing value is the one level with no column."""
    if len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"The covariate {name!r} has {len(column.levels):,} levels, and the limit is "
            f"{MAX_LEVELS}. For pairs or small blocks, pass it as strata."
        )
    positions = column.positions()
    return [
        (f"{name}={level}", positions == position)
        for position, level in enumerate(as_objects(column.levels))
    ]
