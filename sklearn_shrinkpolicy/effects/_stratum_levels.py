"""Stratum fixed effects, called levels here, which are removed before the arms are compared.

The levels are fitted together with a mean for each group and arm, by least squares with the
design's weights. A stratum that lies within one group has the same weight in both arms, so its
level cancels and changes no estimate. Where groups cut across strata, removing the levels removes
their noise. Subtracting each stratum's plain mean instead would pull the groups' effects toward
each other.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._typing import Floats
from ..moments import ArmTable, StratumCells, Sums

MAX_DENSE_GROUPS = 500  # up to which matrices of groups by groups are cheap
# Among more groups than that, the levels are fitted only if they take at most this fraction of each
# effect's information and of the degrees of freedom. The variances are then approximated.
_SLIGHT = 0.1
_RIDGE = 1e-6  # the equations are singular: a constant can move between the levels and the means
# The levels are left in if fitting them would multiply some effect's variance by more than this.
# Pairs that mix the groups come to about 2.
_MAX_INFLATION = 3.0


class Levelled(NamedTuple):
    """A ``table`` with any fitted levels removed, and how its effects respond to noise.

    ``response`` (n_groups, 2 * n_groups) turns the totals of weighted residuals in each group and
    arm into the errors of the groups' effects. It is sparse or dense.
    """

    table: ArmTable
    response: Any


def with_levels(table: ArmTable) -> Levelled:
    """Return a table of two arms as it is, with the response of plain differences of means."""
    weight = table.sums.weight.ravel()
    inverse = sparse.diags_array(1 / np.where(weight > 0, weight, np.inf))
    return Levelled(table, _contrasts(table) @ inverse)


def _contrasts(table: ArmTable) -> sparse.csr_array:
    """Return the matrix that turns the means into effects, shape (n_groups, 2 * n_groups)."""
    signs = np.outer(table.has_all_arms, table.signs).ravel()
    places = np.arange(len(signs))
    return sparse.csr_array((signs, (places // 2, places)))


def without_levels(table: ArmTable) -> Levelled:
    """Take the levels out of a table of two arms, from the outcome and from any covariates.

    They stay in if fitting them would take too much of some group's information, as when every
    pair holds one woman and one man. The estimates are then noisier, but still unbiased.
    """
    cells = table.strata
    assert cells is not None
    spread = _Spread(table, cells)
    response = spread.response()
    if response is None:
        return with_levels(table)

    owner = table.sums[cells.group, cells.arm]
    deviation = (cells.sums.pivot - owner.pivot) + (cells.sums.offset - owner.offset)
    levels = np.column_stack([spread.levels(values) for values in deviation.T])
    moved = replace(cells.sums, pivot=cells.sums.pivot - levels[cells.stratum])
    levelled = table.with_strata(replace(cells, sums=moved))

    # A covariate that the strata determine has only its rounding left, which must get no slope.
    is_spent = _squares(levelled.sums) <= 1e-12 * _squares(table.sums)
    is_spent[0] = False
    if is_spent.any():
        levelled = table.with_strata(replace(cells, sums=_zeroed(moved, is_spent)))
    return Levelled(levelled, response)


class _Spread:
    """The normal equations for the strata's levels and the means of the groups and arms.

    A place is one group and arm. Let W (n_strata, n_places) hold the weight of each stratum in each
    place, and let the diagonal matrices N and D hold W's row and column sums. With the levels
    eliminated, the equations for the places' means have the matrix D − W'N⁻¹W. Scaled by D^(−1/2)
    on both sides it is I − O'O, where O = N^(−1/2)·W·D^(−1/2) is ``_overlap``.
    """

    def __init__(self, table: ArmTable, cells: StratumCells) -> None:
        self._cells = cells
        self._weight = cells.sums.weight
        self._n_groups = len(table.groups)
        self._free_rows = float(np.maximum(table.sums.count - 1, 0).sum())

        by_place = table.sums.weight.ravel()
        self._scale = 1 / np.sqrt(np.where(by_place > 0, by_place, np.inf))
        self._root = np.sqrt(np.bincount(cells.stratum, self._weight))
        place = 2 * cells.group + cells.arm
        entries = self._weight * self._scale[place] / self._root[cells.stratum]
        shape = (len(self._root), len(by_place))
        self._overlap = sparse.csr_array((entries, (cells.stratum, place)), shape=shape)

        self._contrasts = _contrasts(table)

    def response(self) -> Any:
        """Return ``Levelled.response`` with fitted levels, or None if they add too much noise."""
        scaled = self._contrasts @ sparse.diags_array(self._scale)
        plain = np.maximum(scaled.power(2).sum(axis=1), 1e-300)  # the variances with no levels
        lost = (scaled @ self._overlap.T).power(2).sum(axis=1) / plain
        is_nested = lost.max() < 1e-12
        if not is_nested and self._n_groups <= MAX_DENSE_GROUPS:
            equations = np.eye(len(self._scale)) * (1 + _RIDGE) - self._overlap.T @ self._overlap
            solved = linalg.cho_solve(linalg.cho_factor(equations), scaled.T.toarray()).T
            inflation = (scaled * solved).sum(axis=1) / plain
            return solved * self._scale if inflation.max() <= _MAX_INFLATION else None

        if is_nested or (lost.max() <= _SLIGHT and len(self._root) <= _SLIGHT * self._free_rows):
            return sparse.diags_array(1 / (1 - lost)) @ scaled @ sparse.diags_array(self._scale)
        return None

    def levels(self, deviation: Floats) -> Floats:
        """Return each stratum's level, shape (n_strata,), by conjugate gradients.

        ``deviation`` (n_cells,) is each cell's mean less the mean of the cell's group and arm.
        """
        overlap = self._overlap
        totals = np.bincount(self._cells.stratum, self._weight * deviation) / self._root
        size = overlap.shape[1]
        equations = LinearOperator(
            (size, size), lambda x: x - overlap.T @ (overlap @ x), dtype=float
        )
        tolerance = 1e-11 * linalg.norm(totals) + 1e-300
        moves = cg(equations, -overlap.T @ totals, rtol=0, atol=tolerance, maxiter=2000)[0]
        return (totals - overlap @ moves) / self._root


def _squares(sums: Sums) -> Floats:
    """Return each variable's sum of squares within the groups and arms."""
    return np.einsum("gaii->i", sums.centred().cross)[1:]


def _zeroed(sums: Sums, is_zero: Any) -> Sums:
    """Return the sums, had these variables been 0 in every row."""
    is_kept = np.append(True, ~is_zero)
    products = np.outer(is_kept, is_kept)
    return replace(
        sums,
        pivot=sums.pivot * ~is_zero,
        cross=sums.cross * products,
        cross_sq=sums.cross_sq * products,
    )
