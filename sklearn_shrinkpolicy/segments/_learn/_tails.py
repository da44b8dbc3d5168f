"""Cap (winsorise) a long-tailed outcome, so that a few huge values do not dominate a fit.

Here the kurtosis is mean(d⁴) / mean(d²)², where d is the distance from the median, among the rows
that are not at the median.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Floats

# A cap is used above this kurtosis. A lower value caps more outcomes, which lowers the variance and
# relies more on the model of the excess.
_HEAVY = 12.0
# The cap is the widest that leaves at most this kurtosis. A lower value gives a tighter cap, with
# less noise under it and more of the outcome in the excess.
_CAPPED = 1.6


class Cap(NamedTuple):
    """The limits ``low`` and ``high`` at which an outcome is capped. The default is no cap.

    If a treatment multiplies all the distances from the median, its effect on the uncapped outcome
    is taken to be ``ratio`` times its effect on the capped outcome.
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
    """Return the ratio of the uncapped mean distance to the mean distance under the cap.

    ``cap`` is a position in the sorted distances. Even the numerator caps the three most extreme
    people, so that they cannot decide the ratio.
    """
    means = _capped_means(distance, count)
    below_top_three = int(np.count_nonzero(_people_beyond(count) >= 3)) - 1
    return float(means[max(below_top_three, cap)] / means[cap])
