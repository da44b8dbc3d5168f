"""The paper's limiting and balanced cases."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._checks import check_count, check_number, check_vector
from .._docs import documented
from .._typing import (
    Floats,
)
from ._design import ShrunkVariance, make_design
from ._eta import ETA_0, T_STAR_0, eta, worst_effect
from ._weights import optimal_weights


def eta_inverse(value: float) -> float:
    """Return the a >= 0 with η(a) = ``value``, or 0 if η(0) is larger."""
    # η(a) >= a/2, so the root is below twice the value
    return float(brentq(lambda a: eta(a) - value, 0, 2 * value)) if value > ETA_0 else 0.0


@documented
def dominance_range(n_groups: int) -> tuple[float, float]:
    """Return the range of κ/σ in which shrinkage is proved to beat both CES and pooling.

    This is for equal standard errors σ, and the paper proves it for an even number of groups.
    The range is empty (the first end is above the second) below 8 groups.

    Parameters
    ----------
    n_groups : int
        The number of groups K.

    Returns
    -------
    tuple of two floats
        Pooling is beaten above the first, and CES below the second.

    See Also
    --------
    guarantees : Which of the theorems apply to a design.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import dominance_range
    >>> [round(end, 3) for end in dominance_range(20)]
    [0.602, 0.714]
    """
    root = check_count("n_groups", n_groups) ** 0.5
    return eta_inverse(2 * ETA_0 * root) / root, T_STAR_0 * (1 - 1 / n_groups)


@documented
def asymptotic_weights(std_error: ArrayLike, kappa: float) -> Floats:
    """Return the limit of the paper's weights as the number of groups grows.

    Parameters
    ----------
    $array_std_error
    $array_kappa

    Returns
    -------
    ndarray of shape (n_groups,)
        Each weight depends on κ/σ_k alone, and is 1 above about 0.752 (Proposition 2).

    See Also
    --------
    shrinkage_weights : The paper's weights.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import asymptotic_weights
    >>> asymptotic_weights([1.0, 4.0], kappa=0.8).round(2)
    array([1.  , 0.19])
    """
    variance = check_vector("std_error", std_error, low=0) ** 2
    exact_location = ShrunkVariance(variance, 0 * variance, 0 * variance)
    return optimal_weights(exact_location, check_number("kappa", kappa, 0))


@documented
def regret_lower_bound(weight: float, std_error: float, kappa: float, n_groups: int) -> float:
    """Return Proposition 1's lower bound on the maximum regret in a balanced design.

    It is the regret when half of the effects lie κ above their mean and half below. It is at
    least ⌊K/2⌋/K of :func:`regret_bound`, and equals it at κ = 0.

    Parameters
    ----------
    weight, std_error : float
        The weight and the standard error that all groups share. Shares are equal too.
    $array_kappa
    n_groups : int
        The number of groups K.

    Returns
    -------
    float
        The maximum regret is at least this.

    See Also
    --------
    regret_bound : The paper's bound on the regret of fixed weights.
    minimax_regret : The least maximum regret of any rule.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import regret_lower_bound
    >>> round(regret_lower_bound(1.0, 1.0, 0.0, n_groups=20), 3)  # CES, with equal effects
    0.17
    """
    size = check_count("n_groups", n_groups)
    kappa = check_number("kappa", kappa, 0)
    design = make_design(np.full(size, check_number("std_error", std_error, 0)))
    weights = np.full(size, check_number("weight", weight, 0, 1))
    peak = worst_effect((1 - weights) * kappa, design.shrunk_variance.std(weights))
    signs = np.sign(np.arange(size) - (size - 1) / 2)
    return float(design.regret(peak - kappa + kappa * signs, weights))
