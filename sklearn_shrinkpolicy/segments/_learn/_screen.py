"""Screen every column, and every pair of columns, for signal that remains in the residuals.

Each feature is reduced to a few orthonormal contrasts. With the rows' contrasts in a matrix C of
shape (n_rows, n_contrasts), the scores of all the two-way interactions are the single matrix
product Cᵀ·diag(residual)·C. The scores only choose which candidates are then fitted in full.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array, Floats
from .._sample import sums_by
from .._sizes import GLANCE
from ._regression import CHUNK, Margin, Regression
from ._tables import SmoothTable, Table

# Limits on the screen. Higher values miss fewer interactions, and take longer.
# The number of contrasts that the features share; each is allowed from 2 to 11.
_MAX_CONTRASTS = 1200
# The limit on n_rows × n_contrasts² in the screen of pairs. Further rows are left out of it.
_MAX_WORK = 1e11
# The most features that are also screened level by level, because they have too many levels for
# their contrasts to cover.
_MAX_WIDE = 8


class Pair(NamedTuple):
    """Two features that may interact, and rough log odds that they do.

    ``shape`` is the function of the second feature's bins along which they interact most.
    """

    first: int
    second: int
    shape: Floats
    log_odds: float


class Screen:
    """Scores the features that have ``tables``, and their pairs, against the current residuals.

    Each feature's contrasts have shape (n_bins, n_contrasts).
    """

    def __init__(self, regression: Regression, tables: Mapping[int, Table]) -> None:
        self._regression = regression
        most = int(np.clip(_MAX_CONTRASTS // max(len(tables), 1), 2, 11))
        self._contrasts = {
            feature: _contrasts(regression.margins[feature], table, most).astype(np.float32)
            for feature, table in tables.items()
        }
        self._features = np.array(list(tables), dtype=np.intp)
        self._sizes = np.array([contrasts.shape[1] for contrasts in self._contrasts.values()])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._wide = [
            feature
            for feature, table in tables.items()
            if not isinstance(table, SmoothTable) and len(table.values) > 2 * most
        ][:_MAX_WIDE]

    def columns(self, moves: Floats) -> Floats:
        """Return a rough log Bayes factor for each feature, shape (n_features,).

        ``moves``, shape (n_entries,), holds weighted residuals that are scaled so that Σ
        moves·contrast is a z-score. A feature that does not vary gets −inf.
        """
        bins = self._regression.bins
        z = [
            sums_by(bins[feature], moves, len(contrasts)) @ contrasts
            for feature, contrasts in self._contrasts.items()
        ]
        squares = np.concatenate(z) ** 2
        evidence = np.full(len(self._regression.margins), -np.inf)
        evidence[self._features] = _rough_evidence(
            np.add.reduceat(squares, self._starts),
            np.maximum.reduceat(squares, self._starts),
            self._sizes,
        )
        return evidence

    def pairs(self, log_prior: float, count: int) -> list[Pair]:
        """Return the ``count`` likeliest pairs, given one feature's log prior probability."""
        if len(self._features) < 2:
            return []
        z, by_level = self._pair_scores()
        promise = _rough_evidence(
            self._by_pair(np.add, z**2),
            self._by_pair(np.maximum, z**2),
            np.outer(self._sizes, self._sizes),
        )
        for feature, scores in by_level.items():
            row = self._features.tolist().index(feature)
            sums = np.add.reduceat((scores**2).sum(axis=0), self._starts)
            of_levels = _diffuse_evidence(sums, len(scores) * self._sizes)
            promise[row] = promise[:, row] = np.maximum(promise[row], of_levels)
        promise += 2 * log_prior

        first, second = np.triu_indices(len(self._features), 1)
        best = np.argsort(-promise[first, second], kind="stable")[:count]
        return [self._pair(z, first[pair], second[pair], promise) for pair in best]

    def _by_pair(self, reduction: np.ufunc, values: Floats) -> Floats:
        """Reduce (n_contrasts, n_contrasts) to (n_features, n_features)."""
        return reduction.reduceat(reduction.reduceat(values, self._starts), self._starts, axis=1)

    def _values(self, rows: slice) -> Floats:
        """Return these rows' contrasts, shape (n_rows, n_contrasts)."""
        bins = self._regression.bins
        by_feature = self._contrasts.items()
        return np.hstack([table.take(bins[feature, rows], axis=0) for feature, table in by_feature])

    @cached_property
    def _product_std(self) -> Floats:
        """The standard deviation of each product, which dependent columns may raise above 1."""
        rows = slice(GLANCE)
        weight = self._regression.weight[rows] / self._regression.weight[rows].sum()
        squares = self._values(rows) ** 2
        return np.sqrt(np.maximum(squares.T * weight.astype(np.float32) @ squares, 1))

    def _pair_scores(self) -> tuple[Floats, dict[int, Floats]]:
        """Return the z-scores of the products of two contrasts, shape (n_contrasts, n_contrasts).

        Also return, for each feature with many levels, the z-scores of every contrast within each
        occupied level, shape (n_levels, n_contrasts).
        """
        regression = self._regression
        width = self._sizes.sum()
        n_rows = min(len(regression.weight), int(_MAX_WORK / width**2))
        moves = regression.residual[:n_rows] / regression.std_error
        moves = (moves / np.sqrt(regression.weight[:n_rows].sum())).astype(np.float32)

        totals = np.zeros((width, width))
        shares = {feature: regression.margins[feature].shares for feature in self._wide}
        by_level = {feature: np.zeros((len(shares[feature]), width)) for feature in shares}
        for start in range(0, n_rows, CHUNK):
            rows = slice(start, min(start + CHUNK, n_rows))
            values = self._values(rows)
            weighted = values * moves[rows, None]
            totals += values.T @ weighted
            for feature, sums in by_level.items():
                sums += _indicators(regression.bins[feature, rows], len(sums)) @ weighted

        for feature, share in shares.items():
            by_level[feature] = by_level[feature][share > 0] / np.sqrt(share[share > 0, None])
        return totals / self._product_std, by_level

    def _pair(self, z: Floats, first: int, second: int, promise: Floats) -> Pair:
        """Describe a pair, with the leading singular vector of its z-scores as the shape."""
        ends = self._starts + self._sizes
        block = z[self._starts[first] : ends[first], self._starts[second] : ends[second]]
        leading = np.linalg.svd(block)[2][0]
        features = self._features[[first, second]].tolist()
        shape = self._contrasts[features[1]] @ leading
        return Pair(features[0], features[1], shape, promise[first, second])


def _indicators(bins: Array, n_bins: int) -> sparse.csc_array:
    """Return a 1 for each row's bin, shape (n_bins, n_rows)."""
    ones = np.ones(len(bins), dtype=np.float32)
    return sparse.csc_array((ones, bins, np.arange(len(bins) + 1)), shape=(n_bins, len(bins)))


def _rough_evidence(sums: Floats, largest: Floats, count: Array) -> Floats:
    """Return a log Bayes factor from the sum and the largest of ``count`` squared z-scores.

    A normal prior of variance v on a z-score's mean gives z²·v/(2(1 + v)) − log(1 + v)/2. The
    result is the larger of two cases: v = 4 for every z-score, or v = 16 for just one of them.
    """
    in_all = 0.4 * sums - 0.8 * count
    in_one = 0.47 * largest - 1.4 - np.log(count)
    return np.maximum(in_all, in_one)


def _diffuse_evidence(sums: Floats, count: Array) -> Floats:
    """Return a rough log Bayes factor for a slight signal in each of ``count`` z-scores.

    The log likelihood ratio for their variance being r = sums / count, and not 1, is count · (r − 1
    − log r)/2. For caution it is halved, and 2 is subtracted.
    """
    ratio = np.maximum(sums / count, 1)
    return count * (ratio - 1 - np.log(ratio)) / 4 - 2


def _contrasts(margin: Margin, table: Table, most: int) -> Floats:
    """Return at most ``most`` orthonormal contrasts of a feature, shape (n_bins, n_contrasts).

    An ordered feature gives its smoothest basis functions, and a contrast for any missing values. A
    categorical feature gives contrasts that span the indicators of its commonest levels.
    """
    if isinstance(table, SmoothTable):
        has_unordered = margin.shares[margin.n_ordered :].any()
        directions = np.arange(table.basis.shape[1])
        if has_unordered:
            directions = np.insert(directions[:-1], 1, directions[-1])
        return table.basis[:, directions[: min(most, 3 + has_unordered)]]

    n_contrasts = min(most, np.count_nonzero(margin.shares) - 1)
    common = np.argsort(-margin.shares, kind="stable")[:n_contrasts]
    centred = (np.arange(len(margin.shares))[:, None] == common) - margin.shares[common]
    variances, vectors = np.linalg.eigh(centred.T * margin.shares @ centred)
    return centred @ vectors / np.sqrt(np.maximum(variances, 1e-12))
