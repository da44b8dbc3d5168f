"""The terms of a regression location, and its coefficients with their standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._text import level_text
from ..._typing import Array, Floats, Name, PerGroup
from ...groups import Keyed, Keys, as_names, as_objects, is_keyed, read_keyed, read_keys
from ...regret import Design
from ._constraints import position_of

_MAX_CELLS = 200_000_000  # in the matrix of groups by terms


@dataclass(frozen=True, eq=False)
class ColumnTerms:
    """One of the groups' columns as regressors. ``codes`` places each group among its ``levels``.

    A column of categories has a dummy for each level but the first, and no ``values``. Otherwise
    ``values`` (n_levels, n_terms) holds each level's number, and a dummy if some are missing. A
    column that is no regressor has no terms.
    """

    name: Name
    levels: Keys
    codes: Array
    values: Floats | None

    @property
    def is_category(self) -> bool:
        """Whether each level has an effect of its own."""
        return self.values is None

    @property
    def n_terms(self) -> int:
        """The number of coefficients."""
        return len(self.levels) - 1 if self.values is None else self.values.shape[1]

    def matrix(self) -> Floats:
        """Return each group's terms, shape (n_groups, n_terms)."""
        if self.values is None:
            return 1.0 * (self.codes[:, None] == np.arange(1, len(self.levels)))
        return self.values[self.codes]

    def by_level(self, slopes: Floats) -> Floats:
        """Return what each level adds to the location, given the terms' coefficients."""
        return np.append(0, slopes) if self.values is None else self.values @ slopes

    def term_names(self) -> list[str]:
        """Name the terms."""
        if self.values is None:
            return [f"{self.name}={level_text(v)}" for v in as_objects(self.levels.column(0))[1:]]
        return [str(self.name), f"{self.name}=(missing)"][: self.n_terms]


def column_terms(regressors: Any, groups: Keys) -> list[ColumnTerms]:
    """Return every column's terms. With no ``regressors`` named, all are taken as categories."""
    names = as_names(regressors) if isinstance(regressors, str | list | tuple | pd.Index) else ()
    if regressors is not None and not (names and all(isinstance(n, str | int) for n in names)):
        raise ValueError(
            "regressors must be keyed by group, since positions change from fold to fold: pass a "
            f"data frame whose index is like {groups.describe(1)}. Or name columns of X."
        )
    named = {position_of(name, groups) for name in names}
    columns = []
    for position, name in enumerate(groups.labels):
        levels, codes = groups.columns([position]).unique()
        values = None
        if named and position not in named:
            values = np.zeros((len(levels), 0))
        elif named and levels.levels[0].dtype.kind in "iuf" and position not in groups.orders:
            numbers = np.append(levels.levels[0], 0.0)[levels.codes[:, 0]]
            is_missing = levels.codes[:, 0] == len(levels.levels[0])
            values = np.column_stack([numbers, is_missing][: 1 + int(is_missing.any())])
        columns.append(ColumnTerms(name, levels, codes, values))
    return columns


def keyed_terms(regressors: PerGroup, groups: Keys) -> tuple[Keyed, list[str]]:
    """Read regressors that are given by group, with dummies for categories. Also name the terms."""
    if isinstance(regressors, Mapping) and regressors:
        index = read_keys(list(regressors), "regressors").to_index()
        regressors = pd.DataFrame(list(regressors.values()), index).add_prefix("x")
    table = pd.DataFrame(regressors).infer_objects()
    if table.isna().any(axis=None):
        raise ValueError("regressors holds missing values. Give a value in every cell.")
    table = pd.get_dummies(table, prefix_sep="=", drop_first=True) if table.size else table
    return read_keyed(table, groups, "regressors", rows=True), list(map(str, table.columns))


def check_size(n_groups: int, n_terms: int) -> None:
    """Refuse a regression whose matrix would not fit in memory."""
    if n_groups * n_terms > _MAX_CELLS:
        raise ValueError(
            f"A regression on {n_terms:,} levels in {n_groups:,} groups is too large. Use "
            "location='mean', or give a few regressors per group."
        )


def coefficient_table(
    regressors: Any, groups: Keys, weights: Floats, gross: Floats, design: Design
) -> pd.DataFrame:
    """Regress the estimates on the terms by weighted least squares.

    The coefficients are Aθ̂ for a known matrix A, so their covariance is AΣA'. A term that earlier
    ones determine is left out, and gets NaN.
    """
    if is_keyed(regressors):
        keyed, names = keyed_terms(regressors, groups)
        matrices = [keyed.for_groups(groups)]
    else:
        columns = column_terms(regressors, groups)
        names = [name for column in columns for name in column.term_names()]
        check_size(len(groups), len(names))
        matrices = [column.matrix() for column in columns]

    root = np.sqrt(weights / weights.max())
    terms = root[:, None] * np.column_stack([np.ones(len(groups)), *matrices])
    is_kept = _independent_columns(terms)
    basis, triangle = linalg.qr(terms[:, is_kept], mode="economic")
    to_coefficients = linalg.solve_triangular(triangle, basis.T * root)
    if design.covariance is None:
        variance = to_coefficients**2 @ design.std_error**2
    else:
        variance = ((to_coefficients @ design.covariance) * to_coefficients).sum(axis=1)

    table = np.full((len(is_kept), 2), np.nan)
    table[is_kept] = np.column_stack([to_coefficients @ gross, np.sqrt(np.maximum(variance, 0))])
    return pd.DataFrame(table, pd.Index(["intercept", *names], name="term"), ["coef", "std_error"])


def _independent_columns(matrix: Floats) -> Array:
    """Mark each column that is no combination of those before it, by Gram and Schmidt's method."""
    basis = np.zeros_like(matrix)
    for position, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # a second pass removes the rounding of the first
        if linalg.norm(rest) > 1e-11 * linalg.norm(column):
            basis[:, position] = rest / linalg.norm(rest)
    return np.count_nonzero(basis, axis=0) > 0
