"""The fitted state of a rule whose decisions obey constraints."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._typing import Floats
from ...allocation import Allocation
from ...groups import Keys
from ...moments import Moments
from ._constraints import CellLayout
from ._rule_fit import PairFit, RuleFit
from ._settings import Settings
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class ConstrainedFit(PairFit):
    """``allocation`` holds the best decisions that the constraints allow, by the ``rule``."""

    rule: RuleFit
    allocation: Allocation

    @classmethod
    def of(cls, settings: Settings, rule: RuleFit, allocation: Allocation) -> Self:
        """Return the fit on the rule's own groups."""
        return cls(settings, rule.arms, rule.groups, rule.moments, rule.shares, rule, allocation)

    @property
    def rules(self) -> tuple[RuleFit, ...]:
        return (self.rule,)

    def attributes(self) -> dict[str, Any]:
        rule = self.rule
        return {f"{name}_": values for name, values in rule.arrays().items()} | {
            "effects_": rule.effects,
            "estimator_": rule,
            "decisions_": self.allocation.choice,
            "spending_": self.spending(self.allocation),
        }

    def summary(self) -> pd.DataFrame:
        return self.rule.summary().assign(decision=self.allocation.choice)

    def earlier_moments(self) -> Moments:
        return self.rule.earlier_moments()

    def effects_of(self, groups: Keys) -> Floats:
        return self.rule.effects_of(groups)

    def gains(self, groups: Keys) -> Floats:
        rule = self.rule
        if not (self.settings.constraints or self.limits):
            return rule.gains(groups)
        find_groups(self.groups, groups, rule.settings.handle_unknown)  # raises or warns

        layout = CellLayout(self.groups, self.settings.constraints)
        fitted_cells = layout.cells(self.groups)
        decisions = self.allocation.choice
        # one more entry stands for the cell −1, of any unseen block
        treated = np.append(layout.grid.forced_treated(fitted_cells[decisions == 1]), False)
        untreated = np.append(layout.grid.forced_untreated(fitted_cells[decisions == 0]), False)
        mass = np.bincount(fitted_cells, rule.shares, len(treated))
        total = np.bincount(fitted_cells, rule.shares * rule.shrunk_cate, len(treated))
        average = float(rule.shares @ rule.shrunk_cate)
        by_cell = np.divide(total, mass, out=np.full(len(mass), average), where=mass > 0)

        cells = layout.cells(groups)
        gains = np.where(treated, by_cell, -np.inf)[cells]
        is_open = ~(treated | untreated)[cells]
        if is_open.any() and rule.settings.handle_unknown == "pool" and not self.limits:
            gains[is_open] = self._open_gains(layout, groups[is_open])
        return gains

    def _open_gains(self, layout: CellLayout, groups: Keys) -> Floats:
        """Let the location decide where no fitted decision does, within the constraints.

        A cell is valued over all the groups it could hold, so that no decision depends on which
        other rows are being predicted.
        """
        rule = self.rule
        rule.unseen_effects(groups)  # raises for a group that lacks a cost or regressors
        possible = rule.decidable_groups() or layout.completions(groups)
        layout = layout.over(Keys.concat([groups, self.groups, possible]))
        grid = layout.grid

        cells = layout.cells(possible)
        totals = np.bincount(cells, rule.unseen_effects(possible), grid.size)
        values = totals / np.maximum(np.bincount(cells, minlength=grid.size), 1)
        treated = grid.forced_treated(layout.cells(self.groups)[self.allocation.choice == 1])
        untreated = grid.forced_untreated(np.flatnonzero((values < 0) & ~treated))
        return np.where(untreated, -np.inf, values)[layout.cells(groups)]
