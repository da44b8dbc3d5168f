"""Segments, or the effect model itself, as SQL."""

from typing import Any

import numpy as np

from ...._typing import Array
from ....groups import as_objects
from ....parsing import from_seconds
from ....segments import Feature, Lookup, effect_formula, sum_formula
from ..._fitted._segment_plan import SegmentPlan
from ._derived import DerivedNumber
from ._table import SqlTable
from ._writer import Cases

_INTEGER_BITS = 62  # of an 8-byte integer, with one to spare


def segment_cases(table: SqlTable, plan: SegmentPlan) -> Cases:
    """Return the cases that give each row its arm."""
    features = _feature_tests(table, plan)
    if plan.segments is None:
        cases, otherwise = _ModelWriter(table, features).best_arm(plan)
    else:
        labels = [plan.arms[decision] for decision in plan.decisions]
        cases, otherwise = _by_segment(table, plan, features, labels)
    if_unknown = plan.arms[0] if plan.handle_unknown == "control" else None
    return _unknown_cases(table, plan, features, if_unknown) + cases, otherwise


def effect_cases(table: SqlTable, plan: SegmentPlan, by_segment: Array | None) -> Cases:
    """Return the cases that give each row its segment's effect, or else the model's best one."""
    features = _feature_tests(table, plan)
    if by_segment is None:
        cases, otherwise = _ModelWriter(table, features).best_effect(plan)
    else:
        cases, otherwise = _by_segment(table, plan, features, by_segment.tolist())
    return _unknown_cases(table, plan, features, None) + cases, otherwise


def _feature_tests(table: SqlTable, plan: SegmentPlan) -> dict[int, "_FeatureTests"]:
    for source in plan.inputs.values():
        _check_unit(source)
    return {number: _FeatureTests(table, feature) for number, feature in plan.features.items()}


def _by_segment(
    table: SqlTable, plan: SegmentPlan, features: dict[int, "_FeatureTests"], results: list[Any]
) -> Cases:
    """Give each segment its result. The commonest one needs no test."""
    sql = table.sql
    usual = max(sorted(results, key=str), key=results.count)
    cases = []
    for segment, result in zip(plan.segments or (), results, strict=True):
        if result != usual:
            tests = (
                features[number].holds_known(mask, plan.unknown_bins.get(number))
                for number, mask in segment.items()
            )
            cases.append((sql.all_of(tests), sql.value(result)))
    return cases, sql.value(usual)


def _unknown_cases(
    table: SqlTable, plan: SegmentPlan, features: dict[int, "_FeatureTests"], result: Any
) -> list[tuple[Any, Any]]:
    masks = plan.unknown_bins.items()
    return [(features[number].holds(mask), table.sql.value(result)) for number, mask in masks]


def _check_unit(feature: Feature) -> None:
    if feature.unit == "days":
        raise ValueError(
            f"Column {feature.name!r} holds durations, which SQL dialects do not share. Fit on "
            "numbers."
        )
    if feature.unit not in ("", "UTC"):
        kind = "dates" if feature.kind == "date" else "numbers"
        raise ValueError(
            f"Column {feature.name!r} held {kind} as text, which SQL would not read. Fit on it as "
            f"{kind}."
        )


class _FeatureTests:
    """Tests for the bins of one feature."""

    def __init__(self, table: SqlTable, feature: Feature) -> None:
        self._sql = table.sql
        self._feature = feature
        inputs = [table.column(each.position, each.unit == "UTC") for each in feature.inputs]
        self._column = DerivedNumber(feature, inputs) if feature.derivation else inputs[0]

    def holds(self, mask: Array) -> Any:
        """Return a test that is true for these bins, and otherwise false or NULL."""
        sql = self._sql
        test = self._holds_value(mask)
        is_missing = self._column.is_missing()
        if mask[-1]:
            return sql.any_of([test, is_missing]) if mask[:-1].any() else is_missing
        is_null_if_missing = isinstance(is_missing, sql.exp.Is) and test != sql.exp.true()
        return test if is_null_if_missing else sql.all_of([test, sql.negated(is_missing)])

    def holds_known(self, mask: Array, unknown: Array | None) -> Any:
        """Test for these bins, given that earlier cases took the rows in any ``unknown`` bins."""
        if unknown is None:
            return self.holds(mask)
        return self._holds_value(mask & ~unknown) if unknown[-1] else self.holds(mask & ~unknown)

    def _holds_value(self, mask: Array) -> Any:
        """Return the test for a value that is not missing."""
        if self._feature.is_level:
            return self._among_levels(mask)
        if not mask[:-1].any():
            return self._sql.exp.false()
        return self._within(*np.flatnonzero(mask[:-1])[[0, -1]])

    def _among_levels(self, mask: Array) -> Any:
        holds_others = bool(mask[-2])
        listed = list(as_objects(self._feature.cuts)[mask[:-2] != holds_others])
        if not listed:
            return self._sql.value(holds_others)
        test = self._column.is_in(listed)
        return self._sql.negated(test) if holds_others else test

    def _within(self, first: int, last: int) -> Any:
        """Test for the bins from ``first`` to ``last``."""
        feature = self._feature
        low = self._threshold(first - 1) if first else None
        high = self._threshold(last) if last < len(feature.cuts) else None
        return self._column.between(low, high, "left" if feature.kind == "date" else "right")

    def _threshold(self, position: int) -> Any:
        feature = self._feature
        cut = float(feature.cuts[position])
        return from_seconds(cut, feature.unit) if feature.kind == "date" else cut

    def value_of_bin(self, values: Array) -> Any:
        """Return the entry of ``values`` for each row's bin. Bins with one value share a test."""
        sql = self._sql
        tests = [self._column.is_missing()]
        results = [values[-1]]
        if self._feature.is_level:
            levels = as_objects(self._feature.cuts)
            for value in np.setdiff1d(values[:-2], values[-2]):
                tests.append(self._column.is_in(list(levels[values[:-2] == value])))
                results.append(value)
        else:
            for last in np.flatnonzero(np.diff(values[:-1])).tolist():
                tests.append(self._within(0, last))
                results.append(values[last])
        cases = list(zip(tests, map(sql.scientific, results), strict=True))
        return sql.cast(sql.case(cases, sql.scientific(values[-2])), "DOUBLE")


class _ModelWriter:
    """The :class:`Algebra` in which a model is written as SQL."""

    def __init__(self, table: SqlTable, features: dict[int, _FeatureTests]) -> None:
        self._sql = table.sql
        self._features = features

    def best_arm(self, plan: SegmentPlan) -> Cases:
        """Give the first treatment with the highest net effect, unless that is negative."""
        sql = self._sql
        model = plan.priced_model
        arms = list(map(sql.value, plan.arms))
        effects = [sum_formula(model, number, self) for number in range(len(arms) - 1)]
        if len(effects) == 1:
            return [(sql.exp.GTE(this=effects[0], expression=sql.value(0)), arms[1])], arms[0]
        rank = self._rank_of_highest(effects, model.effect_bound)
        cases = [(sql.value(len(arms) - arm), arms[arm]) for arm in range(1, len(arms))]
        return [], sql.case(cases, arms[0], of=rank)

    def best_effect(self, plan: SegmentPlan) -> Cases:
        """Give the highest net effect of any treatment, before the charges for any limits."""
        assert plan.model is not None
        effects = [effect_formula(plan.model, number, self) for number in range(len(plan.arms) - 1)]
        return [], effects[0] if len(effects) == 1 else self._extreme("GREATEST", effects)

    def _rank_of_highest(self, effects: list[Any], bound: float) -> Any:
        """Return 1 if the last effect is the highest, 2 if the one before is; 0 if none reaches 0.

        SQL has no function for the place of a maximum, and comparing each effect with the maximum
        would write it twice. So each is scaled to a large integer, and its rank is added in the
        lowest digits, where it also breaks ties. The scale keeps more digits than a sum of 8-byte
        numbers as large as the ``bound`` has.
        """
        sql = self._sql
        radix = len(effects) + 1
        scale = 2.0 ** np.floor(_INTEGER_BITS - np.log2(radix * (bound or 1.0)))
        ranked = [sql.value(0)]
        for rank, effect in enumerate(reversed(effects), start=1):
            whole = sql.cast(self.multiply(effect, self.number(scale)), "BIGINT")
            ranked.append(self.add(self.multiply(whole, sql.value(radix)), sql.value(rank)))
        return sql.exp.Mod(this=self._extreme("GREATEST", ranked), expression=sql.value(radix))

    def _extreme(self, function: str, arguments: list[Any]) -> Any:
        if self._sql.dialect == "sqlite":
            function = {"GREATEST": "MAX", "LEAST": "MIN"}[function]
        return self._sql.call(function, *arguments)

    def number(self, value: float) -> Any:
        return self._sql.cast(self._sql.scientific(value), "DOUBLE")

    def look_up(self, lookup: Lookup) -> Any:
        return self._features[lookup.feature].value_of_bin(lookup.values)

    def add(self, first: Any, second: Any) -> Any:
        exp = self._sql.exp
        return exp.Paren(this=exp.Add(this=first, expression=second))

    def multiply(self, first: Any, second: Any) -> Any:
        return self._sql.exp.Mul(this=first, expression=second)

    def power(self, base: Any, exponent: float) -> Any:
        return self._sql.call("POWER", base, self.number(exponent))

    def exp(self, exponent: Any) -> Any:
        return self._sql.call("EXP", exponent)

    def clip(self, value: Any, low: float, high: float) -> Any:
        at_least_low = self._extreme("GREATEST", [value, self.number(low)])
        return self._extreme("LEAST", [at_least_low, self.number(high)])
