"""Bayesian shrinkage on arrays: the hierarchical model of groups, and priors for model terms.

In the hierarchical model, a group's estimate is its effect plus normal noise. The effect is a
common mean μ, plus a term for the group's level in each column, plus a deviation that belongs to
the group alone, called its "own part". ``_groups`` runs these steps:

1. Lay out the random effects and their variance components (``_terms``).
2. For given variances, compute the likelihood and the normal posterior (``_given_scales``,
   ``_correlated``).
3. Integrate over the variances by importance sampling (``_scales``).
4. Allow for outlying groups, which "stand apart", by a mixture prior on the own part (``_apart``).
5. Average the posteriors over the variances and the mixture's components (``_mixture``).

Three modules are used separately. ``_correlations`` shrinks an estimated covariance matrix before
the fit. ``_best_arm`` gives the probability that each arm is the best. ``_scale_mixture`` holds the
spike-and-slab priors with which ``segments`` shrinks the terms of its models.
"""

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
