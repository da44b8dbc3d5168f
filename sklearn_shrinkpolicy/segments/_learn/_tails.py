"""A long-tailed outcome as a capped part, which is easy to learn from, and the excess over it."""

from typing import NamedTuple

import numpy as np

from ..._typing import Floats

_HEAVY = 12.0  # a kurtosis among the rows that are off the median, beyond which a cap is used
_CAPPED = 1.6  # and the kurtosis that the cap leaves


class Cap(NamedTuple):
    """The outcome is capped at ``low`` and ``high``.

    An effect that scales all the values is ``ratio`` times as large in the whole outcome.
    """

    low: float = -np.inf
    high: float = np.inf
    ratio: float = 1.0

    @property
    def binds(self) -> bool:
        """Whether there is a cap."""
        return bool(np.isfinite(self.high))

    def apply(self, outcome: Floats) -> Floats:
        """Return the capped outcome."""
        return np.clip(outcome, self.low, self.high) if self.binds else outcome


def find_cap(outcome: Floats, count: Floats) -> Cap:
    """Return a cap at an equal distance on both sides of the median, if the tails are long.

    Values at the median, such as the zeros of people who bought nothing, do not count.
    """
    median = float(np.quantile(outcome, 0.5, weights=count, method="inverted_cdf"))
    distance = np.abs(outcome - median)
    order = np.argsort(distance)[np.count_nonzero(distance == 0) :]
    if len(order) < 5:
        return Cap()
    unit = distance[order[-1]]
    distance = distance[order] / unit
    count = count[order]

    with np.errstate(under="ignore", divide="ignore", invalid="ignore"):
        kurtosis = _capped_means(distance**4, count) / _capped_means(distance**2, count) ** 2
    if kurtosis[-1] <= _HEAVY:
        return Cap()
    cap = np.flatnonzero(~(kurtosis > _CAPPED))[-1]
    reach = unit * distance[cap]
    return Cap(median - reach, median + reach, _whole_over_capped(distance, count, cap))


def _people_beyond(count: Floats) -> Floats:
    """Return how many people come after each of the sorted rows."""
    return count.sum() - np.cumsum(count)


def _capped_means(values: Floats, count: Floats) -> Floats:
    """Return the mean of sorted values, with the cap at each of them in turn."""
    return (np.cumsum(count * values) + _people_beyond(count) * values) / count.sum()


def _whole_over_capped(distance: Floats, count: Floats, cap: int) -> float:
    """Return the mean distance with only the top three people capped, over that under ``cap``."""
    means = _capped_means(distance, count)
    below_top_three = int(np.count_nonzero(_people_beyond(count) >= 3)) - 1
    return float(means[max(below_top_three, cap)] / means[cap])
