"""The variance of sums over people whose arms were assigned within strata.

A unit of assignment is a person or a cluster. A stratum with two or more units in each arm is
called large, and gets Neyman's variance: that of the units about the mean of their stratum and arm.
A small stratum, such as a pair, gives no such estimate, so its total is compared with the totals of
the other strata (Imai, 2008; Pashley and Miratrix, 2021). That comparison also counts real
differences between the strata's effects, so it errs on the high side. Each unit's square is
corrected for the unit's leverage, after Bell and McCaffrey (2002).

The code uses four terms:

    cell    people who share a stratum, an arm, any cluster, and the sum that they add to
    place   one stratum and arm
    bundle  cells that are not independent, because a cluster or a small stratum ties them
    pull    a unit's leverage on the mean that it is compared with
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array, Floats
from ..moments import Assigned


class Residuals(NamedTuple):
    """Σa·r, Σa²·r and Σa²·r² over the people of each cell, all of shape (n_cells,).

    a is a person's weight, and r is that person's residual.
    """

    total: Floats
    cross: Floats
    squares: Floats


class WithinStrata:
    """A stratified design, for the covariance of ``n_sums`` sums of weighted residuals.

    ``assigned`` gives each cell's arm, stratum and any cluster. ``target`` gives the number of the
    sum that the cell adds to. ``weight`` and ``weight_squares`` are Σa and Σa² over the cell's
    people, who have the weights a. These arrays have the shape (n_cells,).
    """

    def __init__(
        self, assigned: Assigned, weight: Floats, weight_squares: Floats, target: Array, n_sums: int
    ) -> None:
        self._target = target
        self._n_sums = n_sums
        self._weight = weight
        self._place = assigned.place
        self._has_clusters = assigned.cluster is not None
        self._units = np.ones(len(weight)) if assigned.people is None else assigned.people

        units = assigned.units_by_stratum().ravel()
        self._n_places = len(units)
        self._units_in_place = units[self._place]
        self._place_weight = _total_of(self._place, weight)
        self._is_small = assigned.in_small_stratum(2)
        self._bundle = assigned.bundles(self._is_small)
        self._weight_squares = weight_squares
        self._pull = self._pulls()

    def _pulls(self) -> Floats:
        """Return the leverage of each cell's unit, shape (n_cells,).

        In a large stratum it is a cluster's share of the weight of its stratum and arm, or
        :func:`average_pull` for people who were assigned one by one. In a small stratum it is the
        bundle's share of the weight of the whole sum.
        """
        if self._has_clusters:
            piece = _numbered(self._bundle, self._place)
            pull: Floats = _total_of(piece, self._weight) / self._place_weight
        else:
            squared_shares = _total_of(self._place, self._weight_squares) / self._place_weight**2
            pull = average_pull(self._units_in_place, squared_shares)
        if self._is_small.any():
            piece = _numbered(self._bundle + 1, self._target)
            in_sum = _total_of(piece, self._weight) / _total_of(self._target, self._weight)
            pull = np.where(self._is_small, in_sum, pull)
        return pull

    def covariance(self, residuals: Residuals, product: Callable[[Any, Any], Floats]) -> Floats:
        """Return the sandwich estimate of the covariance of the sums, V = S·S'.

        S has one column of scores for each bundle, and for each person who is in no bundle. A
        column holds the weighted residuals less the share of the stratum and arm's total that their
        weight accounts for. So S = Z − T·H, and

            V = Z·Z' − (Z·H')·T' − T·(Z·H')' + T·(H·H')·T'

            Z  (n_sums, n_units)    the weighted residuals that each unit adds to each sum
            H  (n_places, n_units)  each unit's share of the weight of each stratum and arm
            T  (n_sums, n_places)   each stratum and arm's total of weighted residuals in each sum

        The entries of Z and H are divided by √(1 − leverage). H and T are 0 in small strata, which
        are not centred on their own means. S is never formed, because it is large and can be dense,
        while the factors of the expansion are sparse.

        ``product(A, B)`` must return A·B' in the form that the caller wants V in, such as R·A·B'·R'
        for a linear map R of the sums, or only the diagonal of that matrix.
        """
        is_tied = self._bundle >= 0
        is_large = ~self._is_small
        root = 1 / np.sqrt(np.where(self._pull < 1 - 1e-9, 1 - self._pull, np.inf))
        by_place = (self._n_sums, self._n_places)
        totals = _matrix(residuals.total, self._target, self._place, is_large, by_place)

        # The columns of Z (own) and H (share) for the bundles, whose cells are added up first.
        n_bundles = max(int(self._bundle.max()) + 1, 1)
        shape = (self._n_sums, n_bundles)
        own = _matrix(root * residuals.total, self._target, self._bundle, is_tied, shape)
        shares = root * self._weight / self._place_weight
        shape = (self._n_places, n_bundles)
        share = _matrix(shares, self._place, self._bundle, is_tied & is_large, shape)

        # People in no bundle have no columns: the cells' sums of squares give their products.
        free = root**2 * ~is_tied
        squares = np.bincount(self._target, free * residuals.squares, self._n_sums)
        cross = free * residuals.cross / self._place_weight
        squared_shares = free * self._weight_squares / self._place_weight**2
        share_squares = np.bincount(self._place, squared_shares, self._n_places)

        # Z·H', H·H' and Z·Z', each with the bundles' part and then the other people's.
        with_share = own @ share.T + _matrix(cross, self._target, self._place, ~is_tied, by_place)
        of_shares = share @ share.T + sparse.diags_array(share_squares)
        of_own = product(own, own)
        of_own += product(sparse.diags_array(squares), sparse.eye_array(self._n_sums))
        mixed = product(with_share, totals)
        return of_own - mixed - mixed.T + product(totals @ of_shares, totals)

    def units(self) -> Floats:
        """Return the number of independent units behind each sum, shape (n_sums,)."""
        is_tied = self._bundle >= 0
        piece = _numbered(self._bundle + 1, self._target)
        units = np.where(is_tied, 1 / np.bincount(piece)[piece], self._units)
        return np.bincount(self._target, units, self._n_sums).astype(float)

    def centring_factors(self) -> Floats:
        """Return a small-sample factor for the variance of each sum, shape (n_sums,).

        The residuals of a sum are taken about their own mean, which costs up to one degree of
        freedom. If no other sum shares its strata, centring within the strata has already paid that
        cost, and the factor is 1.
        """
        units = np.ones(len(self._weight)) if self._has_clusters else self._units
        in_place = np.maximum(self._units_in_place, 1)
        own_part = _total_of(_numbered(self._place, self._target), units) / in_place
        share = ~self._is_small * self._weight / _total_of(self._target, self._weight)
        left = 1 - np.bincount(self._target, share / in_place, self._n_sums)
        shared = np.bincount(self._target, share * (1 - own_part), self._n_sums)
        lost = shared / np.maximum(self.units(), 1)
        return left / np.where(left - lost > 1e-9, left - lost, np.inf)

    def degrees_of_freedom(self, estimate: Array, n_estimates: int) -> Floats:
        """Return the degrees of freedom of estimates made of the sums, shape (n_estimates,).

        ``estimate`` (n_cells,) gives the number of the estimate that each cell belongs to. The
        formula is Satterthwaite's, (Σv)² / Σ(v²/ν), with all units taken as equally noisy. Each arm
        of a large stratum, and each bundle of small strata, adds a variance v that has ν degrees of
        freedom.
        """
        squares = self._weight**2 if self._has_clusters else self._weight_squares
        variance = squares / _total_of(self._target, self._weight) ** 2
        source = np.where(self._is_small, self._n_places + self._bundle, self._place)
        part = _numbered(source, estimate)

        effective_units = _total_of(part, self._weight) ** 2 / _total_of(part, squares)
        freedom = np.where(self._is_small, 1, effective_units) * (1 - self._pull)
        doubt = variance * _total_of(part, variance) / np.maximum(freedom, 1e-9)
        total = np.bincount(estimate, variance, n_estimates)
        return total**2 / np.maximum(np.bincount(estimate, doubt, n_estimates), 1e-300)


def average_pull(n_people: Floats, squared_shares: Floats) -> Floats:
    """Return the fraction of Σa²·r² that is lost by centring the residuals r on their mean.

    With each person's share h of the weight, it is 2Σh³/Σh² − Σh², or 1/n if the weights are equal.
    Σh³ is not among the sums, so the shares' third moment is taken as that of log-normal weights,
    held below the most that n shares allow. That is exact for two people and for equal weights, and
    a heuristic otherwise.
    """
    n = np.maximum(n_people, 1)
    spread = np.clip(squared_shares, 1 / n, 1) - 1 / n  # Σ(h − 1/n)²
    # The third moment is Σ(h − 1/n)³. It follows the log-normal one smoothly up to its limit.
    log_normal = 3 * spread**2
    limit = spread**1.5 * np.maximum(n - 2, 0) / np.sqrt(n * np.maximum(n - 1, 1))
    third_moment = log_normal * limit / np.maximum(np.hypot(log_normal, limit), 1e-300)

    squares = 1 / n + spread
    cubes = 1 / n**2 + 3 * spread / n + third_moment
    return 2 * cubes / squares - squares


def _numbered(first: Array, second: Array) -> Array:
    """Give each distinct pair of non-negative integers a number, and return each row's."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def _total_of(label: Array, values: Floats) -> Floats:
    """Give each cell the sum over the cells that share its label."""
    return np.bincount(label, values).astype(float)[label]


def _matrix(
    values: Floats, rows: Array, columns: Array, is_used: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    return sparse.csr_array((values[is_used], (rows[is_used], columns[is_used])), shape=shape)
