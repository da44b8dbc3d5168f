"""The variance of a sum over rows that were assigned one by one, in clusters or within strata."""

import numpy as np

from .._typing import Floats
from ..effects import Residuals, WithinStrata
from ..moments import Assigned


class RowSums:
    """Rows that were ``assigned`` so, and whose people have this ``weight`` in their arm."""

    def __init__(self, assigned: Assigned, weight: Floats | float = 1.0) -> None:
        self._cluster = assigned.cluster
        self._people = 1.0 if assigned.people is None else assigned.people
        self._weight = weight
        self._one_sum = np.broadcast_to(0, len(assigned.arm))
        self._strata = None
        if assigned.stratum is not None:
            weights = np.broadcast_to(self._people * weight, len(assigned.arm))
            self._strata = WithinStrata(assigned, weights, weights * weight, self._one_sum, 1)

    @property
    def has_strata(self) -> bool:
        """Whether the arms were assigned within strata."""
        return self._strata is not None

    def variance(self, values: Floats) -> float:
        """Return that of the sum of each person's value, which has the mean 0."""
        totals = self._people * values
        if self._strata is not None:
            residuals = Residuals(totals, totals * self._weight, totals * values)
            matrix = self._strata.covariance(residuals, lambda a, b: (a @ b.T).toarray())
            return max(matrix.item(), 0.0)
        if self._cluster is None:
            return float(totals @ values)
        return float((np.bincount(self._cluster, totals) ** 2).sum())

    def degrees_of_freedom(self) -> float:
        """Return the degrees of freedom within the strata, or infinity if there are no strata."""
        if self._strata is None:
            return np.inf
        return max(self._strata.degrees_of_freedom(self._one_sum, 1).item(), 1.0)
