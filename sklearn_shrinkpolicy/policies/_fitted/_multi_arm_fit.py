"""The fitted state of a choice among several arms."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import clone

from ..._typing import Array, Floats, Label
from ...groups import Keys
from ._fit import Fit, fitted
from ._limits import allocate, limits_of
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class MultiArmFit(Fit):
    """``estimators`` holds the fitted policy of each arm against the control.

    Those decide whether a group is treated. Which treatment it gets is up to ``duels``: the fit of
    each other treatment against the one at ``reference``, free of the control's noise.
    """

    estimators: dict[Label, Any]
    reference: int = 1
    duels: tuple[Any, ...] = ()
    packed: Array | None = None  # the decisions, under a budget or a spending cap
    prices: Floats = field(default_factory=lambda: np.zeros(0))

    def within_limits(self) -> Self:
        """Return the fit with the best decisions that its limits allow."""
        if not self.capped:
            return self
        shares, costs = self.by_arm[0].rule.shares, self.costs(self.groups)
        found = allocate(limits_of(self.settings), self.effects_of(self.groups), shares, costs)
        return replace(self, packed=found.choice, prices=found.prices)

    @property
    def ignores_other_arms(self) -> bool:
        return True  # a training fold may have lacked a rare arm

    @property
    def by_arm(self) -> tuple[Any, ...]:
        return tuple(map(fitted, self.estimators.values()))

    @property
    def decisions(self) -> Array:
        """Each group's arm, as a position in ``arms``."""
        return self.choices(self.groups)

    def attributes(self) -> dict[str, Any]:
        return {
            "estimators_": self.estimators,
            "decisions_": self.decisions,
            "spending_": self.spending,
        }

    def _rank(self, groups: Keys, ask: str) -> tuple[Floats, Floats]:
        """Return the ``ask`` of each treatment against the control, and scores that order them."""
        against_control = np.column_stack([getattr(fit, ask)(groups) for fit in self.by_arm])
        if not self.duels:
            return against_control, against_control
        scores = np.column_stack([getattr(fit, ask)(groups) for fit in self.duels])
        scores = np.insert(scores, self.reference - 1, 0.0, axis=1)
        # a group without the reference has no duel, unless it must follow other groups
        absent = self.duels[0].rule.effects.n_control == 0
        if absent.any() and not getattr(self.duels[0].settings, "ignore", None):
            absent = np.append(absent, False)[self.groups.locate(groups)]
            scores[absent] = against_control[absent]
        return against_control, scores

    def effects_of(self, groups: Keys) -> Floats:
        effects, scores = self._rank(groups, "effects_of")
        if self.duels:
            behind = scores - scores.max(axis=1, keepdims=True)
            effects = effects.max(axis=1, keepdims=True) + behind
        return np.column_stack([np.zeros(len(groups)), effects])

    def choices(self, groups: Keys) -> Array:
        if self.packed is not None:
            handle_unknown = self.by_arm[0].rule.settings.handle_unknown
            return np.append(self.packed, 0)[find_groups(self.groups, groups, handle_unknown)]
        gains, scores = self._rank(groups, "gains")
        best = scores.max(axis=1, keepdims=True)
        # the first of arms that only rounding tells apart, so that row order cannot decide
        first_best = (scores >= best - 1e-12 * np.abs(np.nan_to_num(best, neginf=0))).argmax(axis=1)
        return np.where(gains.max(axis=1) > -np.inf, 1 + first_best, 0)

    def costs(self, groups: Keys) -> Floats:
        costs = [fit.costs(groups)[:, 1] for fit in self.by_arm]
        return np.column_stack([np.zeros(len(groups)), *costs])

    def refit(self, estimates: Floats, scale: float) -> Fit:
        gaps = np.delete(estimates - estimates[:, [self.reference - 1]], self.reference - 1, axis=1)
        duels = [fit.refit(gaps[:, [at]], scale) for at, fit in enumerate(self.duels)]
        fits = [fit.refit(estimates[:, [at]], scale) for at, fit in enumerate(self.by_arm)]
        estimators = dict(
            zip(self.estimators, (clone(fit.settings)._adopt(fit) for fit in fits), strict=True)
        )
        return replace(self, estimators=estimators, duels=tuple(duels)).within_limits()

    def summary(self) -> pd.DataFrame:
        decisions, effects = self.decisions, self.effects_of(self.groups)
        tables = [
            fit.summary()
            .assign(shrunk_cate=effects[:, at], decision=(decisions == at).astype(np.int64))
            .set_index(pd.Index([self.arms[at]] * len(decisions), name="arm"), append=True)
            for at, fit in enumerate(self.by_arm, start=1)
        ]
        by_group = np.arange(sum(map(len, tables))).reshape(len(tables), -1).T.ravel()
        return pd.concat(tables).iloc[by_group]
