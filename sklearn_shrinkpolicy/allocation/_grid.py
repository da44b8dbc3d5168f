"""Decisions that groups must share, or that must rise along an order, and the best of them."""

import math
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Floats
from ._limits import best_options
from ._ordered import best_ordered
from ._problem import Allocation, Loads


@dataclass(frozen=True)
class Grid:
    """One cell per decision, numbered as in a flattened array of this ``shape``.

    Axis 0 runs over blocks that nothing ties together. Along each further axis, treating a cell
    treats the later ones. Cells with no group stay in the grid, so an order binds across them.
    """

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def forced_treated(self, treated_cells: Array) -> Array:
        """Mark the cells that must be treated if these are."""
        marks = self._marks(treated_cells)
        for axis in range(1, len(self.shape)):
            marks = np.logical_or.accumulate(marks, axis)
        return marks.ravel()

    def forced_untreated(self, untreated_cells: Array) -> Array:
        """Mark the cells that must be left untreated if these are."""
        marks = self._marks(untreated_cells)
        for axis in range(1, len(self.shape)):
            marks = np.flip(np.logical_or.accumulate(np.flip(marks, axis), axis), axis)
        return marks.ravel()

    def _marks(self, cells: Array) -> Array:
        marks = np.zeros(self.shape, dtype=bool)
        marks.flat[cells] = True
        return marks

    def best(self, cells: Array, effects: Floats, shares: Floats, loads: Loads) -> Allocation:
        """Return the allowed decisions of the highest welfare, for groups in these ``cells``.

        Each array has one entry per group, and ``loads`` has the options control and treatment.
        """

        def total(values: Floats | None) -> Array:
            return np.bincount(cells, values, self.size)

        gains = total(shares * effects)
        gains[np.abs(gains) <= 1e-13 * total(shares * np.abs(effects))] = 0
        # a tie treats, but a cell with no share follows its groups' effects
        is_shunned = (total(shares) == 0) & (total(effects) < 0)
        amounts = np.zeros((len(loads.limits), self.size, 2))
        for by_cell, by_group in zip(amounts, loads.amounts, strict=True):
            by_cell[:, 1] = total(by_group[:, 1])
        loads = Loads(amounts, loads.limits)

        if len(self.shape) > 1:
            tie = np.where(is_shunned, -1.0, 1.0) * ((total(None) > 0) & (gains == 0))
            best = best_ordered(self.shape, gains, tie, loads)
        else:
            best = _best_unordered(np.where(is_shunned, -np.inf, gains), loads)
        return Allocation(best.choice.astype(np.int64)[cells], best.prices)


def _best_unordered(gains: Floats, loads: Loads) -> Allocation:
    if not len(loads.limits):
        return Allocation(gains >= 0, loads.limits)
    return best_options(np.column_stack([np.zeros(len(gains)), gains]), loads)
