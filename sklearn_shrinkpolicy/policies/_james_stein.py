"""Rules that decide by a James-Stein estimate."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._checks import check_choice, warn
from .._docs import documented
from .._typing import (
    ByKey,
    Estimator,
    Floats,
)
from ..exceptions import SettingWarning
from ..regret import MaxRegret, james_stein_weights, simulated
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit
from ._fitted._settings import Settings
from ._rule import Rule


@documented
class JamesSteinPolicy(Rule):
    """Shrink toward the mean by weights chosen for squared error, not for regret.

    With K groups, their estimates θ̂ and standard errors σ, group k is treated when::

        w_k·θ̂_k + (1 − w_k)·mean(θ̂) ≥ cost
        w_k = max(0, 1 − (K − 3)·σ_k² / Σ_j (θ̂_j − mean(θ̂))²)

    The weights depend on the estimates, so no regret bound holds. They use each estimate's
    variance and ignore any covariance. Three groups or fewer are not shrunk.

    Parameters
    ----------
    method : {"positive", "sure", "classic"}, default="positive"
        The positive-part factor above; the rule of Xie, Kou and Brown (2012), which minimises an
        unbiased estimate of the risk; or the classic factor, which can be negative and needs equal
        standard errors.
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
    CESPolicy : Trust each group's own estimate.
    PoolingPolicy : Take one decision for all the groups.
    HierarchicalPolicy : Decide by a Bayesian model, if no κ can be stated.

    References
    ----------
    Xianchao Xie, S. C. Kou and Lawrence D. Brown, "SURE Estimates for a Heteroscedastic
    Hierarchical Model", Journal of the American Statistical Association 107(500), 2012.

    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy import JamesSteinPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, kappa=0.5, random_state=0)
    >>> policy = JamesSteinPolicy().fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([0, 0, 0, 0, 1])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.15
    """

    def __init__(
        self,
        *,
        method: str = "positive",
        cost: float | str | ByKey = 0.0,
        control: Hashable | None = None,
        treated: Hashable | None = None,
        greater_is_better: bool = True,
        variance: str = "group",
        shares: ByKey | None = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Estimator | None = None,
    ) -> None:
        super().__init__(
            cost=cost,
            control=control,
            treated=treated,
            greater_is_better=greater_is_better,
            variance=variance,
            shares=shares,
            missing=missing,
            handle_unknown=handle_unknown,
            outcome_model=outcome_model,
        )
        self.method = method

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("method", self.method, ("positive", "sure", "classic"))

    def _settings(self) -> Settings:
        return replace(super()._settings(), method=self.method)

    def _weights(self, problem: Problem) -> Floats:
        std_error = problem.design.std_error
        if len(std_error) <= 3:
            warn(
                f"James-Stein needs more than 3 groups and has {len(std_error)}, so nothing is "
                "shrunk.",
                SettingWarning,
            )
        elif self.method == "classic" and np.ptp(std_error) > 1e-8 * std_error.max():
            raise ValueError(
                f"method='classic' needs equal standard errors, and these run from "
                f"{std_error.min():.4g} to {std_error.max():.4g}. Use method='positive' or 'sure'."
            )
        return james_stein_weights(problem.gross[None, :], std_error, self.method)[0]

    @staticmethod
    def _max_regret(fit: RuleFit, kappa: float, rtol: float, seed: int | None) -> MaxRegret:
        design = fit.problem().design

        def shrink(estimates: Floats) -> Floats:
            weights = james_stein_weights(estimates, design.std_error, fit.settings.method)
            return weights * estimates + (1 - weights) * estimates.mean(axis=1, keepdims=True)

        return simulated(design, shrink, kappa, seed)
