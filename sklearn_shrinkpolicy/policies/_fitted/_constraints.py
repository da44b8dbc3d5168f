"""The decisions that ``ignore``, ``monotone`` and ``budget`` allow, and the best of them."""

import math
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ..._typing import Array, Floats, Name
from ...groups import Keys, as_names, check_columns, read_keys

_MAX_GRID = 2_000_000
_SCALE = 1e6  # lifts gains and shares far above the solver's absolute tolerances


def _position(column: Name, groups: Keys) -> int:
    labels = groups.labels
    if isinstance(column, int) and column not in labels and 0 <= column < len(labels):
        return column
    check_columns([column], labels)
    return labels.index(column)


class Grid:
    """One cell per decision: a block of otherwise equal groups, by each monotone column's level.

    Cells with no group stay in the grid, so that an order also binds across them. A level that
    ``monotone`` does not list is not ordered, and becomes part of the block.
    """

    def __init__(self, groups: Keys, ignore: Any, monotone: Mapping[Any, Any] | None) -> None:
        ignored = {_position(column, groups) for column in as_names(ignore)}
        self._kept = [at for at in range(len(groups.levels)) if at not in ignored]
        self._ignored, self._groups, self._orders = sorted(ignored), groups, {}
        for column, levels in (monotone or {}).items():
            at = _position(column, groups)
            if at in ignored:
                raise ValueError(f"Column {column!r} is in both ignore and monotone. Choose one.")
            self._orders[at] = _read_order(column, levels, groups.columns([at]).unique()[0])
        self._lay_out(groups)

    def over(self, groups: Keys) -> "Grid":
        """Return the grid of the same constraints over other groups' blocks."""
        grid = copy(self)
        grid._lay_out(groups)
        return grid

    def _lay_out(self, groups: Keys) -> None:
        self._blocks = self._split(groups)[0].unique()[0]
        self.shape = (len(self._blocks), *map(len, self._orders.values()))
        if math.prod(self.shape) > _MAX_GRID:
            raise ValueError(
                f"monotone orders more than {_MAX_GRID:,} combinations of levels. Order fewer "
                "columns, or bin them."
            )

    def _split(self, groups: Keys) -> tuple[Keys, list[Array]]:
        """Return each group's block key, and its rank in each order."""
        levels: list[Array] = [np.zeros(1)]  # a constant column, in case all are ignored
        codes, ranks = [np.zeros(len(groups), dtype=np.intp)], {}
        for at in self._kept:
            levels.append(groups.levels[at])
            codes.append(groups.codes[:, at])
            if at in self._orders:
                rank = self._orders[at].locate(groups.columns([at]))
                ranks[at] = np.maximum(rank, 0)
                codes[-1] = np.where(rank < 0, codes[-1], len(levels[-1]))
                levels.append(np.arange(2))
                codes.append((rank < 0).astype(np.intp))
        return Keys(tuple(levels), np.column_stack(codes)), [ranks[at] for at in self._orders]

    def cells(self, groups: Keys) -> Array:
        """Return each group's cell in the flattened grid, or −1 if its block is unseen."""
        keys, ranks = self._split(groups)
        block = self._blocks.locate(keys)
        cells = np.ravel_multi_index((np.maximum(block, 0), *ranks), self.shape)
        return np.where(block < 0, -1, cells)

    def completions(self, groups: Keys) -> Keys:
        """Return the groups of these groups' blocks: every order's levels, and the ignored ones."""
        for at, order in self._orders.items():
            listed = order.locate(groups.columns([at])) >= 0
            groups = Keys.concat([groups[~listed], _vary(groups[listed], [at], order)])
        if self._ignored:
            groups = _vary(groups, self._ignored, self._groups.columns(self._ignored).unique()[0])
        return groups

    def forced(self, cells: Array, decisions: Array) -> tuple[Array, Array]:
        """Mark the cells that these decisions force to be treated, and to be left untreated."""
        treated, untreated = np.zeros((2, *self.shape), dtype=bool)
        treated.flat[cells[decisions == 1]] = untreated.flat[cells[decisions == 0]] = True
        for axis in range(1, len(self.shape)):
            treated = np.logical_or.accumulate(treated, axis)
            untreated = np.flip(np.logical_or.accumulate(np.flip(untreated, axis), axis), axis)
        return treated.ravel(), untreated.ravel()

    def best(self, cells: Array, effects: Floats, shares: Floats, budget: float | None) -> Array:
        """Return each group's decision in the allowed policy of the highest estimated welfare."""
        size = math.prod(self.shape)
        gains: Array = np.bincount(cells, shares * effects, size)
        gains *= _SCALE / (np.abs(gains).max() or 1.0)
        # a tie treats, and a cell with no share follows its groups' effects
        leaning = np.sign(np.bincount(cells, effects, size))
        tie = np.where(np.bincount(cells, shares, size) > 0, 1.0, np.where(leaning < 0, -1.0, 1.0))
        gains += 1e-4 * tie * (np.bincount(cells, minlength=size) > 0)
        if not self._orders and budget is None:
            return (gains > 0).astype(np.int64)[cells]

        constraints, number = [], np.arange(size).reshape(self.shape)
        identity = sparse.eye_array(size, format="csr")
        for axis in range(1, len(self.shape)):
            earlier, later = (np.delete(number, end, axis).ravel() for end in (-1, 0))
            constraints.append(LinearConstraint(identity[earlier] - identity[later], ub=0))
        if budget is not None:
            load = np.bincount(cells, shares, size) * _SCALE
            constraints.append(LinearConstraint(load[None, :], ub=(budget + 1e-12) * _SCALE))
        result = milp(
            -gains,
            integrality=np.ones(size),
            bounds=Bounds(0, 1),
            constraints=constraints,
            options={"mip_rel_gap": 0},
        )
        if not result.success:
            raise RuntimeError(f"The solver found no best policy: {result.message}")
        decisions = np.round(result.x).astype(np.int64)[cells]
        if budget is not None and shares @ decisions > budget + 1e-9:
            # the solver accepts 0.999999 as 1; shut that solution out by a tighter limit
            return self.best(cells, effects, shares, max(2 * budget - shares @ decisions, 0.0))
        return decisions


def _vary(groups: Keys, columns: list[int], values: Keys) -> Keys:
    """Return each distinct group with each of ``values`` in these columns."""
    codes = groups.codes.copy()
    codes[:, columns] = 0
    codes = np.unique(codes, axis=0)
    codes, levels = np.repeat(codes, len(values), axis=0), list(groups.levels)
    codes[:, columns] = np.resize(values.codes, (len(codes), len(columns)))
    for at, own in zip(columns, values.levels, strict=True):
        levels[at] = own
    return Keys(tuple(levels), codes, groups.names)


def _read_order(column: Name, levels: Any, found: Keys) -> Keys:
    listed = not isinstance(levels, str | set | Mapping) and np.iterable(levels)
    order = read_keys(list(levels), "monotone") if listed and len(levels) > 1 else None
    if order is None or len(order.unique()[0]) < len(order):
        raise ValueError(
            f"monotone[{column!r}] must list two or more distinct levels in order; got {levels!r}."
        )
    absent = found.locate(order) < 0
    unlisted = (order.locate(found) < 0) & (found.codes[:, 0] < len(found.levels[0]))
    if absent.any() and unlisted.any():
        raise ValueError(
            f"monotone[{column!r}] lists {order[absent].describe()}, which the data lacks, and not "
            f"{found[unlisted].describe()}, which it has. Check the spelling, or list every level."
        )
    return order
