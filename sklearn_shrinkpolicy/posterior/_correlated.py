"""The normal posterior for correlated estimates, when the columns have few levels.

The estimates are y = Zβ + u + e. Z marks each group's levels and β holds their effects, with μ as
its last entry. u is the groups' own part, whose variance is v + ``extra``, and e is the noise.

Given β, the covariance of y is D = v·I + (diag(extra) + Cov(e)). The part in brackets is the same
for every set of variances, and adding v·I leaves its eigenvectors as they are. So one
eigendecomposition gives D⁻¹ for all the sets, and what remains is a ridge regression on Z. In the
shapes, S counts the sets of variances, K the groups, N those with an estimate, and L the entries
of β.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ._given_scales import Conditional
from ._terms import Layout


class _Ridge(NamedTuple):
    """The normal equations of β, after each entry is divided by its prior standard deviation.

    The prior then adds 1 to the diagonal of the ``precision``, except for μ, whose prior is flat.
    """

    weights: Floats  # (S, N): the eigenvalues of D⁻¹
    scale: Floats  # (S, L)
    precision: Floats  # (S, L, L)
    score: Floats  # (S, L, 1)


class Correlated:
    """The model for correlated estimates, with no K × K factorisation for each set of variances.

    It gives the same results as ``Dense``.
    """

    def __init__(self, layout: Layout, noise: Floats, covariance: Floats) -> None:
        self.cells = len(noise) ** 2
        self._known = np.flatnonzero(np.isfinite(noise))
        self._noise_covariance = covariance[np.ix_(self._known, self._known)]
        self._design, self._loadings, self._of_column = _regressors(layout)
        self.extra = np.zeros(len(noise))

    @property
    def extra(self) -> Floats:
        """What is added to the variance of each group's own part, shape (K,)."""
        return self._extra

    @extra.setter
    def extra(self, extra: Floats) -> None:
        self._extra = extra
        values, self._vectors = np.linalg.eigh(self._noise_covariance + np.diag(extra[self._known]))
        self._values = np.maximum(values, 0)
        self._rotated_design = self._vectors.T @ self._design[self._known]

    def _ridge(self, variances: Floats, rotated_y: Floats) -> _Ridge:
        weights = 1 / (variances[:, :1] + self._values)
        is_flat = np.arange(self._design.shape[1]) == self._design.shape[1] - 1
        scale = np.sqrt(variances @ self._loadings) + is_flat
        scaled = self._rotated_design * scale[:, None]  # (S, N, L)
        weighted = scaled.mT * weights[:, None]
        precision = weighted @ scaled + np.diag(~is_flat)
        return _Ridge(weights, scale, precision, weighted @ rotated_y[:, None])

    def log_likelihood(self, variances: Floats, y: Floats) -> Floats:
        """Return log p(y | variances) up to a constant, shape (S,)."""
        rotated_y = y[self._known] @ self._vectors
        ridge = self._ridge(variances, rotated_y)
        explained = (ridge.score * np.linalg.solve(ridge.precision, ridge.score)).sum(axis=(1, 2))
        misfit = ridge.weights @ rotated_y**2 - explained
        log_determinant = np.linalg.slogdet(ridge.precision)[1] - np.log(ridge.weights).sum(axis=1)
        return -(misfit + log_determinant) / 2

    def conditional(self, variances: Floats, y: Floats) -> Conditional:
        """Return the posterior of the effects."""
        known = self._known
        rotated_y = y[known] @ self._vectors
        ridge = self._ridge(variances, rotated_y)
        inverse = np.linalg.inv(ridge.precision)
        coefficients = ridge.scale * (inverse @ ridge.score)[..., 0]
        covariance = inverse * ridge.scale[:, None] * ridge.scale[..., None]  # of β

        # These are D⁻¹(y − Zβ̂), the diagonal of D⁻¹, and D⁻¹Z. A group with no estimate has 0.
        score, diagonal, noise_precision = np.zeros((3, len(variances), len(y)))
        whitened = np.zeros((len(variances), *self._design.shape))
        residuals = rotated_y - coefficients @ self._rotated_design.T
        score[:, known] = (ridge.weights * residuals) @ self._vectors.T
        diagonal[:, known] = ridge.weights @ (self._vectors**2).T
        whitened[:, known] = self._vectors @ (ridge.weights[..., None] * self._rotated_design)

        # Given β, an effect's mean is zβ + own_variance · D⁻¹(y − Zβ), which has this slope in β.
        own_variance = variances[:, :1] + self.extra
        slope = self._design - own_variance[..., None] * whitened
        with_slope = slope @ covariance
        noise_precision[:, known] = 1 / (own_variance[:, known] + np.diag(self._noise_covariance))
        return Conditional(
            mean=coefficients @ self._design.T + own_variance * score,
            variance=own_variance * (1 - own_variance * diagonal) + np.vecdot(with_slope, slope),
            weight=own_variance * noise_precision,
            constant=coefficients[:, -1],
            by_column=(coefficients[:, None] * self._of_column) @ self._design.T,
            score=score,
            precision=np.maximum(diagonal - np.vecdot(whitened @ covariance, whitened), 0),
            rest=1 - own_variance * diagonal - np.vecdot(with_slope, whitened),
        )


def _regressors(layout: Layout) -> tuple[Floats, Floats, Floats]:
    """Return the design matrix Z, the loadings, and a mask of each column's entries in β.

    The shapes are (K, L), (n_variances, L) and (n_columns, L). The prior variances of β are
    ``variances @ loadings``.
    """
    parts = [(term.column, term.basis[term.codes], term.loadings) for term in layout.terms]
    if layout.block_column is not None:
        indicators = np.eye(layout.block.max() + 1)[layout.block]
        parts.append((layout.block_column, indicators, {1: np.ones(indicators.shape[1])}))
    design = np.column_stack(
        [*(regressors for _, regressors, _ in parts), np.ones(len(layout.block))]
    )

    loadings = np.zeros((layout.n_variances, design.shape[1]))
    of_column = np.zeros((layout.n_columns, design.shape[1]))
    start = 0
    for column, regressors, by_variance in parts:
        entries = slice(start, start + regressors.shape[1])
        of_column[column, entries] = 1
        for variance, loading in by_variance.items():
            loadings[variance, entries] = loading
        start = entries.stop
    return design, loadings, of_column
