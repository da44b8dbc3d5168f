"""The likelihood and the normal posterior for known variances, at many sets of variances at once.

This is a linear mixed model: y = μ + the effects of the group's levels + its own part + noise. μ
has a flat prior, so the likelihood is the restricted (REML) likelihood. An infinite ``noise``
variance marks a group that has no estimate. ``extra``, shape (K,), is added to the variance of each
group's own part.

``Independent`` solves the mixed-model equations for the levels' effects, and ``Dense`` works with
the K × K covariance of the estimates. In both, ``cells`` is about how many numbers are held for one
set of variances.

In the shapes, S counts the sets of variances and K the groups. B counts the levels of the block,
which is the column with the most levels (see ``Layout``), and L the levels of the other terms.
``variances`` has shape (S, n_variances), and ``y`` has shape (K,).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._typing import Array, Floats
from ._terms import Layout, LevelEffects

# The most groups for which K × K matrices are factorised. The time grows as K³.
MAX_DENSE = 400

# About the most multiplications for one set of variances. A larger model is refused as too slow.
_MAX_WORK = 3e8


@dataclass(frozen=True)
class Conditional:
    """The posterior of the effects, given each set of variances.

    ``weight`` is own variance / (own variance + noise): the weight of a group's estimate against
    the prediction from its levels. ``score``, ``precision`` and ``rest`` are the inputs of the
    rank-one update in ``_apart.moved``.
    """

    mean: Floats  # (S, K)
    variance: Floats  # (S, K)
    weight: Floats  # (S, K): on the group's own estimate
    constant: Floats  # (S,): the mean of μ
    by_column: Floats  # (S, n_columns, K): the mean of each column's term
    # (S, K): minus the first derivative of the log likelihood in the group's estimate
    score: Floats
    # (S, K): minus the second derivative; 1/precision is the leave-one-out predictive variance
    precision: Floats
    # (S, K): 1 less the derivative of the group's posterior mean in the group's estimate
    rest: Floats


class _WeightedProducts(NamedTuple):
    """Sums over the groups, weighted by W = 1/(noise + own variance).

    Z, shape (K, L), holds the indicators of each group's levels. D, shape (K, B), holds the
    indicator of its level in the block.
    """

    gram: Floats  # (S, L, L): Z'WZ
    score: Floats  # (S, L): Z'Wy
    crossed: Floats  # (S, B, L): D'WZ
    block_mass: Floats  # (S, B): D'W1
    block_score: Floats  # (S, B): D'Wy
    misfit: Floats  # (S,): y'Wy − log det W


class _System(NamedTuple):
    """The normal equations of the standardised coefficients and μ, with the block eliminated."""

    precision: Floats  # (S, L + 1, L + 1)
    score: Floats  # (S, L + 1, 1)
    misfit: Floats  # (S,)
    basis: Floats  # (S, L, L + 1): from those coefficients to the levels' effects
    block_variance: Floats  # (S, B): of each block's effect, given the coefficients
    sums: _WeightedProducts


class Independent:
    """The model for independent estimates, at a cost that is linear in the number of groups."""

    def __init__(self, layout: Layout, noise: Floats) -> None:
        self.extra: Floats = np.zeros(len(noise))
        self._layout = layout
        self._noise = noise
        # with no other term, one empty level carries μ
        self._terms = layout.terms or [LevelEffects(0, 0 * layout.block, np.ones((1, 1)), {})]
        self._starts = np.cumsum([0, *(len(term.basis) for term in self._terms)])
        width = self._starts[-1]
        n_blocks = layout.block.max() + 1
        self.cells = len(noise) + (n_blocks + width) * width  # numbers held for one set

        first, second = np.triu_indices(len(self._terms))
        if n_blocks * width**2 + 10 * len(noise) * len(first) > _MAX_WORK:
            raise ValueError(
                f"{len(noise):,} groups in {layout.n_columns} columns, with {n_blocks:,} levels in "
                f"one and {width} in the others, are too many for the hierarchical model. Bin a "
                "column, or leave one out."
            )
        levels = np.column_stack([term.codes for term in self._terms]) + self._starts[:-1]
        self._by_level = _adder(levels, width)
        self._by_block = _adder(layout.block[:, None], n_blocks)
        self._by_level_pair = _adder(levels[:, first] * width + levels[:, second], width**2)
        self._by_block_and_level = _adder(layout.block[:, None] * width + levels, n_blocks * width)
        self._halved_diagonal = 1 - np.eye(width) / 2  # each pair of levels is summed once

        self._basis = self._joint_basis()
        self._loadings = self._joint_loadings()

    def _joint_basis(self) -> Floats:
        """Return the map from the coefficients to the levels' effects, shape (L, L + 1).

        The last coefficient is μ. It is added to every level of the first term, and so reaches each
        group exactly once.
        """
        bases = block_diag(*(term.basis for term in self._terms))
        is_first_term = np.arange(len(bases)) < self._starts[1]
        return np.column_stack([bases, is_first_term])

    def _joint_loadings(self) -> Floats:
        """Return each variance's loading on each coefficient, shape (n_variances, L + 1)."""
        loadings = np.zeros((self._layout.n_variances, self._starts[-1] + 1))
        for term, start in zip(self._terms, self._starts, strict=False):
            for variance, loading in term.loadings.items():
                loadings[variance, start : start + len(loading)] = loading
        return loadings

    def _sums(self, own_variance: Floats, y: Floats) -> _WeightedProducts:
        """Compute the weighted sums, once for each distinct value of ``own_variance``, (S,)."""
        distinct, of_set = np.unique(own_variance, return_inverse=True)
        width = len(self._basis)
        # numpy is several times faster along the long axis, and scipy wants that axis first
        by_variance = 1 / (distinct[:, None] + (self._noise + self.extra))  # (n_distinct, K)
        weights = np.ascontiguousarray(by_variance.T)
        weighted_y = np.ascontiguousarray((by_variance * y).T)
        upper = (self._by_level_pair @ weights).T.reshape(-1, width, width) * self._halved_diagonal
        crossed = (self._by_block_and_level @ weights).T.reshape(len(distinct), -1, width)
        log_weights = np.log(by_variance, out=np.zeros_like(by_variance), where=by_variance > 0)
        misfit = y @ weighted_y - log_weights.sum(axis=1)
        return _WeightedProducts(
            gram=(upper + upper.mT)[of_set],
            score=(self._by_level @ weighted_y).T[of_set],
            crossed=crossed[of_set],
            block_mass=(self._by_block @ weights).T[of_set],
            block_score=(self._by_block @ weighted_y).T[of_set],
            misfit=misfit[of_set],
        )

    def _system(self, variances: Floats, y: Floats) -> _System:
        """Build the normal equations, and integrate out the block's effects.

        Each group has one level in the block, so the block's precision matrix is diagonal, and its
        Schur complement needs no factorisation.
        """
        sums = self._sums(variances[:, 0], y)
        block_prior = variances[:, 1:2] if self._layout.block_column is not None else 0.0
        block_variance = block_prior / (1 + block_prior * sums.block_mass)
        block_mean = block_variance * sums.block_score
        gram = sums.gram - sums.crossed.mT @ (block_variance[..., None] * sums.crossed)
        score = sums.score - (block_mean[:, None] @ sums.crossed)[:, 0]
        block_misfit = np.log1p(block_prior * sums.block_mass) - block_mean * sums.block_score

        # Dividing each coefficient by its prior standard deviation makes the prior precision 1,
        # even for a variance near 0. The prior precision of μ is 0.
        is_flat = np.arange(self._basis.shape[1]) == len(self._basis)
        scale = np.sqrt(variances @ self._loadings) + is_flat
        basis = self._basis * scale[:, None]
        return _System(
            precision=basis.mT @ gram @ basis + np.diag(~is_flat),
            score=basis.mT @ score[..., None],
            misfit=sums.misfit + block_misfit.sum(axis=1),
            basis=basis,
            block_variance=block_variance,
            sums=sums,
        )

    def log_likelihood(self, variances: Floats, y: Floats) -> Floats:
        """Return log p(y | variances) up to a constant, shape (S,)."""
        system = self._system(variances, y)
        coefficients = np.linalg.solve(system.precision, system.score)
        explained = (system.score * coefficients).sum(axis=(1, 2))
        return (explained - system.misfit - np.linalg.slogdet(system.precision)[1]) / 2

    def conditional(self, variances: Floats, y: Floats) -> Conditional:
        """Return the posterior of the effects."""
        system = self._system(variances, y)
        covariance = np.linalg.inv(system.precision)
        coefficients = covariance @ system.score
        constant = coefficients[:, -1, 0]
        by_column = self._by_column(system, coefficients)

        # each effect is its prediction from the levels, plus its own part
        own_variance = variances[:, :1] + self.extra
        inverse = 1 / (own_variance + self._noise)
        weight = own_variance * inverse
        prediction = constant[:, None] + by_column.sum(axis=1)
        prediction_variance = self._prediction_variance(system, covariance)
        unexplained = np.maximum(1 - inverse * prediction_variance, 0)
        return Conditional(
            mean=weight * y + (1 - weight) * prediction,
            variance=(1 - weight) * (own_variance + (1 - weight) * prediction_variance),
            weight=weight,
            constant=constant,
            by_column=by_column,
            score=inverse * (y - prediction),
            precision=inverse * unexplained,
            rest=(1 - weight) * unexplained,
        )

    def _by_column(self, system: _System, coefficients: Floats) -> Floats:
        """Return the posterior mean of each column's term, shape (S, n_columns, K)."""
        layout = self._layout
        level_effects = (system.basis[..., :-1] @ coefficients[:, :-1])[..., 0]  # without μ
        by_column = np.zeros((len(coefficients), layout.n_columns, len(self._noise)))
        for term, start in zip(self._terms, self._starts, strict=False):
            by_column[:, term.column] += level_effects[:, start + term.codes]
        if layout.block_column is not None:
            explained = (system.sums.crossed @ (system.basis @ coefficients))[..., 0]
            block_effects = system.block_variance * (system.sums.block_score - explained)
            by_column[:, layout.block_column] += block_effects[:, layout.block]
        return by_column

    def _prediction_variance(self, system: _System, covariance: Floats) -> Floats:
        """Return Var(block) + Var(levels) + 2·Cov(block, levels) for each group, shape (S, K)."""
        n_sets = len(covariance)
        of_levels = system.basis @ covariance @ system.basis.mT
        # a block's mean falls by this much for each unit that a level's effect rises
        sensitivity = system.block_variance[..., None] * system.sums.crossed
        minus_covariance = sensitivity @ of_levels
        of_blocks = system.block_variance + (minus_covariance * sensitivity).sum(axis=2)

        variance = of_blocks[:, self._layout.block]
        variance += (
            2 * (of_levels * self._halved_diagonal).reshape(n_sets, -1) @ self._by_level_pair
        )
        variance -= 2 * minus_covariance.reshape(n_sets, -1) @ self._by_block_and_level
        return variance


def _adder(positions: Array, size: int) -> Any:
    """Return the sparse matrix, shape (size, K), that adds each group's value to its positions."""
    starts = np.arange(0, positions.size + 1, positions.shape[1])
    entries = (np.ones(positions.size), positions.ravel(), starts)
    return sparse.csc_array(entries, shape=(size, len(positions)))


class LinearMaps(NamedTuple):
    """The posterior as linear maps of the estimates of the N groups that have one."""

    to_scores: Floats  # (S, N, N): to Σ⁻¹(y − μ̂)
    to_constant: Floats  # (S, N): to μ̂
    to_means: Floats  # (S, K, N): to the effects' means
    variance: Floats  # (S, K): of the effects
    log_likelihood_at_zero: Floats  # (S,)


class Dense:
    """The model for any covariance of the estimates, at a cost that is cubic in the groups.

    With Σ as the covariance of the estimates given μ, the generalised least-squares estimate is μ̂
    = 1'Σ⁻¹y / 1'Σ⁻¹1, and the effects' posterior mean is μ̂ + Cov(effects, y)·Σ⁻¹(y − μ̂).
    """

    def __init__(self, layout: Layout, noise: Floats, covariance: Floats | None) -> None:
        n_groups = len(noise)
        self.extra: Floats = np.zeros(n_groups)
        self.cells = n_groups**2
        self._known = np.flatnonzero(np.isfinite(noise))
        self._noise_covariance = np.diag(noise[self._known])
        if covariance is not None:
            self._noise_covariance = covariance[np.ix_(self._known, self._known)]

        # the effects' prior covariance is the sum of these, each times its variance
        kernels = np.zeros((layout.n_variances, n_groups, n_groups))
        self._column_of_variance = np.zeros((layout.n_columns, layout.n_variances))
        kernels[0] = np.eye(n_groups)
        if layout.block_column is not None:
            kernels[1] = layout.block[:, None] == layout.block
            self._column_of_variance[layout.block_column, 1] = 1
        for term in layout.terms:
            for variance, loading in term.loadings.items():
                kernels[variance] = (term.basis * loading)[term.codes] @ term.basis[term.codes].T
                self._column_of_variance[term.column, variance] = 1
        self._kernel_diagonals = np.einsum("vkk->vk", kernels)
        self._kernels = np.ascontiguousarray(kernels[..., self._known])

    def _covariances(self, variances: Floats) -> tuple[Floats, Floats]:
        """Return Cov(effects, estimates), (S, K, N), and Cov(estimates), (S, N, N), given μ."""
        with_effects = np.tensordot(variances, self._kernels, 1)
        with_effects += np.diag(self.extra)[:, self._known]
        return with_effects, with_effects[:, self._known] + self._noise_covariance

    def log_likelihood(self, variances: Floats, y: Floats) -> Floats:
        """Return log p(y | variances) up to a constant, shape (S,)."""
        total = self._covariances(variances)[1]
        y_and_ones = np.column_stack([y[self._known], np.ones(len(self._known))])
        products = y_and_ones.T @ np.linalg.solve(total, y_and_ones)  # (S, 2, 2)
        mass = products[:, 1, 1]
        misfit = products[:, 0, 0] - products[:, 0, 1] ** 2 / mass
        return -(misfit + np.log(mass) + np.linalg.slogdet(total)[1]) / 2

    def maps(self, variances: Floats) -> LinearMaps:
        """Return the posterior as linear maps, which can be applied to any estimates."""
        with_effects, total = self._covariances(variances)
        inverse = np.linalg.inv(total)
        mass = inverse.sum(axis=(1, 2))
        to_constant = inverse.sum(axis=1) / mass[:, None]
        to_scores = inverse - inverse.sum(axis=2, keepdims=True) * to_constant[:, None]

        gain = with_effects @ inverse
        variance = (
            variances @ self._kernel_diagonals + self.extra - (gain * with_effects).sum(axis=2)
        )
        variance += (1 - gain.sum(axis=2)) ** 2 / mass[:, None]  # μ is estimated too
        return LinearMaps(
            to_scores=to_scores,
            to_constant=to_constant,
            to_means=to_constant[:, None] + with_effects @ to_scores,
            variance=variance,
            log_likelihood_at_zero=-(np.log(mass) + np.linalg.slogdet(total)[1]) / 2,
        )

    def conditional(self, variances: Floats, y: Floats) -> Conditional:
        """Return the posterior of the effects."""
        maps = self.maps(variances)
        known = self._known
        y = y[known]
        score, precision, slope, weight = np.zeros((4, *maps.variance.shape))
        score[:, known] = maps.to_scores @ y
        precision[:, known] = np.maximum(np.einsum("skk->sk", maps.to_scores), 0)
        slope[:, known] = np.einsum("skk->sk", maps.to_means[:, known])
        own_variance = variances[:, :1] + self.extra[known]
        weight[:, known] = own_variance / (own_variance + np.diag(self._noise_covariance))
        by_kernel = np.moveaxis(self._kernels @ score[:, known].T, -1, 0)  # (S, n_variances, K)
        return Conditional(
            mean=maps.to_means @ y,
            variance=maps.variance,
            weight=weight,
            constant=maps.to_constant @ y,
            by_column=self._column_of_variance @ (by_kernel * variances[..., None]),
            score=score,
            precision=precision,
            rest=1 - slope,
        )
