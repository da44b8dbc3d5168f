"""The variance of one row in each group and arm, which together are called a cell.

It is estimated in three ways: from the cell's rows alone, pooled over the arm's groups, or
moderated, which means shrunk toward a common value.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._typing import Array, Floats
from ..exceptions import FewRowsWarning
from ..moments import ArmTable, Sums
from ._slopes import Slopes

# The weight of the common value in a moderated variance. A larger one steadies the variances of
# rare outcomes, and a smaller one follows real differences between the groups.
PRIOR_DEGREES_OF_FREEDOM = 20.0

# A group needs more degrees of freedom than this in each arm to keep its own ratio between the
# arms' variances.
_AMPLE = 10.0


@dataclass(frozen=True)
class Variances:
    """Three estimates of one row's variance, and the shape of the outcome's distribution.

    ``degrees_of_freedom`` are those of each cell's sample variance. A high kurtosis lowers them.
    """

    group: Floats  # (n_groups, n_arms)
    pooled: Floats  # (n_arms,)
    moderated: Floats  # (n_groups, n_arms)
    degrees_of_freedom: Floats  # (n_groups, n_arms)
    kurtosis: Floats  # (n_groups,)
    skew: Floats  # (n_groups,)

    def of_kind(self, kind: str) -> Floats:
        """Return the variances that the parameter ``variance`` names."""
        return {"group": self.group, "pooled": self.pooled, "moderated": self.moderated}[kind]


def row_variances(centred: Sums, slopes: Slopes, table: ArmTable) -> Variances:
    """Estimate the variance of one row's residual in all three ways.

    A cell with fewer than two rows, or with no spread, takes its arm's pooled variance.
    """
    outcome_squares = centred.cross_sq[..., 1, 1]  # NaN where a summary table gave no variance
    nominal = np.where(np.isnan(outcome_squares), 0, np.maximum(centred.count - 1, 0))
    by_arm = nominal.sum(axis=0)
    sample = residual_variances(centred, slopes)
    sample *= np.where(slopes.rank > 0, by_arm / np.maximum(by_arm - slopes.rank, 1), 1)

    pooled = (nominal * sample).sum(axis=0) / np.where(by_arm > 0, by_arm, 1)
    if (pooled == 0).any() and table.has_all_arms.any():
        pooled = np.where(pooled > 0, pooled, _total_variances(table, pooled == 0))
    lacks_variance = (centred.count < 2) | (sample == 0) | (outcome_squares == 0)
    group = np.where(lacks_variance, pooled, sample)

    kurtosis, skew = tails(centred)
    effective = np.where(nominal > 0, _degrees_of_freedom(centred, kurtosis), 0)
    moderated = group
    if (sample * effective).any():
        moderated = sign_neutral(sample, effective, _gaps(centred, slopes, kurtosis))
    return Variances(group, pooled, moderated, effective, kurtosis, skew)


def residual_variances(centred: Sums, slopes: Slopes) -> Floats:
    """Return each cell's n − 1 variance of the residuals; 0 where there is one row."""
    return _variance(centred, _residual_squares(centred, slopes))


def own_variances(centred: Sums) -> Floats:
    """Return each cell's n − 1 variance of the outcome; 0 where there is one row."""
    return _variance(centred, centred.cross_sq[..., 1, 1])


def cautious_variances(centred: Sums) -> Floats:
    """Return one row's variance in each cell, but never less than its moderated variance.

    A cell with few events has too low a variance just when its mean is too low.
    """
    own = own_variances(centred)
    degrees_of_freedom = _degrees_of_freedom(centred, tails(centred)[0])
    if not (own * degrees_of_freedom).any():
        return own
    return np.maximum(own, moderate(own, degrees_of_freedom))


def _degrees_of_freedom(centred: Sums, kurtosis: Floats) -> Floats:
    """Return the degrees of freedom of each cell's variance, shape (n_groups, n_arms).

    They are 2(n − 1)/(kurtosis − 1), and at most n − 1, where n is Kish's effective sample size.
    """
    effective_rows = centred.weight**2 / np.where(centred.count > 0, centred.cross_sq[..., 0, 0], 1)
    nominal = np.clip(effective_rows - 1, 0, np.maximum(centred.count - 1, 0))
    return 2 * nominal / np.maximum(kurtosis - 1, 2)[:, None]


def _residual_squares(centred: Sums, slopes: Slopes) -> Floats:
    values = centred.cross_sq[..., 1:, 1:]
    squares = np.einsum("gai,gaij,gaj->ga", slopes.residual, values, slopes.residual)
    # 0.1 + 0.2 beside 0.3 is rounding, not variance
    rounding = (4 * np.finfo(float).eps * centred.pivot[..., 0]) ** 2 * centred.cross_sq[..., 0, 0]
    return np.where(squares > 1e-13 * values[..., 0, 0] + rounding, squares, 0)


def tails(centred: Sums) -> tuple[Floats, Floats]:
    """Return the outcome's kurtosis and skew about the cells' means, each of shape (n_groups,).

    Both are estimated from all the rows together, and are 3 and 0 if the higher moments are not
    known. Groups that merely differ in variance raise that overall kurtosis. So a group with ample
    data gets at most twice the kurtosis of its own rows, and its skew is scaled down to match.
    """
    known = np.isfinite(centred.higher[..., 1] + centred.cross_sq[..., 1, 1])

    def by_group(sums: Floats) -> Floats:
        return np.where(known, sums, 0).sum(axis=1)

    n = by_group(centred.cross_sq[..., 0, 0])
    second = by_group(centred.cross_sq[..., 1, 1])
    fourth = by_group(centred.higher[..., 1])
    variance = second.sum() / max(n.sum(), 1e-300)
    if not 1e-150 < variance < 1e150 or fourth.sum() <= 0:
        return np.full(len(n), 3.0), np.zeros(len(n))

    second = second / variance
    fourth = fourth / variance**2
    overall_kurtosis = fourth.sum() / n.sum()
    overall_skew = by_group(centred.higher[..., 0]).sum() / variance**1.5 / n.sum()
    is_ample = (second**2 >= 10 * fourth) & (second**2 > 0)
    own_kurtosis = np.divide(n * fourth, second**2, out=np.full(len(n), np.inf), where=is_ample)
    kurtosis = np.minimum(overall_kurtosis, 2 * own_kurtosis)
    return kurtosis, overall_skew * np.sqrt(np.maximum(kurtosis, 0) / overall_kurtosis)


class Gaps(NamedTuple):
    """The part of each group's variance that lies between its two arms, shape (n_groups,).

    ``squares`` is the squared distance of the group's effect from the average effect, scaled so
    that its expectation is about one row's variance if all effects are equal. ``worth`` is its
    degrees of freedom. It is capped at ``most`` times the overall variance, because a larger
    distance is taken for a real difference in effect.
    """

    squares: Floats
    worth: Floats
    most: Floats


def _gaps(centred: Sums, slopes: Slopes, kurtosis: Floats) -> Gaps:
    has_both = (centred.count > 0).all(axis=1) & (centred.count.shape[1] == 2)
    if has_both.sum() < 2:
        return Gaps(*np.zeros((3, len(has_both))))
    means = centred.pivot[..., 0] + (slopes.distance * slopes.residual[..., 1:]).sum(axis=2)
    weight = np.where(centred.count > 0, centred.weight, 1)
    inverse_size = np.where(has_both, (centred.cross_sq[..., 0, 0] / weight**2).sum(axis=1), np.inf)
    effect = np.where(has_both, means[:, 1] - means[:, 0], 0)
    squares = (effect - np.average(effect, weights=1 / inverse_size)) ** 2 / inverse_size
    return Gaps(squares, 2 * has_both / np.maximum(kurtosis - 1, 2), 3 * kurtosis)


def sign_neutral(variances: Floats, degrees_of_freedom: Floats, gaps: Gaps) -> Floats:
    """Return moderated variances that do not move with the sign of a group's own noise.

    With a skewed outcome, one more event in an arm raises both its mean and its variance. Weights
    from such variances bias an average of many groups. So each group gets one variance, that of its
    rows in both arms together, which is the same whichever arm the event fell in. It is shrunk
    toward the overall variance. A ratio between the arms is kept if it is beyond doubt, in all the
    groups or in a large one. The arguments and the result are (n_groups, n_arms).
    """
    squares = degrees_of_freedom * variances
    overall = squares.sum() / degrees_of_freedom.sum()
    arm_ratio = _arm_ratios(squares.sum(axis=0) / overall, degrees_of_freedom.sum(axis=0))
    within = (squares / arm_ratio).sum(axis=1) / overall
    between = gaps.worth * np.minimum(gaps.squares / overall, gaps.most)
    group_ratio = _group_ratios(within + between, degrees_of_freedom.sum(axis=1) + gaps.worth)
    typical = overall * group_ratio[:, None] * arm_ratio

    squared_z = (degrees_of_freedom / 2 * (variances / typical - 1) ** 2).sum(axis=1)
    is_ample = 1 - _AMPLE / np.maximum(degrees_of_freedom.min(axis=1), _AMPLE)
    own_part = is_ample * (1 - 9 / np.maximum(squared_z, 9))
    return typical + own_part[:, None] * (variances - typical)


def moderate(variances: Floats, degrees_of_freedom: Floats) -> Floats:
    """Pull each group's variance toward the overall one, and each arm's toward its group's.

    Use the result for intervals, and :func:`sign_neutral` for variances that weight the groups.
    Arms or groups whose variances differ beyond doubt keep that difference. The arguments and the
    result have the shape (n_groups, n_arms).
    """
    squares = degrees_of_freedom * variances
    overall = squares.sum() / degrees_of_freedom.sum()
    arm_ratio = _arm_ratios(squares.sum(axis=0) / overall, degrees_of_freedom.sum(axis=0))
    group_squares = (squares / arm_ratio).sum(axis=1) / overall
    group_ratio = _group_ratios(group_squares, degrees_of_freedom.sum(axis=1))

    typical = overall * group_ratio[:, None] * arm_ratio
    prior = PRIOR_DEGREES_OF_FREEDOM
    return (squares + prior * typical) / (degrees_of_freedom + prior)


def _arm_ratios(squares: Floats, degrees_of_freedom: Floats) -> Floats:
    """Return each arm's variance over the overall variance, shrunk toward 1, shape (n_arms,).

    The ratios are exactly 1 unless the arms differ by more than three standard errors. ``squares``
    are in units of the overall variance, so they are χ² if the arms do not differ.
    """
    ratio = np.divide(
        squares, degrees_of_freedom, out=np.ones(len(squares)), where=degrees_of_freedom > 0
    )
    squared_z = (degrees_of_freedom / 2 * (ratio - 1) ** 2).sum()
    return 1 + (ratio - 1) * (1 - 9 / max(squared_z, 9))


def _group_ratios(squares: Floats, degrees_of_freedom: Floats) -> Floats:
    """Return each group's variance over the overall one, shrunk toward 1.

    The prior is weakened if the groups' ``squares`` vary three standard errors more than χ² would.
    """
    seen = degrees_of_freedom > 0
    dispersion = ((squares - degrees_of_freedom)[seen] ** 2 / degrees_of_freedom[seen]).sum() / 2
    excess = dispersion - seen.sum() - 3 * np.sqrt(2 * seen.sum())
    prior = PRIOR_DEGREES_OF_FREEDOM
    if excess > 0:
        prior = min(prior, degrees_of_freedom.sum() / excess)
    return (squares + prior) / (degrees_of_freedom + prior)


def _variance(centred: Sums, squares: Floats) -> Floats:
    """Turn weighted sums of squares into n − 1 variances; 0 where there is one row."""
    count = centred.count
    bessel = np.where(count > 1, (count - 1) / np.maximum(count, 1), 1)
    divisor = centred.cross_sq[..., 0, 0] * bessel
    return np.maximum(squares, 0) / np.where(divisor > 0, divisor, 1)


def _total_variances(table: ArmTable, needed: Array) -> Floats:
    """Return each arm's variance over all groups or, if that is 0, the outcome's."""
    arms = replace(table, sums=table.sums.map(np.nan_to_num)).overall()
    by_arm = own_variances(arms.centred())
    everyone = arms.combine(np.zeros(len(table.arms), dtype=np.intp), 1)
    of_everyone = own_variances(everyone.centred())
    for arm in np.flatnonzero(needed & (of_everyone > 0)):
        warn(
            f"Arm {table.arms[arm]!r} has no spread within any group, so its standard errors use "
            f"the {'arm' if by_arm[arm] > 0 else 'outcome'}'s total variance. Use fewer, larger "
            "groups if you can.",
            FewRowsWarning,
        )
    return np.where(by_arm > 0, by_arm, of_everyone)
