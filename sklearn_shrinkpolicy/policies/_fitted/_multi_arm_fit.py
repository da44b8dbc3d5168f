"""The fitted state of a choice among several arms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._typing import Array, Floats
from ...allocation import Allocation, best_within
from ...groups import Keys
from ...moments import Moments
from ...posterior import arm_variances, probability_best
from ._rule_fit import PairFit, RuleFit, TableFit
from ._settings import Settings
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class MultiArmFit(TableFit):
    """``by_arm`` holds the fit of each treatment against the control.

    Those decide whether a group is treated. Which treatment it gets is up to ``duels``: the fit of
    each other treatment against the one at ``reference``, free of the control's noise.
    """

    by_arm: tuple[PairFit, ...]
    reference: int = 1
    duels: tuple[PairFit, ...] = ()
    allocation: Allocation | None = None  # under a budget or a spending cap

    @classmethod
    def of(
        cls,
        settings: Settings,
        moments: Moments | None,
        by_arm: tuple[PairFit, ...],
        reference: int = 1,
        duels: tuple[PairFit, ...] = (),
    ) -> Self:
        """Return the fit on the groups and arms of these comparisons, before any limits."""
        first = by_arm[0]
        if len({len(fit.groups) for fit in (*by_arm, *duels)}) > 1:
            raise ValueError(
                "shares names groups that the trial lacks, and only some arms' costs list them. "
                "List them for every arm, or for none."
            )
        arms = (first.arms[0], *(fit.arms[1] for fit in by_arm))
        return cls(settings, arms, first.groups, moments, first.shares, by_arm, reference, duels)

    def within_limits(self) -> Self:
        """Return the fit with the best decisions that its limits allow."""
        if not self.limits:
            return self
        effects = self.effects_of(self.groups)
        return replace(self, allocation=best_within(effects, self.shares, self.loads()))

    @property
    def ignores_other_arms(self) -> bool:
        return True  # a training fold may have lacked a rare arm

    @property
    def rules(self) -> tuple[RuleFit, ...]:
        return tuple(fit.rules[0] for fit in self.by_arm)

    @property
    def duel_rules(self) -> tuple[RuleFit, ...]:
        return tuple(fit.rules[0] for fit in self.duels)

    def attributes(self) -> dict[str, Any]:
        decisions = self.decisions
        allocation = self.allocation or Allocation(decisions, np.zeros(0))
        return {
            "estimators_": dict(zip(self.arms[1:], self.by_arm, strict=True)),
            "decisions_": decisions,
            "spending_": self.spending(allocation),
        }

    def _rank(self, groups: Keys, value_of: Callable[[PairFit], Floats]) -> tuple[Floats, Floats]:
        """Return each treatment's value against the control, and scores that order the treatments.

        Both have the shape (n_groups, n_treatments).
        """
        against_control = np.column_stack(list(map(value_of, self.by_arm)))
        if not self.duels:
            return against_control, against_control
        scores = np.column_stack(list(map(value_of, self.duels)))
        scores = np.insert(scores, self.reference - 1, 0.0, axis=1)

        # a group without the reference has no duel, unless it must follow other groups
        lacks_reference = self.duel_rules[0].effects.n_control == 0
        if lacks_reference.any() and not self.settings.constraints.ignore:
            lacks_reference = np.append(lacks_reference, False)[self.groups.locate(groups)]
            scores[lacks_reference] = against_control[lacks_reference]
        return against_control, scores

    def effects_of(self, groups: Keys) -> Floats:
        effects, scores = self._rank(groups, lambda fit: fit.effects_of(groups))
        if self.duels:
            behind = scores - scores.max(axis=1, keepdims=True)
            effects = effects.max(axis=1, keepdims=True) + behind
        return np.column_stack([np.zeros(len(groups)), effects])

    def choices(self, groups: Keys) -> Array:
        if self.allocation is not None:
            position = find_groups(self.groups, groups, self.settings.handle_unknown)
            return np.append(self.allocation.choice, 0)[position]
        gains, scores = self._rank(groups, lambda fit: fit.gains(groups))
        best = scores.max(axis=1, keepdims=True)
        # the first of arms that only rounding tells apart, so that row order cannot decide
        rounding = 1e-12 * np.abs(np.nan_to_num(best, neginf=0))
        first_best = (scores >= best - rounding).argmax(axis=1)
        return np.where(gains.max(axis=1) > -np.inf, 1 + first_best, 0)

    def probability_best(self) -> Floats | None:
        """Return the probability that each arm is a group's best, if the rule has a posterior."""
        if (beliefs := self.rules[0].beliefs) is None:
            return None
        if len(self.rules) == 1:
            return np.column_stack([1 - beliefs.probability, beliefs.probability])
        against_reference = None
        if self.duels:
            against_reference = np.insert(
                _variances(self.duel_rules), self.reference - 1, 0, axis=1
            )
        variances = arm_variances(_variances(self.rules), against_reference, self.reference - 1)
        return probability_best(self.effects_of(self.groups), variances)

    def summary(self) -> pd.DataFrame:
        decisions = self.decisions
        effects = self.effects_of(self.groups)
        best = self.probability_best()
        tables = []
        for arm, fit in enumerate(self.by_arm, start=1):
            table = fit.summary()
            table["shrunk_cate"] = effects[:, arm]
            table["decision"] = (decisions == arm).astype(np.int64)
            if best is not None:
                table["probability_best"] = best[:, arm]
            label = pd.Index([self.arms[arm]] * len(table), name="arm")
            tables.append(table.set_index(label, append=True))
        by_group = np.arange(sum(map(len, tables))).reshape(len(tables), -1).T.ravel()
        return pd.concat(tables).iloc[by_group]


def _variances(rules: tuple[RuleFit, ...]) -> Floats:
    return np.column_stack([rule.beliefs.posterior_std for rule in rules if rule.beliefs]) ** 2
