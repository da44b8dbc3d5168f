"""The fitted state of a rule: each group's shrunk effect, and the location of any other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..._typing import Array, Floats
from ...effects import (
    GroupEffects,
    Support,
    has_sample_shares,
    origin_of,
    redrawn,
    whole,
    widened_std_errors,
)
from ...groups import Keys, is_keyed, read_keyed
from ...moments import Moments
from ...regret import REFUTING_LEVEL, Design, is_refuted, least_kappa
from ._costs import cost_of
from ._locations import Fallback
from ._table_fit import PairFit
from ._unseen import find_groups

if TYPE_CHECKING:
    from .._rule import Rule


@dataclass(frozen=True)
class Problem:
    """The estimated groups (``known`` marks them): their keys, design and gross estimates."""

    known: Array
    groups: Keys
    design: Design
    gross: Floats
    fallback: Fallback


@dataclass(frozen=True, eq=False)
class RuleFit(PairFit):
    """The arrays have the shape (n_groups,), and are net of cost.

    ``results`` holds the attributes that only this rule has.
    """

    settings: "Rule"

    effects: GroupEffects
    cate: Floats
    std_error: Floats
    shares: Floats
    weights: Floats
    location: Floats
    shrunk_cate: Floats
    fallback: Fallback
    results: Mapping[str, Any]

    @property
    def rules(self) -> tuple["RuleFit", ...]:
        return (self,)

    @property
    def warning(self) -> str | None:
        return self.settings._warning(self)

    @property
    def decisions(self) -> Array:
        """1 for each treated group."""
        return (self.shrunk_cate >= 0).astype(np.int64)

    @property
    def stated_kappa(self) -> float | None:
        """The κ that the user assumes, if any."""
        return self.settings._stated_kappa()

    @property
    def n_splits(self) -> int:
        """How many times the table can be split and refitted in a moment."""
        return self.settings._n_splits()

    @property
    def support(self) -> Support | None:
        """What stands behind the estimates, if they came from rows or moments."""
        return origin_of(self.effects).support

    def problem(self) -> Problem:
        """Return what the weights were chosen for."""
        return self.settings._problem(self.effects, self.shares)

    def least_kappa(self) -> float | None:
        """If the estimates reject the stated κ at the 5% level, return the least they allow."""
        kappa = self.stated_kappa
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

    def attributes(self) -> dict[str, Any]:
        shown = {**self.arrays(), "effects": self.effects, "decisions": self.decisions}
        return {f"{name}_": value for name, value in {**shown, **self.results}.items()}

    def summary(self) -> pd.DataFrame:
        columns = {
            "n_treated": whole(self.effects.n_treated),
            "n_control": whole(self.effects.n_control),
            "share": self.shares,
            "cate": self.cate,
            "std_error": self.std_error,
            "weight": self.weights,
            "shrunk_cate": self.shrunk_cate,
            **{name: self.results[name] for name in self.settings._per_group},
            "decision": self.decisions,
        }
        return pd.DataFrame(columns, index=self.groups.to_index())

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
        if not (noise := self.settings._noise()):
            return super().probabilities(groups)
        z = self.effects_of(groups) / noise
        return np.column_stack([ndtr(-z), ndtr(z)])

    def refit(self, estimates: Floats, scale: float) -> "RuleFit":
        return self.settings._learn_effects(redrawn(self.effects, estimates[:, 0], scale))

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
