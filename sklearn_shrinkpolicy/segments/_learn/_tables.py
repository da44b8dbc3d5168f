"""Terms that are one table of shrunk values, over a column's bins or over a pair's cells.

An ordered column has a smoothness prior (``SmoothTable``). The levels of a categorical column, and
the cells of a pair, are independent random effects (``CellTable``). ``Slope`` is a term with a
single shrunk coefficient.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._typing import Array, Floats
from ...posterior import SCALES, ShrunkTerm, shrink_cells, shrink_directions
from .._sample import sums_by
from .._terms import Lookup, Term
from ._regression import Margin, Regression, standardised

# A change below this many standard errors is not applied. That saves a pass over the rows, and
# leaves the term slightly off its posterior mean.
_UNFELT = 0.02
# The most random-walk basis functions in a smooth table. More would follow finer detail and take
# longer; sharp jumps are left to the products.
_MAX_DIRECTIONS = 16
# A cell's estimated variance counts only as far as it exceeds the average by this many of its
# standard errors. A higher value ignores more chance variation, and more real heteroscedasticity.
_CHANCE = 2.0
# Three equally likely priors of a smooth table. Each pair holds the linear trend's share of the
# variance, and the power to which the random walk's eigenvalues are raised. A higher share gives a
# straighter curve, and a higher power a smoother one.
_SHAPES = ((0.9, 2.0), (0.75, 3.0), (0.4, 1.5))


class Table(ABC):
    """A term with one value for each cell. ``values``, shape (n_cells,), has a weighted mean of 0.

    ``last`` is the posterior from the latest refit. ``evidence``, shape (n_scales,), is
    proportional to the likelihood of each prior scale.
    """

    def __init__(self, regression: Regression, shares: Floats) -> None:
        self._regression = regression
        self._shares = shares
        self.values = np.zeros(len(shares))
        self.last = ShrunkTerm(self.values, 0.0, np.zeros(len(SCALES)), 0.0)
        self.evidence = np.ones(len(SCALES))

    @abstractmethod
    def _cells(self) -> Array:
        """Return each row's cell."""

    @abstractmethod
    def update_noise(self) -> None:
        """Estimate the sampling variances of the table's estimates, by the sandwich formula."""

    @abstractmethod
    def _shrink(self, score: Floats, prior: Floats) -> ShrunkTerm:
        """Return the posterior from each cell's sum of partial residuals, in standard errors."""

    @abstractmethod
    def terms(self) -> list[Term]:
        """Return the table as terms of the model."""

    @property
    def size(self) -> float:
        """The term's standard deviation over the rows, in standard errors."""
        return float(np.sqrt(self._shares @ self.values**2)) / self._regression.std_error

    def propose(self, prior: Floats) -> ShrunkTerm:
        """Return the table's posterior given all the other terms, without changing the fit."""
        score = sums_by(self._cells(), self._regression.residual, len(self.values))
        # Adding back the table's current fit gives the partial residuals.
        score = score + self._shares * self.values
        return self._shrink(score / self._regression.std_error, prior)

    def refit(self, prior: Floats) -> float:
        """Set the table to its posterior mean, and return the size of the change."""
        self.last = self.propose(prior)
        self.evidence = self.last.of_scale / prior
        std_error = self._regression.std_error
        change = std_error * (self.last.mean - self._shares @ self.last.mean) - self.values
        size = float(np.sqrt(self._shares @ change**2)) / std_error
        if size > _UNFELT:
            self.values = self.values + change
            self._regression.subtract(change.take(self._cells()))
        return size

    def remove(self) -> None:
        """Give the table's part back to the residuals."""
        self._regression.subtract(-self.values.take(self._cells()))
        self.values = np.zeros(len(self.values))


class SmoothTable(Table):
    """An ordered column's main effect: a trend, a smoothed random walk and a value for missing."""

    def __init__(self, regression: Regression, feature: int) -> None:
        super().__init__(regression, regression.margins[feature].shares)
        self._feature = feature
        self.basis, self._spectra = smooth_basis(regression.margins[feature])
        self._noise = np.ones(self.basis.shape[1])

    def _cells(self) -> Array:
        return self._regression.bins[self._feature]

    def update_noise(self) -> None:
        robust = self._regression.robust_variances(self._cells(), len(self.values), self.basis)
        self._noise = np.maximum(robust, 1)

    def _shrink(self, score: Floats, prior: Floats) -> ShrunkTerm:
        shrunk = shrink_directions(score @ self.basis, self._noise, self._spectra, prior)
        return shrunk._replace(mean=self.basis @ shrunk.mean)

    def terms(self) -> list[Term]:
        return [Term.product([Lookup(self._feature, self.values)])]


def smooth_basis(margin: Margin) -> tuple[Floats, Floats]:
    """Return centred, orthonormal functions of the bins, and their shares of the prior variance.

    The basis has shape (n_bins, n_directions). The trend comes first, then the random walk's
    principal components from the smoothest on, and last a contrast for any unordered bins. The
    shares have shape (n_shapes, n_directions), with one row for each prior in ``_SHAPES``.
    """
    is_ordered = np.arange(len(margin.shares)) < margin.n_ordered
    ordered_share = margin.shares[is_ordered].sum()
    weights = margin.shares[is_ordered] / ordered_share
    trend = standardised(margin.trend[is_ordered], weights)
    walk, variances = _walk_about(trend, weights)
    basis = np.zeros((len(is_ordered), 1 + len(variances)))
    basis[is_ordered] = np.column_stack([trend, walk]) / np.sqrt(ordered_share)
    spectra = np.array([_spectrum(variances, *shape) for shape in _SHAPES])
    if not margin.shares[~is_ordered].any():
        return basis, spectra

    basis = np.column_stack([basis, standardised(1.0 * ~is_ordered, margin.shares)])
    of_unordered = np.full(len(spectra), 1 - ordered_share)
    return basis, np.column_stack([ordered_share * spectra, of_unordered])


def _walk_about(trend: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the principal components of a random walk whose mean and trend are projected out.

    The components have shape (n_ordered, n_components), and come with their variances, the largest
    first. A step's variance is the sum of the weights of its two bins, so the walk runs over the
    column's quantiles and not over its raw values.
    """
    steps = np.tri(len(trend), len(trend) - 1, -1) * np.sqrt(weights[1:] + weights[:-1])
    steps -= weights @ steps + np.outer(trend, (weights * trend) @ steps)
    variances, vectors = np.linalg.eigh(steps.T * weights @ steps)
    kept = np.flatnonzero(variances > 1e-7)[::-1][:_MAX_DIRECTIONS]
    return steps @ vectors[:, kept] / np.sqrt(variances[kept]), variances[kept]


def _spectrum(walk_variances: Floats, trend_part: float, fading: float) -> Floats:
    """Divide a prior variance of 1 between the trend and the random walk's components."""
    if not len(walk_variances):
        return np.ones(1)
    faded = walk_variances**fading
    return np.append(trend_part, (1 - trend_part) * faded / faded.sum())


class CellTable(Table):
    """Independent random effects for a column's levels, or for the cells of two coarsened columns.

    Each of the one or two ``axes`` is a feature, with the position of each of its bins on the axis.
    """

    def __init__(self, regression: Regression, axes: Sequence[tuple[int, Array]]) -> None:
        self._regression = regression
        self._axes = axes
        self._shape = tuple(int(positions.max()) + 1 for _, positions in axes)
        shares = sums_by(self._cells(), regression.weight, math.prod(self._shape))
        super().__init__(regression, shares)
        self._filled = np.flatnonzero(shares > 0)
        self._noise = 1 / shares[self._filled]
        # Centring leaves independent effects only 1 − Σ share² of their variance, which matters
        # when there are few cells. The prior scale is stretched to make up for that.
        self._stretch = 1 / np.sqrt(max(1 - float(shares @ shares), 0.5))

    def _cells(self) -> Array:
        bins = self._regression.bins
        if len(self._axes) == 1:
            return bins[self._axes[0][0]]
        (first, rows), (second, columns) = self._axes
        return (rows * self._shape[1]).take(bins[first]) + columns.take(bins[second])

    def update_noise(self) -> None:
        robust = self._regression.robust_variances(self._cells(), len(self.values))
        shares = self._shares[self._filled]
        # The variance used is the larger of the cell's estimate and the average. Without an
        # allowance for chance, that maximum would be biased upward.
        by_chance = _CHANCE * self._regression.relative_error_of_variance(shares)
        self._noise = np.maximum(robust[self._filled] / shares - by_chance, 1) / shares

    def _shrink(self, score: Floats, prior: Floats) -> ShrunkTerm:
        estimate = score[self._filled] / self._shares[self._filled]
        shrunk = shrink_cells(estimate / self._stretch, self._noise / self._stretch**2, prior)
        values = np.zeros(len(score))
        values[self._filled] = self._stretch * shrunk.mean
        return shrunk._replace(mean=values)

    def terms(self) -> list[Term]:
        if len(self._axes) == 1:
            return [Term.product([Lookup(self._axes[0][0], self.values)])]
        (first, rows), (second, columns) = self._axes
        return [
            Term.product([Lookup(first, 1.0 * (rows == row)), Lookup(second, values[columns])])
            for row, values in enumerate(self.values.reshape(self._shape))
        ]


def main_table(regression: Regression, feature: int) -> Table:
    """Return an unfitted table for the main effect of one feature."""
    margin = regression.margins[feature]
    if margin.trend.any():
        return SmoothTable(regression, feature)
    return CellTable(regression, [(feature, np.arange(len(margin.shares)))])


class Slope:
    """One given ``term`` with a shrunk coefficient. ``Backfit`` uses it like a ``Table``.

    ``values``, shape (n_entries,), stands for the term in the regression's rows. It must be
    cross-fitted: no row's value may depend on that row's outcome.
    """

    def __init__(self, regression: Regression, term: Term, values: Floats) -> None:
        self._regression = regression
        values = values - regression.weight @ values
        std = float(np.sqrt(regression.weight @ values**2))
        self._term = term.times(1 / std if std > 1e-9 else 0.0)
        self._values = (values * self._term.coefficients[0]).astype(np.float32)
        self._coefficient = 0.0
        self._noise = np.ones(1)
        self.last = ShrunkTerm(np.zeros(1), 0.0, np.zeros(len(SCALES)), 0.0)

    @property
    def size(self) -> float:
        return abs(self._coefficient) / self._regression.std_error

    def update_noise(self) -> None:
        self._noise = np.array([max(self._regression.robust_variance(self._values), 1)])

    def refit(self, prior: Floats) -> float:
        std_error = self._regression.std_error
        z = (self._regression.residual @ self._values + self._coefficient) / std_error
        self.last = shrink_directions(np.array([z]), self._noise, np.ones((1, 1)), prior)
        change = self.last.mean[0] * std_error - self._coefficient
        self._coefficient += change
        self._regression.subtract(change * self._values)
        return abs(change) / std_error

    def terms(self) -> list[Term]:
        return [self._term.times(self._coefficient)]
