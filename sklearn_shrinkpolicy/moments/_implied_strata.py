"""Covariates whose levels had different splits, and which are therefore taken as strata."""

from dataclasses import replace

import numpy as np

from .._checks import warn
from .._options import option
from .._typing import Table, Vector
from ..exceptions import DesignWarning
from ..groups import Column, code_column, columns_of, names_of, take_rows
from ._balance import LevelSplit, Units
from ._covariates import MAX_LEVELS
from ._rows import Rows
from ._strata import Strata

_LEVEL = 1e-4  # the probability of taking one needlessly, over all the covariates
_HEAD = 1000  # rows that show whether a column has few values


def with_implied_strata(rows: Rows, covariates: Table) -> Rows:
    """Make strata of the covariates that clearly predict the arm, if no design was stated.

    A regression within the arms adjusts for such a covariate. A model that takes the propensity to
    be constant does not.
    """
    if covariates is None or rows.record.knows_propensities or not rows.usable.any():
        return rows
    used = np.flatnonzero(rows.usable)
    units = Units.of(rows, used, rows.arm.positions(used), len(rows.labels))

    columns = columns_of(covariates, "covariates")
    strata = []
    for name, values in zip(names_of(covariates) or range(len(columns)), columns, strict=True):
        column = _few_levels(values)
        if column is None or len(np.unique(units.arm)) < units.n_arms:
            continue
        if LevelSplit.of(units, column.positions(used)).p_value() < _LEVEL / len(columns):
            strata.append((name, column))
    stratified = replace(rows, strata=strata)
    if not strata or not _compares_most(stratified):
        return rows

    names = [name for name, _ in strata]
    warn(
        f"The covariates {names} predict the arm, so their levels are taken as strata. If the "
        f"split differed by design, say so with {option('strata')}. If they were measured after "
        "the treatment, leave them out. Otherwise, look for lost rows in one arm.",
        DesignWarning,
    )
    return stratified


def _few_levels(values: Vector) -> Column | None:
    if len(code_column(take_rows(values, np.arange(len(values))[:_HEAD])).levels) > MAX_LEVELS:
        return None
    column = code_column(values)
    return column if len(column.levels) <= MAX_LEVELS else None


def _compares_most(rows: Rows) -> bool:
    """Tell whether most people are in strata that hold every arm, unlike in a copy of the arm."""
    people = Strata.of_rows(rows).people
    return bool(people[people.all(axis=1)].sum() > people.sum() / 2)
