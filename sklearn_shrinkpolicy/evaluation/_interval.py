"""Intervals for welfare that hold up with rare or skewed outcomes, and with few clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._typing import Array, Floats
from ..effects import HEAVY_TAILS, PRIOR_DEGREES_OF_FREEDOM, moderate
from ..moments import Assigned, TooFewRowsError
from ._row_sums import RowSums

# A cluster's variance grows with its size, or with its square if its rows move as one.
_UNEVEN = 1.25


@dataclass(frozen=True, eq=False)
class Influence:
    """An estimate, linearised in the rows. The arrays have the shape (n_rows,)."""

    value: float
    rows: Floats  # what one copy of each row adds to the estimate's error
    leverage: Floats  # the weight on that row's outcome

    def __sub__(self, other: "Influence") -> "Influence":
        return Influence(
            self.value - other.value, self.rows - other.rows, self.leverage - other.leverage
        )

    def times(self, factor: float) -> "Influence":
        """Return the estimate multiplied by a constant."""
        return Influence(factor * self.value, factor * self.rows, factor * self.leverage)


def gather(folds: Sequence[Influence]) -> Influence:
    """Average the estimates of separate folds, and stack their rows."""
    return Influence(
        value=float(np.mean([fold.value for fold in folds])),
        rows=np.concatenate([fold.rows for fold in folds]) / len(folds),
        leverage=np.concatenate([fold.leverage for fold in folds]) / len(folds),
    )


@dataclass(frozen=True, eq=False)
class CrossValidated:
    """The mean of some folds' estimates.

    ``disagreement`` is how each row's influence changes under another fold's policy.
    """

    influence: Influence
    disagreement: Floats
    n_folds: int

    @classmethod
    def of(cls, own: Sequence[Influence], other: Sequence[Influence]) -> "CrossValidated":
        """Take each fold's estimate for its own policy, and for another fold's."""
        influence = gather(own)
        return cls(influence, influence.rows - gather(other).rows, len(own))

    def __sub__(self, other: "CrossValidated") -> "CrossValidated":
        disagreement = self.disagreement - other.disagreement
        return CrossValidated(self.influence - other.influence, disagreement, self.n_folds)


@dataclass(frozen=True)
class Uncertainty:
    """A ``variance`` that would rise by ``slope`` for each unit that the true value is higher."""

    std_error: float
    variance: float
    slope: float
    degrees_of_freedom: float

    def bound(self, value: float, probability: float) -> float:
        """Return the confidence bound that the true value is below with this probability.

        As for Wilson's interval, it solves (bound − value)² = z²·(the variance at the bound).
        """
        if self.degrees_of_freedom < np.inf:
            z = float(stdtrit(self.degrees_of_freedom, probability))
        else:
            z = float(ndtri(probability))
        shift = z * self.slope / 2
        return value + z * (shift + float(np.sqrt(self.variance + shift**2)))

    def interval(self, value: float, confidence: float) -> tuple[float, float]:
        """Return the two-sided interval."""
        return self.bound(value, (1 - confidence) / 2), self.bound(value, (1 + confidence) / 2)


@dataclass(frozen=True)
class Outcomes:
    """Scored rows, each array of shape (n_rows,).

    The arms are compared within each ``group``, which is −1 if a row does not count. If they were
    assigned within a ``stratum``, ``weight`` is each person's weight in their arm.
    """

    outcome: Floats
    count: Floats
    arm: Array
    group: Array
    cluster: Array | None
    stratum: Array | None = None
    weight: Floats | None = None


def _numbered_apart(folds: Sequence[Array], used: Array | slice) -> Array:
    """Stack the folds' labels and number them from 0, so that no two folds share one."""
    apart = [labels.astype(np.int64) * len(folds) + fold for fold, labels in enumerate(folds)]
    return pd.factorize(np.concatenate(apart)[used])[0]


class Noise:
    """How the outcome varies in some folds of scored rows, which are stacked in their order.

    A cell is one arm of one group.
    """

    def __init__(self, folds: Sequence[Outcomes]) -> None:
        is_used = np.concatenate([fold.group >= 0 for fold in folds])
        used = slice(None) if is_used.all() else np.flatnonzero(is_used)  # a slice copies nothing
        self._used = used
        self._count = np.concatenate([fold.count for fold in folds])[used]
        self._arm = pd.factorize(np.concatenate([fold.arm for fold in folds])[used])[0]
        clusters = [fold.cluster for fold in folds if fold.cluster is not None]
        self._cluster = _numbered_apart(clusters, used) if clusters else None
        group = _numbered_apart([fold.group for fold in folds], used)
        self._shape = (group.max() + 1, self._arm.max() + 1)
        self._cell = group * self._shape[1] + self._arm

        strata = [fold.stratum for fold in folds if fold.stratum is not None]
        weights = [fold.weight for fold in folds if fold.weight is not None]
        stratum = _numbered_apart(strata, used) if strata else None
        self._sums = RowSums(
            Assigned(self._arm, self._count, self._cluster, stratum),
            weight=np.concatenate(weights)[used] if weights else 1.0,
        )
        self._degrees_of_freedom = self._sums.degrees_of_freedom()

        outcome = np.concatenate([fold.outcome for fold in folds], dtype=float)[used]
        outcome -= outcome[0]
        self._describe(outcome)

    def _by_cell(self, values: Floats | float) -> Floats:
        """Sum over each cell's people, shape (n_groups, n_arms)."""
        totals: Array = np.bincount(self._cell, self._count * values, math.prod(self._shape))
        return totals.reshape(self._shape)

    def _describe(self, outcome: Floats) -> None:
        """Set the outcome's skew, and for each row its cell's moderated variance."""
        n = self._by_cell(1.0)
        totals = self._by_cell(outcome)
        cell_mean = (totals / np.where(n > 0, n, 1)).ravel()[self._cell]
        self._from_arm_mean = cell_mean - (totals.sum(axis=0) / n.sum(axis=0))[self._arm]

        residual = outcome - cell_mean
        squares = residual**2
        variance = np.average(squares, weights=self._count) or 1.0
        self._skew = np.average(squares * residual, weights=self._count) / variance**1.5
        kurtosis = np.average((squares / variance) ** 2, weights=self._count)
        self._is_heavy = kurtosis > HEAVY_TAILS

        nominal = np.maximum(n - 1, 0)
        variances: Floats = self._by_cell(squares) / np.where(nominal > 0, nominal, 1)
        degrees_of_freedom = 2 * nominal / max(kurtosis - 1, 2)
        if (variances * degrees_of_freedom).any():
            variances = moderate(variances, degrees_of_freedom)
        self._variance = variances.ravel()[self._cell]
        own_part = degrees_of_freedom / (degrees_of_freedom + PRIOR_DEGREES_OF_FREEDOM)
        self._own_part = own_part.ravel()[self._cell]

    def variance(self, rows: Floats) -> float:
        """Return the plain variance of a sum of influences."""
        return self._sums.variance(rows[self._used])

    def refitting_variance(self, estimate: CrossValidated) -> float:
        """Allow, by a heuristic, for each fold's rows having trained the other folds' policies.

        By Stein's lemma, for a rule that thresholds a normal estimate, the folds' covariances add
        up to about (folds − 1)/4 times the variance of two folds' disagreement.
        """
        return (estimate.n_folds - 1) / 4 * self.variance(estimate.disagreement)

    def measure_cross_validated(self, estimate: CrossValidated) -> Uncertainty:
        """Add up the influences, with that allowance."""
        return self.measure(estimate.influence, self.refitting_variance(estimate))

    def measure(self, influence: Influence, added: float = 0.0) -> Uncertainty:
        """Add up the influences, and any ``added`` variance.

        An arm with few events has too low a variance just when its mean is too low, so no arm's
        is taken below its moderated one.
        """
        rows = influence.rows[self._used]
        leverage = influence.leverage[self._used]
        observed_by_arm = np.bincount(self._arm, self._count * rows**2)
        moderated_by_arm = np.bincount(self._arm, self._count * leverage**2 * self._variance)
        independent = observed_by_arm.sum()
        degrees_of_freedom = self._degrees_of_freedom
        if self._cluster is not None and (rows.any() or leverage.any()):
            rows, of_clusters = self._by_cluster(rows, leverage)
            degrees_of_freedom = min(degrees_of_freedom, of_clusters)
        observed = self._sums.variance(rows)

        # The cells' moments include the noise that strata take out, so they count that much less.
        kept = observed / independent if self._sums.has_strata and 0 < observed < independent else 1
        observed += added
        variance = observed + kept * np.maximum(moderated_by_arm - observed_by_arm, 0).sum()
        covariance = kept**1.5 * self._covariance_with_variance(leverage)

        slope = covariance / variance if variance > 0 else 0.0
        std_error = float(np.sqrt(variance if self._is_heavy else observed))
        return Uncertainty(std_error, variance, float(slope), degrees_of_freedom)

    def _covariance_with_variance(self, leverage: Floats) -> float:
        """Return the covariance of an estimate with its own moderated variance."""
        average = np.average(leverage, weights=self._count)
        pull = self._own_part * leverage + (1 - self._own_part) * average
        return self._skew * (self._count * leverage**2 * self._variance**1.5) @ pull

    def _by_cluster(self, rows: Floats, leverage: Floats) -> tuple[Floats, float]:
        """Return corrected influences and the degrees of freedom, after Bell and McCaffrey (2002).

        A cluster pulls its cell's mean toward itself, which hides part of its own deviation.
        """
        cluster = self._cluster
        assert cluster is not None
        n_active = len(np.unique(cluster[(rows != 0) | (leverage != 0)]))
        if n_active < 2 or len(np.unique(cluster)) < 5:
            raise TooFewRowsError(
                f"There are too few clusters for a standard error: {n_active}; 5 are needed."
            )
        weight = self._count * np.abs(leverage)
        pieces = _pieces(self._cell, cluster, weight)
        concentration = np.bincount(pieces.part, pieces.share**2)[pieces.part]
        visible = np.where(pieces.share > 0, 1 - 2 * pieces.share + concentration, 1)[pieces.of_row]

        # a cell of one cluster shows no variance, so its distance from the arm's mean stands in
        of_lone_cluster = rows + leverage * self._from_arm_mean
        rows = np.where(visible < 1e-9, of_lone_cluster, rows / np.sqrt(np.maximum(visible, 1e-9)))
        partitions = (0 * self._cell, self._arm, self._cell)
        return rows, min(_satterthwaite(by, cluster, weight) for by in partitions)


class _ClusterPieces(NamedTuple):
    """Parts of the rows, cut by cluster: each piece's ``share`` of its ``part``, and each row's."""

    share: Floats
    part: Array
    of_row: Array


def _pieces(part: Array, cluster: Array, weight: Floats) -> _ClusterPieces:
    n_clusters = cluster.max() + 1
    of_row, pairs = pd.factorize(part.astype(np.int64) * n_clusters + cluster)
    part_of_piece = pairs // n_clusters
    totals = np.bincount(of_row, weight)
    share = totals / np.maximum(np.bincount(part_of_piece, totals), 1e-300)[part_of_piece]
    return _ClusterPieces(share, part_of_piece, of_row)


def _satterthwaite(part: Array, cluster: Array, weight: Floats) -> float:
    """Return Satterthwaite's degrees of freedom, were these parts independent."""
    pieces = _pieces(part, cluster, weight)
    size = pieces.share**_UNEVEN
    squares = np.bincount(pieces.part, size**2)
    effective_clusters = np.bincount(pieces.part, size) ** 2 / np.where(squares > 0, squares, 1)
    part_shares = np.bincount(part, weight) / (weight.sum() or 1)
    variance = part_shares**2 * np.bincount(pieces.part, pieces.share**2)
    if not variance.any():
        return np.inf
    return float(variance.sum() ** 2 / (variance**2 / np.maximum(effective_clusters - 1, 1)).sum())
