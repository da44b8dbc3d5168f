"""The base of the paper's rules: each supplies one hook, from effects to weights."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_choice, check_number, warn
from .._typing import Array, Floats
from ..effects import VARIANCES, GroupEffects
from ..groups import Keys, is_keyed, read_keyed
from ..moments import MISSING, check_labels, check_outcome_model
from ..regret import Design, MaxRegret, check_rtol, of_fixed_weights
from ._base import Reading
from ._locations import Fallback, fit_location
from ._two_arms import HANDLE_UNKNOWN, TwoArmPolicy


@dataclass(frozen=True)
class Problem:
    """The estimated groups (``known`` marks them): their design and their gross estimates."""

    known: Array
    design: Design
    gross: Floats
    fallback: Fallback


class Rule(TwoArmPolicy):
    """Treats a group when w·θ̂ + (1 − w)·location, less cost, is at least 0."""

    def __init__(
        self,
        *,
        cost: Any = 0.0,
        control: Any = None,
        treated: Any = None,
        greater_is_better: bool = True,
        variance: str = "group",
        shares: Any = None,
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

    @abstractmethod
    def _weights(self, problem: Problem) -> Floats:
        """Return the weight on each estimated group's own estimate."""

    def _shrink(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the weights and the gross location."""
        return self._weights(problem), problem.design.location.apply(problem.gross)

    def _target(self) -> tuple[Any, Any]:
        """Return the ``location`` and ``regressors`` to shrink toward."""
        return "mean", None

    def _noise(self) -> float:
        return 0.0

    def _check_parameters(self) -> None:
        if not is_keyed(self.cost):
            check_number("cost", self.cost, alternative="a dict or Series keyed by group, or ")
        check_labels(self.control, self.treated)
        check_choice("greater_is_better", self.greater_is_better, (True, False))
        check_choice("variance", self.variance, VARIANCES)
        check_choice("missing", self.missing, MISSING)
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        check_outcome_model(self.outcome_model)

    def _reading(self) -> Reading:
        return Reading(
            self.control,
            self.treated,
            self.greater_is_better,
            self.variance,
            self.shares,
            self.missing,
            self.outcome_model,
        )

    def _cost(self, groups: Keys) -> Floats:
        if is_keyed(self.cost):
            return read_keyed(self.cost, groups, "cost").at(groups)
        return np.full(len(groups), float(self.cost))

    def _costs(self, groups: Keys) -> Floats:
        return np.column_stack([np.zeros(len(groups)), self._cost(groups)])

    def _problem(self) -> Problem:
        effects = self.effects_
        known = ~np.isnan(effects.estimate)
        if not known.any():
            raise ValueError(
                "No group has both arms, so there is no design to assess. Use fewer groups."
            )
        groups, gross = self._groups[known], self._reading().sign * effects.estimate[known]
        shares = self.shares_[known] if self.shares_[known].any() else np.ones(len(groups))
        shares = shares / shares.sum()
        location, fallback = fit_location(*self._target(), groups, shares, gross)
        covariance = (
            None if effects.covariance is None else effects.covariance[np.ix_(known, known)]
        )
        noise = np.full(len(groups), self._noise())
        design = Design(
            effects.std_error[known], shares, location, self._cost(groups), noise, covariance
        )
        return Problem(known, design, gross, fallback)

    def _fit_effects(self, effects: GroupEffects) -> None:
        reading, groups = self._reading(), self._groups
        self.shares_ = reading.shares_of(groups, effects.shares)
        if self.shares is not None and len(self.shares) > len(groups):
            keys = read_keyed(self.shares, groups, "shares").keys
            warn(
                f"shares has keys that match no group, which are ignored: "
                f"{keys[groups.locate(keys) < 0].describe()}."
            )
        known = ~np.isnan(effects.estimate)
        self.weights_, location = np.zeros(len(groups)), np.empty(len(groups))
        if known.any():
            problem = self._problem()
            self._fallback = problem.fallback
            self.weights_[known], location[known] = self._shrink(problem)
        else:
            self._fallback = Fallback(reading.sign * effects._overall)
        location[~known] = self._fallback.at(groups[~known])

        cost = self._cost(groups)
        self.cate_ = reading.sign * effects.estimate - cost
        self.std_error_, self.location_ = effects.std_error.copy(), location - cost
        own = self.weights_ * np.nan_to_num(self.cate_)
        self.shrunk_cate_ = self._round_ties(
            own + (1 - self.weights_) * self.location_, cost, self.std_error_
        )
        self.decisions_ = (self.shrunk_cate_ >= 0).astype(np.int64)

    def _round_ties(self, net: Floats, cost: Floats, std_error: Floats) -> Floats:
        """Set to 0 what only rounding keeps from it, so that row order cannot break a tie."""
        errors = self.effects_.std_error
        typical = float(np.nanmin(errors)) if not np.isnan(errors).all() else 0.0
        tolerance = 1e-10 * np.nan_to_num(std_error, nan=typical) + 1e-15 * np.abs(cost)
        return np.where(np.abs(net) <= tolerance, 0.0, net)

    def _effects_of(self, groups: Keys) -> Floats:
        found = self._find(groups, self.handle_unknown)
        effects, unseen = self.shrunk_cate_[found], found < 0
        if self.handle_unknown == "control":
            effects[unseen] = -np.inf
        elif unseen.any():
            effects[unseen] = self._unseen_effects(groups[unseen])
        return effects

    def _unseen_effects(self, groups: Keys) -> Floats:
        cost = self._cost(groups)
        return self._round_ties(self._fallback.at(groups) - cost, cost, np.full(len(cost), np.nan))

    def _decidable_groups(self) -> Keys | None:
        """Return the only groups that have a cost and a location, or None if any group has."""
        table = self._fallback.table
        if not is_keyed(self.cost):
            return None if table is None else table.keys
        keys = read_keyed(self.cost, self._groups, "cost").keys
        return keys if table is None else keys[table.keys.locate(keys) >= 0]

    def _choices(self, groups: Keys) -> Array:
        return (self._effects_of(groups) >= 0).astype(np.intp)

    def _max_regret(
        self, problem: Problem, kappa: float, rtol: float, seed: int | None
    ) -> MaxRegret:
        return of_fixed_weights(problem.design, self.weights_[problem.known], kappa, rtol, seed)

    def _stated_kappa(self) -> float | None:
        return None

    def max_regret(
        self, kappa: float | None = None, *, rtol: float = 1e-3, random_state: int | None = 0
    ) -> MaxRegret:
        """Assess the worst regret of this rule, per person in the groups that have an estimate.

        Parameters
        ----------
        kappa : float, optional
            No true effect is further than this from its location. By default the policy's own
            κ, if one was stated.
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
        fitted = self._as_fitted()
        kappa = fitted._stated_kappa() if kappa is None else kappa
        if kappa is None:
            raise ValueError(
                "The worst case depends on how far the true effects may lie from their location, "
                "and this policy states no such limit. Call max_regret(kappa=...)."
            )
        kappa = check_number("kappa", kappa, 0)
        return fitted._max_regret(fitted._problem(), kappa, check_rtol(rtol), random_state)
