"""From each arm's sums to each group's estimate and standard error."""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import clustered, clustered_slopes
from ._slopes import fit_slopes, warn_if_effect_varies
from ._support import Support, assess
from ._variances import unit_variances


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
    signs = np.array([-1.0, 1.0][-len(table.arms) :])
    complete = sums.count.min(axis=1) > 0
    centred = sums.shifted(-sums.offset)
    slopes = fit_slopes(centred, table)

    # pivots and offsets are differenced apart, which keeps every digit near 1e9
    adjustment = (slopes.distance * slopes.residual[..., 1:]).sum(axis=2)
    estimate = sums.pivot[..., 0] @ signs + (sums.offset[..., 0] + adjustment) @ signs

    variances = unit_variances(centred, slopes, complete, table)
    weight = np.where(sums.count > 0, sums.weight, 1.0)
    per_row = slopes.inflation * (sums.cross_sq[..., 0, 0] / weight) / weight
    of_means = getattr(variances, variance) * per_row
    shared = (centred.cross_sq[..., 2:, 2:] * ~slopes.own[..., None, None]).sum(axis=0)
    slope_variance = slopes.inverse @ shared @ slopes.inverse * variances.pooled[:, None, None]
    of_slopes, covariance = slopes.noise(slope_variance), None
    if table.cells is None:
        total = of_means.sum(axis=1) + of_slopes
    elif variance != "group":
        raise ValueError(
            f"variance={variance!r} cannot be combined with cluster. Use variance='group'."
        )
    else:
        robust, inflation = clustered_slopes(table, slopes.residual, slopes.inverse, slopes.own)
        of_slopes = np.maximum(of_slopes, slopes.noise(robust))
        factors = signs * np.sqrt(np.where(slopes.own, slopes.inflation, inflation))
        total, covariance = clustered(
            table, slopes.residual, factors, of_means, of_slopes, complete
        )
    if slopes.rank.any():
        warn_if_effect_varies(centred, slopes, slope_variance, total, complete)
    overall, std_error = table.overall(), np.where(complete, np.sqrt(total), np.nan)
    return Contrast(
        np.where(complete, estimate, np.nan),
        std_error,
        covariance,
        float(overall.pivot[:, 0] @ signs + overall.offset[:, 0] @ signs),
        assess(table, variances, per_row, variance, std_error),
    )
