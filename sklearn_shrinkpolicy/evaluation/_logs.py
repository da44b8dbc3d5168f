"""Reading a policy's logs: finding their columns, and inferring propensities that are missing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import quietly, warn
from .._options import option
from .._typing import Array, Label, Table, Vector
from ..exceptions import DesignWarning
from ..moments import (
    NEVER_GIVEN_LEVEL,
    LevelSplit,
    RowDesign,
    Rows,
    Units,
    is_never_given,
    number_strata,
    with_propensities,
)
from ..policies import fitted
from ..segments import AssignmentSearch, read_columns
from ._experiment import Experiment
from ._log_columns import with_needed_metrics
from ._terms import unwrap


def read_logs(policy: Any, X: Table, y: Table, treatment: Vector, design: RowDesign) -> Experiment:
    """Collect the rows on which a fitted policy is to be scored.

    X may be the whole frame that ``apply_policy`` returned. The columns of propensities are then
    found by their names, and the columns that the policy was not fitted on are dropped from X.
    """
    ours = unwrap(policy)[0]
    if ours is None or not ours.__sklearn_is_fitted__():
        return Experiment.of(X, y, treatment, design, scored=policy)
    design = with_needed_metrics(X, design, fitted(ours))
    unused = () if design.propensity is None else ("strata",)  # which belong to the trial
    experiment = Experiment.of(X, y, treatment, design, scored=policy, unused=unused)
    return experiment.with_columns_of(policy)


def with_inferred_propensities(
    experiment: Experiment,
    rows: Rows,
    arms: Sequence[Label],
    decision: Array,
    searched: Table = None,
    warns: bool = False,
) -> Experiment:
    """Infer the propensities of logs that lack them. A randomised trial is returned unchanged.

    ``decision`` holds, for each of the ``rows``, the position of the arm that the scored policy
    gives. If the arms' shares differ between the decisions, the rows are taken to be that policy's
    logs, and the shares stand in for the propensities.

    ``searched`` holds raw columns, which are searched for signs that another policy assigned the
    arms. If the rows have no propensities, a warning names a column that predicts the arm, provided
    that ``warns`` is True or that some people never had an arm.
    """
    is_unstated = rows.propensity is None
    if not is_unstated and not rows.may_be_barred:
        return experiment

    arm = np.where(rows.usable, rows.arm.position_in(arms), -1)
    if (rows.usable & (arm < 0)).any():  # arms that the policy ignores, so these are not its logs
        return experiment
    part = decision
    if searched is not None and not rows.strata:
        part = _with_regions(searched, rows, arms, decision, warns and is_unstated)
    if is_unstated and not _split_differs(rows, arms, part):
        return experiment
    if is_unstated and rows.strata:
        part = np.unique(number_strata(rows)[1] * (part.max() + 1) + part, return_inverse=True)[1]

    people = np.zeros((part.max() + 1, len(arms)))
    is_counted = arm >= 0
    frequency = 1 if rows.frequency is None else rows.frequency[is_counted]
    np.add.at(people, (part[is_counted], arm[is_counted]), frequency)
    if rows.propensity is None:
        by_arm = (people / np.maximum(people.sum(axis=1, keepdims=True), 1e-300))[part]
    else:  # the given arm's probability is known, and the others only matter if they are 0
        by_arm = np.where(is_never_given(people)[part], 0, np.nan_to_num(rows.propensity)[:, None])
    propensity = dict(zip(arms, by_arm.T, strict=True))
    design = replace(experiment.design, propensity=propensity)
    if is_unstated:
        design = replace(design, strata=None)
    return replace(experiment, design=design, is_inferred=is_unstated)


def _split_differs(rows: Rows, arms: Sequence[Label], part: Array) -> bool:
    """Test whether the arms' shares differ between the parts, given any strata."""
    with quietly():  # which strata are left out is said when the rows are scored
        rows = with_propensities(replace(rows, survey=None), arms)
    arm = rows.arm.position_in(arms)
    used = np.flatnonzero((arm >= 0) & rows.usable)
    given, arm = np.unique(arm[used], return_inverse=True)
    if len(given) < 2:
        return False
    units = Units.of(rows, used, arm, len(given))
    level = np.unique(part[used], return_inverse=True)[1]
    return bool(level.any()) and LevelSplit.of(units, level).p_value() < NEVER_GIVEN_LEVEL


def _with_regions(
    X: Table, rows: Rows, arms: Sequence[Label], decision: Array, warns: bool
) -> Array:
    """Give each row a number for its decision and for the arms that people like it never had.

    Those arms come from a search of X for regions in which an arm was never given.
    """
    search = column = None
    with quietly(), suppress(ValueError, TypeError):  # another library's X need not be readable
        search = AssignmentSearch(read_columns(X, None), rows, arms)
        column = search.predicting_column(decision)
    if search is None or column is None:
        return decision
    regions = search.regions()
    if warns or (regions and rows.propensity is None):
        warn(
            f"Column {column!r} predicts the arm in a way that is not stated, so the figures may "
            f"be biased. If these are another policy's logs, pass {option('propensity')}. If the "
            f"split differed by design, pass {option('strata')}.",
            DesignWarning,
        )
    lacks_arm = np.zeros((len(rows), len(arms)), dtype=np.intp)
    for region in regions:
        lacks_arm[search.holds(region), arms.index(region.arm)] = 1
    pattern = lacks_arm @ 2 ** np.arange(len(arms))
    return np.unique(pattern * len(arms) + decision, return_inverse=True)[1]
