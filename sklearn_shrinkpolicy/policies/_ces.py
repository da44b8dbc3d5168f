"""The conditional empirical success rule."""

from __future__ import annotations

import numpy as np

from .._docs import documented
from .._typing import (
    Floats,
)
from ..regret import T_STAR_0, MaxRegret, eta
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit
from ._rule import Rule


@documented
class CESPolicy(Rule):
    """Treat each group whose own estimate covers its cost.

    This is Manski's conditional empirical success (CES) rule. With θ̂_k for group k's difference
    between the treated and the control mean, the group is treated when::

        θ̂_k ≥ cost

    Nothing is shrunk, so every weight is 1. No rule has a lower maximum regret if the groups'
    effects may differ without limit, but it follows the noise when the groups are small or alike.

    Parameters
    ----------
    $cost
    $control
    $treated
    $greater_is_better
    $variance
    $shares
    $missing
    $handle_unknown
    $outcome_model

    Attributes
    ----------
    $rule_attributes
    $column_attributes

    See Also
    --------
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.
    PoolingPolicy : Take one decision for all the groups.
    JamesSteinPolicy : Shrink by the amount that limits the squared error.
    HierarchicalPolicy : Decide by a Bayesian model, if no κ can be stated.

    References
    ----------
    Charles F. Manski, "Statistical Treatment Rules for Heterogeneous Populations", Econometrica
    72(4), 2004.

    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, kappa=0.5, random_state=0)
    >>> policy = CESPolicy().fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([0, 0, 0, 0, 1])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.15
    """

    def _weights(self, problem: Problem) -> Floats:
        return np.ones(len(problem.design))

    @staticmethod
    def _unlimited_regret(fit: RuleFit) -> MaxRegret:
        design = fit.problem().design
        worst = float(eta(0) * (design.shares @ design.std_error))
        return MaxRegret(worst, worst, "certified", T_STAR_0 * design.std_error)
