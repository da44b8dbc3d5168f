"""The prior of the effects: θ = μ + a term for each column + each group's own part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Floats

_MAX_STEPS = 16  # the walk of a column with very many levels moves in this many steps


@dataclass(frozen=True)
class GroupColumn:
    """A column: each group's level, counted from 0, and each level's rank (−1 for none) if any."""

    codes: Array
    ranks: Array | None = None

    @property
    def size(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    @property
    def is_ordered(self) -> bool:
        """Whether there are enough ranks for an order to say anything."""
        return self.ranks is not None and self.ranks.max() >= 2


@dataclass(frozen=True)
class LevelEffects:
    """The effects of a ``column``'s levels: ``basis`` times independent normal coefficients.

    ``loadings`` maps each variance that the term depends on to what it adds to the coefficients'.
    """

    column: int
    codes: Array
    basis: Floats
    loadings: dict[int, Floats]


class Layout:
    """The prior's layout. Variance 0 is the groups' own; there are ``n_variances``.

    A column's levels vary independently and, if they are ordered, also as a random walk. So the
    data decide whether an order means anything. The independent part of the column with the most
    levels is kept apart, as ``block``, since it needs no matrix.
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
    """Return the eigenvectors and values of a centred random walk whose mean variance is 1."""
    has_rank = ranks >= 0
    centre = (np.eye(len(ranks)) - has_rank / has_rank.sum()) * has_rank[:, None]
    values, vectors = np.linalg.eigh(centre @ np.minimum.outer(ranks, ranks) @ centre.T)
    return vectors, np.maximum(values, 0) * has_rank.sum() / values.sum()
