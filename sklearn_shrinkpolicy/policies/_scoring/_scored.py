"""Scored rows, laid out beside a policy's decisions for them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._checks import warn
from ..._options import option
from ..._typing import Floats, Label
from ...exceptions import DesignWarning, InputWarning
from ...groups import Cells, Keys
from ...moments import ArmTable, DesignRecord, Moments, Rows, TooFewRowsError, arm_table
from .._fitted._fit import Fit
from ._welfare import is_scored_alone, warn_if_unequal_propensities, welfare


@dataclass(frozen=True, eq=False)
class DecidedTable:
    """The scored rows by group and arm, with the policy's ``probabilities`` of those arms.

    ``present`` gives their positions among the policy's own arms.
    """

    table: ArmTable
    present: list[int]
    probabilities: Floats  # (n_groups, len(present))


def decide_table(
    moments: Moments,
    arms: tuple[Label, ...],
    probabilities_of: Callable[[Keys], Floats],
    ignore_other_arms: bool,
) -> DecidedTable:
    """Lay out the scored rows, which must hold every arm that the policy assigns."""
    present = present_arms(moments.arms, arms, ignore_other_arms)
    table = arm_table(moments, [moments.arms.index(arms[arm]) for arm in present])
    probabilities = probabilities_of(table.groups)
    check_assigned_arms(arms, present, probabilities)
    return DecidedTable(table, present, probabilities[:, present])


def check_assigned_arms(arms: tuple[Label, ...], present: list[int], probabilities: Floats) -> None:
    """Raise if a policy gives anyone an arm that is not ``present`` in the scored rows."""
    absent = [
        label
        for arm, label in enumerate(arms)
        if arm not in present and probabilities[:, arm].any()
    ]
    if absent:
        raise ValueError(
            f"The policy assigns the arms {absent}, which no scored row has. Use shuffled folds, "
            "stratified by arm."
        )


def present_arms(labels: list[Label], arms: tuple[Label, ...], ignore_others: bool) -> list[int]:
    """Return the positions of those of a policy's ``arms`` that the scored rows' labels hold."""
    if not ignore_others and any(label not in arms for label in labels):
        raise ValueError(
            f"The scored rows have the treatment labels {labels[:10]}, but the policy was fitted "
            f"on {list(arms)}. Use the same labels, or pass treated= to leave other arms out."
        )
    present = [arm for arm, label in enumerate(arms) if label in labels]
    if len(present) < 2:
        raise TooFewRowsError(
            f"The scored rows hold {'only one' if present else 'none'} of the arms {list(arms)}, "
            "so welfare cannot be estimated. Use shuffled folds, KFold(shuffle=True), or stratify "
            "them by arm."
        )
    return present


def decide_scored(fit: Fit, moments: Moments) -> DecidedTable:
    """Return the table for one of our policies."""
    decided = decide_table(moments, fit.arms, fit.probabilities, fit.ignores_other_arms)
    warn_of_lost_weights(fit, moments.design)
    return decided


def warn_of_lost_weights(fit: Fit, scored: DesignRecord) -> None:
    """Warn if the scored rows lack weights that mattered in the fit."""
    if lost := fit.lost_weights(scored):
        warn(
            f"The policy was fitted with {' and '.join(lost)}, which the scored rows lack, so the "
            "welfare may be biased. Pass the same here. In cross-validation, name a column of X, "
            "or call sklearn.set_config(enable_metadata_routing=True) first.",
            DesignWarning,
        )


def warn_of_other_outcome(fit: Fit, name: str | None) -> None:
    """Warn if a policy's cost is about to be taken from an outcome that has another name."""
    if None in (name, fit.outcome_name) or name == fit.outcome_name:
        return
    if fit.outcome_settings.cost_metric is not None or fit.costs(fit.groups).any():
        warn(
            f"The policy was fitted on the outcome {fit.outcome_name!r}, and its cost is in those "
            f"units, but it is taken from {name!r} here. If that is another measure, pass it among "
            f"the {option('metrics')} of an analysis. If it is the same one, make it in the same "
            "way, as from censored times, and give it the same name.",
            InputWarning,
        )


def score_rows(fit: Fit, rows: Rows) -> float:
    """Return the welfare on these rows, or NaN if the policy gives some an arm barred to them."""
    if rows.barred:
        index = Cells(rows.groups).index()
        probabilities = index.to_rows(fit.probabilities(index.keys))
        for label, is_barred in rows.barred:
            if label in fit.arms and probabilities[is_barred, fit.arms.index(label)].any():
                warn(
                    f"The policy gives the arm {label!r} to people whose propensity for it is 0, "
                    "so these rows cannot score it. The score is NaN.",
                    DesignWarning,
                )
                return np.nan

    moments = fit.outcome_settings.summarise(rows)
    decided = decide_scored(fit, moments)
    table = decided.table
    if not moments.design.has_propensity:
        count = table.sums.count
        warn_if_unequal_propensities(count, decided.probabilities, is_scored_alone(count))
    shares = fit.outcome_settings.shares_of(table.groups, table.mass)
    costs = fit.costs(table.groups)[:, decided.present]
    return welfare(table, decided.probabilities, costs, shares, fit.outcome_settings.sign).value
