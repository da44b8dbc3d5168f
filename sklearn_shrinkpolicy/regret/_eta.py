"""The function η, the worst regret of one normal estimate with a known worst bias."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr

from .._docs import documented
from .._typing import (
    Floats,
)


def density(z: Floats) -> Floats:
    """Standard normal density φ."""
    return np.exp(-0.5 * np.minimum(np.abs(z), 40.0) ** 2) / np.sqrt(2 * np.pi)


def mills(u: Floats) -> Floats:
    """Mills' ratio M(u) = Φ(−u)/φ(u)."""
    return np.sqrt(np.pi / 2) * erfcx(u / np.sqrt(2))


_TABLE_U = np.linspace(37.0, -37.0, 4097)
_TABLE_A = mills(_TABLE_U) - _TABLE_U
_TABLE_LOG_A = np.arcsinh(_TABLE_A)


def margin(a: Floats) -> Floats:
    """Return u = t*(a) − a, the root of M(u) − u = a."""
    a = np.clip(a, -1e6, _TABLE_A[-1])
    u = np.where(a < _TABLE_A[0], -a, np.interp(np.arcsinh(a), _TABLE_LOG_A, _TABLE_U))
    for _ in range(2):  # the table is good to 1e-5, and each Newton step squares that
        ratio = mills(u)
        u = u - (ratio - u - a) / (u * ratio - 2)
    return u


def _peak(a: Floats) -> tuple[Floats, Floats]:
    """Return t*(a) and η(a)."""
    u = margin(a)
    t = np.where(a < 0, mills(u), a + u)  # whichever form does not cancel
    return t, t * ndtr(-u)


@documented
def eta(a: ArrayLike) -> Floats:
    """Compute η(a), the maximum of t·Φ(a − t) over t ≥ 0.

    Parameters
    ----------
    a : float or array-like
        The worst bias of an estimate, in units of its standard deviation.

    Returns
    -------
    float or ndarray
        The worst regret of deciding by that estimate's sign, in the same units.

    See Also
    --------
    regret_bound : The paper's bound on the regret of fixed weights.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import eta
    >>> eta([0, 1]).round(5)
    array([0.16997, 0.50656])
    """
    return _peak(np.asarray(a, dtype=float))[1]


def worst_effect(bias: Floats, std: Floats) -> Floats:
    """Return s·t*(b/s), the effect at which ``worst_regret`` is reached."""
    return np.where(std > 0, std * _peak(bias / np.where(std > 0, std, 1))[0], bias)


def worst_regret(bias: Floats, std: Floats) -> Floats:
    """Return s·η(b/s), which tends to the bias itself as the noise vanishes."""
    return np.where(std > 0, std * eta(bias / np.where(std > 0, std, 1)), bias)


T_STAR_0, ETA_0 = (float(value) for value in _peak(np.zeros(())))
