"""The base of the paper's rules: each supplies one hook, from effects to weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import check_choice, check_number, warn
from .._choices import HANDLE_UNKNOWN, MISSING, VARIANCES
from .._typing import Floats, Label, PerGroup
from ..effects import GroupEffects, origin_of
from ..exceptions import SettingWarning
from ..groups import Keys, is_keyed, read_keyed, refuse_per_row
from ..moments import Moments, check_labels, check_outcome_model
from ..regret import Design, MaxRegret, check_rtol, of_fixed_weights
from ._base import BasePolicy, warned
from ._fitted._costs import cost_of
from ._fitted._fit import as_policy, fitted_as
from ._fitted._locations import Fallback, fit_location
from ._fitted._outcome_settings import OutcomeSettings
from ._fitted._rule_fit import Problem, RuleFit, round_ties


@dataclass(frozen=True)
class Shrinkage:
    """The estimated groups' weights and gross locations, and the rule's further attributes."""

    weights: Floats
    location: Floats
    results: Mapping[str, Any] = field(default_factory=dict)


class Rule(BasePolicy):
    """Treats a group when w·θ̂ + (1 − w)·location, less cost, is at least 0."""

    weights_: Floats
    _results: ClassVar[tuple[str, ...]] = ()  # the names in Shrinkage.results
    _per_group: ClassVar[tuple[str, ...]] = ()  # further results, which summary shows too
    _per_column: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        *,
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

    def _shrink(self, problem: Problem) -> Shrinkage:
        """Override this instead if the rule has a location or attributes of its own."""
        return Shrinkage(self._weights(problem), problem.design.location.apply(problem.gross))

    def _target(self) -> tuple[Any, Any]:
        """Return the ``location`` and ``regressors`` to shrink toward."""
        return "mean", None

    def _warning(self, fit: RuleFit) -> str | None:
        return None if fit.support is None else fit.support.warning

    def _noise(self) -> float:
        return 0.0

    def _n_splits(self) -> int:
        """Return how many times ``estimate_gain`` can afford to split the table and refit."""
        return 20

    def _check_parameters(self) -> None:
        if not is_keyed(self.cost):
            check_number("cost", self.cost, alternative="a dict or Series keyed by group, or ")
        check_labels(self.control, self.treated)
        check_choice("greater_is_better", self.greater_is_better, (True, False))
        check_choice("variance", self.variance, VARIANCES)
        check_choice("missing", self.missing, MISSING)
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        check_outcome_model(self.outcome_model)

    def _outcome_settings(self) -> OutcomeSettings:
        return OutcomeSettings(
            self.control,
            self.treated,
            self.greater_is_better,
            self.variance,
            self.shares,
            self.missing,
            self.outcome_model,
        )

    def _cost_of(self, arm: Label) -> PerGroup:
        return self.cost

    def _problem(self, effects: GroupEffects, shares: Floats) -> Problem:
        known = ~np.isnan(effects.estimate)
        if not known.any():
            raise ValueError(
                "No group has both arms, so there is no design to assess. Use fewer groups."
            )
        groups = origin_of(effects).keys[known]
        gross = self._outcome_settings().sign * effects.estimate[known]
        shares = shares[known] if shares[known].any() else np.ones(len(groups))
        shares = shares / shares.sum()
        location, fallback = fit_location(*self._target(), groups, shares, gross)

        covariance = effects.covariance
        design = Design(
            std_error=effects.std_error[known],
            shares=shares,
            location=location,
            cost=cost_of(self.cost, groups),
            noise=np.full(len(groups), self._noise()),
            covariance=None if covariance is None else covariance[np.ix_(known, known)],
        )
        return Problem(known, groups, design, gross, fallback)

    def _learn(self, moments: Moments) -> RuleFit:
        return self._learn_effects(self._outcome_settings().effects(moments))

    def _learn_effects(self, effects: GroupEffects) -> RuleFit:
        settings = self._outcome_settings()
        origin = origin_of(effects)
        groups = origin.keys
        arms = settings.arms_for(effects)
        refuse_per_row(self.cost, len(groups), np.sum(effects.n_treated + effects.n_control))
        shares = settings.shares_of(groups, effects.shares)
        self._warn_of_unused_shares(groups)
        shrinkage, fallback = self._shrink_all(effects, shares)

        cost = cost_of(self.cost, groups)
        cate = settings.sign * effects.estimate - cost
        location = shrinkage.location - cost
        shrunk = shrinkage.weights * np.nan_to_num(cate) + (1 - shrinkage.weights) * location
        return RuleFit(
            settings=self,
            arms=arms,
            groups=groups,
            moments=origin.moments,
            effects=effects,
            cate=cate,
            std_error=effects.std_error.copy(),
            shares=shares,
            weights=shrinkage.weights,
            location=location,
            shrunk_cate=round_ties(shrunk, cost, effects.std_error, effects.std_error),
            fallback=fallback,
            results=shrinkage.results,
        )

    def _warn_of_unused_shares(self, groups: Keys) -> None:
        if self.shares is not None and len(self.shares) > len(groups):
            keys = read_keyed(self.shares, groups, "shares").keys
            warn(
                f"shares has keys that match no group, which are ignored: "
                f"{keys[groups.locate(keys) < 0].describe()}.",
                SettingWarning,
            )

    def _shrink_all(self, effects: GroupEffects, shares: Floats) -> tuple[Shrinkage, Fallback]:
        """Shrink the estimated groups, and give the others the weight 0 and their fallback."""
        origin = origin_of(effects)
        known = ~np.isnan(effects.estimate)
        weights = np.zeros(len(known))
        location = np.empty(len(known))
        results = dict.fromkeys(self._results, np.nan)
        fallback = Fallback(self._outcome_settings().sign * origin.overall)
        if known.any():
            problem = self._problem(effects, shares)
            estimated = self._shrink(problem)
            weights[known] = estimated.weights
            location[known] = estimated.location
            results |= estimated.results
            fallback = problem.fallback
        location[~known] = fallback.for_groups(origin.keys[~known])
        return Shrinkage(weights, location, results), fallback

    def fit_effects(self, effects: GroupEffects) -> Self:
        """Learn a decision for each group from a table of effects.

        Parameters
        ----------
        effects : GroupEffects
            Gross effects: ``cost`` and ``greater_is_better`` are applied here.

        Returns
        -------
        self
        """
        twin = self._clone()
        effects = twin._outcome_settings().restated(effects)
        return self._adopt(warned(twin._learn_effects(effects)))

    def _max_regret(
        self, problem: Problem, kappa: float, rtol: float, seed: int | None
    ) -> MaxRegret:
        return of_fixed_weights(problem.design, self.weights_[problem.known], kappa, rtol, seed)

    def _unlimited_regret(self, fit: RuleFit) -> MaxRegret:
        raise ValueError(
            "The worst case depends on how far the true effects may lie from their location, "
            "and this policy states no such limit. Call max_regret(kappa=...)."
        )

    def _stated_kappa(self) -> float | None:
        return None

    def max_regret(
        self, kappa: float | None = None, *, rtol: float = 1e-3, random_state: int | None = 0
    ) -> MaxRegret:
        """Assess the worst regret of this rule, per person in the groups that have an estimate.

        Parameters
        ----------
        kappa : float, optional
            No true effect is further than this from its location, which is taken over the groups
            that have an estimate. By default the policy's own κ, if one was stated.
            :class:`CESPolicy` needs none.
        rtol : float
            The largest ``upper / lower - 1`` wanted of a certified result.
        random_state : int or None
            Seed of a search or a simulation.

        Returns
        -------
        MaxRegret
            Certified for fixed weights and the plain mean, searched for other locations and the
            linear rule, and simulated when the weights depend on the data.
        """
        fit = fitted_as(self, RuleFit)
        kappa = fit.stated_kappa if kappa is None else kappa
        if kappa is None:
            return fit.settings._unlimited_regret(fit)
        kappa = check_number("kappa", kappa, 0)
        return as_policy(fit)._max_regret(fit.problem(), kappa, check_rtol(rtol), random_state)
