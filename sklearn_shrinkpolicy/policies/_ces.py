"""The conditional empirical success rule."""

import numpy as np

from .._typing import Floats
from ..regret import T_STAR_0, MaxRegret, eta
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit
from ._rule import Rule


class CESPolicy(Rule):
    """Treat each group whose own estimate covers its cost (Manski's CES rule; every weight is 1).

    Parameters
    ----------
    cost, control, treated, greater_is_better, variance, shares
        As in :class:`ShrinkagePolicy`, whose per-group attributes this has too.
    missing, handle_unknown, outcome_model
        As in :class:`ShrinkagePolicy`.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> int(CESPolicy(cost=774).fit_effects(load_jtpa()).decisions_.sum())
    15
    """

    def _weights(self, problem: Problem) -> Floats:
        return np.ones(len(problem.design))

    @staticmethod
    def _unlimited_regret(fit: RuleFit) -> MaxRegret:
        design = fit.problem().design
        worst = float(eta(0) * (design.shares @ design.std_error))
        return MaxRegret(worst, worst, "certified", T_STAR_0 * design.std_error)
