"""Each arm's size and mean, and its lift over the control."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._checks import quietly
from .._typing import Array, Floats, Label
from ..effects import GroupEffects, from_table, origin_of, overall_degrees_of_freedom, whole
from ..moments import ArmTable, Moments, arm_table
from ..policies import TableFit


def overall_table(moments: Moments, arms: tuple[Label, ...]) -> ArmTable:
    """Return these arms' sums over all the groups, with no covariates."""
    merged = moments.as_one_group()
    with quietly():
        return arm_table(merged, [merged.arms.index(arm) for arm in arms])


def _comparisons(table: ArmTable) -> list[GroupEffects]:
    """Return each treatment's difference from the control, in a table of one group."""
    with quietly():
        return [from_table(table.pair(arm), "group") for arm in range(1, len(table.arms))]


def lifts(table: ArmTable) -> tuple[Floats, Floats]:
    """Return each treatment's difference from the control in one group, and its standard error."""
    effects = _comparisons(table)
    estimates = np.concatenate([lift.estimate for lift in effects])
    return estimates, np.concatenate([lift.std_error for lift in effects])


def scorecard_of_table(table: ArmTable, alpha: float) -> pd.DataFrame:
    """Return the plain differences of means, with Student's intervals."""
    sums = table.sums[0]
    degrees_of_freedom = np.maximum(sums.count[1:] + sums.count[0] - 2, 1)
    if table.clusters is not None:
        n_clusters = np.bincount(table.clusters.arm)
        degrees_of_freedom = np.maximum(np.minimum(n_clusters[1:], n_clusters[0]) - 1, 1)
    if table.strata is not None:
        degrees_of_freedom = np.minimum(degrees_of_freedom, overall_degrees_of_freedom(table))
    effects = _comparisons(table)
    lift = np.concatenate([each.estimate for each in effects])
    margin = np.array(
        [_margin(*each, alpha) for each in zip(effects, degrees_of_freedom, strict=True)]
    )
    return _frame(table.arms, whole(sums.count), (sums.pivot + sums.offset)[:, 0], lift, margin)


def _margin(lift: GroupEffects, degrees_of_freedom: float, alpha: float) -> float:
    """Return half the width of one lift's interval.

    A small arm of a rare or skewed outcome has too low a variance just when its mean is too low.
    Where a fit would warn of that, no arm's variance is taken below its moderated one.
    """
    std_error = lift.std_error[0]
    support = origin_of(lift).support
    if support is not None and support.warning:
        std_error = support.cautious_std_error[0]
    return float(stdtrit(degrees_of_freedom, 1 - alpha / 2) * std_error)


def scorecard_of_estimates(fit: TableFit, alpha: float) -> pd.DataFrame:
    """Return the groups' average estimates. Such a table does not give the arms' means."""
    lift = np.zeros(len(fit.rules))
    variance = np.zeros(len(fit.rules))
    for treatment, rule in enumerate(fit.rules):
        effects = rule.effects
        shares = np.where(np.isnan(effects.estimate), 0, rule.shares)
        shares = shares / (shares.sum() or np.nan)
        lift[treatment] = shares @ np.nan_to_num(effects.estimate)
        variance[treatment] = shares**2 @ np.nan_to_num(effects.std_error) ** 2
        if effects.covariance is not None:
            variance[treatment] = max(shares @ effects.covariance @ shares, 0)

    counts = [fit.rules[0].effects.n_control, *(rule.effects.n_treated for rule in fit.rules)]
    margin = ndtri(1 - alpha / 2) * np.sqrt(variance)
    return _frame(fit.arms, whole(np.sum(counts, axis=1)), np.nan, lift, margin)


def _frame(
    arms: tuple[Label, ...], counts: Array, means: Floats | float, lift: Floats, margin: Floats
) -> pd.DataFrame:
    lifts = {"lift": lift, "lift_lower": lift - margin, "lift_upper": lift + margin}
    columns = {name: np.append(np.nan, values) for name, values in lifts.items()}
    return pd.DataFrame({"n": counts, "mean": means, **columns}, pd.Index(list(arms), name="arm"))
