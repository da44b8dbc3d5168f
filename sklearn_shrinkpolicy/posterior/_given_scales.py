"""The normal posterior for known variances, at many of them at once (axis 0).

μ has a flat prior. An infinite ``noise`` variance marks a group that has no estimate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._typing import Array, Floats
from ._terms import Layout, Term

MAX_DENSE = 400  # groups
_MAX_WORK = 3e8  # products, for one set of variances


@dataclass(frozen=True)
class Conditional:
    """Each effect's ``mean`` and ``variance``, the ``weight`` on its own estimate, and the means
    of μ and of each column's term."""

    mean: Floats
    variance: Floats
    weight: Floats
    constant: Floats
    by_column: Floats


class Independent:
    """Independent estimates, at a cost that is linear in the groups."""

    def __init__(self, terms: Layout, noise: Floats) -> None:
        self._terms, self._noise, self._known = terms, noise, np.isfinite(noise)
        parts = terms.terms or [Term(0, 0 * terms.block, np.ones((1, 1)), {})]
        self._starts = starts = np.cumsum([0, *(len(part.basis) for part in parts)])
        self._parts, width, n_blocks = parts, starts[-1], terms.block.max() + 1
        first, second = np.triu_indices(len(parts))
        self.cells = len(noise) + (n_blocks + width) * width
        if n_blocks * width**2 + 10 * len(noise) * len(first) > _MAX_WORK:
            raise ValueError(
                f"{len(noise):,} groups in {terms.n_columns} columns, with {n_blocks:,} levels in "
                f"one and {width} in the others, are too many for the hierarchical model. Bin a "
                "column, or leave one out."
            )
        levels = np.column_stack([part.codes for part in parts]) + starts[:-1]
        self._levels, self._blocks = _marks(levels, width), _marks(terms.block[:, None], n_blocks)
        self._pairs = _marks(levels[:, first] * width + levels[:, second], width**2)
        self._crossed = _marks(terms.block[:, None] * width + levels, n_blocks * width)
        self._halves = 1 - np.eye(width) / 2
        # μ is one more coefficient, which all the first term's levels carry
        self._basis = np.column_stack(
            [block_diag(*(part.basis for part in parts)), np.arange(width) < starts[1]]
        )
        self._loadings = np.zeros((terms.n_variances, width + 1))
        for part, start in zip(parts, starts, strict=False):
            for at, loading in part.loadings.items():
                self._loadings[at, start : start + len(loading)] = loading

    def _system(self, variances: Floats, y: Floats) -> tuple[Floats, ...]:
        """Integrate out the block. The sums over groups depend on variance 0 alone."""
        own, back = np.unique(variances[:, 0], return_inverse=True)
        w, width = 1 / (self._noise[:, None] + own), len(self._basis)
        gram = (self._pairs @ w).T.reshape(-1, width, width) * self._halves
        gram = (gram + gram.mT)[back]
        crossed = (self._crossed @ w).T.reshape(len(own), -1, width)[back]
        mass, wy = (self._blocks @ w).T[back], w * y[:, None]
        totals, sums = (self._blocks @ wy).T[back], (self._levels @ wy).T[back]
        block = variances[:, 1:2] if self._terms.block_column is not None else 0.0
        pull = block / (1 + block * mass)
        gram -= crossed.mT @ (pull[..., None] * crossed)
        sums -= ((pull * totals)[:, None] @ crossed)[:, 0]
        misfit = (y @ wy - np.log(w[self._known]).sum(axis=0))[back]
        misfit += (np.log1p(block * mass) - pull * totals**2).sum(axis=1)
        scale, flat = np.sqrt(variances @ self._loadings), np.arange(width + 1) == width
        basis = self._basis * (scale + flat)[:, None]
        matrix = basis.mT @ gram @ basis + np.diag(~flat)
        return matrix, basis.mT @ sums[..., None], misfit, basis, crossed, pull, totals

    def log_likelihood(self, variances: Floats, y: Floats) -> Floats:
        matrix, sums, misfit, *_ = self._system(variances, y)
        explained = (sums * np.linalg.solve(matrix, sums)).sum(axis=(1, 2))
        return (explained - misfit - np.linalg.slogdet(matrix)[1]) / 2

    def conditional(self, variances: Floats, y: Floats) -> Conditional:
        matrix, sums, _, basis, crossed, pull, totals = self._system(variances, y)
        inverse, terms, count = np.linalg.inv(matrix), self._terms, len(variances)
        coefficients = inverse @ sums
        levels, constant = (basis[..., :-1] @ coefficients[:, :-1])[..., 0], coefficients[:, -1, 0]
        by_column = np.zeros((count, terms.n_columns, len(y)))
        for part, start in zip(self._parts, self._starts, strict=False):
            by_column[:, part.column] += levels[:, start + part.codes]
        if terms.block_column is not None:
            blocks = pull * (totals - (crossed @ (basis @ coefficients))[..., 0])
            by_column[:, terms.block_column] += blocks[:, terms.block]
        covariance, moved = basis @ inverse @ basis.mT, pull[..., None] * crossed
        mixed = moved @ covariance
        doubt = (pull + (mixed * moved).sum(axis=2))[:, terms.block]
        doubt += 2 * (covariance * self._halves).reshape(count, -1) @ self._pairs
        doubt -= 2 * mixed.reshape(count, -1) @ self._crossed
        weight = variances[:, :1] / (variances[:, :1] + self._noise)
        mean = weight * y + (1 - weight) * (constant[:, None] + by_column.sum(axis=1))
        variance = (1 - weight) * (variances[:, :1] + (1 - weight) * doubt)
        return Conditional(mean, variance, weight, constant, by_column)


def _marks(positions: Array, size: int) -> Any:
    """Return the sparse matrix that adds each group's value into each of its positions."""
    starts = np.arange(0, positions.size + 1, positions.shape[1])
    entries = np.ones(positions.size), positions.ravel(), starts
    return sparse.csc_array(entries, shape=(size, len(positions)))


class Dense:
    """Any covariance of the estimates, for a moderate number of groups."""

    def __init__(self, terms: Layout, noise: Floats, covariance: Floats | None) -> None:
        self._known, size = np.flatnonzero(np.isfinite(noise)), len(noise)
        self._covariance = np.diag(noise[self._known])
        if covariance is not None:
            self._covariance = covariance[np.ix_(self._known, self._known)]
        self.cells = size**2
        self._kernels = np.zeros((terms.n_variances, size, size))
        self._owners = np.zeros((terms.n_columns, terms.n_variances))
        self._kernels[0] = np.eye(size)
        if terms.block_column is not None:
            self._kernels[1] = terms.block[:, None] == terms.block
            self._owners[terms.block_column, 1] = 1
        for term in terms.terms:
            for at, loading in term.loadings.items():
                self._kernels[at] = (term.basis * loading)[term.codes] @ term.basis[term.codes].T
                self._owners[term.column, at] = 1
        self._prior_variances = np.einsum("vkk->vk", self._kernels)
        self._kernels = np.ascontiguousarray(self._kernels[..., self._known])

    def _system(self, variances: Floats) -> tuple[Floats, Floats]:
        prior = np.tensordot(variances, self._kernels, 1)
        return prior, prior[:, self._known] + self._covariance

    def log_likelihood(self, variances: Floats, y: Floats) -> Floats:
        total, y = self._system(variances)[1], y[self._known]
        both = np.column_stack([y, np.ones(len(y))])
        (squares, mixed), (_, mass) = np.moveaxis(both.T @ np.linalg.solve(total, both), 0, -1)
        return (mixed**2 / mass - squares - np.log(mass) - np.linalg.slogdet(total)[1]) / 2

    def maps(self, variances: Floats) -> tuple[Floats, ...]:
        """Return the maps from the estimates to their scores, to μ and to the effects' means.

        Then come the effects' variances, and the log-likelihood of estimates that are all 0.
        """
        prior, total = self._system(variances)
        inverse = np.linalg.inv(total)
        mass = inverse.sum(axis=(1, 2))
        to_constant = inverse.sum(axis=1) / mass[:, None]
        to_scores = inverse - inverse.sum(axis=2, keepdims=True) * to_constant[:, None]
        own = prior @ inverse
        variance = variances @ self._prior_variances - (own * prior).sum(axis=2)
        variance += (1 - own.sum(axis=2)) ** 2 / mass[:, None]
        to_means = to_constant[:, None] + prior @ to_scores
        return (
            to_scores,
            to_constant,
            to_means,
            variance,
            -(np.log(mass) + np.linalg.slogdet(total)[1]) / 2,
        )

    def conditional(self, variances: Floats, y: Floats) -> Conditional:
        to_scores, to_constant, to_means, variance, _ = self.maps(variances)
        known, weight = self._known, np.zeros_like(variance)
        parts = np.moveaxis(self._kernels @ (to_scores @ y[known]).T, -1, 0) * variances[..., None]
        weight[:, known] = variances[:, :1] / (variances[:, :1] + np.diag(self._covariance))
        return Conditional(
            to_means @ y[known], variance, weight, to_constant @ y[known], self._owners @ parts
        )
