"""Weights and a κ read off the estimates themselves. No regret bound holds for these.

Each function takes estimates of the shape (n_draws, K), so a simulation runs the same code
as a fit.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Floats
from ._design import Design
from ._eta import T_STAR_0
from ._weights import bisect, optimal_weights

_KAPPA_FLOOR = 0.1  # in average standard errors; chosen in benchmarks/decisions.py


def automatic_kappa(estimates: Floats, design: Design) -> Floats:
    """Return the heuristic behind ``kappa="auto"``, one value per draw."""
    floor = _KAPPA_FLOOR * design.shares @ design.std_error
    return np.maximum(effect_spread(estimates, design), floor)


def automatic_rule(design: Design) -> Callable[[Floats], Floats]:
    """Return the whole ``kappa="auto"`` procedure, with weights interpolated from a table."""
    low = max(
        _KAPPA_FLOOR * design.shares @ design.std_error, 1e-12 * design.std_error.max(), 1e-300
    )
    # from this κ on every weight is 1, since s'(1) is at most the residual's deviation
    high = max(T_STAR_0 * np.sqrt(design.spread.residual.max()), 2 * low)
    grid = np.geomspace(low, high, int(np.clip(5e6 // len(design), 16, 256)))
    table = np.array([optimal_weights(design.spread, kappa) for kappa in grid])

    def shrink(estimates: Floats) -> Floats:
        place = np.interp(automatic_kappa(estimates, design), grid, np.arange(len(grid)))
        below = np.minimum(place.astype(np.intp), len(grid) - 2)
        weights = table[below] + (place - below)[:, None] * (table[below + 1] - table[below])
        return weights * estimates + (1 - weights) * design.location.apply(estimates.T).T

    return shrink


def effect_spread(estimates: Floats, design: Design) -> Floats:
    """Estimate the standard deviation τ of the true effects around their location.

    This is the Paule-Mandel estimate for independent estimates and a mean. Otherwise it is its
    analogue: the τ at which the standardised residuals θ̂ − Ωθ̂ have a mean square of 1.
    """
    size = len(design)
    classical = design.location.is_mean and design.covariance is None
    cross, location = design.location.moments(np.ones(size))
    exposure = 1 - 2 * cross + location  # a residual's variance per unit of τ²
    free = exposure > 1e-10
    residuals: Floats = (estimates - design.location.apply(estimates.T).T)[:, free]
    if not residuals.any():
        return np.zeros(len(estimates))
    residuals = estimates if classical else residuals / np.sqrt(exposure[free])
    noise = design.std_error**2 if classical else design.spread.residual[free] / exposure[free]
    freedom = size - 1 if classical else free.sum()
    squares = residuals.var(axis=1) * size if classical else (residuals**2).sum(axis=1)
    high = np.sqrt(squares / freedom)
    noise = np.maximum(noise, 1e-24 * high.max() ** 2)

    def shortfall(tau: Floats) -> Floats:
        precision = 1 / (noise + tau[:, None] ** 2)
        centre = (precision * residuals).sum(1)[:, None] / precision.sum(1)[:, None] * classical
        return freedom - (precision * (residuals - centre) ** 2).sum(axis=1)

    return bisect(shortfall, np.zeros_like(high), high, 22)


def james_stein_weights(estimates: Floats, std_error: Floats, method: str) -> Floats:
    """Return the "classic", "positive" or "sure" weights, of the shape of ``estimates``."""
    size = len(std_error)
    variance = std_error**2
    if size <= 3 or not variance.any():
        return np.ones_like(estimates)
    squares = (estimates - estimates.mean(axis=1, keepdims=True)) ** 2
    if method == "sure":
        prior = _sure_variance(squares, variance)[:, None]
        return np.where(variance > 0, prior / np.where(variance > 0, variance + prior, 1), 1.0)
    total = squares.sum(axis=1, keepdims=True)
    # with identical estimates every weight gives the same result
    weights = np.where(
        total > 0, 1 - (size - 3) * variance / np.where(total > 0, total, 1), variance == 0
    )
    return weights if method == "classic" else np.maximum(weights, 0)


def _sure_variance(squares: Floats, variance: Floats) -> Floats:
    """Minimise the unbiased risk estimate of Xie, Kou and Brown over their λ."""
    size = len(variance)
    squares, variance = squares[:, variance > 0], variance[variance > 0]

    def risk(prior: float) -> Floats:
        pull = variance / (variance + prior)
        return squares @ pull**2 + pull @ (prior - variance * (1 - 2 / size))

    def slope(prior: Floats) -> Floats:
        total = variance + prior[:, None]
        return ((variance / total) ** 2 * (1 - 1 / size - squares / total)).sum(axis=1)

    # the risk can have several valleys, and rises for good past twice the largest square
    top = 2 * max(squares.max(), variance.max())
    grid = np.append(0, np.geomspace(1e-3 * variance.min(), top, 160))
    best = np.argmin([risk(prior) for prior in grid], axis=0)
    low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
    return bisect(slope, low, high, 16)
