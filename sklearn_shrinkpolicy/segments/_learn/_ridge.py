"""The dense term: a ridge regression on all the trends, for many columns that matter a little.

Each main effect is shrunk separately, so a weak column's effect is shrunk almost to 0. Here the
columns' slopes share one prior scale, and correlated columns are fitted together. The estimates
along the columns' principal components are treated as independent, so ``shrink_directions`` applies
to them as it does to a smooth table.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._typing import Floats
from ...posterior import SCALES, ShrunkTerm, scale_prior, shrink_directions
from .._sample import sums_by
from .._terms import Lookup, Term, add_up
from ._regression import CHUNK, Margin, Regression, standardised

# The prior variance of the effect along a principal component is proportional to a power of the
# component's variance. The power 1 is ordinary ridge regression. Higher powers favour the leading
# components, which suits columns that are noisy measures of a few latent traits.
_POWERS = np.array([1, 2, 4])


def ridge_prior(live: float) -> Floats:
    """Return the probabilities of the term's scales. They are wide, so that the data choose."""
    return scale_prior(live / 2, 4.0, 1.2)


def trends_of(regression: Regression, features: Iterable[int]) -> list[Lookup]:
    """Return the standardised trend of each of these features that has one."""
    trends = (Lookup(feature, _trend(regression.margins[feature])) for feature in features)
    return [trend for trend in trends if trend.values.any()]


def _trend(margin: Margin) -> Floats:
    """Return each bin's standardised value, shape (n_bins,).

    A feature with two occupied bins gives a standardised indicator. An unordered feature with more
    levels has no trend, and gives zeros.
    """
    if np.count_nonzero(margin.shares) == 2:
        is_commonest = np.arange(len(margin.shares)) == margin.shares.argmax()
        return standardised(1.0 * is_commonest, margin.shares) * (margin.shares > 0)
    return standardised(margin.trend, margin.shares)


class RidgeTerm:
    """A slope on each of the ``trends``, shrunk together. ``Backfit`` uses it like a ``Table``."""

    def __init__(self, regression: Regression, trends: Sequence[Lookup]) -> None:
        self._regression = regression
        self._trends = trends
        variances, vectors = np.linalg.eigh(_covariance(regression, trends))
        is_kept = variances > 1e-4
        self._vectors = vectors[:, is_kept]  # (n_trends, n_directions)
        self._std = np.sqrt(variances[is_kept])
        spectra = variances[is_kept] ** _POWERS[:, None]
        self._spectra = spectra / spectra.sum(axis=1, keepdims=True)
        self._noise = np.ones(len(self._std))
        self._coefficients = np.zeros(len(self._std))  # of the standardised directions
        self.last = ShrunkTerm(self._coefficients, 0.0, np.zeros(len(SCALES)), 0.0)

    @property
    def size(self) -> float:
        """The term's standard deviation over the rows, in standard errors."""
        return float(np.linalg.norm(self._coefficients)) / self._regression.std_error

    def update_noise(self) -> None:
        """Approximate each component's variance inflation from the columns' sandwich variances."""
        regression = self._regression
        by_column = [
            regression.robust_variances(regression.bins[feature], len(trend), trend[:, None])[0]
            for feature, trend in self._trends
        ]
        self._noise = np.maximum(by_column @ self._vectors**2, 1)

    def propose(self, prior: Floats) -> ShrunkTerm:
        """Return the posterior of the components' coefficients, given all the other terms."""
        regression = self._regression
        by_column = [
            sums_by(regression.bins[feature], regression.residual, len(trend)) @ trend
            for feature, trend in self._trends
        ]
        estimate = by_column @ self._vectors / self._std + self._coefficients
        z = estimate / regression.std_error
        return shrink_directions(z, self._noise, self._spectra, prior)

    def refit(self, prior: Floats) -> float:
        """Set the term to its posterior mean, and return the size of the change."""
        regression = self._regression
        self.last = self.propose(prior)
        change = regression.std_error * self.last.mean - self._coefficients
        self._coefficients = self._coefficients + change
        regression.subtract(add_up(self._lookups(change), regression.bins))
        return float(np.linalg.norm(change)) / regression.std_error

    def _lookups(self, coefficients: Floats) -> list[Lookup]:
        """Convert coefficients of the components, shape (n_directions,), to a table per column."""
        slopes = self._vectors @ (coefficients / self._std)
        return [
            Lookup(feature, slope * trend)
            for slope, (feature, trend) in zip(slopes, self._trends, strict=True)
        ]

    def terms(self) -> list[Term]:
        """Return one look-up for each column."""
        return [Term.product([lookup]) for lookup in self._lookups(self._coefficients)]


def _covariance(regression: Regression, trends: Sequence[Lookup]) -> Floats:
    """Return the weighted covariance of the trends, shape (n_trends, n_trends)."""
    covariance = np.zeros((len(trends), len(trends)))
    for start in range(0, len(regression.weight), CHUNK):
        rows = slice(start, start + CHUNK)
        values = np.array([trend.take(regression.bins[feature, rows]) for feature, trend in trends])
        values *= np.sqrt(regression.weight[rows])
        covariance += values @ values.T
    return covariance
