"""Rules that decide by a James-Stein estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import check_choice, warn
from .._typing import Floats, Label, PerGroup
from ..exceptions import SettingWarning
from ..regret import MaxRegret, james_stein_weights, simulated
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit
from ._fitted._settings import Settings
from ._rule import Rule


class JamesSteinPolicy(Rule):
    """Shrink toward the mean by weights chosen for squared error, not for regret.

    The weights depend on the estimates, so no regret bound holds. They use each estimate's
    variance and ignore any covariance. Three groups or fewer are not shrunk.

    Parameters
    ----------
    method : {"positive", "sure", "classic"}
        The positive-part factor for each group; the rule of Xie, Kou and Brown (2012), which
        minimises an unbiased estimate of the risk; or the classic factor, which can be negative
        and needs equal standard errors.
    cost, control, treated, greater_is_better, variance, shares
        As in :class:`ShrinkagePolicy`, whose per-group attributes this has too.
    missing, handle_unknown, outcome_model
        As in :class:`ShrinkagePolicy`.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import JamesSteinPolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> int(JamesSteinPolicy(cost=774).fit_effects(load_jtpa()).decisions_.sum())
    20
    """

    def __init__(
        self,
        *,
        method: str = "positive",
        cost: PerGroup = 0.0,
        control: Label = None,
        treated: Label = None,
        greater_is_better: bool = True,
        variance: str = "group",
        shares: PerGroup = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Any = None,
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
