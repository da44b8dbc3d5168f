"""Cluster-robust variances, and the covariance of groups that share clusters."""

import numpy as np
from scipy import sparse

from .._typing import Array, Floats
from ..moments import ArmTable, TooFewRowsError

MAX_CORRELATED_GROUPS = 5000


def _by_group_and_arm(table: ArmTable, values: Floats | None) -> Floats:
    assert table.places is not None
    shape = table.sums.count.shape
    place = table.places[:, 0] * shape[1] + table.places[:, 1]
    return np.bincount(place, values, shape[0] * shape[1]).reshape(shape).astype(float)


def count_clusters(table: ArmTable) -> Floats:
    """Return the number of clusters in each group and arm."""
    return _by_group_and_arm(table, None)


def effective_clusters(table: ArmTable) -> Floats:
    """Return how many clusters of equal size would be as good, in each group and arm."""
    assert table.cells is not None
    squares = _by_group_and_arm(table, table.cells.weight**2)
    return table.sums.weight**2 / np.where(squares > 0, squares, 1)


def clustered(
    table: ArmTable,
    residual: Floats,
    factors: Floats,
    unclustered: Floats,
    of_slopes: Floats,
    complete: Array,
) -> tuple[Floats, Floats | None]:
    """Return each group's variance, and their covariance if clusters span groups.

    Each group and arm is corrected by G/(G − 1) for its own G clusters, so that clusters of
    one row give the unclustered errors. ``factors`` multiply each group and arm's influence.
    """
    assert table.cells is not None
    assert table.places is not None
    group, arm, cluster = table.places.T
    shape, n_clusters = unclustered.shape, count_clusters(table)
    _check_counts(table, n_clusters[complete], arm, cluster)
    own = table.sums[group, arm]
    deviation = (table.cells.pivot - own.pivot) + (table.cells.offset - own.offset)
    influence = (deviation * residual[group, arm]).sum(axis=1) * table.cells.weight / own.weight
    influence *= np.sqrt(n_clusters / np.maximum(n_clusters - 1, 1))[group, arm]
    of_arms = _by_group_and_arm(table, influence**2)

    # an arm with one cluster, or identical ones, borrows the variance of a cluster's mean
    thin = (n_clusters < 2) | (of_arms <= 1e-20 * unclustered)
    freedom = np.maximum(n_clusters - 1, 0)
    pooled = (freedom * n_clusters * of_arms).sum(axis=0) / np.maximum(freedom.sum(axis=0), 1)
    borrowed = np.maximum(pooled / np.maximum(n_clusters, 1), unclustered)
    influence *= factors[group, arm] * (complete[group] & ~thin[group, arm])
    scores = sparse.csr_array((influence, (group, cluster)), shape=(shape[0], cluster.max() + 1))
    scores.eliminate_zeros()

    shared = scores.power(2).sum(axis=1)
    extra = (borrowed * thin).sum(axis=1)
    cancelled = shared + extra <= 1e-20 * unclustered.sum(axis=1)
    variance = shared + np.where(cancelled, unclustered.sum(axis=1), extra) + of_slopes
    if np.bincount(scores.indices, minlength=1).max() <= 1:
        return variance, None
    if shape[0] > MAX_CORRELATED_GROUPS:
        raise ValueError(
            f"Clusters span groups, which needs a covariance matrix; that is limited to "
            f"{MAX_CORRELATED_GROUPS:,} groups and there are {shape[0]:,}. Use fewer groups."
        )
    covariance = (scores @ scores.T).toarray()
    np.fill_diagonal(covariance, np.where(complete, variance, 0))
    return variance, covariance


def clustered_slopes(
    table: ArmTable, residual: Floats, inverse: Floats, apart: Array
) -> tuple[Floats, Floats]:
    """Return each arm's cluster-robust covariance of the slopes, and a factor for its variances.

    Slopes on covariates that vary between clusters soak up part of the clusters' own noise. The
    factor restores it, counting each slope by the share of its variation that is between them.
    Groups marked ``apart`` have slopes of their own.
    """
    assert table.cells is not None
    assert table.places is not None
    covariance, inflation = np.zeros_like(inverse), np.ones(len(inverse))
    for arm in range(len(inverse) if inverse.size else 0):
        rows = (table.places[:, 1] == arm) & ~apart[table.places[:, 0], arm]
        if not rows.any():
            continue
        group, _, cluster = table.places[rows].T
        cluster = np.unique(cluster, return_inverse=True)[1]
        cells, own = table.cells[rows], table.sums[group, arm]
        cross = cells.shifted((cells.pivot - own.pivot) - own.offset).cross
        totals = np.zeros((cluster.max() + 1, *cross.shape[1:]))
        np.add.at(totals, cluster, cross)
        between = totals[:, 0, 2:] / np.sqrt(totals[:, 0, :1])
        spent = np.trace(inverse[arm] @ between.T @ between)
        freedom = max(len(totals) - 1, 1)
        inflation[arm] = freedom / max(freedom - spent, 1)
        scores = totals[:, 2:, 1:] @ residual[group[0], arm] @ inverse[arm]
        covariance[arm] = scores.T @ scores * inflation[arm] ** 2
    return covariance, inflation


def check_cluster_counts(arm: Array, cluster: Array, n_arms: int) -> None:
    """Raise unless there are enough clusters to learn their noise from."""
    by_arm = [len(np.unique(cluster[arm == at])) for at in range(n_arms)]
    overall = len(np.unique(cluster))
    if overall < 5 or min(by_arm) < 2:
        raise TooFewRowsError(
            f"There are too few clusters to estimate errors from: {overall} in all, and "
            f"{min(by_arm)} in the smaller arm. At least 5 are needed, with 2 in each arm. Check "
            "the cluster column, or cluster at a finer level."
        )


def _check_counts(table: ArmTable, by_group: Floats, arm: Array, cluster: Array) -> None:
    check_cluster_counts(arm, cluster, len(table.arms))
    if len(by_group) and (by_group.max(axis=0) < 2).any():
        raise TooFewRowsError(
            "There are too few clusters in each group: an arm never has more than one. If the "
            "clusters are the groups themselves, leave cluster out; otherwise use larger groups."
        )
