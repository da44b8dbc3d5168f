"""Whether the data support taking each estimate as normal, with a known standard error."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import count_clusters, effective_clusters
from ._variances import PRIOR_DEGREES_OF_FREEDOM, Variances

HEAVY_TAILS = 6.0  # the kurtosis above which an outcome counts as heavy-tailed

_TOLERATED = 0.03  # warn if the regret is expected to exceed its bound by more than this fraction


@dataclass(frozen=True, eq=False)
class Support:
    """Diagnostics of the normal approximation for each group's estimate.

    The arrays have the shape (n_groups,), and are NaN where a value is not known. ``events`` counts
    the rarer kind of outcome in the arm that has fewer, if the outcome is yes/no or mostly 0.
    ``degrees_of_freedom`` are those of the variance that is estimated from the group's rows, and
    ``skew`` is that of the estimate. ``cautious_std_error`` uses the larger of the group's variance
    and the moderated variance in each arm. ``warning`` says why the normal model is not credible,
    if it is not.
    """

    events: Floats
    degrees_of_freedom: Floats
    skew: Floats
    cautious_std_error: Floats
    warning: str | None = None


def assess(
    table: ArmTable, variances: Variances, per_row: Floats, kind: str, std_error: Floats
) -> Support:
    """Check the estimates, whose variance is ``per_row`` times that of one row in each arm.

    The check is a heuristic. To first order, the regret of an unshrunk estimate passes its bound
    by a tenth of the estimate's skew, and a variance with ν degrees of freedom lowers the stated
    bound by 1/(4ν). No such approximation holds for an arm with three events or fewer.
    """
    degrees_of_freedom = variances.degrees_of_freedom
    if table.clusters is not None:
        of_clusters = np.maximum(effective_clusters(table) - 1, 0)
        degrees_of_freedom = np.minimum(degrees_of_freedom, of_clusters)
    arm_shares: Floats = per_row * variances.moderated  # each arm's part of the variance
    arm_shares /= np.maximum(arm_shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    skew = variances.skew * ((arm_shares**1.5 * np.sqrt(per_row)) @ table.signs)

    is_heavy = variances.kurtosis > HEAVY_TAILS
    of_kind = _satterthwaite(arm_shares, _with_borrowed(degrees_of_freedom, kind))
    excess = np.abs(skew) / 10 + 1 / (4 * of_kind)
    excess += 0.05 * (is_heavy & (variances.degrees_of_freedom.min(axis=1) < 6))
    if table.clusters is not None:  # cluster-robust standard errors also run low
        excess += 0.05 * (count_clusters(table).min(axis=1) < 10)

    events = events_by_arm(table).min(axis=1)
    warning = None
    weight = np.where(np.isnan(std_error), 0, table.mass * std_error)  # its part in the regret
    if weight.any() and np.average(excess, weights=weight) > _TOLERATED:
        typical = _median_group(excess, weight)
        warning = _explain(table, typical, events[typical], bool(is_heavy[typical]), kind)
    elif table.has_all_arms.any() and not weight.any() and not np.isnan(events).all():
        warning = "Every outcome is the same, so there is no event to compare. Collect more data."
    return Support(
        events=events,
        degrees_of_freedom=_satterthwaite(arm_shares, degrees_of_freedom),
        skew=skew,
        cautious_std_error=_cautious_std_error(variances, per_row, kind, std_error),
        warning=warning,
    )


def _with_borrowed(degrees_of_freedom: Floats, kind: str) -> Floats:
    """Return the degrees of freedom of the kind of variance that is used."""
    if kind == "pooled":
        return degrees_of_freedom.sum(axis=0)
    if kind == "moderated":
        return np.minimum(degrees_of_freedom + PRIOR_DEGREES_OF_FREEDOM, degrees_of_freedom.sum())
    return degrees_of_freedom


def _satterthwaite(arm_shares: Floats, degrees_of_freedom: Floats) -> Floats:
    """Return the degrees of freedom of a sum of the arms' variances, shape (n_groups,).

    They are 1/Σ(share²/ν), for each arm's share of the sum and its degrees of freedom ν.
    """
    inverse = (arm_shares**2 / np.maximum(degrees_of_freedom, 0.5)).sum(axis=1)
    return 1 / np.maximum(inverse, 1e-12)


def _median_group(values: Floats, weight: Floats) -> int:
    """Return the position of the group at the weighted median of ``values``."""
    order = np.argsort(values)
    return order[np.cumsum(weight[order]) >= weight.sum() / 2][0]


def _cautious_std_error(
    variances: Variances, per_row: Floats, kind: str, std_error: Floats
) -> Floats:
    raised = (per_row * np.maximum(variances.moderated, variances.group)).sum(axis=1)
    used = (per_row * variances.of_kind(kind)).sum(axis=1)
    return np.sqrt(std_error**2 + np.maximum(raised - used, 0))


def events_by_arm(table: ArmTable) -> Floats:
    """Count the rarer kind of outcome by group and arm; NaN unless it is yes/no or mostly 0."""
    sums = table.sums
    zeros = sums.higher[..., 2]
    about_zero = sums.about(0 * sums.pivot).cross_sq
    total = about_zero[..., 0, 1]
    is_yes_no = total.any() and np.allclose(about_zero[..., 1, 1], total, rtol=1e-9, atol=0)
    rarer: Floats = sums.count - zeros
    if is_yes_no:
        rarer = np.minimum(rarer, zeros)  # no may be the rare answer
    elif not zeros.sum() >= sums.count.sum() / 2:
        rarer = np.nan * zeros
    return np.round(rarer, 6)


def _explain(table: ArmTable, group: int, events: float, heavy: bool, variance: str) -> str:
    """Give the cause in a typical group, and the remedy."""
    rows = table.sums.count[group].min()
    remedy = "Use fewer, larger groups"
    if table.clusters is not None and (clusters := effective_clusters(table)[group].min()) < 10:
        cause = f"an effective number of only {clusters:.0f} clusters"
    elif events < rows / 4:
        cause = f"{events:,.0f} events (outcomes of the rarer kind) in {rows:,.0f} rows"
    elif heavy:
        cause = f"{rows:,.0f} rows, too few for an outcome with such a long tail"
        remedy = "Cap the outcome at a limit fixed in advance, or use fewer, larger groups"
    else:
        cause = f"only {rows:,.0f} rows"
    if variance != "moderated" and table.clusters is None:
        remedy += "; variance='moderated' removes part of the problem"
    return f"In a typical group an arm has {cause}. {remedy}."
