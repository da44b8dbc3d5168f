"""One integer per row for its combination of column values, made a slice at a time."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._typing import Array, Name
from ._coding import Column, first_rows, orders_of
from ._keys import Keys, fold

_SLICE = 32_768  # rows whose temporaries fit in the processor's cache


class Cells:
    """Numbers the rows' combinations from 0 to ``size − 1``; some may not occur."""

    def __init__(self, columns: list[Column], names: tuple[Name, ...] | None = None) -> None:
        self._columns, self._names = columns, names
        self.n_rows = len(columns[0].codes)
        # the columns of a sparse matrix share one array of codes
        self._parts = list({id(column.codes): column for column in columns}.values())
        self.size = math.prod(len(part.slots) for part in self._parts)
        self._ids: Array | None = None
        if self.size > max(4096, self.n_rows // 4):
            digits = ((p.codes.astype(np.int64) - p.low, len(p.slots)) for p in self._parts)
            self._ids, distinct = pd.factorize(fold(digits, self.n_rows), size_hint=1024)
            self.size = len(distinct)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Yield each slice of rows with its cell numbers."""
        for start in range(0, self.n_rows, _SLICE):
            rows = slice(start, start + _SLICE)
            yield rows, self._number(rows) if self._ids is None else self._ids[rows]

    def _number(self, rows: slice) -> Array:
        cells = self._parts[0].codes[rows].astype(np.int64)
        offset = self._parts[0].low
        for part in self._parts[1:]:
            cells *= len(part.slots)
            cells += part.codes[rows]
            offset = offset * len(part.slots) + part.low
        if offset:  # int64 arithmetic wraps round, so huge codes cancel exactly
            cells -= (offset + 2**63) % 2**64 - 2**63
        return cells

    def keys(self, cells: Array) -> Keys:
        """Return the key of each of these cells."""
        if self._ids is not None:
            rows = first_rows(self._ids, self.size)[cells]
            positions = [column.positions(rows) for column in self._columns]
        else:
            digits = {}
            for part in reversed(self._parts):
                cells, digits[id(part.codes)] = np.divmod(cells, max(len(part.slots), 1))
            positions = [column.slots[digits[id(column.codes)]] for column in self._columns]
        levels = tuple(column.levels for column in self._columns)
        return Keys(levels, np.column_stack(positions), self._names, orders_of(self._columns))

    def index(self) -> "RowIndex":
        """Find the cells that occur, and remember each row's."""
        numbers = np.empty(self.n_rows, dtype=np.min_scalar_type(self.size))
        occurs = np.zeros(self.size, dtype=bool)
        for rows, cells in self:
            numbers[rows] = cells
            occurs[cells] = True
        keys, inverse = self.keys(np.flatnonzero(occurs)).unique()
        to_key = np.zeros(self.size, dtype=np.intp)
        to_key[occurs] = inverse
        return RowIndex(keys, numbers, to_key)


class RowIndex:
    """The distinct ``keys`` of some rows, and the way back from keys to rows."""

    def __init__(self, keys: Keys, numbers: Array, to_key: Array) -> None:
        self.keys, self._numbers, self._to_key = keys, numbers, to_key

    def spread(self, values: Array) -> Array:
        """Give each row the value of its key."""
        by_cell = values[self._to_key] if len(values) else values
        result = np.empty((len(self._numbers), *values.shape[1:]), dtype=values.dtype)
        for start in range(0, len(result), _SLICE):
            rows = slice(start, start + _SLICE)
            by_cell.take(self._numbers[rows], axis=0, out=result[rows], mode="clip")
        return result
