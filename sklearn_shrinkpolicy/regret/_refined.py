"""Weights that minimise the true maximum regret, not the paper's bound on it."""

import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from .._checks import check_number
from .._typing import Array, Floats
from ._certificate import Certificate, loss_slopes
from ._design import Design, make_design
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
    size = len(design)
    if size > MAX_GROUPS:
        raise ValueError(
            f"Refined weights are limited to {MAX_GROUPS:,} groups; got {size:,}. "
            'Use method="bound" (shrinkage_weights), which handles millions.'
        )
    starts = [optimal_weights(design.spread, kappa), np.ones(size), np.zeros(size)]
    if not design.std_error.any():
        starts = starts[:1]
    tried = [(Certificate(design, weights, kappa, rtol), weights) for weights in starts]
    best, best_weights = min(tried, key=lambda pair: pair[0].upper)
    cases = np.vstack([best.bad_cases(), *(found.worst for found, _ in tried)])
    # groups that nothing tells apart share a weight, which spares a round per permutation
    traits = [design.shares, design.cost, design.spread.own, design.spread.cross]
    kinds = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()

    radius = 0.25
    for round_ in range(_MAX_ROUNDS if best.lower > 0 else 0):
        weights = _best_response(design, cases, best_weights, kinds, radius, 0.2 * rtol)
        regrets = design.regret(cases, weights)
        hoped = best.lower - regrets.max()
        if hoped <= 0.5 * rtol * best.lower:
            break
        found = Certificate(design, weights, kappa, rtol)
        cases = np.vstack([found.bad_cases(), cases[np.argsort(-regrets)[:_MAX_CASES]]])
        # the cases seen so far describe the maximum only near the weights they came from
        achieved = (best.lower - found.lower) / hoped
        radius *= 1.5 if achieved > 0.6 else 0.6 if achieved < 0.1 else 1.0
        if found.lower < best.lower:
            best, best_weights = found, weights
        if verbose:
            print(f"round {round_ + 1}: maximum regret <= {best.upper:.6g}", file=sys.stderr)
    return RefinedWeights(best_weights, from_certificate(design, best, rtol))


def _best_response(
    design: Design, cases: Floats, start: Floats, kinds: Array, radius: float, softness: float
) -> Floats:
    """Minimise a smooth maximum of the regret over ``cases``, within ``radius`` of ``start``."""
    mean = cases.mean(axis=1, keepdims=True)
    deviation, net, effect = cases - mean, mean - design.cost, cases - design.cost
    scale = design.regret(cases, start).max()
    floor = 1e-9 * scale
    # equalise the curvature across groups of very different size
    stretch = np.sqrt(np.maximum(np.bincount(kinds, design.shares), 1e-6 / len(kinds)))

    def objective(x: Floats, softness: float) -> tuple[float, Floats]:
        weights = (x / stretch)[kinds]
        std = np.maximum(design.spread.std(weights), floor)
        statistic = net + weights * deviation
        loss, _, by_mean = loss_slopes(effect, statistic, std)
        scores = loss @ design.shares / (scale * softness)
        top = np.logaddexp.reduce(scores)  # scipy's logsumexp would double the time of a call
        moves = deviation - statistic * (design.spread.half_slope(weights) / std**2)
        slope = np.exp(scores - top) @ (by_mean * moves) * design.shares / scale
        return top * softness, np.bincount(kinds, slope) / stretch

    centre = np.bincount(kinds, start) / np.bincount(kinds)
    box = np.column_stack([centre - radius, centre + radius]).clip(0, 1) * stretch[:, None]
    x = centre * stretch
    for stage in (10 * softness, softness):
        x = minimize(
            objective, x, (stage,), "L-BFGS-B", True, bounds=box, options={"maxiter": 12}
        ).x
    return (x / stretch).clip(0, 1)[kinds]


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
    std_error, kappa, shares, covariance, randomization, cost, rtol
        As in :func:`max_regret`. The location is the plain mean.
    verbose : bool
        Print each round's progress to standard error.

    Returns
    -------
    RefinedWeights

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
