"""Limits that doing nothing does not meet, such as a metric that must rise by some amount."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._typing import Floats
from ._problem import Allocation, Loads, UnmetLimitsError, fractional_prices, warn_if_unproved
from ._solver import SCALE, maximise


def pack_with_requirements(values: Floats, loads: Loads) -> Allocation:
    """Solve the problem of :func:`pack` by integer programming, when some limit is negative.

    ``pack`` starts from treating no one, which breaks such a limit.
    """
    n_items = len(values)
    item, option = np.nonzero(values[:, 1:] > -np.inf)
    gains = values[item, option + 1]
    amounts = loads.amounts[:, item, option + 1]
    if not len(gains):
        raise UnmetLimitsError
    size = np.maximum(np.abs(amounts).sum(axis=1), 1e-300) / SCALE
    options_of_item = sparse.coo_array((np.ones(len(item)), (item, np.arange(len(item)))))
    constraints = [
        LinearConstraint(options_of_item, ub=1),
        LinearConstraint(amounts / size[:, None], ub=loads.limits / size),
    ]
    unit = (np.abs(gains).max() or 1.0) / SCALE
    result = maximise(gains / unit, constraints)
    if result.x is None:
        raise UnmetLimitsError

    is_taken = result.x > 0.5
    if result.status:
        gain = gains[is_taken].sum()
        warn_if_unproved(-result.mip_dual_bound * unit - gain, gain)
    choice = np.zeros(n_items, dtype=np.intp)
    choice[item[is_taken]] = 1 + option[is_taken]
    return Allocation(choice, fractional_prices(values, loads))
