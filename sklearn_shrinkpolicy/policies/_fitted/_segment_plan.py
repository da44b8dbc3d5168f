"""The plan of a policy on raw columns: they are read, then binned, and the bins give the group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import warn
from ..._typing import Array, Floats, Name, Table, Vector
from ...allocation import best_arms
from ...exceptions import NewRowsWarning
from ...groups import Cells, Column, RowIndex, Surprises, as_objects
from ...segments import (
    SECONDS_IN_DAY,
    DatePart,
    EffectModel,
    Feature,
    ModelSum,
    RawColumn,
    Segment,
    assign,
    level_keys,
    placeholder,
    raw_columns,
)
from ._plan import Plan
from ._unseen import find_groups

UNKNOWN = -1  # the group of a row that gets the control because of a value that the fit never saw


@dataclass(frozen=True, eq=False)
class SegmentPlan(Plan):
    """A row's group is the number of its segment, and ``decisions`` holds each group's arm.

    With no ``segments``, each row gets the best arm by the ``model`` of the net effects less the
    ``charges`` for any limits, and that arm is its group.
    ``features`` holds what is binned, by the numbers that the segments and the model use.
    Unless ``handle_unknown`` is "pool", the columns that features are derived from are among them.
    """

    features: Mapping[int, Feature]
    segments: list[Segment] | None
    model: EffectModel | None
    charges: ModelSum | None
    decisions: Array
    handle_unknown: str

    @property
    def group_names(self) -> tuple[Name, ...]:
        return ("segment",)

    @cached_property
    def inputs(self) -> dict[int, Feature]:
        """The feature by which each needed column of X is read, by its position."""
        return inputs_of(self.features)

    @property
    def priced_model(self) -> ModelSum:
        """The net effects less the charges, by which the model picks an arm."""
        assert self.model is not None
        assert self.charges is not None
        return ModelSum.of(self.model) + self.charges.times(-1.0)

    @property
    def _is_charged(self) -> bool:
        return self.charges is not None and bool(self.charges.models or self.charges.constant.any())

    @cached_property
    def unknown_bins(self) -> dict[int, Array]:
        """For some features, a mask of the bins that make a row's group ``UNKNOWN``.

        These are for an unseen level, and for a blank in a column that had none in the fit.
        A ratio to 0 is such a blank.
        """
        masks = {}
        for number, feature in self.features.items():
            if self.handle_unknown == "pool" or isinstance(feature.derivation, DatePart):
                continue
            trial = feature.derivation or self.schemas[feature.position].facts
            mask = np.zeros(feature.size, dtype=bool)
            mask[-2] = feature.is_level
            mask[-1] = not trial.has_blanks
            if mask.any():
                masks[number] = mask
        return masks

    def index(self, X: Table, log: Surprises | None = None) -> RowIndex:
        columns = raw_columns(X)[0]
        return self.index_of(columns, len(columns[0]), log)

    def index_of(self, columns: Any, n_rows: int, log: Surprises | None = None) -> RowIndex:
        group = self.locate_bins(self.all_bins(columns, log), n_rows)[0]
        numbers = np.arange(UNKNOWN, len(self.decisions))
        coded = Column(group, UNKNOWN, np.arange(len(numbers)), numbers)
        return Cells([coded], self.group_names).index()

    def as_groups(self, X: Table) -> Table:
        return placeholder(X, self.locate(X)[0])

    def read(self, columns: Sequence[Column], log: Surprises | None = None) -> list[Column]:
        return list(columns)

    def locate(self, X: Table, log: Surprises | None = None) -> tuple[Array, Floats | None]:
        """Return each row's group, and its own net effects if the model decides."""
        columns = raw_columns(X)[0]
        return self.locate_bins(self.all_bins(columns, log), len(columns[0]))

    def all_bins(self, columns: Any, log: Surprises | None) -> dict[int, Array]:
        """Return each feature's bins. ``columns`` is indexed by position in X."""
        read = {at: self.read_input(at, columns[at], log) for at in self.inputs}
        return {
            number: self.bins(number, feature.column(read))
            for number, feature in self.features.items()
        }

    def read_input(self, position: int, values: Vector, log: Surprises | None = None) -> RawColumn:
        """Read one of X's columns. All its values settle how each is spelled."""
        column = self.inputs[position].read(values, self.schemas[position], log)
        if column.kind == "date" and len(column.coded.levels):
            is_midnight = np.nan_to_num(column.by_level) % SECONDS_IN_DAY == 0
            self.check_times(position, bool(column.unit), not is_midnight.all())
        return column

    def check_times(self, position: int, has_zone: bool, has_times: bool) -> None:
        """Warn if a column of dates has gained or lost a zone, or a time of day that is read."""
        name = self.inputs[position].name
        if has_zone and self.inputs[position].unit != "UTC":
            warn(
                f"Column {name!r} has a time zone here, and had none in fit, so its times are "
                "read in UTC. If the trial's were local, remove the zone first.",
                NewRowsWarning,
            )
        for feature in self.features.values():
            part = feature.derivation
            if isinstance(part, DatePart) and feature.position == position and not has_zone:
                _warn_of_lost_detail(name, part, has_times)

    def bins(self, number: int, column: RawColumn) -> Array:
        """Bin a column for one feature, and warn of unknown values or refuse them."""
        feature = self.features[number]
        bins = feature.bins(column)
        self.check_bins(number, bins, column)
        if feature.is_level and len(bins) and (bins == feature.size - 2).all():
            new_levels = level_keys(column.coded.levels, feature.name)
            find_groups(level_keys(feature.cuts, feature.name), new_levels, "pool")
        return bins

    def check_bins(self, number: int, bins: Array, column: RawColumn | None = None) -> None:
        """Raise if ``handle_unknown`` refuses one of these bins. A ``column`` gives its levels."""
        if self.handle_unknown != "error" or number not in self.unknown_bins:
            return
        feature = self.features[number]
        rows = np.flatnonzero(self.unknown_bins[number][bins])[:1]
        if not len(rows):
            return
        value = "no value, as for a ratio to 0" if feature.derivation else "a blank"
        if column is not None and bins[rows[0]] < feature.size - 1:
            level = as_objects(column.coded.levels[column.coded.positions(rows)])[0]
            value = f"the level {level!r:.60}"
        raise ValueError(
            f"Column {feature.name!r} has {value}, which was not seen in fit. A policy with "
            "handle_unknown='control' would leave such rows untreated."
        )

    def locate_bins(self, bins: Mapping[int, Array], n_rows: int) -> tuple[Array, Floats | None]:
        """Do as ``locate`` does, from each feature's bins."""
        net = None
        if self.segments is not None:
            group = assign(self.segments, bins, n_rows)
        else:
            assert self.model is not None
            assert self.charges is not None
            net = self.model.predict(bins, n_rows)
            group = best_arms(net - self.charges.predict(bins, n_rows) if self._is_charged else net)
        for number, mask in self.unknown_bins.items():
            group[mask.take(bins[number])] = UNKNOWN
        return group, net


def inputs_of(features: Mapping[int, Feature]) -> dict[int, Feature]:
    """Return the features by which X's columns are read for these ones, by position in X."""
    return {source.position: source for feature in features.values() for source in feature.inputs}


def with_sources(features: Mapping[int, Feature]) -> dict[int, Feature]:
    """Add the columns that these features are only derived from, under negative numbers."""
    binned = {feature.position for feature in features.values() if not feature.derivation}
    sources = {-1 - at: source for at, source in inputs_of(features).items() if at not in binned}
    return {**features, **sources}


def _warn_of_lost_detail(name: Name, part: DatePart, has_times: bool) -> None:
    """Warn if dates with no zone lack the zone or the time of day by which a part is read."""
    if part.zone not in ("", "UTC"):
        warn(
            f"Column {name!r} had a time zone in fit, and has none here, so its times are taken "
            f"to be in UTC. If they are local, give them the zone {part.zone}.",
            NewRowsWarning,
        )
    elif part.operation == "hour" and not has_times:
        warn(
            f"The policy reads the hour of {name!r}, and every date here is at midnight. If the "
            "times of day were dropped, export them too.",
            NewRowsWarning,
        )
