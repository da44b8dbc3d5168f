"""Checks that the arms were filled at random: their sizes, and what their people are like."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr
from sklearn.preprocessing import normalize

from .._typing import Floats, Label, Name
from ..moments import LevelSplit
from ._context import Check, Context, quoted
from ._trial import Columns, Levels, Measure

# The probability of a false alarm from each of three tests: overall, within levels, and of means.
_LEVEL = 0.004


class _Suspect(NamedTuple):
    """A column's worst level in words, with a ``p_value`` that allows for all its levels."""

    p_value: float
    fact: str


def _p_values(z: Floats) -> Floats:
    """Return two-sided ones, allowing for the arms on the last axis; two arms give one test."""
    return 2 * ndtr(-z) * (z.shape[-1] if z.shape[-1] > 2 else 1)


def _p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {min(p_value, 1):.2g}"


class SplitChecks:
    """``planned`` holds the arms' planned shares. With propensities, the weights should be even."""

    def __init__(
        self,
        columns: Columns,
        arms: tuple[Label, ...],
        planned: Floats | None,
        has_propensity: bool,
        context: Context,
    ) -> None:
        self._units = columns.units
        self._people = columns.people
        self._arms = arms
        self._context = context
        self._planned = planned
        self._has_propensity = has_propensity
        self._is_survey = not has_propensity and not np.allclose(self._units.weight, self._people)
        self._expected = self._expected_shares()
        self._suspects: list[_Suspect] = []  # the worst level of each column
        self._gaps: dict[Name, float] = {}  # the p-value of each number's means
        self._overall = self._overall_p_value()
        for column in columns.each():
            if isinstance(column, Measure):
                self._gaps[column.name] = self._p_value_of_means(column)
            elif np.ptp(column.codes):
                self._suspects.append(self._worst_level(column))

    def _expected_shares(self) -> Floats | None:
        """Return the arms' shares of the weight, if the design says what they should be."""
        if self._has_propensity:
            return np.full(len(self._arms), 1 / len(self._arms))
        # A plan is about people. Survey weights may differ by arm, so it says nothing of theirs.
        return None if self._is_survey else self._planned

    def _overall_p_value(self) -> float:
        """Test the weights against what is expected, and the people against any plan."""
        p_values = [1.0]
        one_level = np.zeros(len(self._people), dtype=np.uint8)
        people = self._units._replace(weight=self._people, squares=self._people)
        if self._has_propensity:
            z = LevelSplit.of(self._units, one_level).z_scores(self._expected)
            p_values.append(_p_values(z).min())
        if self._planned is not None:
            p_values.append(
                _p_values(LevelSplit.of(people, one_level).z_scores(self._planned)).min()
            )
        return min(p_values)

    def _worst_level(self, column: Levels) -> _Suspect:
        """Each level gets a part of the error rate that follows its size."""
        split = LevelSplit.of(self._units, column.codes)
        # once the whole split is off the plan, only the other levels can show where
        z = split.z_scores(self._expected if self._overall > _LEVEL else None)
        in_one = _p_values(z).min(axis=1) / np.maximum(split.level_shares, 1e-300)

        # the level to blame is the furthest from the plan, or else from the median level
        shares = split.weight / np.maximum(split.weight.sum(axis=1, keepdims=True), 1e-300)
        median = np.quantile(shares, 0.5, axis=0, weights=split.level_shares, method="inverted_cdf")
        usual = np.clip(median, 1e-6, 1 - 1e-6) if self._expected is None else self._expected
        level, arm = np.unravel_index(split.z_scores(usual).argmax(), z.shape)
        fact = self._level_fact(column, int(level), int(arm))
        return _Suspect(min(in_one.min(), split.p_value()), fact)

    def _p_value_of_means(self, measure: Measure) -> float:
        """Test each arm's mean against the rest, by the largest of three estimates of its noise."""
        units = self._units
        shares = np.bincount(units.arm, units.weight) / units.weight.sum()
        contrasts = np.eye(units.n_arms) - shares  # by the unit's arm, and the arm that is tested
        squares = np.bincount(units.arm, measure.squares)
        pooled = np.bincount(units.arm, units.squares) * squares.sum() / units.squares.sum()
        variance = np.maximum(squares @ contrasts**2, pooled @ contrasts**2)
        if units.cluster is not None:
            by_cluster = sparse.csr_array((measure.totals, (units.cluster, units.arm))) @ contrasts
            variance = np.maximum(variance, (by_cluster**2).sum(axis=0))
        gaps = np.abs(np.bincount(units.arm, measure.totals) @ contrasts)
        is_constant = np.ptp(measure.totals / np.maximum(units.weight, 1e-300)) == 0
        z = gaps / np.sqrt(np.where((variance > 0) & ~is_constant, variance, np.inf))
        return float(_p_values(z).min())

    def sample_ratio(self) -> Check:
        """Check the arms' sizes, overall and within each level of each column."""
        worst = min(self._suspects, key=lambda suspect: suspect.p_value, default=None)
        within = 1.0 if worst is None else 2 * len(self._suspects) * worst.p_value
        facts = []
        if self._overall < _LEVEL:
            facts.append(self._overall_fact())
        names_level = within < (0.05 if facts else _LEVEL)
        if worst is not None and names_level:
            facts.append(f"{worst.fact} ({_p_text(within)}).")
        if facts:
            return Check(False, " ".join([*facts, self._remedy(names_level)]))
        if self._planned is None and not self._has_propensity:
            option = self._context.option("planned_split")
            return Check(
                True, f"The split is alike in every level. Pass {option} to test it overall."
            )
        return Check(True, "The split is as planned, overall and in every level.")

    def _overall_fact(self) -> str:
        observed = np.bincount(self._units.arm, self._people) / self._people.sum()
        if self._planned is None:
            shares = ", ".join(f"{share:.1%}" for share in observed)
            return (
                f"The arms hold {shares} of the rows, against their propensities "
                f"({_p_text(self._overall)})."
            )
        arm = int((observed / self._planned).argmin())
        return (
            f"The arm {quoted(self._arms[arm])} has {observed[arm]:.1%} of the rows, and "
            f"{self._planned[arm]:.1%} was planned ({_p_text(self._overall)})."
        )

    def _level_fact(self, column: Levels, level: int, arm: int) -> str:
        is_inside = column.codes == level
        cell = is_inside * len(self._arms) + self._units.arm
        sizes = self._units.weight if self._is_survey else self._people
        rows = "weighted rows" if self._is_survey else "rows"
        counts = np.bincount(cell, sizes, 2 * len(self._arms))
        elsewhere, inside = normalize(counts.reshape(2, -1), "l1")
        if len(self._arms) == 2:
            arm = int((inside - elsewhere).argmin())
        return (
            f"Where {quoted(column.name)} is {quoted(column.labels[level])}, the arm "
            f"{quoted(self._arms[arm])} has {inside[arm]:.1%} of the {rows}, against "
            f"{elsewhere[arm]:.1%} elsewhere"
        )

    def _remedy(self, names_level: bool) -> str:
        remedy = (
            "This sample ratio mismatch usually means that one arm lost rows, as by faulty logging "
            "or a filter, which biases the effects. Recover those rows"
        )
        remedy += ", or leave that level out." if names_level else "."
        if not self._has_propensity:
            remedy += (
                f" If the split differed by design, pass {self._context.option('propensity')}."
            )
        if self._units.cluster is None:
            remedy += f" If rows were assigned together, pass {self._context.option('cluster')}."
        return remedy

    def balance(self) -> Check:
        """Check that numbers from before the treatment have the same mean in every arm."""
        if not self._gaps:
            return Check(True, "There is no numeric column to compare; levels count in the split.")
        name = min(self._gaps, key=self._gaps.__getitem__)
        p_value = self._gaps[name] * len(self._gaps)
        if p_value >= _LEVEL:
            return Check(True, "No numeric column differs between the arms beyond chance.")
        return Check(False, _unbalanced(name, p_value))


def _unbalanced(name: Name, p_value: float) -> str:
    return (
        f"The mean of {quoted(name)} differs between the arms ({_p_text(p_value)}). If it was "
        "measured after the treatment, leave it out. Otherwise the assignment was not random, or "
        "rows were lost; find out which before you act."
    )
