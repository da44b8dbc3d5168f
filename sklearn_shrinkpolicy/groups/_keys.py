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


def combine_codes(digits: Iterable[tuple[Array, int]], n_rows: int) -> Array:
    """Combine (codes, radix) columns into one integer per row that sorts as the rows do."""
    ids = np.zeros(n_rows, dtype=np.int64)
    size = 1
    for codes, radix in digits:
        if size * radix >= 2**62:  # renumber before the product can overflow
            ids, distinct = pd.factorize(ids, sort=True)
            size = len(distinct)
        ids *= radix
        ids += codes
        size *= radix
    return ids


@dataclass(frozen=True, eq=False)
class Keys:
    """A table of group keys, stored as integer ``codes`` into each column's sorted ``levels``.

    The code after a column's last level means missing. ``orders`` maps the position of each column
    of ordered categories to the stated order of its levels.
    """

    levels: tuple[Array, ...]
    codes: Array  # (n_keys, n_columns)
    names: tuple[Name, ...] | None = None
    orders: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def numbered(cls, count: int, name: Name = "group") -> "Keys":
        """Return the keys 0, 1, ... in one column."""
        return cls((np.arange(count),), np.arange(count)[:, None], (name,))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array | slice) -> "Keys":
        return replace(self, codes=self.codes[rows])

    @property
    def labels(self) -> list[Any]:
        """The columns' names, or x0, x1, ... if they have none."""
        return list(self.names or (f"x{column}" for column in range(len(self.levels))))

    def columns(self, which: Sequence[int]) -> "Keys":
        """Keep these columns."""
        names = None if self.names is None else tuple(self.names[column] for column in which)
        orders = {
            new: self.orders[column] for new, column in enumerate(which) if column in self.orders
        }
        levels = tuple(self.levels[column] for column in which)
        return Keys(levels, self.codes[:, list(which)], names, orders)

    def ranks(self, column: int) -> Array | None:
        """Return each level's rank in the column's order, or None if it has no order."""
        levels = self.levels[column]
        if column in self.orders:
            order = pd.Index(as_objects(self.orders[column]), object)
            positions = order.get_indexer(as_objects(levels))
            return positions.argsort().argsort() if (positions >= 0).all() else None
        kinds = set(map(type, levels)) if levels.dtype.kind == "O" else set()
        has_order = all(issubclass(kind, _ORDERED) for kind in kinds)
        return np.arange(len(levels)) if has_order else None

    def ids(self) -> Array:
        """Return one integer per key, which sorts as the keys do."""
        radices = (len(levels) + 1 for levels in self.levels)
        return combine_codes(zip(self.codes.T, radices, strict=True), len(self))

    def unique(self) -> tuple["Keys", Array]:
        """Return the distinct keys in order, and each row's position among them."""
        _, first, inverse = np.unique(self.ids(), return_index=True, return_inverse=True)
        codes = self.codes[first]
        kept = []
        for column, levels in enumerate(self.levels):
            used = np.bincount(codes[:, column], minlength=len(levels) + 1) > 0
            codes[:, column] = (np.cumsum(used) - 1)[codes[:, column]]
            kept.append(levels[used[:-1]])
        return replace(self, levels=tuple(kept), codes=codes), inverse

    @staticmethod
    def concat(tables: Sequence["Keys"]) -> "Keys":
        """Stack tables that have the same columns."""
        n_columns = len(tables[0].levels)
        codes = np.empty((sum(map(len, tables)), n_columns), dtype=np.intp)
        merged = []
        for column in range(n_columns):
            levels, codes[:, column] = _stack_column(tables, column)
            merged.append(levels)

        orders: dict[int, Array] = {}
        for table in tables:  # of several orders for one column, keep the longest
            for column, order in table.orders.items():
                if len(order) >= len(orders.get(column, ())):
                    orders[column] = order
        return Keys(tuple(merged), codes, tables[0].names, orders)

    def locate(self, other: "Keys") -> Array:
        """Return the position of each of ``other``'s keys among these distinct ones, or −1."""
        ids = Keys.concat([self, other]).ids()
        return pd.Index(ids[: len(self)]).get_indexer(ids[len(self) :])

    def column(self, column: int) -> Array:
        """Return one column's values, with None (or NaN among floats) for missing."""
        levels = self.levels[column]
        codes = self.codes[:, column]
        if (codes < len(levels)).all():
            return levels[codes]
        if levels.dtype.kind == "f":
            return np.append(levels, np.nan)[codes]
        return np.append(as_objects(levels), np.array([None]))[codes]

    def to_frame(self) -> pd.DataFrame:
        """Return the keys as a data frame."""
        frame = pd.DataFrame({column: self.column(column) for column in range(len(self.levels))})
        return frame.set_axis(self.labels, axis=1)

    def to_index(self) -> pd.Index:
        """Return the keys as an index, with one level per column; ordered categories stay so."""
        if len(self.levels) == 1:
            return self._as_index(0, self.column(0)).rename(self.labels[0])
        missing = self.codes == [len(levels) for levels in self.levels]
        levels = [self._as_index(column, values) for column, values in enumerate(self.levels)]
        return pd.MultiIndex(levels, np.where(missing, -1, self.codes).T, names=self.labels)

    def _as_index(self, column: int, values: Array) -> pd.Index:
        ranks = self.ranks(column) if column in self.orders else None
        if ranks is None or (np.diff(ranks) > 0).all():
            return pd.Index(values, tupleize_cols=False)
        return pd.CategoricalIndex(values, self.levels[column][np.argsort(ranks)], ordered=True)

    def in_order(self) -> Array:
        """Return the positions of the keys, sorted with ordered categories in their own order."""
        ranked = self.codes.copy()
        for column in self.orders:
            if (ranks := self.ranks(column)) is not None:
                ranked[:, column] = np.append(ranks, len(ranks))[ranked[:, column]]
        return np.lexsort(ranked.T[::-1])

    def describe(self, limit: int = 3) -> str:
        """Name the first few keys, for a message."""
        head = self[:limit]
        columns = [as_objects(head.column(column)) for column in range(len(self.levels))]
        shown = [repr(key if len(key) > 1 else key[0]) for key in zip(*columns, strict=True)]
        more = f" and {len(self) - limit:,} more" if len(self) > limit else ""
        return ", ".join(text if len(text) <= 120 else text[:117] + "..." for text in shown) + more


def _stack_column(tables: Sequence[Keys], column: int) -> tuple[Array, Array]:
    """Return one column's levels in all the tables, and the stacked codes into them."""
    separate = [table.levels[column] for table in tables]
    levels, positions = sort_levels(join_levels(separate))
    ends = np.cumsum(list(map(len, separate)))
    codes = [
        np.append(new_positions, len(levels))[table.codes[:, column]]
        for new_positions, table in zip(np.split(positions, ends[:-1]), tables, strict=True)
    ]
    return levels, np.concatenate(codes)
