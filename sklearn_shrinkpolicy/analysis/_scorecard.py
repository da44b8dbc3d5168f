"""Each arm's size and mean, and its lift over the control."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._checks import quietly
from .._typing import Array, Floats, Label
from ..effects import (
    Estimate,
    GroupEffects,
    PlainArms,
    from_table,
    origin_of,
    overall_degrees_of_freedom,
    whole,
)
from ..moments import ArmTable, Moments, TooFewRowsError, arm_table
from ..policies import TableFit

LIFT = ["lift", "lift_lower", "lift_upper"]


def overall_table(
    moments: Moments, arms: tuple[Label, ...], with_covariates: bool = False
) -> ArmTable:
    """Return these arms' sums over all the groups."""
    merged = moments.as_one_group(with_covariates)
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


def scorecard_of_moments(moments: Moments, arms: tuple[Label, ...], alpha: float) -> pd.DataFrame:
    """Return the plain comparison of the arms, any adjusted one, and that of each metric."""
    gross = moments.net_of(None)
    scorecard = _comparison(overall_table(gross, arms), alpha)
    adjusted = np.full((len(arms), len(LIFT)), np.nan)
    if moments.design.covariates:
        with suppress(TooFewRowsError):
            table = overall_table(gross, arms, with_covariates=True)
            adjusted = _comparison(table, alpha)[LIFT].to_numpy()
    scorecard[[f"adjusted_{name}" for name in LIFT]] = adjusted

    for metric in moments.design.metrics:
        of_metric = _comparison(overall_table(moments.of_metric(metric), arms), alpha)
        of_metric = of_metric.drop(columns="n").add_prefix(f"{metric}_")
        if taken := set(of_metric) & set(scorecard):
            raise ValueError(f"The scorecard has a column {taken.pop()!r}. Rename {metric!r}.")
        scorecard = scorecard.join(of_metric)
    return scorecard


def _comparison(table: ArmTable, alpha: float) -> pd.DataFrame:
    """Return the differences of means with Student's intervals, and their ratios to the control."""
    sums = table.sums[0]
    degrees_of_freedom = np.maximum(sums.count[1:] + sums.count[0] - 2, 1)
    if table.clusters is not None:
        n_clusters = np.bincount(table.clusters.arm)
        degrees_of_freedom = np.maximum(np.minimum(n_clusters[1:], n_clusters[0]) - 1, 1)
    if table.strata is not None:
        degrees_of_freedom = np.minimum(degrees_of_freedom, overall_degrees_of_freedom(table))
    effects = _comparisons(table)
    lift = np.concatenate([each.estimate for each in effects])
    std_error = np.array(list(map(_cautious_std_error, effects)))
    quantile = stdtrit(degrees_of_freedom, 1 - alpha / 2)
    relative = [
        PlainArms.of(table.pair(1 + at)).relative_lift(lift[[at]], std_error[[at]], quantile[[at]])
        for at in range(len(lift))
    ]
    means = (sums.pivot + sums.offset)[:, 0]
    frame = _frame(table.arms, whole(sums.count), means, lift, quantile * std_error)
    frame.iloc[1:, -len(LIFT) :] = np.array(relative)[..., 0]
    return frame


def _cautious_std_error(lift: GroupEffects) -> float:
    """Return the standard error that one lift's interval is made from.

    A small arm of a rare or skewed outcome has too low a variance just when its mean is too low.
    Where a fit would warn of that, no arm's variance is taken below its moderated one.
    """
    std_error = lift.std_error[0]
    support = origin_of(lift).support
    if support is not None and support.warning:
        std_error = support.cautious_std_error[0]
    return float(std_error)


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
    frame = _frame(fit.arms, whole(np.sum(counts, axis=1)), np.nan, lift, margin)
    return frame.assign(**{f"adjusted_{name}": np.nan for name in LIFT})


def _frame(
    arms: tuple[Label, ...], counts: Array, means: Floats | float, lift: Floats, margin: Floats
) -> pd.DataFrame:
    lifts = {"lift": lift, "lift_lower": lift - margin, "lift_upper": lift + margin}
    columns = {name: np.append(np.nan, values) for name, values in lifts.items()}
    columns |= {f"relative_{name}": np.full(len(arms), np.nan) for name in LIFT}
    return pd.DataFrame({"n": counts, "mean": means, **columns}, pd.Index(list(arms), name="arm"))


def metrics_table(
    scorecard: pd.DataFrame,
    names: Sequence[str],
    single: int | None,
    changes: Mapping[str, Estimate],
) -> pd.DataFrame:
    """Return each metric's change: the held-out one, or the lift of a ``single`` arm for all."""
    rows = {}
    for name in names:
        change = [np.nan] * len(LIFT)
        if single is not None:
            change = scorecard[[f"{name}_{end}" for end in LIFT]].fillna(0).iloc[single].tolist()
        elif name in changes:
            change = [changes[name].value, *changes[name].confidence_interval]
        rows[name] = [scorecard[f"{name}_mean"].iloc[0], *change]
    return metrics_frame(rows)


def metrics_frame(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    """Return the table ``Analysis.metrics``, from each metric's name and its four figures."""
    columns = ["control_mean", "change", "lower", "upper"]
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float, columns=columns)
    return table.rename_axis("metric")
