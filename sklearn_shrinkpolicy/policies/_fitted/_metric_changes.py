"""How each treatment changes a metric in each of a table's groups."""

import numpy as np

from ..._checks import quietly
from ..._typing import Floats, Label
from ...effects import GroupEffects, from_table, padded
from ...groups import Keys
from ...moments import Moments, arm_table
from ...posterior import scale_prior, shrink_cells
from ._settings import Settings

_PROBABILITY_OF_DIFFERENCES = 0.9
_WIDTH = 1.5  # of the prior of the logarithm of the groups' spread


def metric_changes(moments: Moments, metric: str, arms: tuple[Label, ...], groups: Keys) -> Floats:
    """Return shrunk effects on a metric, shape (n_groups, n_arms), with 0 for the control.

    A limit that was kept on plain estimates would favour the groups whose harm is underestimated.
    Posterior means are free of that bias as far as their prior is right.
    """
    variance = "group" if moments.design.has_cluster else "moderated"
    with quietly():  # the fit of the outcome has said what is wrong with the rows
        table = arm_table(moments.of_metric(metric), [moments.arms.index(arm) for arm in arms])
        effects = [from_table(table.pair(arm), variance) for arm in range(1, len(arms))]
    shrunk = [_shrunk(padded(each, groups)) for each in effects]
    return np.column_stack([np.zeros(len(groups)), *shrunk])


def _shrunk(effects: GroupEffects) -> Floats:
    """Shrink toward the average, which stays as it is. A group with no estimate gets it."""
    known = ~np.isnan(effects.estimate)
    if not known.any():
        raise ValueError("No group has both arms, so no metric's change is known. Merge groups.")
    shares = effects.shares[known] / effects.shares[known].sum()
    estimate = effects.estimate[known]
    average = shares @ estimate
    unit = np.sqrt(shares**2 @ effects.std_error[known] ** 2)  # the average's standard error
    changes = np.full(len(known), average)
    if not unit > 1e-12 * np.abs(estimate).max():
        changes[known] = estimate
        return changes

    noise = np.maximum((effects.std_error[known] / unit) ** 2, 1e-6)
    prior = scale_prior(_PROBABILITY_OF_DIFFERENCES, np.sqrt(np.median(noise)), _WIDTH)
    deviation = unit * shrink_cells(estimate / unit, noise, prior).mean
    changes[known] += deviation - shares @ deviation
    return changes


def check_measured(settings: Settings, moments: Moments | None) -> None:
    """Raise if a policy's cost or guardrails name a metric, and there are only estimates."""
    if moments is None and settings.measured:
        raise ValueError(
            f"The policy refers to the metric {settings.measured[0]!r}, and these effects hold no "
            "metrics. Make them with estimate_effects(..., metrics=), or fit on the rows."
        )
