"""The base of the paper's rules: each supplies one hook, from effects to weights."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import pandas as pd

from .._checks import check_choice, check_number
from .._choices import HANDLE_UNKNOWN, MISSING, VARIANCES
from .._typing import (
    ByKey,
    Estimator,
    Floats,
)
from ..effects import GroupEffects
from ..groups import is_keyed
from ..moments import Moments, check_labels, check_outcome_model
from ..regret import MaxRegret, check_rtol, of_fixed_weights
from ._base import BasePolicy, warn_if_unreliable
from ._fitted._fit import fitted_as
from ._fitted._outcome_settings import OutcomeSettings
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit
from ._fitted._settings import Recipe, Settings
from ._net_effects import NetEffects


def location_coefficients(policy: BasePolicy) -> pd.DataFrame:
    """Return a policy's ``location_coef_``, which is worked out only when it is asked for."""
    fit = getattr(policy, "_fit", None)
    if isinstance(fit, RuleFit) and not fit.lacking.all():
        location = fit.settings.location
        if isinstance(location, str) and location.endswith("regression"):
            return fit.location_coefficients()
    raise AttributeError(
        "location_coef_ needs a policy that was fitted with location='regression' or "
        "'share_regression', and that holds its estimates."
    )


class Rule(BasePolicy):
    """Treats a group when w·θ̂ + (1 − w)·location, less cost, is at least 0."""

    weights_: Floats

    def __init__(
        self,
        *,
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
        self.cost = cost
        self.control = control
        self.treated = treated
        self.greater_is_better = greater_is_better
        self.variance = variance
        self.shares = shares
        self.missing = missing
        self.handle_unknown = handle_unknown
        self.outcome_model = outcome_model

    def _weights(self, problem: Problem) -> Floats:
        """Return the weight on each estimated group's own estimate."""
        raise NotImplementedError(f"{type(self).__name__} must define _weights or _shrink.")

    def _shrink(self, table: NetEffects) -> RuleFit:
        """Override this instead if the rule has a location or results of its own."""
        if not table.known.any():
            return table.by_overall_effect()
        problem = table.problem()
        location = problem.design.location.apply(problem.gross)
        return table.shrink(self._weights(problem), location, problem.fallback)

    def _check_parameters(self) -> None:
        if not (is_keyed(self.cost) or isinstance(self.cost, str)):
            check_number("cost", self.cost, alternative="a metric's name, a dict by group, or ")
        check_labels(self.control, self.treated)
        check_choice("greater_is_better", self.greater_is_better, (True, False))
        check_choice("variance", self.variance, VARIANCES)
        check_choice("missing", self.missing, MISSING)
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        check_outcome_model(self.outcome_model)

    def _settings(self) -> Settings:
        outcome = OutcomeSettings(
            self.control,
            self.treated,
            self.greater_is_better,
            self.variance,
            self.shares,
            self.missing,
            self.outcome_model,
        )
        return Settings(Recipe.of(self), outcome, self.cost, handle_unknown=self.handle_unknown)

    def _learn(self, moments: Moments) -> RuleFit:
        return self._learn_effects(self._settings().outcome.effects(moments))

    def _learn_effects(self, effects: GroupEffects) -> RuleFit:
        return self._shrink(NetEffects(effects, self._settings()))

    def fit_effects(self, effects: GroupEffects) -> Self:
        """Learn a decision for each group from a table of effects.

        Parameters
        ----------
        effects : GroupEffects
            Gross effects: ``cost`` and ``greater_is_better`` are applied here.

        Returns
        -------
        self
            The fitted policy. It is unchanged if the fit fails.
        """
        twin = self._clone()
        fit = twin._learn_effects(twin._settings().outcome.restated(effects))
        warn_if_unreliable(fit)
        return self._adopt(fit)

    @staticmethod
    def _max_regret(fit: RuleFit, kappa: float, rtol: float, seed: int | None) -> MaxRegret:
        """Assess a fit of this rule. Override it if the weights depend on the estimates."""
        problem = fit.problem()
        return of_fixed_weights(problem.design, fit.weights[problem.known], kappa, rtol, seed)

    @staticmethod
    def _unlimited_regret(fit: RuleFit) -> MaxRegret:
        raise ValueError(
            "The worst case depends on how far the true effects may lie from their location, "
            "and this policy states no such limit. Call max_regret(kappa=...)."
        )

    def max_regret(
        self, kappa: float | None = None, *, rtol: float = 1e-3, random_state: int | None = 0
    ) -> MaxRegret:
        """Assess the worst regret of this rule, per person in the groups that have an estimate.

        Parameters
        ----------
        kappa : float, default=None
            No true effect is further than this from its location, which is taken over the groups
            that have an estimate. By default the policy's own κ, if one was stated.
            :class:`CESPolicy` needs none.
        rtol : float, default=0.001
            The largest ``upper / lower - 1`` wanted of a certified result.
        random_state : int or None, default=0
            Seed of a search or a simulation.

        Returns
        -------
        MaxRegret
            Certified for fixed weights and the plain mean, searched for other locations and the
            linear rule, and simulated when the weights depend on the data.
        """
        fit = fitted_as(self, RuleFit)
        kappa = fit.settings.kappa if kappa is None else kappa
        if kappa is None:
            return self._unlimited_regret(fit)
        kappa = check_number("kappa", kappa, 0)
        return self._max_regret(fit, kappa, check_rtol(rtol), random_state)
