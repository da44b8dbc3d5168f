"""The fitted state of a rule on a table of estimates, and of whatever is built on such rules."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..._text import limit_text
from ..._typing import Array, Floats
from ...effects import (
    PRIOR_DEGREES_OF_FREEDOM,
    GroupEffects,
    Support,
    has_sample_shares,
    origin_of,
    whole,
    widened_std_errors,
)
from ...exceptions import KappaWarning, ShrinkPolicyWarning
from ...groups import Keys, is_keyed, read_keyed
from ...moments import Moments
from ...regret import REFUTING_LEVEL, is_refuted, least_kappa
from ._beliefs import Beliefs
from ._costs import cost_of
from ._fit import Fit
from ._locations import Fallback
from ._problem import Problem
from ._regressors import coefficient_table
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class TableFit(Fit):
    """A fit that has a rule behind each comparison of two arms."""

    @property
    @abstractmethod
    def rules(self) -> tuple["RuleFit", ...]:
        """The rule of each treatment against the control."""

    @property
    def duel_rules(self) -> tuple["RuleFit", ...]:
        """The rule of each other treatment against the reference treatment."""
        return ()

    @property
    def reference(self) -> int:
        """The position in ``arms`` of the treatment that the duels are against."""
        return 1

    @property
    def lacking(self) -> Array:
        """A mask of the groups that have no estimate for some treatment."""
        return np.isnan(sum(rule.cate for rule in self.rules))

    @property
    def untried(self) -> Array:
        """A mask of the groups that only the target population has."""
        return self.lacking & (self.rules[0].effects.shares == 0) & (self.shares > 0)

    @property
    def warning(self) -> str | None:
        return next(filter(None, (rule.warning for rule in self.rules)), None)

    @property
    def objections(self) -> list[ShrinkPolicyWarning]:
        least = [kappa for rule in self.rules if (kappa := rule.least_kappa()) is not None]
        if not least:
            return []
        message = (
            f"The data reject kappa={self.settings.kappa:g} at the 5% level: the groups' "
            "effects differ by more. The rule shrinks them too far, and its regret bound does not "
            f"hold. Use a kappa of {limit_text(max(least))} or more."
        )
        return [KappaWarning(message)]

    @property
    def prior_sensitivity(self) -> float:
        rules = (*self.rules, *self.duel_rules)
        beliefs = [rule.beliefs for rule in rules if rule.beliefs is not None]
        return max((np.nan_to_num(each.prior_sensitivity) for each in beliefs), default=0.0)


@dataclass(frozen=True, eq=False)
class PairFit(TableFit):
    """A fit of one treatment against one control."""

    @abstractmethod
    def gains(self, groups: Keys) -> Floats:
        """Return what treating each group is worth, or minus infinity where it is not treated."""

    def choices(self, groups: Keys) -> Array:
        return (self.gains(groups) > -np.inf).astype(np.intp)


@dataclass(frozen=True, eq=False)
class RuleFit(PairFit):
    """The arrays have the shape (n_groups,), and are net of cost.

    Only the paper's rule has a ``kappa``, and only the hierarchical rule has ``beliefs``. Those two
    have a ``regret_bound``, which is NaN where their settings prove none.
    """

    effects: GroupEffects
    cate: Floats
    std_error: Floats
    weights: Floats
    location: Floats
    shrunk_cate: Floats
    fallback: Fallback
    kappa: float | None = None
    regret_bound: float | None = None
    beliefs: Beliefs | None = None

    @property
    def rules(self) -> tuple["RuleFit", ...]:
        return (self,)

    @property
    def warning(self) -> str | None:
        if self.support is None:
            return None
        if self.support.warning or self.settings.method != "linear":
            return self.support.warning
        bound = self.regret_bound or 0.0
        if not bound > 0 or self._precision_bias(self.support) < 0.4 * bound:
            return None
        return (
            "The outcome is skewed and the arms unequal, which biases method='linear'. Use "
            "method='bound', or variance='pooled'."
        )

    def _precision_bias(self, support: Support) -> float:
        """Return the regret that comes of weighting a skewed outcome by its estimated precision.

        That favours the noise which lowers a variance. The bias does not average out over groups,
        as their noise does.
        """
        known = self.std_error > 0
        std_error = self.std_error[known]
        own = support.degrees_of_freedom[known]
        borrowed = {"group": 0, "moderated": PRIOR_DEGREES_OF_FREEDOM, "pooled": np.inf}
        trust = own / (own + borrowed[origin_of(self.effects).variance])
        bias = abs((trust * support.skew[known] / std_error).sum()) / (std_error**-2).sum()
        return self.shares[known] @ (1 - self.weights[known]) * bias

    @property
    def decisions(self) -> Array:
        """1 for each treated group."""
        return (self.shrunk_cate >= 0).astype(np.int64)

    @property
    def covered_share(self) -> float:
        """The share of the population in the groups that have an estimate."""
        return 1 - float(self.shares[self.lacking].sum())

    @property
    def support(self) -> Support | None:
        """What stands behind the estimates, if they came from rows or moments."""
        return origin_of(self.effects).support

    def problem(self) -> Problem:
        """Return what the weights were chosen for."""
        return Problem.of(self.effects, self.shares, self.settings)

    def location_coefficients(self) -> pd.DataFrame:
        """Return the coefficients of a regression location, with their standard errors."""
        problem = self.problem()
        design = problem.design
        is_weighted = self.settings.location == "share_regression"
        weights = design.shares if is_weighted else np.ones(len(design))
        regressors = self.settings.regressors
        return coefficient_table(regressors, problem.groups, weights, problem.gross, design)

    def least_kappa(self) -> float | None:
        """If the estimates reject the stated κ at the 5% level, return the least they allow."""
        kappa = self.settings.kappa
        if kappa is None or np.isnan(self.cate).all():
            return None
        problem = self.problem()
        # Widening the standard errors takes time, and can only save a κ.
        if not is_refuted(problem.design, problem.gross, kappa):
            return None
        std_error = widened_std_errors(self.effects, REFUTING_LEVEL)
        design = problem.design.with_std_error(std_error)
        return (
            least_kappa(design, problem.gross) if is_refuted(design, problem.gross, kappa) else None
        )

    def arrays(self) -> dict[str, Floats]:
        """Return the arrays that every rule has, by name."""
        return {
            "cate": self.cate,
            "std_error": self.std_error,
            "shares": self.shares,
            "weights": self.weights,
            "location": self.location,
            "shrunk_cate": self.shrunk_cate,
        }

    def further_results(self) -> dict[str, Any]:
        """Return what only some rules have, by the name that it is shown and saved under."""
        results = {} if self.kappa is None else {"kappa": self.kappa}
        if self.regret_bound is not None:
            results |= {"regret_bound": self.regret_bound, "covered_share": self.covered_share}
        return results if self.beliefs is None else results | vars(self.beliefs)

    def attributes(self) -> dict[str, Any]:
        shown = {**self.arrays(), "effects": self.effects, "decisions": self.decisions}
        return {f"{name}_": value for name, value in (shown | self.further_results()).items()}

    def summary(self) -> pd.DataFrame:
        columns = {
            "n_treated": whole(self.effects.n_treated),
            "n_control": whole(self.effects.n_control),
            "share": self.shares,
            "cate": self.cate,
            "std_error": self.std_error,
            "weight": self.weights,
            "shrunk_cate": self.shrunk_cate,
        }
        if self.untried.any():
            columns = {"in_trial": ~self.untried} | columns
        if self.beliefs is not None:
            columns["posterior_std"] = self.beliefs.posterior_std
            columns["probability"] = self.beliefs.probability
        return pd.DataFrame(columns | {"decision": self.decisions}, index=self.groups.to_index())

    def effects_of(self, groups: Keys) -> Floats:
        position = find_groups(self.groups, groups, self.settings.handle_unknown)
        effects = self.shrunk_cate[position]
        unseen = position < 0
        if self.settings.handle_unknown == "control":
            effects[unseen] = -np.inf
        elif unseen.any():
            effects[unseen] = self.unseen_effects(groups[unseen])
        return effects

    def unseen_effects(self, groups: Keys) -> Floats:
        """Return the net effects of groups that have no estimate."""
        cost = cost_of(self.settings.cost, groups)
        return round_ties(
            self.fallback.for_groups(groups) - cost, cost, np.nan * cost, self.std_error
        )

    def decidable_groups(self) -> Keys | None:
        """Return the only groups that have a cost and a location, or None if any group has."""
        table = self.fallback.table
        if not is_keyed(self.settings.cost):
            return None if table is None else table.keys
        keys = read_keyed(self.settings.cost, self.groups, "cost").keys
        return keys if table is None else keys[table.keys.locate(keys) >= 0]

    def gains(self, groups: Keys) -> Floats:
        effects = self.effects_of(groups)
        return np.where(effects >= 0, effects, -np.inf)

    def probabilities(self, groups: Keys) -> Floats:
        if not (noise := self.settings.noise):
            return super().probabilities(groups)
        z = self.effects_of(groups) / noise
        return np.column_stack([ndtr(-z), ndtr(z)])

    def earlier_moments(self) -> Moments:
        earlier = super().earlier_moments()
        if self.effects.arms is not None:
            return earlier
        if not has_sample_shares(self.effects) and self.outcome_settings.shares is None:
            raise ValueError(
                "The shares given to from_moments would be replaced by the sample's. Set them on "
                "the policy, with shares=, before adding rows."
            )
        return earlier.labelled(self.arms)


def round_ties(net: Floats, cost: Floats, std_error: Floats, all_std_errors: Floats) -> Floats:
    """Set to 0 what only rounding keeps from it, so that row order cannot break a tie.

    A group with no ``std_error`` goes by the smallest of all.
    """
    smallest = 0.0 if np.isnan(all_std_errors).all() else float(np.nanmin(all_std_errors))
    tolerance = 1e-10 * np.nan_to_num(std_error, nan=smallest) + 1e-15 * np.abs(cost)
    return np.where(np.abs(net) <= tolerance, 0.0, net)
