"""The mathematics of shrinkage rules: arrays in, arrays out.

The modules share this notation:

    K        the number of groups
    p_k      group k's share of the population
    θ_k      its true effect, called gross before the cost is subtracted and net afterwards
    σ_k      the standard error of its estimate θ̂_k
    Ω        the linear map from the effects to their locations, such as their mean
    κ        the furthest that any gross effect lies from its location
    w_k      the weight on the estimate, in the shrunk estimate w·θ̂ + (1 − w)·Ωθ̂
    s_k(w)   the standard deviation of the shrunk estimate
    η(a)     the maximum of t·Φ(a − t) over t ≥ 0, which is reached at t*(a)
    ψ_k(w)   s_k·η((1 − w)κ/s_k), the bound on group k's regret

CES, the conditional empirical success rule, has every w_k = 1. Pooling has every w_k = 0.
"""

from ._adaptive import automatic_kappa, automatic_rule, james_stein_weights
from ._design import Design, ShrunkVariance, rescaled
from ._eta import T_STAR_0, eta
from ._formulas import best_randomization, expected_regret, regret_bound, shrinkage_weights
from ._guarantees import Guarantees, guarantees
from ._linear import LinearRule
from ._locations import Location, MatrixLocation, Projection
from ._max_regret import MaxRegret, check_rtol, max_regret, of_fixed_weights, searched, simulated
from ._minimax import MinimaxRegret, least_regret, minimax_regret
from ._refined import RefinedWeights, refine, refined_weights
from ._refutation import (
    REFUTING_LEVEL,
    can_meet,
    is_refuted,
    least_kappa,
    least_where,
    sidak_quantile,
)
from ._simulation import noise_sampler
from ._theory import asymptotic_weights, dominance_range, regret_lower_bound
from ._weights import bisect, optimal_weights

__all__ = [
    "Guarantees",
    "MaxRegret",
    "MinimaxRegret",
    "RefinedWeights",
    "asymptotic_weights",
    "best_randomization",
    "dominance_range",
    "eta",
    "expected_regret",
    "guarantees",
    "max_regret",
    "minimax_regret",
    "refined_weights",
    "regret_bound",
    "regret_lower_bound",
    "shrinkage_weights",
]
