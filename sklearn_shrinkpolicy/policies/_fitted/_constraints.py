"""The decisions that ``ignore``, ``monotone`` and ``budget`` allow, and the best of them."""

import math
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from ..._typing import Array, Floats, Name
from ...groups import Keys, as_names, check_columns, read_keys
from ._knapsack import pack, warn_if_unproved
from ._ordered import best_ordered, ordered_prices

_MAX_GRID = 2_000_000


def position_of(column: Name, groups: Keys) -> int:
    """Return the position of a column that is given by name or by position."""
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
        ignored = {position_of(column, groups) for column in as_names(ignore)}
        self._kept = [at for at in range(len(groups.levels)) if at not in ignored]
        self._ignored, self._groups, self._orders = sorted(ignored), groups, {}
        for column, levels in (monotone or {}).items():
            at = position_of(column, groups)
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

    def best(
        self, cells: Array, effects: Floats, shares: Floats, loads: Floats, limits: Floats
    ) -> tuple[Array, Floats]:
        """Return each group's decision in the allowed policy of the highest estimated welfare.

        Treating a group adds its entry in each row of ``loads``, whose sums have ``limits``.
        Their prices are returned too.
        """
        size = math.prod(self.shape)
        gains: Array = np.bincount(cells, shares * effects, size)
        used = np.bincount(cells, minlength=size) > 0
        gains[np.abs(gains) <= 1e-13 * np.bincount(cells, shares * np.abs(effects), size)] = 0
        # a tie treats, and a cell with no share follows its groups' effects
        shunned = (np.bincount(cells, shares, size) == 0) & (np.bincount(cells, effects, size) < 0)
        by_cell: Array = np.reshape([np.bincount(cells, load, size) for load in loads], (-1, size))
        if self._orders:
            tie = np.where(shunned, -1.0, 1.0) * (used & (gains == 0))
            prices = ordered_prices(self.shape, gains, by_cell, limits)
            return best_ordered(self.shape, gains, tie, by_cell, limits)[cells], prices
        values = np.column_stack([0 * gains, np.where(shunned, -np.inf, gains)])
        if not len(limits):
            return (values[:, 1] >= 0).astype(np.int64)[cells], limits
        found = pack(values, np.stack([0 * by_cell, by_cell], axis=-1), limits)
        warn_if_unproved(found.gap, float(gains @ found.choice))
        return found.choice.astype(np.int64)[cells], found.prices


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
