"""Limits on very many people, which are kept by charging a price (a Lagrange multiplier) for each.

Each person gets the arm whose net effect, less those charges, is highest. At the least prices that
keep the limits, no other choice gains more with the same use of them (Everett, 1963).
"""

import numpy as np

from .._typing import Array, Floats
from ._caps import chosen
from ._limits import best_arms
from ._problem import UnmetLimitsError

_MAX_SWEEPS = 12  # over the limits; prices that pull on each other need several
_SETTLED = 3e-3  # the relative change of every price at which the sweeps end
_BISECTIONS = 32
_MAX_DOUBLINGS = 40
# Prices are raised by this fraction, so that nobody is left where rounding would decide the arm.
_CLEARANCE = 1e-9


class Market:
    """People with ``net`` effects (n_people, n_treatments), and ``shares`` that sum to 1.

    ``loads`` (n_limits, n_people, n_treatments) holds what each treatment adds to each limit.
    """

    def __init__(self, net: Floats, loads: Floats, shares: Floats) -> None:
        self._net = net
        self._loads = loads
        self._shares = shares

    def priced(self, prices: Floats) -> Floats:
        """Return the net effects less the charges."""
        return self._net - np.tensordot(prices, self._loads, 1)

    def use(self, prices: Floats) -> Floats:
        """Return the mean load on each limit, if everyone gets their best arm at these prices."""
        choice = best_arms(self.priced(prices))
        return np.array([mean_of_chosen(loads, choice, self._shares) for loads in self._loads])

    def prices(self, most: Floats) -> Floats:
        """Return the least prices found at which no mean load is above ``most``, shape (n_limits,).

        The prices are set one at a time, in sweeps over the limits. People with equal effects and
        loads all get the same arm. ``UnmetLimitsError`` is raised if the search finds no such
        prices.
        """
        prices = np.zeros(len(most))
        for _ in range(_MAX_SWEEPS):
            before = prices.copy()
            for limit in range(len(most)):
                prices[limit] = self._least_price(prices, limit, most[limit])
            if len(most) == 1 or (np.abs(prices - before) <= _SETTLED * prices).all():
                break
        # Each step may have moved an earlier limit a little. Raising the prices in turn mends that.
        for _ in range(_MAX_SWEEPS * _MAX_DOUBLINGS):
            is_passed = self.use(prices) > most
            if not is_passed.any():
                return prices
            limit = int(is_passed.argmax())
            prices[limit] = self._least_price(prices, limit, most[limit]) * (1 + _SETTLED)
        raise UnmetLimitsError

    def _least_price(self, prices: Floats, limit: int, most: float) -> float:
        """Return the least price that keeps one limit, with the other limits' prices held fixed."""
        others = np.where(np.arange(len(prices)) == limit, 0.0, prices)
        net = self.priced(others)
        loads = self._loads[limit]

        def fits(price: float) -> bool:
            return mean_of_chosen(loads, best_arms(net - price * loads), self._shares) <= most

        if fits(0.0):
            return 0.0
        low = 0.0
        high = (np.abs(net).mean() or 1.0) / (np.abs(loads).mean() or 1.0)
        for _ in range(_MAX_DOUBLINGS):
            if fits(high):
                break
            low, high = high, 2 * high
        else:
            raise UnmetLimitsError
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return high * (1 + _CLEARANCE)


def mean_of_chosen(values: Floats, choice: Array, shares: Floats) -> float:
    """Return the mean value (n_people, n_treatments) of the arms chosen, with 0 for the control."""
    return float(shares @ chosen(values, choice))


def priority(priced: Floats, weight: Floats) -> Floats:
    """Return each row's priority for its best treatment, from its effects less the charges.

    The priority falls linearly with the row's weighted rank. It is nearly 1 for the best row, 0 for
    the row whose charged effect is nearest to 0, and −1 from twice that rank on. A tree that is
    fitted to it therefore spends its leaves near the cut-off that the limits set. A row's other
    treatments get −1. ``priced`` and the result have the shape (n_rows, n_treatments).
    """
    best = priced.max(axis=1)
    rank = np.unique(-best, return_inverse=True)[1]
    mass = np.bincount(rank, weight) / weight.sum()
    place = (np.cumsum(mass) - mass / 2)[rank]
    last_served = place[np.abs(best).argmin()]
    return np.where(priced == best[:, None], np.maximum(1 - place / last_served, -1)[:, None], -1)
