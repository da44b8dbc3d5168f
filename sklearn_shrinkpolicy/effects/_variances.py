"""The variance of one row in each group and arm: its own, the arm's pooled one, or moderated."""

from dataclasses import dataclass

import numpy as np

from .._checks import warn
from .._typing import Array, Floats
from ..moments import ArmTable, Sums
from ._slopes import Slopes

PRIOR_FREEDOM = 20.0


@dataclass(frozen=True)
class Variances:
    """``group`` and ``moderated`` by group and arm, and ``pooled`` by arm.

    ``freedom`` is what each own variance is worth: the effective degrees of freedom, which a
    group's ``kurtosis`` lowers. ``skew`` is that of one row.
    """

    group: Floats
    pooled: Floats
    moderated: Floats
    freedom: Floats
    kurtosis: Floats
    skew: Floats


def unit_variances(centred: Sums, slopes: Slopes, complete: Array, table: ArmTable) -> Variances:
    """Estimate the variance of the residuals in each way."""
    values, residual = centred.cross_sq[..., 1:, 1:], slopes.residual
    raw = values[..., 0, 0]
    squares = np.einsum("gai,gaij,gaj->ga", residual, values, residual)
    # 0.1 + 0.2 beside 0.3 is rounding, not spread
    rounding = (4 * np.finfo(float).eps * centred.pivot[..., 0]) ** 2 * centred.cross_sq[..., 0, 0]
    own = _variance(centred, np.where(squares > 1e-13 * raw + rounding, squares, 0))
    freedom = np.where(np.isnan(raw), 0, np.maximum(centred.count - 1, 0))
    total = freedom.sum(axis=0)
    own *= np.where(slopes.rank > 0, total / np.maximum(total - slopes.rank, 1), 1)
    pooled = (freedom * own).sum(axis=0) / np.where(total > 0, total, 1)
    if (pooled == 0).any() and complete.any():
        pooled = np.where(pooled > 0, pooled, _total_variances(table, pooled == 0))

    kurtosis, skew = tails(centred)
    rows = centred.weight**2 / np.where(centred.count > 0, centred.cross_sq[..., 0, 0], 1)
    worth = 2 * np.clip(rows - 1, 0, freedom) / np.maximum(kurtosis - 1, 2)[:, None]
    group = np.where((centred.count < 2) | (own == 0) | (raw == 0), pooled, own)
    moderated = moderate(own, worth) if (own * worth).any() else group
    return Variances(group, pooled, moderated, worth, kurtosis, skew)


def tails(centred: Sums) -> tuple[Floats, Floats]:
    """Return the kurtosis and skew of the outcome about its cell's mean, for each group.

    They are those of all the rows together, or the normal's if they are not known. Groups that
    merely differ in spread make that kurtosis high, so an ample one is held to twice its own.
    """
    known = np.isfinite(centred.higher[..., 1] + centred.cross_sq[..., 1, 1])
    parts = (
        centred.cross_sq[..., 0, 0],
        centred.cross_sq[..., 1, 1],
        *np.moveaxis(centred.higher[..., :2], -1, 0),
    )
    n, second, third, fourth = (np.where(known, part, 0).sum(axis=1) for part in parts)
    if not 1e-150 < second.sum() / max(n.sum(), 1e-300) < 1e150 or fourth.sum() <= 0:
        return np.full(len(n), 3.0), np.zeros(len(n))
    unit = second.sum() / n.sum()
    second, third, fourth = second / unit, third / unit**1.5, fourth / unit**2
    overall, ample = fourth.sum() / n.sum(), (second**2 >= 10 * fourth) & (second**2 > 0)
    own = np.divide(n * fourth, second**2, out=np.full(len(n), np.inf), where=ample)
    kurtosis = np.minimum(overall, 2 * own)
    return kurtosis, third.sum() / n.sum() * np.sqrt(np.maximum(kurtosis, 0) / overall)


def moderate(own: Floats, freedom: Floats) -> Floats:
    """Pull each group's variance toward the overall one, and each arm's toward its group's.

    A rare outcome makes a low mean come with a low variance; a variance over both arms breaks that
    link. Arms or groups whose variances differ beyond doubt keep that difference.
    """
    by_arm = freedom.sum(axis=0)
    overall = (freedom * own).sum() / by_arm.sum()
    ratio = np.divide(
        (freedom * own).sum(axis=0) / overall, by_arm, out=0 * by_arm + 1, where=by_arm > 0
    )
    evidence = (by_arm / 2 * (ratio - 1) ** 2).sum()
    ratio = 1 + (ratio - 1) * (1 - 9 / max(evidence, 9))

    by_group, scaled = freedom.sum(axis=1), (freedom * own / ratio).sum(axis=1) / overall
    seen = by_group > 0
    dispersion = ((scaled - by_group)[seen] ** 2 / by_group[seen]).sum() / 2
    excess = dispersion - seen.sum() - 3 * np.sqrt(2 * seen.sum())
    prior = min(PRIOR_FREEDOM, by_group.sum() / excess) if excess > 0 else PRIOR_FREEDOM
    typical = overall * ((scaled + prior) / (by_group + prior))[:, None] * ratio
    return (freedom * own + PRIOR_FREEDOM * typical) / (freedom + PRIOR_FREEDOM)


def _variance(centred: Sums, squares: Floats) -> Floats:
    """Turn weighted sums of squares into n − 1 variances; 0 where there is one row."""
    count, weight = centred.count, centred.cross_sq[..., 0, 0]
    divisor = weight * np.where(count > 1, (count - 1) / np.maximum(count, 1), 1)
    return np.maximum(squares, 0) / np.where(divisor > 0, divisor, 1)


def _total_variances(table: ArmTable, needed: Array) -> Floats:
    """Return each arm's variance over all groups or, if that is 0, the outcome's."""
    known = Sums(*map(np.nan_to_num, vars(table.sums).values()))
    arms = ArmTable(table.groups, table.arms, known, table.mass).overall()
    everyone = arms.combine(np.zeros(len(table.arms), dtype=np.intp), 1)
    centred = [sums.shifted(-sums.offset) for sums in (arms, everyone)]
    by_arm, outcome = (_variance(sums, sums.cross_sq[:, 1, 1]) for sums in centred)
    for arm in np.flatnonzero(needed & (outcome > 0)):
        warn(
            f"Arm {table.arms[arm]!r} has no spread within any group, so its standard errors use "
            f"the {'arm' if by_arm[arm] > 0 else 'outcome'}'s total variance. Use fewer, larger "
            "groups if you can."
        )
    return np.where(by_arm > 0, by_arm, outcome)
