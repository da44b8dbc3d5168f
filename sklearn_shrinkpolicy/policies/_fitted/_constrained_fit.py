"""The fitted state of a rule whose decisions obey constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Floats
from ...effects import redrawn
from ...groups import Keys
from ...moments import Moments
from ._constraints import Grid
from ._fit import Fit, fitted
from ._rule_fit import SHARED_ARRAYS, RuleFit
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class ConstrainedFit(Fit):
    """``estimator`` is the fitted rule, and ``decisions`` the best that the constraints allow."""

    estimator: Any
    decisions: Array
    prices: Floats

    @property
    def rule(self) -> RuleFit:
        """The rule under the constraints."""
        return fitted(self.estimator)

    def attributes(self) -> dict[str, Any]:
        rule = self.rule
        shown = {f"{name}_": getattr(rule, name) for name in (*SHARED_ARRAYS, "effects")}
        return shown | {
            "estimator_": self.estimator,
            "decisions_": self.decisions,
            "spending_": self.spending,
        }

    def summary(self) -> pd.DataFrame:
        return self.rule.summary().assign(decision=self.decisions)

    def refit(self, estimates: Floats, scale: float) -> Fit:
        return self.settings._learn_effects(redrawn(self.rule.effects, estimates[:, 0], scale))

    def earlier_moments(self) -> Moments:
        return self.rule.earlier_moments()

    def effects_of(self, groups: Keys) -> Floats:
        return self.rule.effects_of(groups)

    def costs(self, groups: Keys) -> Floats:
        return self.rule.costs(groups)

    def choices(self, groups: Keys) -> Array:
        return (self.gains(groups) > -np.inf).astype(np.intp)

    def gains(self, groups: Keys) -> Floats:
        """Return what treating each group is worth, or minus infinity where it is not treated."""
        rule, settings = self.rule, self.settings
        if not settings._constrained():
            return rule.gains(groups)
        handle_unknown = rule.settings.handle_unknown
        find_groups(self.groups, groups, handle_unknown)
        grid = Grid(self.groups, settings.ignore, settings.monotone)
        seen, cells = grid.cells(self.groups), grid.cells(groups)
        treated, untreated = (
            np.append(marks, False) for marks in grid.forced(seen, self.decisions)
        )
        mass = np.bincount(seen, rule.shares, len(treated))
        total = np.bincount(seen, rule.shares * rule.shrunk_cate, len(treated))
        average = float(rule.shares @ rule.shrunk_cate)
        gains = np.divide(total, mass, out=np.full(len(mass), average), where=mass > 0)
        gains = np.where(treated, gains, -np.inf)[cells]
        is_open = ~(treated | untreated)[cells]
        if is_open.any() and handle_unknown == "pool" and not self.capped:
            gains[is_open] = self._open_gains(grid, groups[is_open])
        return gains

    def _open_gains(self, grid: Grid, groups: Keys) -> Floats:
        """Let the location decide where no fitted decision does, within the constraints.

        A cell is valued over all the groups it could hold, so that no decision depends on which
        other rows are being predicted.
        """
        inner = self.rule
        inner.unseen_effects(groups)  # raises for a group that lacks a cost or regressors
        possible = inner.decidable_groups() or grid.completions(groups)
        grid = grid.over(Keys.concat([groups, self.groups, possible]))
        treated, _ = grid.forced(grid.cells(self.groups), self.decisions)
        cells = grid.cells(possible)
        totals = np.bincount(cells, inner.unseen_effects(possible), len(treated))
        values = totals / np.maximum(np.bincount(cells, minlength=len(treated)), 1)
        losing = np.flatnonzero((values < 0) & ~treated)
        _, untreated = grid.forced(losing, np.zeros(len(losing)))
        return np.where(untreated, -np.inf, values)[grid.cells(groups)]
