"""A policy's decision rule (its plan), as a task that Polars, DuckDB, Dask or Spark can run."""

import operator
from collections.abc import Sequence
from functools import partial

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array, Floats, Name, Vector
from ...groups import Keys, RowIndex
from ...moments import Assignment, KeySource, RangeKey, label_array
from ...segments import DatePart, Lookup, sum_formula
from .._fitted._plan import Plan
from .._fitted._segment_plan import UNKNOWN, SegmentPlan


def new_columns(plan: Plan, name: str, segment: str | None) -> dict[str, Array]:
    """Return the values that each new column can take. :func:`positions` picks among them."""
    arms = label_array(plan.arms)
    if not isinstance(plan, SegmentPlan):
        if segment is not None:
            raise ValueError("segment= needs a SegmentPolicy. Leave it out.")
        return {name: arms}
    numbers = np.arange(UNKNOWN, len(plan.decisions))
    decisions = {name: arms[np.append(0, plan.decisions)]}
    return decisions if segment is None else {segment: numbers, **decisions}


def positions(plan: Plan, index: RowIndex, choices: Array) -> Array:
    """Return each row's position among the values of the new columns, given its group's arm."""
    if isinstance(plan, SegmentPlan):
        return index.to_rows(index.keys.column(0) - UNKNOWN)
    return index.to_rows(choices)


def engine_task(plan: Plan, by: Sequence[Name], outputs: dict[str, Array]) -> Assignment:
    """Return the task of adding the ``outputs``. ``by`` names the columns that the plan reads."""
    in_memory = partial(_decide_columns, plan)
    schemas = list(plan.schemas.values())
    if not isinstance(plan, SegmentPlan):
        keys = range(len(by))
        return Assignment(by, schemas, outputs, in_memory, keys, plan.choices_as_written)
    binned = _BinnedKeys(plan)
    formula = _ModelFormula(binned) if plan.segments is None and plan.features else None
    return Assignment(by, schemas, outputs, in_memory, binned.keys, binned.decide, formula)


def _decide_columns(plan: Plan, columns: Sequence[Vector], n_rows: int) -> Array:
    index = plan.index_of(dict(zip(plan.schemas, columns, strict=True)), n_rows)
    return positions(plan, index, plan.choices(index.keys))


class _BinnedKeys:
    """The keys by which an engine groups its rows, one for each feature of a segment plan.

    A categorical feature's key is its column as it is written. A numeric feature's key is the range
    in which the number lies, between those thresholds at which the segment can change. ``bins``
    turns the values of a key back into the plan's bins.
    """

    def __init__(self, plan: SegmentPlan) -> None:
        self.plan = plan
        self.numbers = list(plan.features)
        self.keys = list(map(self._key, self.numbers))

    def _key(self, number: int) -> int | RangeKey:
        feature = self.plan.features[number]
        if feature.is_level:
            return list(self.plan.inputs).index(feature.position)
        sources = [self._source(source.position) for source in feature.inputs]
        key = RangeKey(feature.name, sources, feature.cuts[self._deciding_cuts(number)])
        derivation = feature.derivation
        if derivation is None:
            return key
        if isinstance(derivation, DatePart):
            return key._replace(function=derivation.numbers, period=derivation.period)
        if derivation.is_ratio:
            sources[1] = sources[1]._replace(absent=[*sources[1].absent, 0.0])
        return key._replace(function=derivation.arithmetic)

    def _source(self, position: int) -> KeySource:
        schema = self.plan.schemas[position]
        return KeySource(
            place=list(self.plan.inputs).index(position),
            is_date=schema.kind == "date",
            absent=schema.absent_values,
            read=lambda values: self.plan.read_input(position, values).exact_numbers(),
            check=partial(self.plan.check_times, position),
        )

    def _deciding_cuts(self, number: int) -> Array:
        """Return the positions of a feature's thresholds across which a row's group may change."""
        if self.plan.segments is None:
            return np.arange(len(self.plan.features[number].cuts))
        masks = [segment[number][:-1] for segment in self.plan.segments if number in segment]
        return np.flatnonzero(np.diff(masks).any(axis=0)) if masks else np.arange(0)

    def bins(self, number: int, values: Vector) -> Array:
        """Return the plan's bins for some values of a feature's key."""
        plan = self.plan
        feature = plan.features[number]
        if feature.is_level:
            return plan.bins(number, plan.read_input(feature.position, values))
        first_bin_of_range = np.concatenate([[0], self._deciding_cuts(number) + 1])
        ranges = np.nan_to_num(np.array(values, dtype=float), nan=-1).astype(np.intp)
        bins = np.append(first_bin_of_range, feature.size - 1)[ranges]
        plan.check_bins(number, bins)
        return bins

    def decide(self, keys: Keys) -> Array:
        """Return each key's position among the values of the new columns."""
        bins = {
            number: self.bins(number, keys.column(place))
            for place, number in enumerate(self.numbers)
        }
        return self.plan.locate_bins(bins, len(keys))[0] - UNKNOWN


class _ModelFormula:
    """A plan's effect model as Narwhals expressions, which an engine evaluates on its rows.

    The class is both the :class:`Formula` that the engine receives and the :class:`Algebra` that
    builds the expressions. Each look-up table of the model becomes a column that the engine joins
    to its rows.
    """

    add = staticmethod(operator.add)
    multiply = staticmethod(operator.mul)
    power = staticmethod(operator.pow)

    def __init__(self, binned: _BinnedKeys) -> None:
        plan = binned.plan
        self._binned = binned
        self._lookups: dict[tuple[int, bytes], tuple[str, Lookup]] = {}
        self.scores = [
            sum_formula(plan.priced_model, treatment, self)
            for treatment in range(len(plan.arms) - 1)
        ]
        self.vetoes = [
            self.look_up(Lookup(number, mask.astype(float))) > 0
            for number, mask in plan.unknown_bins.items()
        ]

    def inputs(self, place: int, values: Vector) -> dict[str, Floats]:
        """Return the look-ups of one key's values, by name."""
        number = self._binned.numbers[place]
        bins = self._binned.bins(number, values)
        return {
            name: lookup.values[bins]
            for name, lookup in self._lookups.values()
            if lookup.feature == number
        }

    def number(self, value: float) -> nw.Expr:
        return nw.lit(value, nw.Float64)

    def look_up(self, lookup: Lookup) -> nw.Expr:
        identity = lookup.feature, lookup.values.tobytes()
        name, _ = self._lookups.setdefault(identity, (f"lookup{len(self._lookups)}", lookup))
        return nw.col(name)

    def exp(self, exponent: nw.Expr) -> nw.Expr:
        return exponent.exp()

    def clip(self, value: nw.Expr, low: float, high: float) -> nw.Expr:
        return value.clip(low, high)
