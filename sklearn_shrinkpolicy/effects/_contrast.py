"""From each arm's sums to each group's estimate and standard error."""

from dataclasses import dataclass

import numpy as np

from .._checks import warn
from .._typing import Array, Floats
from ..moments import ArmTable, Sums, TooFewRowsError
from ._clusters import clustered, clustered_slopes


@dataclass(frozen=True)
class Contrast:
    """Treated less control for each group (NaN if it lacks an arm), and over all rows."""

    estimate: Floats
    std_error: Floats
    covariance: Floats | None
    overall: float


def contrast(table: ArmTable, variance: str) -> Contrast:
    """Estimate the effects in a table of two arms, or the means in a table of one."""
    sums = table.sums
    signs = np.array([-1.0, 1.0][-len(table.arms) :])
    complete = sums.count.min(axis=1) > 0
    centred = sums.shifted(-sums.offset)
    residual, rank, inverse = _regressions(centred, table)

    # pivots and offsets are differenced apart, which keeps every digit near 1e9
    distance = _distance_from_group_mean(sums)
    adjustment = (distance * residual[:, 1:]).sum(axis=2)
    estimate = sums.pivot[..., 0] @ signs + (sums.offset[..., 0] + adjustment) @ signs

    unit, pooled = _unit_variances(centred, residual, rank, variance, complete, table)
    weight = np.where(sums.count > 0, sums.weight, 1.0)
    of_means = unit * (sums.cross_sq[..., 0, 0] / weight) / weight
    slope_variance = inverse @ centred.cross_sq[..., 2:, 2:].sum(axis=0) @ inverse
    slope_variance *= pooled[:, None, None]
    of_slopes, covariance = _of_slopes(distance, slope_variance), None
    if table.cells is None:
        total = of_means.sum(axis=1) + of_slopes
    elif variance == "pooled":
        raise ValueError("variance='pooled' cannot be combined with cluster. Use variance='group'.")
    else:
        robust, inflation = clustered_slopes(table, residual, inverse)
        of_slopes = np.maximum(of_slopes, _of_slopes(distance, robust))
        total, covariance = clustered(
            table, residual, signs * np.sqrt(inflation), of_means, of_slopes, complete
        )
    if rank.any():
        _warn_if_effect_varies(centred, distance, residual, slope_variance, total, complete)
    overall = table.overall()
    return Contrast(
        np.where(complete, estimate, np.nan),
        np.where(complete, np.sqrt(total), np.nan),
        covariance,
        float(overall.pivot[:, 0] @ signs + overall.offset[:, 0] @ signs),
    )


def _of_slopes(distance: Floats, slope_variance: Floats) -> Floats:
    return np.einsum("gai,aij,gaj->g", distance, slope_variance, distance)


def _warn_if_effect_varies(
    centred: Sums,
    distance: Floats,
    residual: Floats,
    slope_variance: Floats,
    variance: Floats,
    complete: Array,
) -> None:
    """Warn when it matters that Lin's errors take the sample's covariate means as fixed."""
    about_group = centred.shifted(np.concatenate([0 * distance[..., :1], distance], axis=-1))
    of_means = about_group.cross_sq[complete, :, 2:, 2:].sum(axis=1)
    of_means /= centred.weight[complete].sum(axis=1)[:, None, None] ** 2
    gap = residual[1, 1:] - residual[0, 1:]
    beyond_noise = np.outer(gap, gap) - 9 * slope_variance.sum(axis=0)
    left_out = np.einsum("gij,ij->", of_means, beyond_noise)
    if left_out > 0.25 * variance[complete].sum():
        warn(
            "The effect itself varies strongly with the covariates, so the standard errors hold "
            "for people with this sample's covariates and are too small for the population. Bin "
            "such a covariate and add it to the groups, or leave it out."
        )


def _distance_from_group_mean(sums: Sums) -> Floats:
    """Return each arm's covariate means less the group's."""
    means = sums.pivot[..., 1:] - sums.pivot[:, :1, 1:] + sums.offset[..., 1:]
    total = sums.weight.sum(axis=1, keepdims=True)
    share = sums.weight / np.where(total > 0, total, 1)
    return means - (share[..., None] * means).sum(axis=1, keepdims=True)


def _regressions(centred: Sums, table: ArmTable) -> tuple[Floats, Array, Floats]:
    """Fit one set of slopes β per arm, within groups: Lin's regression if there is one group.

    Returns, per arm, the vector (1, −β) that turns values into residuals, the number of slopes,
    and the inverse of the covariates' sums of squares.
    """
    n_arms, width = centred.pivot.shape[1:]
    residual, rank = np.ones((n_arms, width)), np.zeros(n_arms, dtype=int)
    inverse = np.zeros((n_arms, width - 1, width - 1))
    for arm in range(n_arms if width > 1 else 0):
        within = centred.cross[:, arm, 1:, 1:].sum(axis=0)
        scale = np.sqrt(np.maximum(np.diag(within)[1:], 0))
        scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        correlation = within[1:, 1:] / scale
        inverse[arm] = np.linalg.pinv(correlation, rcond=1e-10, hermitian=True) / scale
        rank[arm] = np.linalg.matrix_rank(correlation, rtol=1e-10, hermitian=True)
        freedom = np.maximum(centred.count[:, arm] - 1, 0).sum()
        if rank[arm] and freedom < rank[arm] + 2:
            raise TooFewRowsError(
                f"Arm {table.arms[arm]!r} has too few rows in its groups to fit {rank[arm]} "
                "covariates. Use fewer covariates or fewer groups."
            )
        residual[arm, 1:] = -inverse[arm] @ within[1:, 0]
    return residual, rank, inverse


def _variance(centred: Sums, squares: Floats) -> Floats:
    """Turn weighted sums of squares into n − 1 variances; 0 where there is one row."""
    count, weight = centred.count, centred.cross_sq[..., 0, 0]
    divisor = weight * np.where(count > 1, (count - 1) / np.maximum(count, 1), 1)
    return np.maximum(squares, 0) / np.where(divisor > 0, divisor, 1)


def _unit_variances(
    centred: Sums, residual: Floats, rank: Array, variance: str, complete: Array, table: ArmTable
) -> tuple[Floats, Floats]:
    """Return the variance of one row in each group and arm, and each arm's pooled one."""
    values = centred.cross_sq[..., 1:, 1:]
    raw = values[..., 0, 0]
    squares = np.einsum("ai,gaij,aj->ga", residual, values, residual)
    # 0.1 + 0.2 beside 0.3 is rounding, not spread
    rounding = (4 * np.finfo(float).eps * centred.pivot[..., 0]) ** 2 * centred.cross_sq[..., 0, 0]
    own = _variance(centred, np.where(squares > 1e-13 * raw + rounding, squares, 0))
    freedom = np.where(np.isnan(raw), 0, np.maximum(centred.count - 1, 0))
    total_freedom = freedom.sum(axis=0)
    own *= np.where(rank > 0, total_freedom / np.maximum(total_freedom - rank, 1), 1)
    pooled = (freedom * own).sum(axis=0) / np.where(total_freedom > 0, total_freedom, 1)

    borrows = (centred.count < 2) | (own == 0) | (raw == 0) | (variance == "pooled")
    if (pooled == 0).any() and complete.any():
        pooled = np.where(pooled > 0, pooled, _total_variances(table, pooled == 0))
    return np.where(borrows, pooled, own), pooled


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
