"""What an analysis knows of the experiment itself, apart from any policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Array, Floats, Label, Name, Table, Vector
from ..evaluation import Experiment
from ..groups import take_rows
from ..moments import Moments, RowCounts, Rows, accumulate
from ..policies import Fit
from ._columns import (
    SCANNED_ROWS,
    Columns,
    Compared,
    columns_of_moments,
    columns_of_rows,
    named_columns,
)
from ._events import count_below_top
from ._repeats import Repeats, find_repeats
from ._unstated import order_of, sampled_positions, times_within_strata, unnamed_columns


class DesignScan(NamedTuple):
    """What the rows show of a design that was not stated.

    ``repeated`` names the columns that look like identifiers, and is None if none could be one.
    ``others`` holds further columns, and the rows' order, against which the split is tested.
    """

    repeated: Sequence[Repeats] | None = None
    others: Sequence[Columns] = ()


@dataclass(frozen=True)
class Trial:
    """What is known of the experiment. A field is None if the input did not provide it.

    A table of estimates has no ``moments``. ``counts``, ``scan`` and ``below_top`` need the rows.
    ``below_top`` holds, for each arm, the result of ``count_below_top``.
    """

    moments: Moments | None
    columns: Columns | None
    counts: RowCounts | None = None
    scan: DesignScan | None = None
    below_top: Floats | None = None


def trial_of_fit(
    fit: Fit, counts: RowCounts | None = None, scan: DesignScan | None = None
) -> Trial:
    """Return the trial as a fit on groups has kept it."""
    moments = fit.moments
    if moments is None:
        return Trial(None, None)
    if not set(fit.arms) <= set(moments.arms):
        moments = moments.labelled(fit.arms)
    return Trial(moments, columns_of_moments(moments, fit.arms), counts, scan)


def trial_of_rows(fit: Fit, experiment: Experiment, has_raw_columns: bool) -> Trial:
    """Return the trial behind a fit on these rows."""
    with quietly():  # the fit has said it
        rows = experiment.read_ungrouped(fit.outcome_settings)
    if has_raw_columns:
        return trial_of_raw_rows(rows, fit.arms, experiment)
    covariates = named_columns(experiment.design.covariates)
    trial = trial_of_fit(fit, RowCounts.of(rows), _scan(experiment, rows, fit.arms, covariates))
    return replace(trial, below_top=count_below_top(rows, fit.arms))


def trial_of_raw_rows(rows: Rows, arms: tuple[Label, ...], experiment: Experiment) -> Trial:
    """Return the trial with X and the covariates as raw columns, to be checked as they are."""
    named = [*named_columns(experiment.X), *named_columns(experiment.design.covariates)]
    return Trial(
        accumulate(rows),
        columns_of_rows(named, Compared.of(rows, arms)),
        RowCounts.of(rows),
        _scan(experiment, rows, arms, []),
        count_below_top(rows, arms),
    )


def _scan(
    experiment: Experiment,
    rows: Rows,
    arms: tuple[Label, ...],
    covariates: Sequence[tuple[Name, Vector]],
) -> DesignScan:
    X = experiment.X
    head = np.flatnonzero(rows.usable[:SCANNED_ROWS])
    index = list(_index_levels(X, head)) if _has_repeated_index(X) else []
    repeated = find_repeats([*index, *named_columns(take_rows(X, head))], rows.arm.positions(head))

    position = sampled_positions(len(rows))
    position = position[rows.usable[position]]
    sample = rows.take(position)
    sampled = [(name, take_rows(values, position)) for name, values in covariates]
    others = unnamed_columns(sample, arms, _index_levels(X, position), sampled)
    strata = named_columns(take_rows(experiment.design.strata, position), "the time")
    others += times_within_strata(sample, arms, strata)
    return DesignScan(repeated, [*others, *order_of(sample, arms, position)])


def _has_repeated_index(X: Table) -> bool:
    return isinstance(X, pd.DataFrame) and not X.index.is_unique


def _index_levels(X: Table, rows: Array) -> Iterator[tuple[Name, Vector]]:
    if isinstance(X, pd.DataFrame) and not isinstance(X.index, pd.RangeIndex):
        for level, name in enumerate(X.index.names):
            yield name or "the index", pd.Series(X.index[rows].get_level_values(level))
