"""Round numbers, and round dates, at which to cut a column."""

import math
from decimal import Decimal

import numpy as np

from .._typing import Floats

MAX_BINS = 16


def thresholds(values: Floats, weights: Floats, dates: bool) -> Floats:
    """Cut sorted distinct values into bins of about equal weight.

    A number belongs below a threshold that it equals, and a date (in seconds) above it.
    """
    below = np.cumsum(weights)[:-1] / weights.sum()
    windows = [(at, at, at) for at in range(len(values) - 1)] if len(values) <= MAX_BINS else []
    for share in [] if windows else np.arange(1, MAX_BINS) / MAX_BINS:
        at = int(np.abs(below - share).argmin())
        low, high = np.searchsorted(below, share + np.array([-0.5, 0.5]) / MAX_BINS)
        windows.append((min(low, at), at, max(high - 1, at)))
    roundest = _round_date if dates else _round_number
    found = np.unique([roundest(values[a], values[b], values[c + 1]) for a, b, c in windows])
    distinct = np.unique(np.searchsorted(values, found, "left" if dates else "right"), True)[1]
    return found[distinct]


def _round_number(low: float, wanted: float, high: float) -> float:
    """Return the number with the fewest digits from ``low`` to below ``high``."""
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
    """Return the start of the longest period from above ``low`` to ``high``."""
    for unit in "YMDhms":
        floor = np.datetime64(math.floor(wanted), "s").astype(f"M8[{unit}]")
        starts = np.array([floor, floor + 1]).astype("M8[s]").astype(float)
        if inside := [x for x in starts.tolist() if low < x <= high]:
            return min(inside, key=lambda x: abs(x - wanted))
    return float(high)
