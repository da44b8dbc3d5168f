"""From each arm's sums to each group's estimate and standard error."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import clustered_slopes, clustered_variance
from ._slopes import fit_slopes, warn_if_effect_varies, warn_if_slopes_are_lent
from ._strata import design_effect
from ._stratum_levels import Levelled, without_levels
from ._support import Support, assess
from ._variances import residual_variances, row_variances


@dataclass(frozen=True)
class Contrast:
    """Treated less control for each group (NaN if it lacks an arm), and over all rows."""

    estimate: Floats
    std_error: Floats
    covariance: Floats | None
    overall: float
    support: Support


class _EffectNoise(NamedTuple):
    """Each effect's ``variance`` (n_groups,) and any ``covariance`` matrix, under one design.

    The variance of the mean of a group and arm is ``per_row`` times the variance of one row, and is
    estimated with ``degrees_of_freedom``. Both have the shape (n_groups, n_arms).
    """

    variance: Floats
    covariance: Floats | None
    per_row: Floats
    degrees_of_freedom: Floats


class _AdjustedArms:
    """A table's arms, adjusted for any covariates, and the noise of their difference."""

    def __init__(self, table: ArmTable, kind: str) -> None:
        self._table = table
        self._kind = kind
        self._centred = table.sums.centred()
        self._slopes = fit_slopes(self._centred, table)
        self.variances = row_variances(self._centred, self._slopes, table)
        self._slope_covariance = self._slopes.covariance(self._centred, self.variances.pooled)

        # The parts of each effect's variance, were all the rows independent.
        self._per_row = self._slopes.inflation * table.sums.inverse_size
        self._of_means = self.variances.of_kind(kind) * self._per_row
        self._of_slopes = self._slopes.added_variance(self._slope_covariance)

    def estimate(self) -> Floats:
        """Return treated less control for each group."""
        sums, signs = self._table.sums, self._table.signs
        adjustment = (self._slopes.distance * self._slopes.residual[..., 1:]).sum(axis=2)
        # Difference the pivots and the offsets separately: adding them first loses digits near 1e9.
        return sums.pivot[..., 0] @ signs + (sums.offset[..., 0] + adjustment) @ signs

    def independent(self) -> _EffectNoise:
        """Return the noise if each row's arm was drawn on its own."""
        variance = self._of_means.sum(axis=1) + self._of_slopes
        return _EffectNoise(variance, None, self._per_row, self.variances.degrees_of_freedom)

    def clustered(self) -> _EffectNoise:
        """Return the cluster-robust noise."""
        of_slopes, inflation = self._clustered_slopes()
        slopes = self._slopes
        factors = self._table.signs * np.sqrt(np.where(slopes.is_own, slopes.inflation, inflation))
        variance, covariance = clustered_variance(
            self._table, slopes.residual, factors, self._of_means, of_slopes
        )
        return _EffectNoise(variance, covariance, self._per_row, self.variances.degrees_of_freedom)

    def within_strata(self, levelled: Levelled) -> _EffectNoise:
        """Return the noise if rows or clusters were assigned within strata."""
        plain = residual_variances(self._centred, self._slopes) * self._table.sums.inverse_size
        design = design_effect(levelled, self._slopes.residual, plain.sum(axis=1))
        of_means = self._of_means * design.ratio[:, None]
        of_slopes: Floats = self._of_slopes * design.ratio
        if self._table.clusters is not None:
            of_slopes, inflation = self._clustered_slopes()
            of_means *= np.where(self._slopes.is_own, 1, inflation)
        variance = of_means.sum(axis=1) + of_slopes

        covariance = None
        if design.correlation is not None:
            std_error = np.sqrt(np.where(self._table.has_all_arms, variance, 0))
            covariance = design.correlation * np.outer(std_error, std_error)
        of_each_arm = design.degrees_of_freedom[:, None] / 2
        return _EffectNoise(
            variance,
            covariance,
            per_row=self._per_row * design.ratio[:, None],
            degrees_of_freedom=np.minimum(self.variances.degrees_of_freedom, of_each_arm),
        )

    def _clustered_slopes(self) -> tuple[Floats, Floats]:
        """Return the variance that the slopes add to each effect, and each arm's inflation."""
        if self._kind != "group":
            raise ValueError(
                f"variance={self._kind!r} cannot be combined with cluster. Use variance='group'."
            )
        slopes = self._slopes
        robust, inflation = clustered_slopes(
            self._table, slopes.residual, slopes.inverse, slopes.is_own
        )
        return np.maximum(self._of_slopes, slopes.added_variance(robust)), inflation

    def warn_of_slopes(self, variance: Floats) -> None:
        """Warn if the adjustment for covariates makes these variances unreliable."""
        if self._slopes.rank.any():
            complete = self._table.has_all_arms
            covariance = self._slope_covariance
            warn_if_slopes_are_lent(self._slopes, variance, complete)
            warn_if_effect_varies(self._centred, self._slopes, covariance, variance, complete)


def contrast(table: ArmTable, variance: str) -> Contrast:
    """Estimate the effects in a table of two arms, or the means in a table of one."""
    if table.strata is not None:
        levelled = without_levels(table)
        arms = _AdjustedArms(levelled.table, variance)
        noise = arms.within_strata(levelled)
    else:
        arms = _AdjustedArms(table, variance)
        noise = arms.independent() if table.clusters is None else arms.clustered()
    arms.warn_of_slopes(noise.variance)

    std_error = np.where(table.has_all_arms, np.sqrt(noise.variance), np.nan)
    variances = replace(arms.variances, degrees_of_freedom=noise.degrees_of_freedom)
    return Contrast(
        estimate=np.where(table.has_all_arms, arms.estimate(), np.nan),
        std_error=std_error,
        covariance=noise.covariance,
        overall=_overall_difference(table),
        support=assess(table, variances, noise.per_row, variance, std_error),
    )


def _overall_difference(table: ArmTable) -> float:
    overall = table.overall()
    return float(overall.pivot[:, 0] @ table.signs + overall.offset[:, 0] @ table.signs)
