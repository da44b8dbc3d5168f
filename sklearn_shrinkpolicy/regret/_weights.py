"""The paper's weights: for each group, the w in [0, 1] that minimises its bound ψ.

With u = t*(a) − a at a = (1 − w)κ/s(w), the slope ψ'(w) has the sign of s'(w)·u − κ. When an
estimate is not negatively correlated with its location, s' and u both rise with w and
|s'·u| < κ wherever both are negative, so that sign changes once and bisection finds the
minimum. Otherwise a grid picks the valley first.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Floats
from ._design import Spread
from ._eta import T_STAR_0, margin, mills, worst_regret

_BLOCK = 16_384  # groups solved together: small enough to stay in the processor's cache
_TOLERANCE = 1e-6
_SURE_STEPS = 20  # these many halvings of [0, 1] reach the tolerance


def bisect(function: Callable[[Floats], Floats], low: Floats, high: Floats, steps: int) -> Floats:
    """Find where each rising ``function`` crosses 0, or the nearer end if it does not.

    A fixed count of steps and a last secant cost less than scipy's ``find_root``, whose
    bookkeeping outweighs the cheap functions solved here.
    """
    start, width = low, high - low
    for _ in range(steps):
        width = width / 2
        start = start + width * (function(start + width) < 0)
    end = np.minimum(start + width, high)
    return _secant(start, end, function(start), function(end))


def _secant(start: Floats, end: Floats, below: Floats, above: Floats) -> Floats:
    rise = above - below
    fraction = np.divide(-below, rise, out=(below < 0).astype(float), where=rise > 0)
    return start + (end - start) * np.clip(fraction, 0, 1)


def optimal_weights(spread: Spread, kappa: float | Floats) -> Floats:
    """Return w*(κ) for every group; κ may differ by group."""
    weights = np.ones(len(spread.own))
    kappas = np.broadcast_to(kappa, weights.shape)
    # a group known exactly, or one that is its own location, has nothing to gain
    movable = (spread.own > 0) & (spread.residual > 1e-10 * spread.own)
    falls_at_one = kappas * np.sqrt(spread.own) >= T_STAR_0 * (spread.own - spread.cross)
    regular = spread.cross >= 0
    for chosen, solve in ((regular & ~falls_at_one, _single_valley), (~regular, _any_shape)):
        index = np.flatnonzero(movable & chosen)
        for start in range(0, len(index), _BLOCK):
            block = index[start : start + _BLOCK]
            weights[block] = solve(spread[block], kappas[block])
    return weights


def _single_valley(spread: Spread, kappa: Floats, steps: int = 9) -> Floats:
    least_variance = np.clip((spread.location - spread.cross) / spread.residual, 0, 1)
    floor = 1e-30 * np.sqrt(spread.own)

    def slope_sign(w: Floats) -> Floats:
        # compare a(w) with the a at which u = κ/s': this needs no inner root
        std = np.maximum(spread.std(w), floor)
        slope = np.maximum(spread.half_slope(w) / std, floor)
        return slope * (mills(kappa / slope) - (1 - w) * kappa / std) - kappa

    inner = bisect(slope_sign, least_variance, np.ones_like(kappa), steps)
    if steps < _SURE_STEPS:
        # two short secants nearly always land within the tolerance: check that the last one did
        for reach in (2.0**-steps / 16, _TOLERANCE / 2):
            low, high = np.maximum(inner - reach, least_variance), np.minimum(inner + reach, 1)
            below, above = slope_sign(low), slope_sign(high)
            inner = _secant(low, high, below, above)
        if (missed := (kappa > 0) & ((below >= 0) | (above < 0))).any():
            inner[missed] = _single_valley(spread[missed], kappa[missed], _SURE_STEPS)
    return np.where(kappa > 0, inner, least_variance)


def _any_shape(spread: Spread, kappa: Floats) -> Floats:
    grid = np.linspace(0, 1, 257)[:, None]
    best = grid[worst_regret((1 - grid) * kappa, spread.std(grid)).argmin(axis=0), 0]
    floor = 1e-30 * np.sqrt(spread.own)

    def slope_sign(w: Floats) -> Floats:
        std = np.maximum(spread.std(w), floor)
        return spread.half_slope(w) / std * margin((1 - w) * kappa / std) - kappa

    step = grid[1, 0]
    return bisect(slope_sign, np.maximum(best - step, 0), np.minimum(best + step, 1), _SURE_STEPS)
