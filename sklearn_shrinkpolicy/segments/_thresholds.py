"""Round numbers, and round dates, at which to cut a column."""

import math
from decimal import Decimal
from functools import partial

import numpy as np

from .._typing import Floats
from ._sizes import FEW_ROWS

# The most extra cuts in each tail. More can isolate smaller extreme groups, and add bins to search.
_TAIL_CUTS = 8
# The fraction of the way to a neighbouring quantile that a cut may move to reach a round number. A
# higher value gives rounder thresholds, and less even bins.
_LEEWAY = 0.4


def cut_shares(n_people: float) -> Floats:
    """Return the quantile levels at which to cut a column, in rising order.

    There are 1.3·n^(1/3) bins of equal size, but at least 12 and at most 160. Each tail gets
    further cuts, at shares that fall by a factor of 1.5 for as long as ``FEW_ROWS`` people lie
    beyond the cut.
    """
    n_bins = int(np.clip(1.3 * n_people ** (1 / 3), 12, 160))
    tail = 1.5 ** -np.arange(-1.0, _TAIL_CUTS) / n_bins
    tail = tail[tail * n_people >= FEW_ROWS]
    return np.unique(np.concatenate([np.arange(1, n_bins) / n_bins, tail, 1 - tail]).round(12))


def thresholds(values: Floats, weights: Floats, dates: bool, shares: Floats) -> Floats:
    """Return round thresholds near the quantiles ``shares`` of sorted, distinct ``values``.

    If the values are few, there is a threshold between every two. A number that equals a threshold
    belongs to the bin below it, and a date (in seconds) to the bin above it.
    """
    gaps = np.arange(len(values) - 1)  # the gap after each value
    first = wanted = last = gaps
    if len(gaps) > len(shares):
        below = np.cumsum(weights)[:-1] / weights.sum()
        wanted = np.rint(np.interp(shares, below, gaps)).astype(np.intp)
        widths = np.diff(shares, prepend=0, append=1)
        first = np.minimum(np.searchsorted(below, shares - _LEEWAY * widths[:-1]), wanted)
        last = np.maximum(np.searchsorted(below, shares + _LEEWAY * widths[1:]) - 1, wanted)

    cuts = np.unique(
        list(map(partial(roundest, dates), values[first], values[wanted], values[last + 1]))
    )
    n_below = np.searchsorted(values, cuts, "left" if dates else "right")
    return cuts[np.unique(n_below, return_index=True)[1]]


def roundest(dates: bool, low: float, wanted: float, high: float) -> float:
    """Return a round threshold near ``wanted``, with ``low`` below it and ``high`` above."""
    return _round_date(low, wanted, high) if dates else _round_number(low, wanted, high)


def _round_number(low: float, wanted: float, high: float) -> float:
    """Return the roundest number in [low, high), and of two such the nearer to ``wanted``."""
    if low <= 0 < high:
        return 0.0
    first = Decimal(max(abs(low), abs(high))).adjusted()
    for power in range(first + 1, first - 17, -1):
        for step in Decimal(1).scaleb(power), Decimal(5).scaleb(power - 1):
            floor = math.floor(Decimal(wanted) / step) * step
            if inside := [x for x in (float(floor), float(floor + step)) if low <= x < high]:
                return min(inside, key=lambda x: abs(x - wanted))
    return float(wanted)


def _round_date(low: float, wanted: float, high: float) -> float:
    """Return the start of a year in (low, high], or else of a month, a day, an hour and so on."""
    for unit in "YMDhms":
        floor = np.datetime64(math.floor(wanted), "s").astype(f"M8[{unit}]")
        starts = np.array([floor, floor + np.array(1, f"m8[{unit}]")]).astype("M8[s]").astype(float)
        if inside := [x for x in starts.tolist() if low < x <= high]:
            return min(inside, key=lambda x: abs(x - wanted))
    return float(high)
