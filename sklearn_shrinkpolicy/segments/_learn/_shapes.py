"""The simple shapes that one factor of a product may take."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Floats
from .._sample import sums_by
from ._regression import Margin

_MAX_SUBSET_LEVELS = 7  # up to these, any set of levels is a shape; beyond, only single levels
# Prior probabilities: of a range with two ends against one, and of the trend against any set.
_BANDS = 0.2
_TREND = 0.15


@dataclass(frozen=True, eq=False)
class Shapes:
    """Functions of one feature's bins: ``slope`` times a base function, plus ``offset``.

    The base functions are first the indicators of the bins from ``starts`` to before ``stops``,
    and then the rows of ``dense``. The last four arrays have one entry per shape.
    ``are_single_levels`` tells that each shape sets one of a column's many levels apart.
    """

    starts: Array
    stops: Array
    dense: Floats  # (n_dense, n_bins)
    base: Array
    slope: Floats
    offset: Floats
    log_prior: Floats
    are_single_levels: bool

    def moments(self, score: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return Σ shape·score, and Σ shape²·second − (Σ shape·first)², for each shape.

        The sums run over the bins. They are the score and the information of a centred regressor.
        """
        by_bin = np.array([score, first, second])
        cumulative = np.zeros((3, by_bin.shape[1] + 1))
        np.cumsum(by_bin, axis=1, out=cumulative[:, 1:])
        totals = cumulative[:, -1]
        of_ranges = cumulative.take(self.stops, axis=1) - cumulative.take(self.starts, axis=1)
        linear = np.hstack([of_ranges, by_bin @ self.dense.T]).take(self.base, axis=1)
        squares = np.append(of_ranges[2], self.dense**2 @ second).take(self.base)

        sums = self.slope * linear + self.offset * totals[:, None]
        sums_of_squares = self.slope**2 * squares + self.offset * (self.slope * linear[2] + sums[2])
        return sums[0], np.maximum(sums_of_squares - sums[1] ** 2, 0)

    def values(self, shape: int) -> Floats:
        """Return one shape's value in each bin, shape (n_bins,)."""
        base = self.base[shape]
        if base >= len(self.starts):
            return self.slope[shape] * self.dense[base - len(self.starts)] + self.offset[shape]
        values = np.full(self.dense.shape[1], self.offset[shape])
        values[self.starts[base] : self.stops[base]] += self.slope[shape]
        return values

    def combined(self, weights: Floats) -> Floats:
        """Return Σ weight·shape, shape (n_bins,)."""
        n_bins = self.dense.shape[1]
        by_base = sums_by(self.base, weights * self.slope, len(self.starts) + len(self.dense))
        of_ranges = by_base[: len(self.starts)]
        edges = sums_by(self.starts, of_ranges, n_bins + 1)
        edges = edges - sums_by(self.stops, of_ranges, n_bins + 1)
        dense = by_base[len(self.starts) :] @ self.dense
        return np.cumsum(edges)[:-1] + dense + weights @ self.offset


def make_shapes(margin: Margin) -> Shapes:
    """Return sets of bins, each as its indicator, its complement's and centred; and the trend."""
    n_bins = len(margin.shares)
    filled = np.flatnonzero(margin.shares > 0)
    dense: Floats = np.zeros((0, n_bins))
    are_single_levels = not margin.trend.any() and len(filled) > _MAX_SUBSET_LEVELS
    if margin.trend.any():
        starts, stops, prior = _ranges(filled, margin.n_ordered)
    elif are_single_levels:
        starts = filled
        stops = filled + 1
        prior = np.sqrt(margin.shares[filled])
    else:
        starts = stops = filled[:0]
        dense, prior = _subsets(filled, n_bins)
    cumulative = np.append(0, np.cumsum(margin.shares))
    share = np.append(cumulative[stops] - cumulative[starts], dense @ margin.shares)

    n_sets = len(prior)
    base = np.tile(np.arange(n_sets), 3)
    slope = np.repeat([1.0, -1.0, 1.0], n_sets)
    offset = np.concatenate([np.zeros(n_sets), np.ones(n_sets), -share])
    prior = np.tile(prior / prior.sum() / 3, 3)
    if np.count_nonzero(margin.shares[: margin.n_ordered]) > 2:
        dense = margin.trend[None, :]
        base = np.append(base, n_sets)
        slope = np.append(slope, 0.5)  # the standard deviation of an even split
        offset = np.append(offset, 0.0)
        prior = np.append((1 - _TREND) * prior, _TREND)
    return Shapes(starts, stops, dense, base, slope, offset, np.log(prior), are_single_levels)


def _ranges(filled: Array, n_ordered: int) -> tuple[Array, Array, Floats]:
    """Return the starts and stops of the runs of bins without the first, and prior weights.

    Missing values come last, so a run to the end of the order comes with them and without.
    """
    edges = np.append(filled[1:], filled[-1] + 1)
    first, second = np.triu_indices(len(edges), 1)
    has_one_end = edges[second] > filled[filled < n_ordered].max()
    of_band = _BANDS / max((~has_one_end).sum(), 1)
    prior = np.where(has_one_end, (1 - _BANDS) / has_one_end.sum(), of_band)
    return edges[first], edges[second], prior


def _subsets(filled: Array, n_bins: int) -> tuple[Floats, Floats]:
    """Return each way to part the levels in two. Each size of the smaller part weighs the same."""
    numbers = np.arange(1, 2 ** (len(filled) - 1))
    members = (numbers[:, None] >> np.arange(len(filled))) & 1
    indicators = np.zeros((len(numbers), n_bins))
    indicators[:, filled] = members
    smaller = np.minimum(members.sum(axis=1), len(filled) - members.sum(axis=1))
    return indicators, 1 / np.bincount(smaller)[smaller]
