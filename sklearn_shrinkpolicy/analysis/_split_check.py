"""The check for a sample ratio mismatch: the arms' sizes, overall and within every level."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from sklearn.preprocessing import normalize

from .._options import is_command, option
from .._typing import Floats, Label, Name
from ..moments import DesignRecord, LevelSplit, arms_p_values, varies_within
from ._columns import Columns, Levels
from ._context import Check, Context, p_text, quoted

_LEVEL = 0.004  # the probability of a false alarm from each of two tests: overall, and in levels


class _Suspect(NamedTuple):
    """A column's worst level in words, with a ``p_value`` that allows for all its levels."""

    p_value: float
    fact: str
    name: Name
    as_strata: str | None


class SplitCheck:
    """``planned`` holds the arms' planned shares. With propensities, the weights should be even.

    Those that come from strata are even by construction, so only the levels can show a fault.
    """

    def __init__(
        self,
        columns: Columns,
        arms: tuple[Label, ...],
        planned: Floats | None,
        design: DesignRecord,
        context: Context,
    ) -> None:
        self._units = columns.units
        self._people = columns.people
        self._arms = arms
        self._context = context
        self._planned = planned
        self._design = design
        self._has_propensity = design.has_propensity and not design.strata
        is_weighted = not np.allclose(self._units.weight, self._people)
        self._is_survey = is_weighted and not design.knows_propensities
        self._expected = self._expected_shares()
        self._suspects: list[_Suspect] = []  # the worst level of each column
        self._overall = self._overall_p_value()

    def add_levels(self, column: Levels) -> None:
        """Test the split within the levels of one more column."""
        self._suspects.append(self._worst_level(column))

    def add_others(self, columns: Columns) -> None:
        """Test the split within the levels of columns that have units of their own."""
        check = SplitCheck(columns, self._arms, None, DesignRecord(), self._context)
        for column in columns.each():
            if isinstance(column, Levels) and np.ptp(column.codes):
                check.add_levels(column)
        self._suspects += check._suspects

    @property
    def differs_by_level(self) -> bool:
        """Whether the split differs between the levels of some column beyond chance."""
        return self._worst()[1] < _LEVEL

    def _worst(self) -> tuple[_Suspect | None, float]:
        """Return the column to blame and its p-value. A named one says more than the order."""

        def p_value(suspect: _Suspect | None) -> float:
            return 1.0 if suspect is None else 2 * len(self._suspects) * suspect.p_value

        failing = [suspect for suspect in self._suspects if p_value(suspect) < _LEVEL]
        named = [suspect for suspect in failing if suspect.name is not None]
        worst = min(named or self._suspects, key=p_value, default=None)
        return worst, p_value(worst)

    def _expected_shares(self) -> Floats | None:
        """Return the arms' shares of the weight, if the design says what they should be."""
        if self._design.knows_propensities:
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
            p_values.append(arms_p_values(z).min())
        if self._planned is not None:
            p_values.append(
                arms_p_values(LevelSplit.of(people, one_level).z_scores(self._planned)).min()
            )
        return min(p_values)

    def _worst_level(self, column: Levels) -> _Suspect:
        """Each level gets a part of the error rate that follows its size."""
        split = LevelSplit.of(self._units, column.codes)
        # once the whole split is off the plan, only the other levels can show where
        z = split.z_scores(self._expected if self._overall > _LEVEL else None)
        in_one = arms_p_values(z).min(axis=1) / np.maximum(split.level_shares, 1e-300)

        # the level to blame is the furthest from the plan, or else from the median level
        shares = split.weight / np.maximum(split.weight.sum(axis=1, keepdims=True), 1e-300)
        median = np.quantile(shares, 0.5, axis=0, weights=split.level_shares, method="inverted_cdf")
        usual = np.clip(median, 1e-6, 1 - 1e-6) if self._expected is None else self._expected
        level, arm = np.unravel_index(split.z_scores(usual).argmax(), z.shape)
        fact = self._level_fact(column, int(level), int(arm))
        cluster = self._units.cluster
        cuts_clusters = cluster is not None and varies_within(cluster, column.codes).any()
        as_strata = None if cuts_clusters else column.as_strata
        return _Suspect(min(in_one.min(), split.p_value()), fact, column.name, as_strata)

    def result(self, identifiers: Collection[Name] = ()) -> Check:
        """Check the arms' sizes, overall and within each level of each column.

        The ``identifiers`` are columns whose values keep their arm, so they cannot be strata.
        """
        worst, within = self._worst()
        if worst is not None and worst.name in identifiers:
            worst = worst._replace(as_strata=None)
        facts = []
        if self._overall < _LEVEL:
            facts.append(self._overall_fact())
        names_level = within < (0.05 if facts else _LEVEL)
        if worst is not None and names_level:
            facts.append(f"{worst.fact} ({p_text(within)}).")
        if facts:
            return Check(False, " ".join([*facts, self._remedy(worst if names_level else None)]))
        if self._planned is None and self._design.strata:
            return self._within_strata()
        if self._planned is None and not self._has_propensity:
            return Check.untested(self._untested_text())
        in_levels = ", overall and in every level" if self._suspects else ""
        return Check(True, f"The split is as planned{in_levels}.")

    def _within_strata(self) -> Check:
        text = "Each stratum's own split is taken as planned, and was not tested."
        if self._suspects:
            text += " Given the strata, the split is alike in every level of the columns."
        return Check.untested(text)

    @property
    def _observed(self) -> Floats:
        """Each arm's share of the people."""
        return np.bincount(self._units.arm, self._people) / self._people.sum()

    def _untested_text(self) -> str:
        by_arm = zip(self._arms, self._observed, strict=True)
        shares = ", ".join(f"{share:.1%} in {quoted(arm)}" for arm, share in by_arm)
        in_levels = " It is alike in every level of the columns." if self._suspects else ""
        advice = split_advice()
        if self._context.is_summary and is_command():
            advice = " Compare it with the plan."
        return f"The overall split is {shares}, and was not tested.{in_levels}{advice}"

    def _overall_fact(self) -> str:
        observed = self._observed
        if self._planned is None:
            shares = ", ".join(f"{share:.1%}" for share in observed)
            return (
                f"The arms hold {shares} of the rows, against their propensities "
                f"({p_text(self._overall)})."
            )
        arm = int((observed / self._planned).argmin())
        return (
            f"The arm {quoted(self._arms[arm])} has {observed[arm]:.1%} of the rows, and "
            f"{self._planned[arm]:.1%} was planned ({p_text(self._overall)})."
        )

    def _level_fact(self, column: Levels, level: int, arm: int) -> str:
        is_inside = column.codes == level
        cell = is_inside * len(self._arms) + self._units.arm
        is_weighted = not np.allclose(self._units.weight, self._people)
        sizes = self._units.weight if is_weighted else self._people
        rows = "weighted rows" if is_weighted else "rows"
        counts = np.bincount(cell, sizes, 2 * len(self._arms))
        elsewhere, inside = normalize(counts.reshape(2, -1), "l1")
        if len(self._arms) == 2:
            arm = int((inside - elsewhere).argmin())
        return (
            f"Where {column.where(level)}, the arm "
            f"{quoted(self._arms[arm])} has {inside[arm]:.1%} of the {rows}, against "
            f"{elsewhere[arm]:.1%} elsewhere"
        )

    def _remedy(self, suspect: _Suspect | None) -> str:
        remedy = (
            "This sample ratio mismatch usually means that one arm lost rows, as by faulty logging "
            "or a filter, which biases the effects. Recover those rows."
        )
        if suspect is not None:
            remedy += " Or leave out the levels or the range affected; only the worst is named."
        if self._context.is_summary:
            return (
                f"{remedy} If the groups were split differently by design, their own effects are "
                "sound, and only the overall lift is not: fit on their estimates and standard "
                "errors."
            )
        if suspect is not None:
            labels = (
                f"{option('strata')} with a column that numbers the periods or blocks in which the "
                "arms were assigned"
            )
            remedy += (
                " If the split differed by design, as in a ramp-up, the effects are biased until "
                f"you say so: pass {suspect.as_strata or labels}. If these are a policy's logs, "
                f"pass {option('propensity')}."
            )
        elif self._design.strata:
            remedy += (
                " If the split changed by design, leave out "
                f"{option('planned_split').rstrip('=')}, which is about all the rows together."
            )
        elif not self._design.knows_propensities:
            remedy += (
                f" If the split differed by design, pass {option('strata')} or "
                f"{option('propensity')}."
            )
        if self._units.cluster is None:
            remedy += f" If rows were assigned together, pass {option('cluster')}."
        return remedy


def split_changes(others: Columns, arms: tuple[Label, ...]) -> bool:
    """Tell whether the split differs between the levels of any of these columns."""
    check = SplitCheck(others, arms, None, DesignRecord(), Context())
    check.add_others(others)
    return check.differs_by_level


def split_advice() -> str:
    """Return the sentence that ends the message on a split that was not tested."""
    return f" Pass {option('planned_split')} to test it."
