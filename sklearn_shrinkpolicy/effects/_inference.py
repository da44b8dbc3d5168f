"""Intervals and tests for a table of effects: by group, on average, and of their differences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, stats

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import arm_covariances, effective_clusters
from ._variances import own_variances


@dataclass(frozen=True)
class Estimate:
    """A ``value``, its ``std_error`` and a ``confidence_interval``."""

    value: float
    std_error: float
    confidence_interval: tuple[float, float]


@dataclass(frozen=True)
class HomogeneityTest:
    """Cochran's Q ``statistic``, and the ``pvalue`` of the hypothesis of equal effects."""

    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class PlainArms:
    """Each group's unadjusted ``mean`` in the control and the treated arm, and its ``variance``.

    ``size`` is the effective number of rows or clusters. These three have the shape (n_groups, 2).
    ``covariance`` (n_groups,) is that of the two means, which may share clusters.
    """

    mean: Floats
    variance: Floats
    covariance: Floats
    size: Floats

    @classmethod
    def of(cls, table: ArmTable) -> "PlainArms":
        """Summarise a table of two arms, without adjusting for any covariates."""
        sums = table.sums
        mean = np.where(sums.count > 0, (sums.pivot + sums.offset)[..., 0], np.nan)
        if table.clusters is not None:
            return cls(mean, *arm_covariances(table), effective_clusters(table))
        variance = np.nan_to_num(own_variances(sums.centred())) * sums.inverse_size
        size = 1 / np.where(sums.count > 0, sums.inverse_size, np.inf)
        return cls(mean, variance, np.zeros(len(mean)), size)

    @property
    def degrees_of_freedom(self) -> Floats:
        """The Welch-Satterthwaite degrees of freedom of each difference, shape (n_groups,)."""
        # If an arm shows no spread, take the rows of both arms as equally variable.
        is_known = (self.variance > 0).all(axis=1, keepdims=True)
        parts = np.where(is_known, self.variance, 1 / np.maximum(self.size, 1))
        parts = parts / parts.sum(axis=1, keepdims=True)
        return 1 / (parts**2 / np.maximum(self.size - 1, 1)).sum(axis=1)

    def relative_lift(self, effect: Floats, std_error: Floats, quantile: Floats) -> list[Floats]:
        """Return the effect over the control's mean, and the ends of Fieller's interval.

        That interval holds each ratio r for which effect − r·mean does not differ significantly
        from 0. It has no ends if the control's mean does not differ significantly from 0.
        """
        mean = self.mean[:, 0]
        of_mean = self.variance[:, 0]
        of_plain_effect = self.variance.sum(axis=1) - 2 * self.covariance
        with np.errstate(divide="ignore", invalid="ignore"):
            # Covariates lower the effect's covariance with the control's mean by about the same
            # factor as they lower the effect's variance.
            kept = np.where(of_plain_effect > 0, std_error**2 / of_plain_effect, 1)
            of_mean = of_mean * np.maximum(kept, 1)
            with_effect = kept * (self.covariance - self.variance[:, 0])

            quadratic = mean**2 - quantile**2 * of_mean
            linear = effect * mean - quantile**2 * with_effect
            constant = effect**2 - (quantile * std_error) ** 2
            spread = np.sqrt(np.maximum(linear**2 - quadratic * constant, 0))
            lift = np.where(mean != 0, effect / mean, np.nan)
            lower = np.where(quadratic > 0, (linear - spread) / quadratic, -np.inf)
            upper = np.where(quadratic > 0, (linear + spread) / quadratic, np.inf)
        return [np.where(np.isnan(lift), np.nan, values) for values in (lift, lower, upper)]


def effect_columns(
    effect: Floats,
    std_error: Floats,
    degrees_of_freedom: Floats,
    arms: PlainArms | None,
    confidence: float,
    adjust: str | None,
) -> pd.DataFrame:
    """Return the columns of :meth:`GroupEffects.table`, from the means on."""
    quantile = stats.t.ppf((1 + confidence) / 2, degrees_of_freedom)
    with np.errstate(divide="ignore", invalid="ignore"):  # an effect may be known exactly
        z = np.where(effect == 0, 0, np.abs(effect) / std_error)
    unknown = np.full(len(effect), np.nan)
    lifts = [unknown] * 3 if arms is None else arms.relative_lift(effect, std_error, quantile)
    columns = {
        "mean_control": unknown if arms is None else arms.mean[:, 0],
        "mean_treated": unknown if arms is None else arms.mean[:, 1],
        "effect": effect,
        "std_error": std_error,
        "lower": effect - quantile * std_error,
        "upper": effect + quantile * std_error,
        "pvalue": adjusted_pvalues(2 * stats.t.sf(z, degrees_of_freedom), adjust),
        "relative_lift": lifts[0],
        "relative_lift_lower": lifts[1],
        "relative_lift_upper": lifts[2],
    }
    return pd.DataFrame(columns)


def adjusted_pvalues(pvalues: Floats, adjust: str | None) -> Floats:
    """Allow for testing every group, by Holm's method or by Benjamini and Hochberg's."""
    tested = np.flatnonzero(~np.isnan(pvalues))
    adjusted = pvalues.copy()
    if adjust == "fdr":
        adjusted[tested] = stats.false_discovery_control(pvalues[tested])
    elif adjust == "holm":
        rising = tested[np.argsort(pvalues[tested])]
        n_remaining = np.arange(len(rising), 0, -1)
        adjusted[rising] = np.minimum(np.maximum.accumulate(n_remaining * pvalues[rising]), 1)
    return adjusted


def weighted_average(
    effect: Floats, covariance: Floats, degrees_of_freedom: Floats, shares: Floats
) -> tuple[float, float, float]:
    """Return the average, its standard error, and Satterthwaite's degrees of freedom.

    ``covariance`` is a matrix, or the variances of independent estimates.
    """
    parts = shares**2 * (covariance if covariance.ndim == 1 else np.diag(covariance))
    variance = parts.sum() if covariance.ndim == 1 else shares @ covariance @ shares
    inverse = ((parts / (parts.sum() or 1)) ** 2 / degrees_of_freedom).sum()
    return (
        float(shares @ effect),
        max(float(variance), 0) ** 0.5,
        1 / inverse if inverse else np.inf,
    )


def independent_homogeneity(
    effect: Floats, variance: Floats, degrees_of_freedom: Floats
) -> HomogeneityTest:
    """Test that independent estimates have one true value, by Cochran's Q = Σw·(effect − mean)².

    The weights w are the inverse variances. Q is referred to Welch's F distribution, which allows
    for the variances being estimates. With known variances that is the usual χ² distribution.
    """
    size = len(effect)
    weight = 1 / variance
    statistic = float(weight @ (effect - np.average(effect, weights=weight)) ** 2)
    doubt = ((1 - weight / weight.sum()) ** 2 / degrees_of_freedom).sum() / (size**2 - 1)
    if doubt == 0:
        return HomogeneityTest(statistic, float(stats.chi2.sf(statistic, size - 1)))
    ratio = statistic / (size - 1) / (1 + 2 * (size - 2) * doubt)
    return HomogeneityTest(statistic, float(stats.f.sf(ratio, size - 1, 1 / (3 * doubt))))


def correlated_homogeneity(
    effect: Floats, covariance: Floats, degrees_of_freedom: float
) -> HomogeneityTest:
    """Test that correlated estimates have one true value, by Q = d'·Cov(d)⁻¹·d.

    d holds the differences from the first estimate. Q is referred to Hotelling's T² distribution,
    for a covariance that is estimated with these degrees of freedom.
    """
    n_gaps = len(effect) - 1
    gaps = effect[1:] - effect[0]
    of_gaps = covariance[1:, 1:] - covariance[1:, :1] - covariance[:1, 1:] + covariance[0, 0]
    if degrees_of_freedom <= n_gaps or np.linalg.matrix_rank(of_gaps, hermitian=True) < n_gaps:
        raise ValueError(
            f"The covariance of the {len(effect)} estimates is too poorly known to test them all. "
            "Use fewer groups, or more clusters."
        )
    statistic = float(gaps @ linalg.solve(of_gaps, gaps, assume_a="sym"))
    if degrees_of_freedom == np.inf:
        return HomogeneityTest(statistic, float(stats.chi2.sf(statistic, n_gaps)))
    left = degrees_of_freedom - n_gaps + 1
    ratio = statistic * left / (n_gaps * degrees_of_freedom)
    return HomogeneityTest(statistic, float(stats.f.sf(ratio, n_gaps, left)))
