"""The one pass over rows in memory."""

from dataclasses import replace
from itertools import combinations_with_replacement, repeat
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Vector
from ..groups import Cells, Keys, keys_of
from ._arm_table import ArmTable, ClusterCells, StratumCells
from ._assigned import Assigned
from ._moments import Moments
from ._rows import Rows, Weights
from ._sums import Sums, symmetric


def accumulate(rows: Rows) -> Moments:
    """Sum the rows in one pass, with memory that does not grow with them."""
    clusters = [rows.cluster] if rows.cluster else []
    cells = Cells([*rows.groups, rows.arm, *rows.stratum_columns, *clusters])
    totals = _Totals(cells.size, len(rows.variables), rows.has_design_weights)
    for block, cell in cells:
        used: Array | slice = block
        if rows.keep is not None:
            kept = np.flatnonzero(rows.keep[block])
            used = kept + block.start
            cell = cell[kept]
        totals.add(cell, [values[used] for values in rows.variables], rows.weights(used))

    filled = totals.filled_cells()
    return Moments(
        cells.keys(filled),
        totals.sums(filled),
        rows.names,
        rows.record,
        n_missing=0 if rows.missing is None else len(rows.missing),
        fractional=totals.fractional,
        dropped=_dropped_groups(rows),
    ).tidy()


def numbered_table(
    outcome: Floats, group: Array, assigned: Assigned, weight: Floats, shape: tuple[int, int]
) -> ArmTable:
    """Sum rows whose groups and arms are already numbered. Empty groups keep their place.

    ``weight`` is each person's, and already allows for any strata's propensities.
    """
    arm, people, cluster, stratum = assigned
    weights = Weights(people, survey=None, design=weight)

    def sums_of(cell: Array, n_cells: int) -> Sums:
        totals = _Totals(n_cells, 1, has_design_weights=True)
        totals.add(cell, [outcome], weights)
        sums = totals.sums(np.arange(n_cells))
        return replace(sums, pivot=np.nan_to_num(sums.pivot))

    n_groups, n_arms = shape
    cell = group.astype(np.intp) * n_arms + arm
    sums = sums_of(cell, n_groups * n_arms).reshape(*shape)
    table = ArmTable(Keys.numbered(n_groups), tuple(range(n_arms)), sums, sums.mass.sum(1), None)

    # Any clusters cut the cells into pieces, and any strata cut those pieces again.
    piece = cell
    if cluster is not None:
        piece, member = _cut_by(cluster, piece)
        of_clusters = ClusterCells(
            sums_of(piece, len(member)),
            group=cell[member] // n_arms,
            arm=cell[member] % n_arms,
            cluster=cluster[member].astype(np.intp),
        )
        table = replace(table, clusters=of_clusters)
    if stratum is not None:
        piece, member = _cut_by(stratum, piece)
        of_strata = StratumCells(
            sums_of(piece, len(member)),
            group=cell[member] // n_arms,
            arm=cell[member] % n_arms,
            stratum=stratum[member],
            cluster=None if cluster is None else cluster[member],
        )
        table = replace(table, strata=of_strata)
    return table


def _cut_by(label: Array, cell: Array) -> tuple[Array, Array]:
    """Cut the cells by the rows' labels. Return each row's piece, and one row of each piece."""
    piece, pieces = pd.factorize(label.astype(np.int64) * (cell.max(initial=0) + 1) + cell)
    member = np.empty(len(pieces), dtype=np.intp)
    member[piece] = np.arange(len(piece))
    return piece, member


def _dropped_groups(rows: Rows) -> Keys | None:
    if rows.missing is None or not len(rows.missing):
        return None
    columns = [column.take(rows.missing) for column in rows.groups]
    return keys_of(columns, rows.names).unique()[0]


class _Totals:
    """The running totals behind :class:`Sums`. The cells lie along each array's last axis.

    Without design weights, ``cross_sq`` equals ``cross`` and both counts are its first entry, so
    those are not summed again.
    """

    def __init__(self, n_cells: int, n_values: int, has_design_weights: bool) -> None:
        self._width = n_values + 1
        self._pairs = list(combinations_with_replacement(range(self._width), 2))
        self._has_design_weights = has_design_weights
        self._pivot = np.full((n_values, n_cells), np.nan)
        self._cross = np.zeros((len(self._pairs), n_cells))
        self._higher = np.zeros((3, n_cells))
        if has_design_weights:
            self._cross_sq = np.zeros_like(self._cross)
            self._count = np.zeros(n_cells)
            self._mass = np.zeros(n_cells)
        self.fractional = False

    def add(self, cell: Array, values: list[Array], weights: Weights) -> None:
        """Add some rows: their cells, their columns of values (the outcome first) and weights."""
        centred = list(map(_centre, values, repeat(cell), self._pivot))
        weight = _times(weights.frequency, weights.design)
        self._add_products(self._cross, cell, centred, weight)
        if self._has_design_weights:
            weight = weight * weights.design
            self._add_products(self._cross_sq, cell, centred, weight)
            _add(self._count, cell, weights.frequency)
            _add(self._mass, cell, _times(weights.frequency, weights.survey))

        third, fourth, zeros = self._higher
        with np.errstate(over="ignore", invalid="ignore"):
            power = _times(weight, centred[0] * centred[0])
            for total in (third, fourth):
                power *= centred[0]
                _add(total, cell, power)
        if not values[0].all():
            _add(zeros, cell, _times(weights.frequency, (values[0] == 0).astype(float)))
        if weights.frequency is not None:
            self.fractional |= bool((weights.frequency % 1).any())

    def _add_products(
        self, totals: Floats, cell: Array, centred: list[Floats], weight: Floats | None
    ) -> None:
        x = [None, *centred]
        for total, (i, j) in zip(totals, self._pairs, strict=True):
            _add(total, cell, _times(_times(weight, x[i]), x[j]))

    def filled_cells(self) -> Array:
        """Return the cells that got any weight."""
        return np.flatnonzero(self._cross[0] > 0)

    def sums(self, cells: Array) -> Sums:
        """Return the sums of these cells."""
        pivot = self._pivot[:, cells].T
        cross = self._as_matrices(self._cross[:, cells])
        higher = self._higher[:, cells].T
        higher[~np.isfinite(higher)] = np.nan
        if not self._has_design_weights:
            return Sums(pivot, cross[:, 0, 0], cross[:, 0, 0], cross, cross, higher)
        cross_sq = self._as_matrices(self._cross_sq[:, cells])
        return Sums(pivot, self._count[cells], self._mass[cells], cross, cross_sq, higher)

    def _as_matrices(self, totals: Floats) -> Floats:
        if not np.isfinite(totals).all():
            raise ValueError("The outcomes or weights are too large to square. Use larger units.")
        return symmetric(totals.T, self._width)


def _centre(values: Array, cell: Array, pivot: Floats) -> Floats:
    """Subtract each cell's pivot, giving one to the cells met for the first time."""
    row_pivot = pivot.take(cell, mode="clip")
    if np.isnan(row_pivot.max(initial=0)):
        new = np.flatnonzero(np.isnan(row_pivot))
        pivot[cell[new]] = values[new]
        row_pivot[new] = pivot[cell[new]]
    return np.subtract(values, row_pivot, out=row_pivot)


def _times(first: Any, second: Any) -> Any:
    """Multiply, with None standing for all ones."""
    if first is None:
        return second
    return first if second is None else first * second


def _add(totals: Floats, cell: Array, values: Vector) -> None:
    np.add.at(totals, cell, 1.0 if values is None else values)
