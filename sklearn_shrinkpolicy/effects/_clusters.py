"""Cluster-robust variances, and the covariance of groups that share clusters.

A cluster cell holds the rows of one cluster that are in one group and arm.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._checks import warn
from .._options import option
from .._typing import Array, Floats
from ..exceptions import DesignWarning
from ..moments import ArmTable, ClusterCells, Sums, TooFewRowsError

MAX_CORRELATED_GROUPS = 5000


def total_by_arm(table: ArmTable, values: Floats | None) -> Floats:
    """Add up one value per cluster cell, or count the cells; shape (n_groups, n_arms)."""
    assert table.clusters is not None
    n_groups, n_arms = table.sums.count.shape
    place = table.clusters.group * n_arms + table.clusters.arm
    return np.bincount(place, values, n_groups * n_arms).reshape(n_groups, n_arms).astype(float)


def count_clusters(table: ArmTable) -> Floats:
    """Return the number of clusters in each group and arm."""
    return total_by_arm(table, None)


def effective_clusters(table: ArmTable) -> Floats:
    """Return Kish's effective number of clusters, (Σw)²/Σw², shape (n_groups, n_arms)."""
    assert table.clusters is not None
    squares = total_by_arm(table, table.clusters.sums.weight**2)
    return table.sums.weight**2 / np.where(squares > 0, squares, 1)


def cluster_degrees_of_freedom(table: ArmTable) -> float:
    """Return the degrees of freedom of the difference between the two arms with fewest clusters.

    This is Welch's formula for the table's first group, with all clusters taken as equally noisy.
    The result is infinite if there are no clusters.
    """
    if table.clusters is None:
        return np.inf
    sizes = np.sort(effective_clusters(table)[0])[:2]
    return float((1 / sizes).sum() ** 2 / (sizes**-2 / np.maximum(sizes - 1, 1)).sum())


def cluster_influences(table: ArmTable, residual: Floats) -> Floats:
    """Return what each cluster cell adds to the error of its group and arm's mean, (n_cells,).

    ``residual`` (n_groups, n_arms, v) turns values into residuals. The squares add up to the CR1
    variance: each group and arm is corrected by G/(G − 1) for its own G clusters, so that
    clusters of one row give the unclustered standard errors.
    """
    cells = table.clusters
    assert cells is not None
    owner = table.sums[cells.group, cells.arm]
    deviation = (cells.sums.pivot - owner.pivot) + (cells.sums.offset - owner.offset)
    mean_residual = (deviation * residual[cells.group, cells.arm]).sum(axis=1)

    n_clusters = count_clusters(table)
    correction = np.sqrt(n_clusters / np.maximum(n_clusters - 1, 1))
    return mean_residual * cells.sums.weight / owner.weight * correction[cells.group, cells.arm]


def arm_covariances(table: ArmTable) -> tuple[Floats, Floats]:
    """Return the variances of two arms' plain means, (n_groups, 2), and their covariance."""
    cells = table.clusters
    assert cells is not None
    outcome_alone = np.eye(table.sums.pivot.shape[-1])[0]
    influence = cluster_influences(table, np.broadcast_to(outcome_alone, table.sums.pivot.shape))
    shape = (len(table.groups), cells.cluster.max() + 1)
    control, treated = (
        sparse.csr_array((influence * (cells.arm == arm), (cells.group, cells.cluster)), shape)
        for arm in range(2)
    )
    return total_by_arm(table, influence**2), (control * treated).sum(axis=1)


def clustered_variance(
    table: ArmTable, residual: Floats, factors: Floats, unclustered: Floats, of_slopes: Floats
) -> tuple[Floats, Floats | None]:
    """Return each effect's variance, and the covariance matrix if some cluster spans groups.

    ``factors`` (n_groups, n_arms) multiply the clusters' influences: they hold the arm's sign and
    any correction for fitted slopes. ``unclustered`` (n_groups, n_arms) holds the variances that
    the means would have without clusters, which serve where the clusters show no spread.
    ``of_slopes`` (n_groups,) is the variance from estimating the slopes, and is added to the
    result.
    """
    cells = table.clusters
    assert cells is not None
    _check_counts(table, cells)
    influence = cluster_influences(table, residual)
    borrowed = _borrowed_variances(table, influence, unclustered)
    counts = table.has_all_arms[:, None] & np.isnan(borrowed)
    influence *= (factors * counts)[cells.group, cells.arm]

    # a cluster's influences on the two arms of a group add up before they are squared
    shape = (len(table.groups), cells.cluster.max() + 1)
    scores = sparse.csr_array((influence, (cells.group, cells.cluster)), shape=shape)
    scores.eliminate_zeros()
    robust = scores.power(2).sum(axis=1)
    extra = np.nansum(borrowed, axis=1)
    cancelled = robust + extra <= 1e-20 * unclustered.sum(axis=1)
    variance = robust + np.where(cancelled, unclustered.sum(axis=1), extra) + of_slopes

    spans_groups = np.bincount(scores.indices, minlength=1).max() > 1
    if not spans_groups:
        return variance, None
    return variance, _covariance(scores, np.where(table.has_all_arms, variance, 0))


def _borrowed_variances(table: ArmTable, influence: Floats, unclustered: Floats) -> Floats:
    """Return a variance for each mean that rests on one cluster, or on identical clusters.

    Such a mean borrows the variance between clusters that is pooled over the arm's groups, and gets
    at least its ``unclustered`` variance. The result has the shape (n_groups, n_arms), and is NaN
    where nothing is borrowed.
    """
    n_clusters = count_clusters(table)
    robust = total_by_arm(table, influence**2)
    degrees_of_freedom = np.maximum(n_clusters - 1, 0)
    of_one_cluster = (degrees_of_freedom * n_clusters * robust).sum(axis=0)
    of_one_cluster /= np.maximum(degrees_of_freedom.sum(axis=0), 1)
    borrowed = np.maximum(of_one_cluster / np.maximum(n_clusters, 1), unclustered)
    return np.where((n_clusters < 2) | (robust <= 1e-20 * unclustered), borrowed, np.nan)


def check_correlated_groups(n_groups: int) -> None:
    """Raise if the groups are too many for a covariance matrix."""
    if n_groups > MAX_CORRELATED_GROUPS:
        raise ValueError(
            f"Clusters span groups, which needs a covariance matrix; that is limited to "
            f"{MAX_CORRELATED_GROUPS:,} groups and there are {n_groups:,}. Use fewer groups."
        )


def _covariance(scores: Any, variance: Floats) -> Floats:
    check_correlated_groups(len(variance))
    covariance = (scores @ scores.T).toarray()
    np.fill_diagonal(covariance, variance)
    return covariance


def clustered_slopes(
    table: ArmTable, residual: Floats, inverse: Floats, has_own_slopes: Array
) -> tuple[Floats, Floats]:
    """Return each arm's cluster-robust covariance of the slopes, and a factor for its variances.

    Slopes on covariates that vary between clusters absorb part of the clusters' noise. The factor
    restores that part. It is (G − 1)/(G − 1 − d) for G clusters, where d counts each slope by the
    share of its covariate's variation that lies between clusters. ``inverse`` and the covariance
    have the shape (n_arms, n_covariates, n_covariates), and the factor has (n_arms,).
    """
    assert table.clusters is not None
    covariance = np.zeros_like(inverse)
    inflation = np.ones(len(inverse))
    for arm in range(len(inverse) if inverse.size else 0):
        cells = table.clusters
        cells = cells[(cells.arm == arm) & ~has_own_slopes[cells.group, arm]]
        if not len(cells.arm):
            continue
        products = _products_by_cluster(cells, table.sums[cells.group, arm])
        between = products[:, 0, 2:] / np.sqrt(products[:, 0, :1])
        spent = np.trace(inverse[arm] @ between.T @ between)
        degrees_of_freedom = max(len(products) - 1, 1)
        inflation[arm] = degrees_of_freedom / max(degrees_of_freedom - spent, 1)

        scores = products[:, 2:, 1:] @ residual[cells.group[0], arm] @ inverse[arm]
        covariance[arm] = scores.T @ scores * inflation[arm] ** 2
    if inflation.max() >= 2:
        warn(
            "The covariates use up half or more of an arm's clusters, so the standard errors are "
            "not reliable. Use fewer covariates. If the clusters were assigned within their "
            f"levels, as in pairs or blocks, pass those as {option('strata')} instead.",
            DesignWarning,
        )
    return covariance, inflation


def _products_by_cluster(cells: ClusterCells, owner: Sums) -> Floats:
    """Return each cluster's Σxx', with x taken about the mean of each cell's ``owner``."""
    cluster = np.unique(cells.cluster, return_inverse=True)[1]
    cross = cells.sums.shifted((cells.sums.pivot - owner.pivot) - owner.offset).cross
    totals = np.zeros((cluster.max() + 1, *cross.shape[1:]))
    np.add.at(totals, cluster, cross)
    return totals


def check_cluster_counts(arm: Array, cluster: Array, n_arms: int) -> None:
    """Raise unless there are enough clusters to learn their noise from."""
    fewest = min(len(np.unique(cluster[arm == position])) for position in range(n_arms))
    overall = len(np.unique(cluster))
    if overall < 5 or fewest < 2:
        raise TooFewRowsError(
            f"There are too few clusters for standard errors: {overall} in all, and {fewest} in "
            "the smaller arm. At least 5 are needed, with 2 in each arm. Check the cluster column, "
            "or cluster at a finer level."
        )


def _check_counts(table: ArmTable, cells: ClusterCells) -> None:
    check_cluster_counts(cells.arm, cells.cluster, len(table.arms))
    by_group = count_clusters(table)[table.has_all_arms]
    if len(by_group) and (by_group.max(axis=0) < 2).any():
        raise TooFewRowsError(
            "There are too few clusters in each group: an arm never has more than one. If the "
            "clusters are the groups themselves, leave cluster out; otherwise use larger groups."
        )
