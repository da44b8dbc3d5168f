"""The best decisions under ``monotone``, by integer programming."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

from .._typing import Array, Floats
from ._problem import Allocation, Loads, UnmetLimitsError, warn_if_unproved
from ._solver import SCALE, maximise

_ATTEMPTS = 40


def _order_constraints(shape: tuple[int, ...]) -> Any:
    """Return the sparse matrix A for which A·x <= 0 says that the decisions x are monotone.

    Each row is one cell's decision less that of the next cell along some axis other than axis 0.
    """
    number = np.arange(math.prod(shape)).reshape(shape)
    identity = sparse.eye_array(number.size, format="csr")
    differences = []
    for axis in range(1, len(shape)):
        earlier = np.delete(number, -1, axis).ravel()
        later = np.delete(number, 0, axis).ravel()
        differences.append(identity[earlier] - identity[later])
    return sparse.vstack(differences)


def best_ordered(shape: tuple[int, ...], gains: Floats, tie: Floats, loads: Loads) -> Allocation:
    """Choose the cells of a grid to treat, with the highest total gain within the limits.

    Treating a cell forces treating the later cells along every axis but axis 0. ``gains`` and
    ``tie`` have the shape (n_cells,). Where a gain is 0, a ``tie`` of 1 favours treating the cell,
    and −1 favours leaving it untreated.
    """
    amounts = loads.amounts[..., 1]  # (n_limits, n_cells)
    scale = np.abs(amounts).sum(axis=1)
    scale = np.where(scale > 0, scale, 1)
    problem = _IntegerProgramme(
        _order_constraints(shape), gains, amounts / scale[:, None], loads.limits / scale
    )
    return Allocation(problem.solve(tie), problem.prices() / scale)


@dataclass(frozen=True)
class _IntegerProgramme:
    """Maximise gains·x over x in {0, 1}, with order·x <= 0 and amounts·x <= limits."""

    order: Any
    gains: Floats
    amounts: Floats
    limits: Floats

    def prices(self) -> Floats:
        """Return each limit's price, if cells could be treated in part."""
        if not (len(self.limits) and self.gains.any()):
            return 0 * self.limits
        unit = np.abs(self.gains).max()
        matrix = sparse.vstack([sparse.coo_array(self.amounts), self.order])
        most = np.append(self.limits, np.zeros(self.order.shape[0]))
        result = linprog(-self.gains / unit, matrix, most, bounds=(0, 1))
        return unit * np.maximum(-result.ineqlin.marginals[: len(self.limits)], 0)

    def solve(self, tie: Floats) -> Array:
        """Solve again until a solution truly fits, since the solver takes 0.999999 for 1."""
        gains = self.gains
        unit = (np.abs(gains).max() or 1.0) / SCALE
        smallest_gain = np.abs(gains[gains != 0]).min(initial=np.inf) / unit
        objective = gains / unit + min(1e-4, smallest_gain / (2 * len(gains))) * tie
        constraints = [LinearConstraint(self.order, ub=0)]
        if len(self.limits):
            # a little more room than is allowed, so that the solver's rounding shuts nothing out
            constraints.append(self._within(self.limits + 1e-8))

        bound = np.maximum(gains, 0).sum()
        for attempt in range(_ATTEMPTS + 4):
            result = maximise(objective, constraints)
            if result.x is None:
                break
            if attempt < _ATTEMPTS:  # later problems are tighter than the true one
                bound = min(bound, -result.mip_dual_bound * unit)
            chosen = np.round(result.x).astype(np.int64)
            if (self.amounts @ chosen <= self.limits + 1e-12).all():
                if result.status or attempt >= _ATTEMPTS:
                    warn_if_unproved(bound - gains @ chosen, gains @ chosen)
                return chosen
            constraints.append(self._excluding(chosen, attempt))
        if (self.limits < 0).any():  # treating no one does not fit either
            raise UnmetLimitsError
        warn_if_unproved(bound, 0.0)
        return np.zeros(len(gains), dtype=np.int64)

    def _within(self, limits: Floats) -> LinearConstraint:
        return LinearConstraint(SCALE * self.amounts, ub=SCALE * limits)

    def _excluding(self, chosen: Array, attempt: int) -> LinearConstraint:
        """Shut out one solution or, after many attempts, lower the limits by a growing margin."""
        if attempt < _ATTEMPTS - 1:
            return LinearConstraint(2.0 * chosen - 1, ub=chosen.sum() - 1)
        margin = 10.0 ** (attempt - _ATTEMPTS - 5)
        return self._within(np.maximum(self.limits - margin, 0))
