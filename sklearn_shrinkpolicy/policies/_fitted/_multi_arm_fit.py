"""The fitted state of a choice among several arms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Floats, Label
from ...groups import Keys
from ._fit import Fit, fitted


@dataclass(frozen=True, eq=False)
class MultiArmFit(Fit):
    """``estimators`` holds the fitted policy of each arm against the control."""

    estimators: dict[Label, Any]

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
        return {"estimators_": self.estimators, "decisions_": self.decisions}

    def effects_of(self, groups: Keys) -> Floats:
        effects = [fit.effects_of(groups) for fit in self.by_arm]
        return np.column_stack([np.zeros(len(groups)), *effects])

    def choices(self, groups: Keys) -> Array:
        gains = np.column_stack([fit.gains(groups) for fit in self.by_arm])
        best = gains.max(axis=1, keepdims=True)
        # the first of arms that only rounding tells apart, so that row order cannot decide
        first_best = (gains >= best - 1e-12 * np.abs(np.nan_to_num(best, neginf=0))).argmax(axis=1)
        return np.where(best[:, 0] > -np.inf, 1 + first_best, 0)

    def costs(self, groups: Keys) -> Floats:
        costs = [fit.costs(groups)[:, 1] for fit in self.by_arm]
        return np.column_stack([np.zeros(len(groups)), *costs])

    def summary(self) -> pd.DataFrame:
        decisions = self.decisions
        tables = [
            fit.summary()
            .assign(decision=(decisions == at).astype(np.int64))
            .set_index(pd.Index([self.arms[at]] * len(decisions), name="arm"), append=True)
            for at, fit in enumerate(self.by_arm, start=1)
        ]
        by_group = np.arange(sum(map(len, tables))).reshape(len(tables), -1).T.ravel()
        return pd.concat(tables).iloc[by_group]
