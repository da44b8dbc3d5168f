"""The problem of choosing one option per item under limits, and its fractional relaxation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .._checks import warn
from .._typing import Array, Floats
from ..exceptions import SearchWarning

SLACK = 1e-12  # the allowance for rounding, as a fraction of the largest total


class UnmetLimitsError(ValueError):
    """No decisions keep all the limits."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "By the estimated effects, no decisions keep all the limits: a guardrail asks for a "
            "change that the treatment does not make, or that the other limits do not leave room "
            "for. Loosen it. A guardrail limits the change of a metric's mean, and not the mean."
        )


class Loads(NamedTuple):
    """What each option adds to each limited sum, and the most that each sum may be."""

    amounts: Floats  # (n_limits, n_items, n_options)
    limits: Floats  # (n_limits,)

    def of(self, choice: Array) -> Floats:
        """Return the amounts of one option per item, shape (n_limits, n_items)."""
        return self.amounts[:, np.arange(len(choice)), choice]


@dataclass(frozen=True)
class Allocation:
    """Each item's option, and each limit's price: what one more unit of it would gain."""

    choice: Array
    prices: Floats


def fractional_prices(values: Floats, loads: Loads) -> Floats:
    """Return each limit's dual price in the linear relaxation, shape (n_limits,).

    In the relaxation an item may be split among its options. Any non-negative prices give a valid
    upper bound on the problem with whole items.
    """
    if len(loads.limits) > 1:
        return _prices_by_simplex(values, loads)

    def fits(price: float) -> bool:
        choice = (values - price * loads.amounts[0]).argmax(axis=1)
        return loads.of(choice)[0].sum() <= loads.limits[0]

    return np.array([0.0 if fits(0.0) else _least_float(fits)])


def _prices_by_simplex(values: Floats, loads: Loads) -> Floats:
    item, option = np.nonzero(values[:, 1:] > -np.inf)
    gains = values[item, option + 1]
    if not gains.any():
        return 0 * loads.limits
    one_option_each = sparse.coo_array((np.ones(len(item)), (item, np.arange(len(item)))))
    matrix = sparse.vstack([sparse.coo_array(loads.amounts[:, item, option + 1]), one_option_each])
    most = np.append(loads.limits, np.ones(one_option_each.shape[0]))
    unit = np.abs(gains).max()
    result = linprog(-gains / unit, matrix, most)
    return unit * np.maximum(-result.ineqlin.marginals[: len(loads.limits)], 0)


def _least_float(holds: Callable[[float], bool]) -> float:
    """Return the smallest positive float at which a condition holds, if it holds at all above it.

    Non-negative floats sort as their bit patterns do, so bisecting the bit patterns gives the exact
    float.
    """
    low = 0
    high = int(np.float64(1e200).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        if holds(float(np.int64(middle).view(float))):
            high = middle
        else:
            low = middle
    return float(np.int64(high).view(float))


def warn_if_unproved(gap: float, gain: float) -> None:
    """Warn when a search stopped before it had shown that no better decisions exist."""
    if gap > 1e-9 * abs(gain):
        warn(
            "These decisions are the best found within the search's limit, and were not proved "
            f"best: others could gain up to {gap:.2g} more per person, on an estimated {gain:.4g}. "
            "Use fewer groups if that matters.",
            SearchWarning,
        )
