"""The mean outcome, less cost, if some rows of an experiment had been assigned by a policy."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..._checks import quietly, warn
from ..._typing import Array, Floats
from ...exceptions import DesignWarning
from ...moments import ArmTable, DesignRecord, Moments, weighted_by_strata

_ENOUGH = 5  # rows that a group must expect in its rarest arm to be scored alone


@dataclass(frozen=True)
class Welfare:
    """The estimate, and what its standard error needs.

    A row of group g and arm d with outcome y moves the estimate by its weight times
    ``slope[g, d] * (y - origin) - intercept[g, d]``. ``by_group`` is each group's own welfare.
    """

    value: float
    by_group: Floats  # (n_groups,)
    slope: Floats  # (n_groups, n_arms)
    intercept: Floats  # (n_groups, n_arms)
    origin: float


def is_scored_alone(count: Floats) -> Array:
    """Tell which groups have enough rows in each arm to be scored on their own."""
    expects_enough = count.sum(axis=1) * count.sum(axis=0).min() >= _ENOUGH * count.sum()
    return (count > 0).all(axis=1) & expects_enough


class _CellMeans:
    """Each group and arm's mean outcome, less ``origin``, and how an estimate depends on its rows.

    ``slope`` and ``intercept`` are those of :class:`Welfare`, and grow as means are averaged.
    """

    def __init__(self, table: ArmTable) -> None:
        sums = table.sums
        self.origin = float(sums.pivot[sums.count > 0][0, 0])
        self.count = sums.count
        self.weight = sums.weight
        mean = sums.pivot[..., 0] - self.origin + sums.offset[..., 0]
        self.mean = np.where(self.weight > 0, mean, 0)
        self.slope = np.zeros_like(self.mean)
        self.intercept = np.zeros_like(self.mean)

    def enter_each(self, factors: Floats) -> None:
        """Let each cell's own mean enter the estimate, with its factor."""
        has_variance = self.count > 1
        bessel = np.where(has_variance, self.count / np.maximum(self.count - 1, 1), 1)
        slope = factors / np.where(self.weight > 0, self.weight, 1) * np.sqrt(bessel)
        # one row says nothing of its variance about its own mean, so the arm's mean stands in
        arm_mean = (self.weight * self.mean).sum(axis=0) / self.weight.sum(axis=0)
        self.slope += slope
        self.intercept += slope * np.where(has_variance, self.mean, arm_mean)

    def enter_average(self, row_weights: Floats, factor: float) -> float:
        """Return the outcome's average with these weights on each cell's rows, and let it enter."""
        row_weights = row_weights / (row_weights * self.weight).sum()
        average = float((row_weights * self.weight * self.mean).sum())
        self.slope += factor * row_weights
        self.intercept += factor * row_weights * average
        return average


def welfare(
    table: ArmTable, probabilities: Floats, costs: Floats, shares: Floats, sign: float
) -> Welfare:
    """Estimate welfare from each group's ``probabilities`` and ``costs``, shape (n_groups, n_arms).

    Small groups merge into one pool per arm assigned. Filling their empty arms with the
    overall effect instead would erase real differences, and make pooling look best.
    """
    cells = _CellMeans(table)
    is_own = is_scored_alone(table.sums.count)
    assigned = shares[:, None] * probabilities
    cells.enter_each(np.where(is_own[:, None], assigned, 0))

    expected = cells.mean.copy()
    for arm in range(len(table.arms)):
        members = np.where(is_own, 0, assigned[:, arm])
        if members.sum() != 0:
            expected[~is_own, arm] = _merged_mean(cells, members / table.mass, arm, members.sum())

    by_group = (probabilities * (sign * expected - costs)).sum(axis=1)
    return Welfare(
        value=float(shares @ by_group) + sign * cells.origin,
        by_group=by_group + sign * cells.origin,
        slope=sign * cells.slope,
        intercept=sign * cells.intercept,
        origin=cells.origin,
    )


def _merged_mean(cells: _CellMeans, group_weights: Floats, arm: int, share: float) -> float:
    """Return one arm's mean in a pool of small groups, which has this ``share``."""
    arms = np.eye(cells.mean.shape[1])
    in_arm = np.outer(group_weights, arms[arm])
    if (in_arm * cells.weight).any():
        return cells.enter_average(in_arm, share)

    # the pool lacks the arm: take its other rows, moved by the arms' overall differences
    in_any_arm = np.outer(group_weights, np.ones(len(arms)))
    mix = (in_any_arm * cells.weight).sum(axis=0) / (in_any_arm * cells.weight).sum()
    mean = cells.enter_average(in_any_arm, share)
    for other, step in zip(arms, arms[arm] - mix, strict=True):
        mean += step * cells.enter_average(other[None, :], share * step)
    return mean


def warn_if_unequal_propensities(count: Floats, probabilities: Floats, is_own: Array) -> None:
    """Warn when the groups that get merged were clearly not assigned with the same propensities.

    ``count`` and ``probabilities`` are (n_groups, n_arms). ``is_own`` marks the groups kept apart.
    """
    count = count[~is_own]
    by_decision = np.eye(probabilities.shape[1])[probabilities[~is_own].argmax(axis=1)].T @ count
    if _heterogeneous(count) or _heterogeneous(by_decision):
        warn(
            "Small groups are merged for scoring, which assumes that they had equal probabilities "
            "of treatment, and these rows clearly did not. Pass propensity= or strata=, or use "
            "larger groups.",
            DesignWarning,
        )


def _heterogeneous(count: Floats) -> bool:
    """Pearson's test on each arm's fraction, matched to its variance in tiny groups."""
    count = count[count.sum(axis=1) > 0]
    size = count.sum(axis=1)
    degrees_of_freedom = len(count) - 1
    for in_arm in count.T if degrees_of_freedom > 0 else []:
        rate = in_arm.sum() / size.sum()
        variance = rate * (1 - rate)
        if variance > 0:
            statistic = ((in_arm - size * rate) ** 2 / size).sum() / variance
            scale = max((2 + (1 / variance - 6) / size).mean() / 2, 1.0)
            if chdtrc(degrees_of_freedom / scale, statistic / scale) < 1e-6:
                return True
    return False


def lost_weights(fitted: Moments, scored: DesignRecord) -> list[str]:
    """Name the weights that were unequal in the fit, and that the scored rows lack."""
    lost = fitted.design.weights_lacking_in(scored)
    if not lost:
        return []
    if fitted.design.strata:
        with quietly():  # the fit has said which were left out
            fitted = weighted_by_strata(fitted, fitted.arms)
    groups, group = fitted.groups.unique()
    n_arms = len(fitted.arms)
    sums = fitted.sums.combine(group * n_arms + fitted.arm_codes, len(groups) * n_arms)
    sums = sums[sums.count > 0]  # by group and arm, whatever clusters or strata the rows were in
    # (Σa)² = n·Σa² only if a cell's weights are equal, and then they change no mean
    means_differ = (sums.weight**2 < (1 - 1e-9) * sums.count * sums.cross_sq[:, 0, 0]).any()
    survey = sums.mass / sums.count
    shares_differ = "survey_weight" in lost and np.ptp(survey) > 1e-9 * survey.max()
    return lost if means_differ or shares_differ else []
