"""The weights, residuals and standard errors of a weighted regression on binned columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..._typing import Array, Floats
from .._features import Feature
from .._sample import Sample, sums_by
from .._sizes import FEW_ROWS

CHUNK = 4096  # rows that are held as a matrix of all the columns at one time


@dataclass(frozen=True, eq=False)
class Margin:
    """The marginal distribution of one feature in a regression. The arrays have shape (n_bins,).

    The first ``n_ordered`` bins are in order. ``trend`` holds their standardised typical values,
    clipped to ±3. It is 0 in unordered bins, and everywhere if fewer than two ordered bins have
    rows.
    """

    shares: Floats  # of the regression's weight
    trend: Floats
    n_ordered: int

    @classmethod
    def of(cls, feature: Feature, bins: Array, weight: Floats) -> "Margin":
        """Describe a feature in rows that have these bins, and weights that sum to 1."""
        shares = sums_by(bins, weight, feature.size)
        n_ordered = len(feature.centres)
        trend = np.zeros(feature.size)
        if np.count_nonzero(shares[:n_ordered]) > 1:
            values = feature.centres / np.abs(feature.centres).max()
            trend[:n_ordered] = np.clip(standardised(values, shares[:n_ordered]), -3, 3)
        return cls(shares, trend, n_ordered)

    @property
    def varies(self) -> bool:
        """Whether the rows hold more than one bin."""
        return bool(np.count_nonzero(self.shares) > 1)


def standardised(values: Floats, weights: Floats) -> Floats:
    """Return values with a weighted mean of 0 and a variance of 1, or all 0."""
    centred = values - values @ weights / weights.sum()
    std = np.sqrt(centred**2 @ weights / weights.sum())
    return centred / std if std > 1e-12 * np.abs(values).max() else 0 * centred


class Regression:
    """The state of a weighted least-squares fit of f in: outcome = multiplier·f(x) + noise.

    The multiplier m is 1 in a model of the outcome, and the treatment residual in a model of the
    effect. With w = count · design weight, two arrays of shape (n_entries,) hold the state:

        weight = w·m² / Σ w·m²
        residual = weight · (outcome / m − f(x))

    Note that the residuals are already weighted. The least-squares coefficient of a regressor g is
    therefore Σ residual·g / Σ weight·g². The numerator is called its score, and the denominator its
    information.

    ``mean`` is the weighted mean of f, and ``std_error`` is the standard error of that mean. The
    mean is subtracted at the start and every term is centred, so the residuals always sum to 0.
    """

    def __init__(
        self, sample: Sample, features: Sequence[Feature], multiplier: Floats | float
    ) -> None:
        self.bins = sample.bins
        self._count = sample.count
        self._cluster = None if sample.cluster is None else pd.factorize(sample.cluster)[0]
        scaled = sample.count * sample.design * multiplier
        scaled /= (scaled * multiplier).sum()
        self.weight = scaled * multiplier
        self.margins = [
            Margin.of(feature, bins, self.weight)
            for feature, bins in zip(features, self.bins, strict=False)
        ]
        self.residual = scaled * sample.outcome
        self.mean = float(self.residual.sum())
        self.subtract(self.mean)
        self.std_error = 1.0  # of the mean
        self.update_std_error(1)

    @property
    def has_clusters(self) -> bool:
        """Whether the rows are in clusters, within which their noise may be correlated."""
        return self._cluster is not None

    def relative_error_of_variance(self, shares: Floats) -> Floats:
        """Return √(2/n), the relative standard error of the variance of n normal observations.

        n is the number of people in each of these ``shares``. With clusters, return 0.
        """
        if self.has_clusters:
            return 0 * shares
        return np.sqrt(2 / np.maximum(shares * self._count.sum(), 1))

    def slope_on(self, values: Floats) -> float:
        """Return the least-squares b in f = b·values. Call it before any term is fitted."""
        information = self.weight @ values**2
        score = (self.residual + self.weight * self.mean) @ values
        return float(score / information) if information else 0.0

    def subtract(self, values: Floats | float) -> None:
        """Take a change in the fitted f out of the residuals."""
        self.residual -= self.weight * values

    def update_std_error(self, degrees_of_freedom: float) -> None:
        """Estimate the mean's standard error from the residuals, by the sandwich formula.

        The variance is Σ residual² / count, divided by 1 − degrees_of_freedom / n (at least ¼).
        With clusters, the cluster-robust variance is used if it is larger.
        """
        n_people = self._count.sum()
        variance = self.residual @ (self.residual / self._count)
        variance /= max(1 - degrees_of_freedom / n_people, 0.25)
        if self._cluster is not None:
            totals = sums_by(self._cluster, self.residual)
            unspent = max(1 - degrees_of_freedom / len(totals), 0.25)
            variance = max(variance, totals @ totals / unspent)
        # the outcome has a variance near 1, so the floor only matters once it is fitted exactly
        self.std_error = float(np.sqrt(max(variance, 1e-8 / n_people)))

    def robust_variance(self, values: Floats, coefficient: float = 0.0) -> float:
        """Return the sandwich variance of Σ values·residual, in squared standard errors.

        ``values`` has shape (n_entries,). The part of the residuals that it explains with this
        ``coefficient`` is signal, and is removed first. Less is removed if few rows carry the
        regressor, and nothing if there are clusters, because signal cannot then be told from noise.
        """
        moves = values * self.residual
        if self._cluster is not None:
            totals = sums_by(self._cluster, moves)
            return float(totals @ totals) / self.std_error**2
        if coefficient:
            information = self.weight * values**2
            n_effective = information.sum() ** 2 / (information @ (information / self._count))
            moves -= coefficient * n_effective / (n_effective + FEW_ROWS) * information
        return float(moves @ (moves / self._count)) / self.std_error**2

    def robust_variances(self, cell: Array, n_cells: int, basis: Floats | None = None) -> Floats:
        """Return the sandwich variance of each cell's sum of residuals, in squared standard errors.

        ``cell`` numbers each entry's cell, and the result has shape (n_cells,). Given a ``basis``
        of shape (n_cells, k), return the variances of its k linear combinations of those sums.
        """
        moves = self.residual / self.std_error
        if self._cluster is None:
            by_cell = sums_by(cell, moves * moves / self._count, n_cells)
            return by_cell if basis is None else by_cell @ basis**2
        shape = (self._cluster.max() + 1, n_cells)
        totals = sparse.csr_array((moves, (self._cluster, cell)), shape=shape)
        if basis is None:
            return totals.power(2).sum(axis=0)
        return ((totals @ basis) ** 2).sum(axis=0)
