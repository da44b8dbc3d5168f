"""Weights that minimise the true maximum regret, not the paper's bound on it."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from .._checks import check_number
from .._docs import documented
from .._typing import (
    Array,
    Floats,
)
from ._certificate import Certificate
from ._design import Design, loss_slopes, make_design
from ._max_regret import MaxRegret, check_rtol, from_certificate
from ._weights import optimal_weights

MAX_GROUPS = 2000
_MAX_ROUNDS = 20
_MAX_CASES = 30


@dataclass(frozen=True, eq=False)
class RefinedWeights:
    """Weights and the certificate of their maximum regret.

    Attributes
    ----------
    weights : ndarray of shape (n_groups,)
        The best weights found. They need not be the global optimum.
    max_regret : MaxRegret
        Proved brackets on their maximum regret.
    """

    weights: Floats
    max_regret: MaxRegret


def refine(design: Design, kappa: float, rtol: float, verbose: bool = False) -> RefinedWeights:
    """Alternate between the worst effects for the weights and the best weights for those."""
    if len(design) > MAX_GROUPS:
        raise ValueError(
            f"Refined weights are limited to {MAX_GROUPS:,} groups; got {len(design):,}. "
            'Use method="bound" (shrinkage_weights), which handles millions.'
        )
    starts = [Certificate(design, weights, kappa, rtol) for weights in _starts(design, kappa)]
    best = min(starts, key=lambda certificate: certificate.upper)
    cases = np.vstack([best.bad_cases(), *(start.worst for start in starts)])  # (n_cases, K)
    kinds = _interchangeable_groups(design)

    radius = 0.25
    for round_ in range(_MAX_ROUNDS if best.lower > 0 else 0):
        response = _SmoothMaximum(design, cases, best.weights, kinds)
        weights = response.minimise(radius, softness=0.2 * rtol)
        regrets = design.regret(cases, weights)
        hoped_gain = best.lower - regrets.max()
        if hoped_gain <= 0.5 * rtol * best.lower:
            break

        trial = Certificate(design, weights, kappa, rtol)
        cases = np.vstack([trial.bad_cases(), cases[np.argsort(-regrets)[:_MAX_CASES]]])
        radius *= _radius_factor((best.lower - trial.lower) / hoped_gain)
        if trial.lower < best.lower:
            best = trial
        if verbose:
            print(f"round {round_ + 1}: maximum regret <= {best.upper:.6g}", file=sys.stderr)
    return RefinedWeights(best.weights, from_certificate(design, best, rtol))


def _starts(design: Design, kappa: float) -> list[Floats]:
    """Return the paper's weights, then those of CES and pooling if there is any noise."""
    paper = optimal_weights(design.shrunk_variance, kappa)
    if not design.std_error.any():
        return [paper]
    return [paper, np.ones(len(design)), np.zeros(len(design))]


def _interchangeable_groups(design: Design) -> Array:
    """Give the same number to groups with equal shares, costs and variances, shape (K,).

    Such groups share a weight. Otherwise the search would spend a round on each permutation of
    them.
    """
    variance = design.shrunk_variance
    traits = np.column_stack(
        [design.shares, design.cost, variance.of_estimate, variance.covariance]
    )
    return np.unique(traits, axis=0, return_inverse=True)[1].ravel()


def _radius_factor(achieved: float) -> float:
    """Widen or narrow the trust region, by the part of the hoped-for gain that was real.

    The cases seen so far describe the maximum only near the weights that they came from.
    """
    if achieved > 0.6:
        return 1.5
    return 0.6 if achieved < 0.1 else 1.0


class _SmoothMaximum:
    """A smooth maximum (log-sum-exp) of the regrets at some effects, as a function of the weights.

    ``cases`` (n_cases, K) holds the gross effects, and ``start`` (K,) the present weights. Groups
    with the same number in ``kinds`` share a weight. The optimiser's variables are those weights,
    each multiplied by the square root of its groups' share.
    """

    def __init__(self, design: Design, cases: Floats, start: Floats, kinds: Array) -> None:
        self._design = design
        self._kinds = kinds
        self._start = np.bincount(kinds, start) / np.bincount(kinds)
        self._scale = design.regret(cases, start).max()
        # equalises the curvature across groups of very different size
        self._stretch = np.sqrt(np.maximum(np.bincount(kinds, design.shares), 1e-6 / len(kinds)))

        mean = cases.mean(axis=1, keepdims=True)
        self._deviations = cases - mean
        self._net_mean = mean - design.cost
        self._net_effects = cases - design.cost

    def minimise(self, radius: float, softness: float) -> Floats:
        """Return the best weights within ``radius`` of the start, shape (K,)."""
        box = np.column_stack([self._start - radius, self._start + radius]).clip(0, 1)
        x = self._start * self._stretch
        for stage in (10 * softness, softness):
            x = minimize(
                self._objective,
                x,
                args=(stage,),
                method="L-BFGS-B",
                jac=True,
                bounds=box * self._stretch[:, None],
                options={"maxiter": 12},
            ).x
        return (x / self._stretch).clip(0, 1)[self._kinds]

    def _objective(self, x: Floats, softness: float) -> tuple[float, Floats]:
        shares = self._design.shares
        variance = self._design.shrunk_variance
        weights = (x / self._stretch)[self._kinds]
        std = np.maximum(variance.std(weights), 1e-9 * self._scale)
        expected = self._net_mean + weights * self._deviations
        slopes = loss_slopes(self._net_effects, expected, std)

        scores = slopes.loss @ shares / (self._scale * softness)
        maximum = np.logaddexp.reduce(scores)  # scipy's logsumexp would double the time of a call
        # a weight moves the statistic's z-score through its mean and through its noise
        moves = self._deviations - expected * (variance.half_slope(weights) / std**2)
        gradient = np.exp(scores - maximum) @ (slopes.by_mean * moves) * shares / self._scale
        return maximum * softness, np.bincount(self._kinds, gradient) / self._stretch


@documented
def refined_weights(
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    randomization: ArrayLike = 0.0,
    cost: ArrayLike = 0.0,
    rtol: float = 1e-3,
    verbose: bool = False,
) -> RefinedWeights:
    """Find weights with a smaller true maximum regret than the paper's.

    The search starts from the best of the paper's weights, CES and pooling, so the result is
    never worse than any of them by more than ``rtol``. It takes up to 2,000 groups.

    Parameters
    ----------
    $array_std_error
    $array_kappa
    $array_shares
    $array_covariance
    $array_randomization
    $array_cost
    $array_rtol
    verbose : bool, default=False
        Print each round's progress to standard error.

    Returns
    -------
    RefinedWeights
        The weights, and the certificate of their maximum regret.

    See Also
    --------
    shrinkage_weights : The paper's weights.
    max_regret : The true maximum regret of fixed weights.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import refined_weights
    >>> round(refined_weights([1] * 2, kappa=0.25).max_regret.lower, 3)
    0.121
    """
    design = make_design(
        std_error, shares=shares, covariance=covariance, randomization=randomization, cost=cost
    )
    return refine(design, check_number("kappa", kappa, 0), check_rtol(rtol), verbose)
