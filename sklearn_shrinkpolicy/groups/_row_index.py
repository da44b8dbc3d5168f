"""One integer per row for its combination of column values, made a slice at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array, Name
from ._coding import Column, first_rows, orders_of
from ._keys import Keys, combine_codes

_SLICE = 32_768  # rows whose temporaries fit in the processor's cache


class Cells:
    """Gives each combination of the columns' values, called a cell, a number below ``size``.

    Some of the numbered cells may have no rows.
    """

    def __init__(self, columns: list[Column], names: tuple[Name, ...] | None = None) -> None:
        self._columns = columns
        self._names = names
        self.n_rows = len(columns[0].codes)
        # each array of codes is one digit of a cell's number; a sparse matrix's columns share one
        self._digits = list({id(column.codes): column for column in columns}.values())
        self.size = math.prod(len(digit.slots) for digit in self._digits)
        self._ids: Array | None = None
        if self.size > max(4096, self.n_rows // 4):
            # most combinations cannot occur, so only those that do are numbered
            digits = (
                (digit.codes.astype(np.int64) - digit.low, len(digit.slots))
                for digit in self._digits
            )
            self._ids, distinct = pd.factorize(combine_codes(digits, self.n_rows), size_hint=1024)
            self.size = len(distinct)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Yield each slice of rows with its cell numbers."""
        for start in range(0, self.n_rows, _SLICE):
            rows = slice(start, start + _SLICE)
            yield rows, self._number(rows) if self._ids is None else self._ids[rows]

    def _number(self, rows: slice) -> Array:
        cells = self._digits[0].codes[rows].astype(np.int64)
        offset = self._digits[0].low
        for digit in self._digits[1:]:
            cells *= len(digit.slots)
            cells += digit.codes[rows]
            offset = offset * len(digit.slots) + digit.low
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
            for digit in reversed(self._digits):
                cells, digits[id(digit.codes)] = np.divmod(cells, max(len(digit.slots), 1))
            positions = [column.slots[digits[id(column.codes)]] for column in self._columns]
        levels = tuple(column.levels for column in self._columns)
        return Keys(levels, np.column_stack(positions), self._names, orders_of(self._columns))

    def index(self) -> "RowIndex":
        """Find the cells that occur, and remember each row's."""
        cell_of_row = np.empty(self.n_rows, dtype=np.min_scalar_type(self.size))
        occurs = np.zeros(self.size, dtype=bool)
        for rows, cells in self:
            cell_of_row[rows] = cells
            occurs[cells] = True
        keys, inverse = self.keys(np.flatnonzero(occurs)).unique()
        key_of_cell = np.zeros(self.size, dtype=np.intp)
        key_of_cell[occurs] = inverse
        return RowIndex(keys, cell_of_row, key_of_cell)


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The distinct ``keys`` of some rows, and the way back from keys to rows."""

    keys: Keys
    cell_of_row: Array
    key_of_cell: Array

    @property
    def counts(self) -> Array:
        """The number of rows that have each key."""
        by_cell = np.bincount(self.cell_of_row, minlength=len(self.key_of_cell))
        return np.bincount(self.key_of_cell, by_cell, len(self.keys))[: len(self.keys)]

    def to_rows(self, values: Array) -> Array:
        """Give each row the value of its key: from (n_keys, ...) to (n_rows, ...)."""
        by_cell = values[self.key_of_cell] if len(values) else values
        result = np.empty((len(self.cell_of_row), *values.shape[1:]), dtype=values.dtype)
        for start in range(0, len(result), _SLICE):
            rows = slice(start, start + _SLICE)
            by_cell.take(self.cell_of_row[rows], axis=0, out=result[rows], mode="clip")
        return result
