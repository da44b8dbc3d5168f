"""The hierarchical model: arrays in, arrays out."""

from ._best_arm import arm_variances, probability_best
from ._correlations import shrink_correlations
from ._groups import group_posterior, posterior_means
from ._mixture import Posterior
from ._scale_mixture import (
    SCALES,
    ShrunkTerm,
    learned_priors,
    normalised,
    scale_prior,
    shrink_cells,
    shrink_directions,
    single_effects,
)
from ._terms import GroupColumn

__all__: list[str] = []
