"""The "shapes" that one factor of a product may take: simple functions of one feature's bins.

A shape is the indicator of a range of bins or of a set of levels, or else the linear trend.
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Floats
from .._sample import sums_by
from ._regression import Margin

# Up to this many levels, every subset is a shape; with more, only single levels are. Each further
# level would double the number of subsets to score.
_MAX_SUBSET_LEVELS = 7
# The prior probability that a range has two thresholds and not one. A higher value finds bands more
# easily, and single thresholds less easily.
_BANDS = 0.2
# The prior probability of the linear trend. The indicators share the remainder.
_TREND = 0.15


@dataclass(frozen=True, eq=False)
class Shapes:
    """All the shapes of one feature. Each is ``slope`` times a base function, plus ``offset``.

    The base functions are first the indicators of the bins ``starts[i]:stops[i]``, and then the
    rows of ``dense``. ``base`` gives the number of each shape's base function. ``base``, ``slope``,
    ``offset`` and ``log_prior`` have shape (n_shapes,). ``are_single_levels`` tells that each shape
    separates one of a column's many levels from the remaining levels.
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
        """Return Σ shape·score, and Σ shape²·second − (Σ shape·first)², each of shape (n_shapes,).

        The arguments have shape (n_bins,), and the sums run over the bins. The results are the
        score and the information of each shape's centred regressor. Cumulative sums give the total
        over any range of bins in constant time.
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
    """List a feature's shapes, with their prior probabilities.

    Each set of bins gives three equally likely shapes: its indicator, the indicator of its
    complement, and its centred indicator. The three are equivalent alone, but differ once they are
    multiplied by another factor. A feature with more than two occupied ordered bins also gets its
    trend.
    """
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
    """Return the start, the stop and the prior weight of each range of occupied bins.

    Ranges that include the first bin are left out, since they are covered as complements. The bin
    of missing values comes last, so a range that reaches the highest value is listed both with and
    without the missing values.
    """
    edges = np.append(filled[1:], filled[-1] + 1)
    first, second = np.triu_indices(len(edges), 1)
    has_one_end = edges[second] > filled[filled < n_ordered].max()
    of_band = _BANDS / max((~has_one_end).sum(), 1)
    prior = np.where(has_one_end, (1 - _BANDS) / has_one_end.sum(), of_band)
    return edges[first], edges[second], prior


def _subsets(filled: Array, n_bins: int) -> tuple[Floats, Floats]:
    """Return each division of the levels in two, shape (n_subsets, n_bins), and prior weights.

    Each size of the smaller part gets the same total weight.
    """
    numbers = np.arange(1, 2 ** (len(filled) - 1))
    members = (numbers[:, None] >> np.arange(len(filled))) & 1
    indicators = np.zeros((len(numbers), n_bins))
    indicators[:, filled] = members
    smaller = np.minimum(members.sum(axis=1), len(filled) - members.sum(axis=1))
    return indicators, 1 / np.bincount(smaller)[smaller]
