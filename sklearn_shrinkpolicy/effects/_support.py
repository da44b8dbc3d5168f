"""Whether the data support taking each estimate as normal, with a known error."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import count_clusters, effective_clusters
from ._variances import PRIOR_FREEDOM, Variances

HEAVY_TAILS = 6.0  # a kurtosis
_TOLERATED = 0.03  # the part by which the regret may be expected to pass its bound


@dataclass(frozen=True, eq=False)
class Support:
    """What stands behind each group's estimate; NaN where that is not known.

    ``events`` counts the rarer kind of outcome in the arm that has fewer, if the outcome is yes/no
    or mostly 0. ``freedom`` is the effective degrees of freedom of the group's own variance, and
    ``skew`` that of its estimate. ``cautious_error`` takes the larger of the own and moderated
    variance in each arm. ``doubt`` says why the model is not credible, if it is not.
    """

    events: Floats
    freedom: Floats
    skew: Floats
    cautious_error: Floats
    doubt: str | None = None


def assess(
    table: ArmTable, found: Variances, per_row: Floats, variance: str, std_error: Floats
) -> Support:
    """Check the estimates, whose variance is ``per_row`` times that of one row in each arm.

    The check is a heuristic. To first order, the regret of an unshrunk estimate passes its bound
    by a tenth of the estimate's skew, and a variance with ν degrees of freedom lowers the stated
    bound by 1/(4ν). Up to three events in an arm are beyond any expansion.
    """
    complete, freedom = ~np.isnan(std_error), found.freedom
    if table.cells is not None:
        freedom = np.minimum(freedom, np.maximum(effective_clusters(table) - 1, 0))
    parts: Floats = per_row * found.moderated
    parts = parts / np.maximum(parts.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    signs = np.array([-1.0, 1.0][-len(table.arms) :])
    skew = found.skew * ((parts**1.5 * np.sqrt(per_row)) @ signs)

    def satterthwaite(worth: Floats) -> Floats:
        return 1 / np.maximum((parts**2 / np.maximum(worth, 0.5)).sum(axis=1), 1e-12)

    worth = {
        "group": freedom,
        "pooled": freedom.sum(axis=0),
        "moderated": np.minimum(freedom + PRIOR_FREEDOM, freedom.sum()),
    }[variance]
    heavy, events = found.kurtosis > HEAVY_TAILS, _events(table)
    excess = np.abs(skew) / 10 + 1 / (4 * satterthwaite(worth))
    excess += 0.05 * (heavy & (found.freedom.min(axis=1) < 6))
    if table.cells is not None:  # cluster-robust errors also run low
        excess += 0.05 * (count_clusters(table).min(axis=1) < 10)
    weight = np.where(complete, table.mass * std_error, 0)

    doubt = None
    if weight.any() and np.average(excess, weights=weight) > _TOLERATED:
        typical = np.argsort(excess)[np.cumsum(weight[np.argsort(excess)]) >= weight.sum() / 2][0]
        doubt = _explain(table, typical, events[typical], bool(heavy[typical]), variance)
    elif complete.any() and not weight.any() and not np.isnan(events).all():
        doubt = "Every outcome is the same, so there is no event to compare. Collect more data."
    raised = (per_row * np.maximum(found.moderated, found.group)).sum(axis=1)
    used = per_row * (found.group if table.cells is not None else getattr(found, variance))
    cautious = np.sqrt(std_error**2 + np.maximum(raised - used.sum(axis=1), 0))
    return Support(events, satterthwaite(freedom), skew, cautious, doubt)


def _events(table: ArmTable) -> Floats:
    sums = table.sums
    zeros, raw = sums.higher[..., 2], sums.about(0 * sums.pivot).cross_sq
    rarer: Floats = sums.count - zeros
    if np.allclose(raw[..., 1, 1], raw[..., 0, 1], rtol=1e-9, atol=0) and raw[..., 0, 1].any():
        rarer = np.minimum(rarer, zeros)  # yes/no, where no may be the rare answer
    elif not zeros.sum() >= sums.count.sum() / 2:
        rarer = np.nan * zeros
    return np.round(rarer.min(axis=1), 6)


def _explain(table: ArmTable, group: int, events: float, heavy: bool, variance: str) -> str:
    """Give the cause in a typical group, and the remedy."""
    rows = table.sums.count[group].min()
    remedy = "Use fewer, larger groups"
    if table.cells is not None and (clusters := effective_clusters(table)[group].min()) < 10:
        cause = f"the equal of {clusters:.0f} clusters"
    elif events < rows / 4:
        cause = f"{events:,.0f} events (outcomes of the rarer kind) in {rows:,.0f} rows"
    elif heavy:
        cause = f"{rows:,.0f} rows, too few for an outcome with such a long tail"
        remedy = "Cap the outcome at a limit fixed in advance, or use fewer, larger groups"
    else:
        cause = f"only {rows:,.0f} rows"
    if variance != "moderated" and table.cells is None:
        remedy += "; variance='moderated' removes part of the problem"
    return f"In a typical group an arm has {cause}. {remedy}."
