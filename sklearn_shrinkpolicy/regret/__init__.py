"""The mathematics of shrinkage rules: arrays in, arrays out."""

from ._eta import eta
from ._formulas import best_randomization, expected_regret, regret_bound, shrinkage_weights
from ._guarantees import Guarantees, guarantees
from ._max_regret import MaxRegret, max_regret
from ._refined import RefinedWeights, refined_weights
from ._theory import asymptotic_weights, dominance_range, regret_lower_bound

__all__ = [
    "Guarantees",
    "MaxRegret",
    "RefinedWeights",
    "asymptotic_weights",
    "best_randomization",
    "dominance_range",
    "eta",
    "expected_regret",
    "guarantees",
    "max_regret",
    "refined_weights",
    "regret_bound",
    "regret_lower_bound",
    "shrinkage_weights",
]
