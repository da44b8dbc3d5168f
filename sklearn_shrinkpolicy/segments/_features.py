"""Bin a raw column into ranges or levels. A column's binning is called a feature."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Name, Vector
from ..groups import ColumnSchema, Keys, Surprises, code_column, keys_of
from ..parsing import ORDERS, ColumnFacts
from ._columns import RawColumn, read_as_fitted
from ._derived import Derivation, DerivedColumn
from ._thresholds import cut_shares, thresholds

MAX_LEVELS = 5000

# An ordered column with more levels is treated as unordered. A higher limit keeps more orders, but
# the number of ranges to search grows with the square of the number of levels.
_MAX_RANKS = 200


@dataclass(frozen=True, eq=False)
class Feature:
    """How the column at ``position`` is binned.

    For the kinds "number", "binary" and "date", ``cuts`` holds the thresholds between the bins. For
    "level" and "rank" (ordered levels), ``cuts`` holds the levels, and one more bin follows for
    levels that were not seen in the fit. The last bin is always for missing values. During a fit,
    ``centres`` holds a typical value for each ordered bin.

    A feature with a ``derivation`` bins a number that is computed from the columns of its
    ``sources``. Its position is the position of its first source.
    """

    position: int
    name: Name
    kind: str
    cuts: Array
    unit: str = ""  # as in RawColumn
    centres: Floats = field(default_factory=lambda: np.zeros(0))
    derivation: Derivation | None = None
    sources: tuple["Feature", ...] = ()

    @property
    def inputs(self) -> tuple["Feature", ...]:
        """The features whose columns of X this feature needs: its sources, or else itself."""
        return self.sources or (self,)

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self.cuts) + 2

    @property
    def is_level(self) -> bool:
        """Whether the bins are values, and not ranges."""
        return self.kind in ("level", "rank")

    def schema(self, facts: ColumnFacts) -> ColumnSchema:
        """Return how to read new values. If the column's range is unknown, the cuts suggest one."""
        if self.is_level:
            return ColumnSchema(self.name, "level", self.cuts, facts)
        if facts.extent is None and len(self.cuts):
            size = 0 if self.kind == "date" else np.abs(self.cuts).max()
            reach = max(np.ptp(self.cuts), size) or 1.0
            facts = replace(facts, extent=(self.cuts[0] - reach, self.cuts[-1] + reach))
        if self.kind == "date":
            if self.unit in ORDERS and not facts.date_order:  # older files keep it only here
                facts = replace(facts, date_order=self.unit)
            return ColumnSchema(self.name, "date", self.cuts[:0], facts)
        sizes = np.abs(self.cuts[self.cuts != 0])  # the cuts are quantiles
        typical_size = float(np.median(sizes)) if len(sizes) else 0.0
        return ColumnSchema(self.name, "number", self.cuts[:0], facts, typical_size)

    def read(self, values: Vector, schema: ColumnSchema, log: Surprises | None = None) -> RawColumn:
        """Read a column of new rows, which must be of this feature's kind, by its ``schema``."""
        if self.is_level:
            coded = schema.read_levels(code_column(values, f"Column {self.name!r}"), log)
            return RawColumn(self.name, "level", coded=coded)
        column = read_as_fitted(values, schema)
        if log is not None:
            log.add_numbers(schema, column.numbers() if column.stored is None else column.stored)
        return column

    def column(self, read: Mapping[int, RawColumn]) -> RawColumn:
        """Return the column to bin, given the columns of the ``inputs`` by their positions in X."""
        columns = [read[source.position] for source in self.inputs]
        return DerivedColumn.of(self.derivation, columns) if self.derivation else columns[0]

    def bins(self, column: RawColumn, rows: Array | slice = slice(None)) -> Array:
        """Return the bin of each of these rows."""
        dtype = np.min_scalar_type(self.size)
        if self.is_level:
            known = level_keys(self.cuts).locate(level_keys(column.coded.levels))
            by_level = np.append(np.where(known < 0, self.size - 2, known), self.size - 1)
            return by_level.astype(dtype)[column.coded.positions(rows)]
        values = column.numbers(rows)
        side: Any = "right" if self.kind == "date" else "left"
        bins = np.searchsorted(self.cuts, values, side).astype(dtype)
        bins[np.isnan(values)] = self.size - 1
        return bins

    def with_cuts(self, cuts: Floats, values: Floats, count: Floats) -> "Feature":
        """Return the feature with new ``cuts``, and with centres from these weighted ``values``."""
        centres = _medians(*_distinct(values, count), cuts, self.kind == "date")
        return replace(self, cuts=cuts, centres=centres)


def level_keys(levels: Array, name: Name = None) -> Keys:
    """Return one column's values as keys."""
    return keys_of([code_column(levels)], None if name is None else (name,))


def find_feature(position: int, column: RawColumn, rows: Array, count: Floats) -> Feature | str:
    """Choose a column's bins from some ``rows``, each of which stands for ``count`` people.

    If the column is of no use, return the reason as text, such as "is constant".
    """
    if column.kind == "level":
        return _find_levels(position, column, rows, count)
    values = column.numbers(rows)
    distinct, weights = _distinct(values, count)
    if len(distinct) + np.isnan(values).any() < 2:
        return "is constant"
    if column.kind == "number" and _look_like_identifiers(distinct, weights, column.name):
        return "looks like an identifier"

    dates = column.kind == "date"
    cuts = thresholds(distinct, weights, dates, cut_shares(weights.sum()))
    kind = "binary" if distinct.tolist()[:3] == [0, 1] else column.kind
    return Feature(
        position, column.name, kind, cuts, column.unit, _medians(distinct, weights, cuts, dates)
    )


def _distinct(values: Floats, count: Floats) -> tuple[Floats, Floats]:
    """Return the sorted distinct numbers, and how many people have each."""
    if np.isinf(values).any():  # just beyond the rest, so that a cut can part them
        reach = 2 * np.abs(values[np.isfinite(values)]).max(initial=0) + 1
        values = np.clip(values, -reach, reach)
    known = ~np.isnan(values)
    if (count == 1).all():  # sorting alone is several times faster
        distinct, weights = np.unique(values[known], return_counts=True)
        return distinct, weights.astype(float)
    distinct, inverse = np.unique(values[known], return_inverse=True)
    return distinct, np.bincount(inverse, count[known]).astype(float)


def _look_like_identifiers(distinct: Floats, weights: Floats, name: Name) -> bool:
    """Tell whether these are many unique integers that lie close together or are named as an id."""
    if len(distinct) <= 50 or weights.max() > 1 or (distinct % 1).any():
        return False
    return bool(np.ptp(distinct) < 10 * len(distinct) or re.search(r"(?i)(\b|_)id$", str(name)))


def _medians(distinct: Floats, weights: Floats, cuts: Floats, dates: bool) -> Floats:
    """Return the median value in each bin."""
    cumulative = np.append(0, np.cumsum(weights))
    edges = cumulative[[0, *np.searchsorted(distinct, cuts, "left" if dates else "right"), -1]]
    return distinct[np.searchsorted(cumulative[1:], (edges[:-1] + edges[1:]) / 2)]


def _find_levels(position: int, column: RawColumn, rows: Array, count: Floats) -> Feature | str:
    coded = column.coded
    weights = np.bincount(coded.positions(rows), count, len(coded.levels) + 1)
    levels = coded.levels[weights[:-1] > 0]
    if np.count_nonzero(weights) < 2:
        return "is constant"
    if len(levels) > max(weights[:-1].sum() / 2, 20) and not column.is_stated:
        return "looks like an identifier"
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Merge them, convert the column to numbers or dates, or leave it out."
        )

    stated = {} if coded.order is None else {0: coded.order}
    ranks = replace(level_keys(levels), orders=stated).ranks(0)
    is_ordered = stated or isinstance(levels[0], pd.Interval | pd.Period)
    if ranks is None or not is_ordered or len(levels) > _MAX_RANKS:
        return Feature(position, column.name, "level", levels)
    centres = np.arange(len(levels), dtype=float)
    return Feature(position, column.name, "rank", levels[np.argsort(ranks)], centres=centres)


def facts_of(
    column: RawColumn, feature: Feature, sample_rows: Array, count: Floats, bins: Array
) -> ColumnFacts:
    """Record a column's range and share of missing values, for checking new data against the fit.

    ``sample_rows``, ``count`` and ``bins`` hold each entry's row, number of people and bin.
    """
    blank_share = float(np.average(bins == feature.size - 1, weights=count))
    extent = None
    if column.kind != "level":
        values = column.numbers(sample_rows)
        finite = values[np.isfinite(values)]
        extent = (float(finite.min()), float(finite.max())) if len(finite) else None
    return replace(
        column.written, has_blanks=blank_share > 0, blank_share=blank_share, extent=extent
    )
