"""From each arm's sums to each group's estimate and standard error."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import clustered_slopes, clustered_variance
from ._slopes import Slopes, fit_slopes, warn_if_effect_varies
from ._support import Support, assess
from ._variances import row_variances


@dataclass(frozen=True)
class Contrast:
    """Treated less control for each group (NaN if it lacks an arm), and over all rows."""

    estimate: Floats
    std_error: Floats
    covariance: Floats | None
    overall: float
    support: Support


def contrast(table: ArmTable, variance: str) -> Contrast:
    """Estimate the effects in a table of two arms, or the means in a table of one."""
    sums = table.sums
    centred = sums.centred()
    slopes = fit_slopes(centred, table)
    # pivots and offsets are differenced apart, which keeps every digit near 1e9
    adjustment = (slopes.distance * slopes.residual[..., 1:]).sum(axis=2)
    estimate = sums.pivot[..., 0] @ table.signs + (sums.offset[..., 0] + adjustment) @ table.signs

    variances = row_variances(centred, slopes, table)
    per_row = slopes.inflation * sums.inverse_size
    of_means = variances.of_kind(variance) * per_row
    slope_covariance = slopes.covariance(centred, variances.pooled)
    of_slopes = slopes.added_variance(slope_covariance)
    if table.clusters is None:
        total = of_means.sum(axis=1) + of_slopes
        covariance = None
    else:
        _check_clustered_kind(variance)
        total, covariance = _with_clusters(table, slopes, of_means, of_slopes)
    if slopes.rank.any():
        warn_if_effect_varies(centred, slopes, slope_covariance, total, table.has_all_arms)

    std_error = np.where(table.has_all_arms, np.sqrt(total), np.nan)
    return Contrast(
        estimate=np.where(table.has_all_arms, estimate, np.nan),
        std_error=std_error,
        covariance=covariance,
        overall=_overall_difference(table),
        support=assess(table, variances, per_row, variance, std_error),
    )


def _overall_difference(table: ArmTable) -> float:
    overall = table.overall()
    return float(overall.pivot[:, 0] @ table.signs + overall.offset[:, 0] @ table.signs)


def _check_clustered_kind(variance: str) -> None:
    if variance != "group":
        raise ValueError(
            f"variance={variance!r} cannot be combined with cluster. Use variance='group'."
        )


def _with_clusters(
    table: ArmTable, slopes: Slopes, of_means: Floats, of_slopes: Floats
) -> tuple[Floats, Floats | None]:
    """Return the cluster-robust variances and any covariance, given the unclustered parts."""
    robust, inflation = clustered_slopes(table, slopes.residual, slopes.inverse, slopes.is_own)
    of_slopes = np.maximum(of_slopes, slopes.added_variance(robust))
    factors = table.signs * np.sqrt(np.where(slopes.is_own, slopes.inflation, inflation))
    return clustered_variance(table, slopes.residual, factors, of_means, of_slopes)
