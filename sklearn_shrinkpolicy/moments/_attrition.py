"""Whether outcomes are missing more often in one arm than in another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact

from .._checks import warn
from .._text import level_text
from .._typing import Array, Floats, Label
from ..exceptions import DesignWarning
from ..groups import as_objects
from ._assigned import Assigned
from ._rows import Rows
from ._strata import number_strata

_LEVEL = 0.004  # the probability of a false alarm


class _ArmLosses(NamedTuple):
    """One arm's ``people``, those whose outcome is ``lost``, and sums over its independent units.

    A unit is a person or a cluster. W is its weight, by the propensities, and M is the part of that
    weight which lacks an outcome.
    """

    people: float
    lost: float
    sum_w: float
    sum_m: float
    sum_ww: float
    sum_wm: float
    sum_mm: float

    @property
    def rate(self) -> float:
        """The weighted share that lacks an outcome."""
        return self.sum_m / self.sum_w

    @property
    def design_effect(self) -> float:
        """How many times as variable that rate is as among independent people of equal weight."""
        rate = self.rate
        squares = self.sum_mm - 2 * rate * self.sum_wm + rate**2 * self.sum_ww
        binomial = rate * (1 - rate) / self.people
        return squares / self.sum_w**2 / binomial if binomial > 0 else 1.0

    def effective_counts(self, design_effect: float) -> list[int]:
        """Return the people without an outcome and with one, in a simple sample that is as good."""
        size = self.people / design_effect
        return [round(size * self.rate), round(size * (1 - self.rate))]


@dataclass(frozen=True)
class Attrition:
    """The fields of ``_ArmLosses`` for each arm. Those of batches of rows are added."""

    by_arm: Mapping[Label, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Rows) -> "Attrition":
        """Sum one batch. A cluster that reaches into another batch counts as two."""
        if rows.keep is None and not (rows.has_design_weights or rows.cluster or rows.strata):
            return cls._of_complete(rows)
        is_lost = ~np.isfinite(rows.outcome)
        counted = slice(None) if rows.keep is None else rows.keep | is_lost
        arm = rows.arm.positions(counted)
        is_lost = is_lost[counted]
        people, weight = _people_and_weights(rows, counted, arm)
        total = people * weight
        n_labels = len(rows.arm.levels) + 1  # the last stands for a missing arm

        # Each row is multiplied by the W or the M of its unit, which gives the sums of products.
        unit_w = weight
        unit_m = weight * is_lost
        if rows.cluster is not None:
            cluster = rows.cluster.positions(counted).astype(np.int64)
            unit = pd.factorize(cluster * n_labels + arm)[0]
            unit_w = np.bincount(unit, total)[unit].astype(float)
            unit_m = np.bincount(unit, total * is_lost)[unit]

        def by_arm(values: Floats) -> Any:
            return np.bincount(arm, values, n_labels).astype(float)

        sums = _ArmLosses(
            people=by_arm(people),
            lost=by_arm(people * is_lost),
            sum_w=by_arm(total),
            sum_m=by_arm(total * is_lost),
            sum_ww=by_arm(total * unit_w),
            sum_wm=by_arm(total * unit_m),
            sum_mm=by_arm(total * is_lost * unit_m),
        )
        return cls(dict(zip(as_objects(rows.arm.levels), np.transpose(sums), strict=False)))

    @classmethod
    def _of_complete(cls, rows: Rows) -> "Attrition":
        """Sum independent rows of equal weight that all have an outcome, in one pass."""
        people = np.bincount(rows.arm.positions(), rows.frequency)
        sums = np.outer(people, _ArmLosses(1, 0, 1, 0, 1, 0, 0)).astype(float)
        return cls(dict(zip(as_objects(rows.arm.levels), sums, strict=False)))

    def __add__(self, other: "Attrition") -> "Attrition":
        arms = {**self.by_arm, **other.by_arm}
        none = np.zeros(len(_ArmLosses._fields))
        return Attrition(
            {arm: self.by_arm.get(arm, none) + other.by_arm.get(arm, none) for arm in arms}
        )

    def _of(self, arms: Sequence[Label]) -> dict[Label, _ArmLosses]:
        losses = {arm: _ArmLosses(*self.by_arm[arm]) for arm in arms if arm in self.by_arm}
        return {arm: of_arm for arm, of_arm in losses.items() if of_arm.sum_w > 0}

    def any(self, arms: Sequence[Label]) -> bool:
        """Tell whether anyone in these arms lacks an outcome."""
        return any(of_arm.lost > 0 for of_arm in self._of(arms).values())

    def describe(self, arms: Sequence[Label]) -> str:
        """Say how many in each arm lack an outcome, and which share."""
        losses = self._of(arms)
        counts = (f"{of_arm.lost:,.0f} of “{level_text(arm)}”" for arm, of_arm in losses.items())
        rates = (f"{of_arm.rate:.1%}" for of_arm in losses.values())
        return f"{', '.join(counts)}, or {' and '.join(rates)} of those arms"

    def problem(self, arms: Sequence[Label]) -> str | None:
        """Give the cause and the remedy if a treatment and the control lose outcomes unequally.

        This is Fisher's exact test, on counts that are cut by the largest design effect.
        """
        losses = list(self._of(arms).values())
        if len(losses) < 2:
            return None
        design_effect = max(1.0, *(of_arm.design_effect for of_arm in losses))
        control, *treatments = (of_arm.effective_counts(design_effect) for of_arm in losses)
        p_value = min(fisher_exact([control, treatment]).pvalue for treatment in treatments)
        if p_value * len(treatments) >= _LEVEL:
            return None
        return (
            f"Rows lack an outcome more often in one arm than in another: {self.describe(arms)}. "
            "If the treatment affects who goes missing, leaving those rows out biases the effects. "
            "Recover their outcomes, or fill in a value that was fixed in advance, such as 0 for "
            "no purchase."
        )


def _people_and_weights(
    rows: Rows, counted: Array | slice, arm: Array
) -> tuple[Floats, Floats | float]:
    """Return each counted row's number of people, and a person's weight under the design.

    The design of a row with no outcome has not been checked, so its values may be anything.
    """
    people = 1.0 if rows.frequency is None else rows.frequency[counted].astype(float)
    people = np.broadcast_to(np.nan_to_num(people, nan=1, posinf=1).clip(min=0), arm.shape)
    weight: Floats | float = 1.0
    if rows.propensity is not None:
        propensity = rows.propensity[counted].astype(float)
        weight = 1 / np.where((propensity > 0) & (propensity <= 1), propensity, 0.5)
    if rows.strata and len(arm):
        stratum = number_strata(rows)[1][counted]
        weight = weight * _weights_of_strata(Assigned(arm, people * weight, stratum=stratum))
    return people, weight


def _weights_of_strata(assigned: Assigned) -> Floats:
    """Return the weights that give each arm the same mix of strata, before any rows were lost."""
    people = assigned.units_by_stratum()
    compares = np.count_nonzero(people, axis=1) > 1
    in_stratum = people.sum(axis=1) * (compares | ~compares.any())  # a batch may hold one arm
    return in_stratum[assigned.stratum] / np.maximum(people.ravel()[assigned.place], 1e-300)


def warn_of_attrition(rows: Rows, arms: Sequence[Label]) -> None:
    """Warn if rows were dropped for lack of an outcome more often in one of these arms."""
    if rows.missing is not None and (problem := Attrition.of(rows).problem(arms)):
        warn(problem, DesignWarning)
