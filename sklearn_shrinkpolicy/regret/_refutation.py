"""Whether estimates are too far apart for their true effects to lie within κ of their location.

Each estimate gets a margin, such that all the true effects lie within their margins with 95%
probability or more. If no effects within those margins meet the limit, it is refuted. Šidák's
inequality gives the margins under any correlation, so nothing is simulated.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from .._typing import Floats
from ._design import Design

REFUTING_LEVEL = 0.05


def sidak_quantile(n_groups: int, alpha: float) -> float:
    """Return Šidák's two-sided critical value z for ``n_groups`` standard normal errors.

    The probability that any of the errors exceeds z in size is at most ``alpha``.
    """
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / n_groups) / 2))


def can_meet(estimate: Floats, margin: Floats, kappa: float) -> bool:
    """Tell whether effects within these margins of the estimates can be within κ of their mean."""
    low = estimate - margin
    high = estimate + margin
    least_mean = low.max() - kappa
    greatest_mean = high.min() + kappa
    can_fall = np.maximum(low - greatest_mean, -kappa).sum() <= 0
    can_rise = np.minimum(high - least_mean, kappa).sum() >= 0
    return least_mean <= greatest_mean and can_fall and can_rise


def is_refuted(design: Design, gross: Floats, kappa: float) -> bool:
    """Tell whether these estimates reject κ.

    For the plain mean the margins are on the estimates, so that one noisy group cannot hide what
    the others show. For any other location they are on each estimate's distance from it.
    """
    z = sidak_quantile(len(design), REFUTING_LEVEL)
    distance = gross - design.location.apply(gross)
    rounding = 1e-9 * np.abs(gross).max()
    if design.location.is_plain_mean:
        return not can_meet(distance, z * design.std_error + rounding, kappa)
    margin = z * np.sqrt(design.shrunk_variance.residual) + rounding
    return bool((np.abs(distance) > kappa + margin).any())


def least_kappa(design: Design, gross: Floats) -> float:
    """Return the smallest κ that these estimates do not reject."""
    furthest = float(np.abs(gross - design.location.apply(gross)).max())
    return least_where(lambda kappa: not is_refuted(design, gross, kappa), furthest)


def least_where(holds: Callable[[float], bool], high: float) -> float:
    """Return the least number in [0, ``high``] at which a condition holds, by bisection.

    The condition must hold at ``high``, and at every number between the result and ``high``.
    """
    low = 0.0
    if holds(low):
        return low
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high
