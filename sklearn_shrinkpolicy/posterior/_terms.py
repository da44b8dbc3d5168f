"""The prior of the effects: θ = μ + a term for each column + each group's own part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Floats

# The most steps in the random walk of the block's column, or of a column with a level for each
# group. Such a column may have any number of levels. More steps follow finer detail, and take
# longer.
_MAX_STEPS = 16


@dataclass(frozen=True)
class GroupColumn:
    """One of the columns that define the groups.

    ``codes``, shape (n_groups,), holds each group's level, counted from 0. For an ordered column,
    ``ranks``, shape (n_levels,), holds each level's rank, or −1 for a level outside the order.
    """

    codes: Array
    ranks: Array | None = None

    @property
    def size(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    @property
    def is_ordered(self) -> bool:
        """Whether the column has at least three ranks, so that their order is informative."""
        return self.ranks is not None and self.ranks.max() >= 2


@dataclass(frozen=True)
class LevelEffects:
    """The effects of a ``column``'s levels: ``basis`` times independent normal coefficients.

    ``codes``, shape (n_groups,), holds each group's level, and ``basis`` has shape
    (n_levels, n_levels). The coefficients' prior variances are the sum of
    ``variances[v] * loadings[v]`` over the variance components v in ``loadings``.
    """

    column: int
    codes: Array
    basis: Floats
    loadings: dict[int, Floats]


class Layout:
    """The random effects of the prior, and the numbering of its ``n_variances`` components.

    A column's levels have independent effects and, if they are ordered, also a random walk. Each of
    the two has a separate variance, so the data decide whether the order means anything.

    Component 0 is the variance of the groups' own parts. Among the columns whose levels are shared
    by groups, the one with the most levels is the ``block_column``, and ``block``, shape
    (n_groups,), holds each group's level in it. Component 1 is then the variance of that column's
    independent effects. Those effects are kept out of ``terms``, since they can be integrated out
    without a matrix.
    """

    def __init__(self, factors: Sequence[GroupColumn], n_groups: int) -> None:
        self.n_columns = len(factors)
        self.n_variances = 1
        self.block = np.zeros(n_groups, dtype=np.intp)
        self.block_column = None

        # a column with a level for each group adds nothing to the groups' own part
        shared = [column for column, factor in enumerate(factors) if 1 < factor.size < n_groups]
        if shared:
            self.block_column = max(shared, key=lambda column: factors[column].size)
            self.block = factors[self.block_column].codes
            shared.remove(self.block_column)
            self._next_variance()
        check_levels(sum(factors[column].size for column in shared))

        self.terms = [
            self._term(column, factor, is_independent=column in shared)
            for column, factor in enumerate(factors)
            if column in shared or factor.is_ordered
        ]
        check_levels(self.width)

    def _term(self, column: int, factor: GroupColumn, is_independent: bool) -> LevelEffects:
        """Return a column's independent part, its random walk, or both in the walk's basis."""
        loadings: dict[int, Floats] = {}
        if is_independent:
            loadings[self._next_variance()] = np.ones(factor.size)
        if factor.ranks is None or not factor.is_ordered:
            return LevelEffects(column, factor.codes, np.eye(factor.size), loadings)

        codes = factor.codes
        ranks = factor.ranks
        if not is_independent:
            n_ranks = ranks.max() + 1
            steps = ranks * min(n_ranks, _MAX_STEPS) // n_ranks
            ranks, codes = np.unique(steps[codes], return_inverse=True)
        basis, loadings[self._next_variance()] = _walk(ranks)
        return LevelEffects(column, codes, basis, loadings)

    def _next_variance(self) -> int:
        self.n_variances += 1
        return self.n_variances - 1

    @property
    def width(self) -> int:
        """The number of coefficients, apart from the block's."""
        return sum(len(term.basis) for term in self.terms)


MAX_LEVELS = 500


def check_levels(count: int) -> None:
    """Raise if the columns, apart from the largest, have too many levels."""
    if count > MAX_LEVELS:
        raise ValueError(
            f"The hierarchical model takes one column of any size and {MAX_LEVELS} levels in all "
            f"the others, which have {count:,}. Bin a column, or leave one out."
        )


def _walk(ranks: Array) -> tuple[Floats, Floats]:
    """Return the eigenvectors and eigenvalues of the covariance of a centred random walk.

    Before centring, the covariance of two levels is the smaller of their ranks. The eigenvalues are
    scaled so that the ranked levels have a mean variance of 1. A level without a rank gets 0.
    """
    has_rank = ranks >= 0
    centre = (np.eye(len(ranks)) - has_rank / has_rank.sum()) * has_rank[:, None]
    values, vectors = np.linalg.eigh(centre @ np.minimum.outer(ranks, ranks) @ centre.T)
    return vectors, np.maximum(values, 0) * has_rank.sum() / values.sum()
