"""The closed forms, with checked arguments."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_matrix, check_number, check_vector
from .._docs import documented
from .._typing import (
    Floats,
)
from ._design import make_design
from ._weights import optimal_weights


@documented
def shrinkage_weights(
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    location: str | ArrayLike = "mean",
    regressors: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    randomization: ArrayLike = 0.0,
) -> Floats:
    """Compute the paper's weights w*(κ), which minimise :func:`regret_bound`.

    Parameters
    ----------
    std_error : array-like of shape (n_groups,)
        Standard error σ of each estimate. A group with 0 gets the weight 1.
    kappa : float
        No true effect is further than this from its location.
    shares : array-like of shape (n_groups,), default=None
        Population shares, rescaled to sum to 1. Equal by default.
    $array_location
    regressors : array-like of shape (n_groups, n_regressors), default=None
        For the regression locations. An intercept is added.
    covariance : array-like of shape (n_groups, n_groups), default=None
        Covariance of correlated estimates, with ``std_error**2`` on its diagonal.
    randomization : float or array-like of shape (n_groups,), default=0.0
        Standard deviation of the noise that a randomised rule adds before it decides.

    Returns
    -------
    ndarray of shape (n_groups,)
        The weight on each group's own estimate.

    See Also
    --------
    regret_bound : The paper's bound on the regret of fixed weights.
    refined_weights : Weights that lower the true maximum regret.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import shrinkage_weights
    >>> shrinkage_weights([1, 1, 1, 1], kappa=0.25).round(4)
    array([0.3457, 0.3457, 0.3457, 0.3457])
    """
    design = make_design(
        std_error,
        shares=shares,
        location=location,
        regressors=regressors,
        covariance=covariance,
        randomization=randomization,
    )
    return optimal_weights(design.shrunk_variance, check_number("kappa", kappa, 0))


@documented
def regret_bound(
    weights: ArrayLike,
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    location: str | ArrayLike = "mean",
    regressors: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    randomization: ArrayLike = 0.0,
) -> float:
    """Compute the paper's bound Σ p_k·ψ_k(w_k) on the regret of fixed weights.

    Parameters
    ----------
    weights : float or array-like of shape (n_groups,)
        Weights in [0, 1] that do not depend on the estimates. 1 is CES and 0 is pooling.
    $array_std_error
    $array_kappa
    $array_shares
    $array_location
    $array_regressors
    $array_covariance
    $array_randomization

    Returns
    -------
    float
        No true effects within κ of their location give a larger regret.

    See Also
    --------
    max_regret : The true maximum regret of fixed weights.
    shrinkage_weights : The paper's weights.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import regret_bound
    >>> round(regret_bound(0.345672, [1, 1, 1, 1], kappa=0.25), 4)
    0.141
    """
    design = make_design(
        std_error,
        shares=shares,
        location=location,
        regressors=regressors,
        covariance=covariance,
        randomization=randomization,
    )
    weights = check_vector("weights", weights, len(design), 0, 1)
    return design.bound(weights, check_number("kappa", kappa, 0))


@documented
def expected_regret(
    theta: ArrayLike,
    weights: ArrayLike,
    std_error: ArrayLike,
    *,
    shares: ArrayLike | None = None,
    location: str | ArrayLike = "mean",
    regressors: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    randomization: ArrayLike = 0.0,
    cost: ArrayLike = 0.0,
) -> float | Floats:
    """Compute the exact regret of fixed weights at given true effects.

    Parameters
    ----------
    theta : array-like of shape (n_groups,) or (n_cases, n_groups)
        True effects θ, net of cost.
    $array_weights
    $array_std_error
    $array_shares
    $array_location
    $array_regressors
    $array_covariance
    $array_randomization
    cost : float or array-like of shape (n_groups,), default=0.0
        The costs already taken from ``theta``. They matter when they differ by group,
        since the gross effects are what is shrunk.

    Returns
    -------
    float or ndarray of shape (n_cases,)
        The expected loss per person against the best decisions.

    See Also
    --------
    max_regret : The true maximum regret of fixed weights.
    regret_bound : The paper's bound on the regret of fixed weights.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import expected_regret
    >>> expected_regret([0.25, -0.25], weights=0, std_error=[1, 1])
    0.125
    """
    design = make_design(
        std_error,
        shares=shares,
        location=location,
        regressors=regressors,
        covariance=covariance,
        randomization=randomization,
        cost=cost,
    )
    cases = np.atleast_2d(np.asarray(theta))
    effects = check_matrix("theta", cases, len(cases), len(design))
    weights = check_vector("weights", weights, len(design), 0, 1)
    regret = design.regret(effects + design.cost, weights)
    return regret if np.ndim(theta) == 2 else float(regret[0])


@documented
def best_randomization(
    weights: ArrayLike,
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    location: str | ArrayLike = "mean",
    regressors: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Floats:
    """Compute the added noise that minimises :func:`regret_bound` for fixed weights.

    Noise helps only weights that shrink too much: at the paper's weights the answer is 0.

    Parameters
    ----------
    $array_weights
    $array_std_error
    $array_kappa
    $array_shares
    $array_location
    $array_regressors
    $array_covariance

    Returns
    -------
    ndarray of shape (n_groups,)
        Standard deviation v of the noise for each group.

    See Also
    --------
    regret_bound : The paper's bound on the regret of fixed weights.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import best_randomization
    >>> best_randomization(0, [1, 1], kappa=2).round(3)
    array([1.431, 1.431])
    """
    design = make_design(
        std_error, shares=shares, location=location, regressors=regressors, covariance=covariance
    )
    weights = check_vector("weights", weights, len(design), 0, 1)
    bias = (1 - weights) * check_number("kappa", kappa, 0)
    return np.sqrt(np.maximum(bias**2 * 2 / np.pi - design.shrunk_variance.std(weights) ** 2, 0))
