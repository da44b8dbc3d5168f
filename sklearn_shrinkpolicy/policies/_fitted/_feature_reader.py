"""From the columns of new rows to the bins of a fit's features, in memory or through an engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._checks import warn
from ..._typing import Array, Floats, Vector
from ...exceptions import NewRowsWarning
from ...groups import ColumnSchema, Surprises
from ...moments import DerivedKey, KeySource
from ...parsing import ColumnFacts
from ...segments import SECONDS_IN_DAY, DatePart, Feature, RawColumn, level_keys
from ._unseen import find_groups


@dataclass(frozen=True, eq=False)
class FeatureReader:
    """The ``features`` are held by their numbers, and the ``facts`` by position in X."""

    features: Mapping[int, Feature]
    facts: Mapping[int, ColumnFacts]

    @cached_property
    def inputs(self) -> dict[int, Feature]:
        """The feature by which each needed column of X is read, by its position."""
        sources = (source for feature in self.features.values() for source in feature.inputs)
        return {source.position: source for source in sources}

    @property
    def schemas(self) -> dict[int, ColumnSchema]:
        return {at: source.schema(self.facts_of(source)) for at, source in self.inputs.items()}

    def facts_of(self, feature: Feature) -> ColumnFacts:
        """Return what is known of a feature's column. A derived one has no missing codes."""
        if feature.derivation:
            return ColumnFacts()
        return self.facts.get(feature.position, ColumnFacts())

    def _read(self, feature: Feature, values: Vector, log: Surprises | None = None) -> RawColumn:
        return feature.read(values, self.facts_of(feature), log)

    def bins(self, columns: Any, log: Surprises | None = None) -> dict[int, Array]:
        """Return each feature's bins. ``columns`` is indexed by position in X."""
        read = {at: self._read(source, columns[at], log) for at, source in self.inputs.items()}
        for feature in self.features.values():
            column = read[feature.position]
            if isinstance(feature.derivation, DatePart) and len(column.coded.levels):
                is_midnight = np.nan_to_num(column.by_level) % SECONDS_IN_DAY == 0
                _warn_of_lost_detail(feature, bool(column.unit), not is_midnight.all())
        return {
            number: _bins(feature, feature.column(read))
            for number, feature in self.features.items()
        }

    @property
    def keys(self) -> list[int | DerivedKey]:
        """How an engine gets each feature's values from the ``inputs``."""
        return list(map(self._key, self.features.values()))

    def bins_of_key(self, number: int, values: Vector) -> Array:
        """Return the bins of the values that an engine found for one of those keys."""
        feature = self.features[number]
        return _bins(feature, self._read(feature, values))

    def _key(self, feature: Feature) -> int | DerivedKey:
        derivation = feature.derivation
        if derivation is None:
            return list(self.inputs).index(feature.position)
        sources = list(map(self._key_source, feature.sources))
        if isinstance(derivation, DatePart):
            sources[0] = sources[0]._replace(check=partial(_warn_of_lost_detail, feature))
            return DerivedKey(feature.name, sources, derivation.numbers, derivation.period)
        if derivation.is_ratio:
            sources[1] = sources[1]._replace(absent=[*sources[1].absent, 0.0])
        return DerivedKey(feature.name, sources, derivation.arithmetic)

    def _key_source(self, source: Feature) -> KeySource:
        facts = self.facts_of(source)
        absent = facts.absent_numbers
        if source.kind == "date":
            absent = [date.timestamp() for date in facts.absent_dates]
        place = list(self.inputs).index(source.position)
        return KeySource(place, source.kind == "date", absent, partial(self._numbers, source))

    def _numbers(self, source: Feature, values: Vector) -> Floats:
        return self._read(source, values).numbers()


def _warn_of_lost_detail(feature: Feature, has_zone: bool, has_times: bool) -> None:
    """Warn if new dates lack the zone or the time of day by which a part of a date is read."""
    part = feature.derivation
    assert isinstance(part, DatePart)
    name = feature.sources[0].name
    if part.zone not in ("", "UTC") and not has_zone:
        warn(
            f"Column {name!r} had a time zone in fit, and has none here, so its times are taken "
            f"to be in UTC. If they are local, give them the zone {part.zone}.",
            NewRowsWarning,
        )
    elif part.operation == "hour" and not has_times and not has_zone:
        warn(
            f"The policy reads the hour of {name!r}, and every date here is at midnight. If the "
            "times of day were dropped, export them too.",
            NewRowsWarning,
        )


def _bins(feature: Feature, column: RawColumn) -> Array:
    """Bin a column of new rows, with a warning if none of its levels is known."""
    bins = feature.bins(column)
    if feature.is_level and (bins == feature.size - 2).all():
        new_levels = level_keys(column.coded.levels, feature.name)
        find_groups(level_keys(feature.cuts, feature.name), new_levels, "pool")
    return bins
