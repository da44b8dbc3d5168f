"""Group keys: a table of distinct values that can be sorted, merged and looked up exactly."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Name
from ._levels import as_objects, join_levels, sort_levels

_ORDERED = (Real, Decimal, pd.Timestamp, pd.Timedelta, pd.Interval, pd.Period, datetime.time)


def fold(parts: Iterable[tuple[Array, int]], n_rows: int) -> Array:
    """Combine (codes, radix) columns into one integer per row that sorts as the rows do."""
    ids, size = np.zeros(n_rows, dtype=np.int64), 1
    for codes, radix in parts:
        if size * radix >= 2**62:  # renumber before the product can overflow
            ids, distinct = pd.factorize(ids, sort=True)
            size = len(distinct)
        ids *= radix
        ids += codes
        size *= radix
    return ids


@dataclass(frozen=True, eq=False)
class Keys:
    """Rows of ``codes`` into each column's sorted ``levels``; ``len(levels)`` means missing.

    ``orders`` holds, by position, the stated order of each column of ordered categories.
    """

    levels: tuple[Array, ...]
    codes: Array
    names: tuple[Name, ...] | None = None
    orders: Mapping[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array | slice) -> "Keys":
        return replace(self, codes=self.codes[rows])

    @property
    def labels(self) -> list[Any]:
        """The columns' names, or x0, x1, ... if they have none."""
        return list(self.names or (f"x{at}" for at in range(len(self.levels))))

    def columns(self, which: Sequence[int]) -> "Keys":
        """Keep these columns."""
        names = None if self.names is None else tuple(self.names[at] for at in which)
        orders = {new: self.orders[at] for new, at in enumerate(which) if at in self.orders}
        levels = tuple(self.levels[at] for at in which)
        return Keys(levels, self.codes[:, list(which)], names, orders)

    def ranks(self, at: int) -> Array | None:
        """Return each level's rank in the column's order, or None if it has no order."""
        levels = self.levels[at]
        if at in self.orders:
            found = pd.Index(as_objects(self.orders[at]), object).get_indexer(as_objects(levels))
            return found.argsort().argsort() if (found >= 0).all() else None
        kinds = set(map(type, levels)) if levels.dtype.kind == "O" else set()
        has_order = all(issubclass(kind, _ORDERED) for kind in kinds)
        return np.arange(len(levels)) if has_order else None

    def ids(self) -> Array:
        """Return one integer per key, which sorts as the keys do."""
        radices = (len(levels) + 1 for levels in self.levels)
        return fold(zip(self.codes.T, radices, strict=True), len(self))

    def unique(self) -> tuple["Keys", Array]:
        """Return the distinct keys in order, and each row's position among them."""
        _, first, inverse = np.unique(self.ids(), return_index=True, return_inverse=True)
        codes, kept = self.codes[first], []
        for at, levels in enumerate(self.levels):
            used = np.bincount(codes[:, at], minlength=len(levels) + 1) > 0
            codes[:, at] = (np.cumsum(used) - 1)[codes[:, at]]
            kept.append(levels[used[:-1]])
        return replace(self, levels=tuple(kept), codes=codes), inverse

    @staticmethod
    def concat(parts: Sequence["Keys"]) -> "Keys":
        """Stack tables that have the same columns."""
        width = len(parts[0].levels)
        codes, merged = np.empty((sum(map(len, parts)), width), dtype=np.intp), []
        for at in range(width):
            own = [part.levels[at] for part in parts]
            levels, positions = sort_levels(join_levels(own))
            pieces = np.split(positions, np.cumsum([len(each) for each in own])[:-1])
            codes[:, at] = np.concatenate(
                [
                    np.append(piece, len(levels))[part.codes[:, at]]
                    for piece, part in zip(pieces, parts, strict=True)
                ]
            )
            merged.append(levels)
        stated = [each for part in parts for each in part.orders.items()]
        orders = dict(sorted(stated, key=lambda each: len(each[1])))  # the fullest one stands
        return Keys(tuple(merged), codes, parts[0].names, orders)

    def locate(self, other: "Keys") -> Array:
        """Return the position of each of ``other``'s keys among these distinct ones, or −1."""
        ids = Keys.concat([self, other]).ids()
        return pd.Index(ids[: len(self)]).get_indexer(ids[len(self) :])

    def column(self, at: int) -> Array:
        """Return one column's values, with None (or NaN among floats) for missing."""
        levels, codes = self.levels[at], self.codes[:, at]
        if (codes < len(levels)).all():
            return levels[codes]
        if levels.dtype.kind == "f":
            return np.append(levels, np.nan)[codes]
        return np.append(as_objects(levels), np.array([None]))[codes]

    def to_frame(self) -> pd.DataFrame:
        """Return the keys as a data frame."""
        frame = pd.DataFrame({at: self.column(at) for at in range(len(self.levels))})
        return frame.set_axis(self.labels, axis=1)

    def to_index(self) -> pd.Index:
        """Return the keys as an index, with one level per column; ordered categories stay so."""
        if len(self.levels) == 1:
            return self._as_index(0, self.column(0)).rename(self.labels[0])
        missing = self.codes == [len(levels) for levels in self.levels]
        levels = [self._as_index(at, values) for at, values in enumerate(self.levels)]
        return pd.MultiIndex(levels, np.where(missing, -1, self.codes).T, names=self.labels)

    def _as_index(self, at: int, values: Array) -> pd.Index:
        ranks = self.ranks(at) if at in self.orders else None
        if ranks is None or (np.diff(ranks) > 0).all():
            return pd.Index(values, tupleize_cols=False)
        return pd.CategoricalIndex(values, self.levels[at][np.argsort(ranks)], ordered=True)

    def in_order(self) -> Array:
        """Return the positions of the keys, sorted with ordered categories in their own order."""
        ranked = self.codes.copy()
        for at in self.orders:
            if (ranks := self.ranks(at)) is not None:
                ranked[:, at] = np.append(ranks, len(ranks))[ranked[:, at]]
        return np.lexsort(ranked.T[::-1])

    def describe(self, limit: int = 3) -> str:
        """Name the first few keys, for a message."""
        head = self[:limit]
        columns = [as_objects(head.column(at)) for at in range(len(self.levels))]
        shown = [repr(key if len(key) > 1 else key[0]) for key in zip(*columns, strict=True)]
        more = f" and {len(self) - limit:,} more" if len(self) > limit else ""
        return ", ".join(text if len(text) <= 120 else text[:117] + "..." for text in shown) + more
