"""What assignment within strata does to the variances of the groups' effects."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Floats
from ..moments import ArmTable, Assigned, TooFewRowsError, varies_within
from ._clusters import check_cluster_counts, check_correlated_groups, cluster_degrees_of_freedom
from ._stratum_levels import MAX_DENSE_GROUPS, Levelled, with_levels
from ._within_strata import Residuals, WithinStrata

_NEGLIGIBLE = 0.1  # correlations are ignored if no group's absolute ones add up to more than this


class DesignEffect(NamedTuple):
    """The design effect of stratification on each group's estimate.

    ``ratio`` (n_groups,) is the variance under the design over the variance for independent rows,
    and has ``degrees_of_freedom`` (n_groups,). ``correlation`` (n_groups, n_groups) is that of the
    estimates. It is None if it is negligible, or was not computed because the groups are too many.
    """

    ratio: Floats
    correlation: Floats | None
    degrees_of_freedom: Floats


def _within_strata(table: ArmTable) -> WithinStrata:
    """Return the design of a table of two arms, with one sum for each group and arm."""
    cells = table.strata
    assert cells is not None
    sums = cells.sums
    assigned = Assigned(cells.arm, sums.count, cells.cluster, cells.stratum)
    place = 2 * cells.group + cells.arm
    return WithinStrata(assigned, sums.weight, sums.cross_sq[:, 0, 0], place, 2 * len(table.groups))


def strata_degrees_of_freedom(table: ArmTable) -> Floats:
    """Return the degrees of freedom of each effect in a table of two arms; inf with no strata."""
    if table.strata is None:
        return np.full(len(table.groups), np.inf)
    freedom = _within_strata(table).degrees_of_freedom(table.strata.group, len(table.groups))
    return np.maximum(freedom, 1)


def overall_degrees_of_freedom(table: ArmTable) -> float:
    """Return the degrees of freedom for an effect in all rows, given a table of one group.

    The result is the least that the clusters allow, or that the strata allow for any treatment
    against the control. It is infinite if there are neither clusters nor strata.
    """
    pairs = [] if table.strata is None else map(table.pair, range(1, len(table.arms)))
    of_strata = (float(strata_degrees_of_freedom(pair)[0]) for pair in pairs)
    return min([cluster_degrees_of_freedom(table), *of_strata])


def variance_of_plain_differences(table: ArmTable) -> tuple[Floats, Floats]:
    """Return the variance of each group's difference of means, and its degrees of freedom.

    The means are weighted, but are adjusted neither for covariates nor for the strata's levels.
    Both results have the shape (n_groups,).
    """
    assert table.strata is not None
    design = _within_strata(table)
    residuals = _residuals(table, np.ones_like(table.sums.pivot))
    variance = _variances(with_levels(table), design, residuals)
    return variance, design.degrees_of_freedom(table.strata.group, len(table.groups))


def design_effect(levelled: Levelled, residual: Floats, independent: Floats) -> DesignEffect:
    """Divide the variances under stratification by the ``independent`` ones, shape (n_groups,).

    ``residual`` (n_groups, 2, 1 + n_covariates) holds the coefficients (1, −β) that turn the
    outcome and covariates into residuals. The result is a ratio so that the caller can still pool
    or moderate the variance of one row. A group with too few units, or with no spread, gets at
    least the ratio of the other groups taken together.
    """
    table = levelled.table
    cells = table.strata
    assert cells is not None
    design = _within_strata(table)
    covariance = _covariance(levelled, design, _residuals(table, residual))
    variance = covariance if covariance.ndim == 1 else np.diag(covariance)

    has_units = design.units().reshape(-1, 2).min(axis=1) > 1.5
    is_shown = has_units & (independent > 0) & (variance > 1e-10 * independent)
    if cells.cluster is not None:
        _check_clusters(table, bool(has_units.any()))
    overall = variance[is_shown].sum() / independent[is_shown].sum() if is_shown.any() else 1.0
    own = variance / np.where(independent > 0, independent, np.inf)
    ratio = np.where(is_shown, own, np.maximum(own, overall))

    correlation = None if covariance.ndim == 1 else _correlation(covariance, is_shown)
    freedom = design.degrees_of_freedom(cells.group, len(table.groups))
    return DesignEffect(ratio, correlation, freedom)


def _residuals(table: ArmTable, residual: Floats) -> Residuals:
    """Sum the residuals in each cell, taken about the mean of the cell's group and arm."""
    cells = table.strata
    assert cells is not None
    own = cells.group, cells.arm
    sums = cells.sums
    step = (sums.pivot - table.sums.pivot[own]) - table.sums.offset[own]
    slopes = residual[own]
    # a residual is this combination of the constant and the variables less their pivots
    terms = np.column_stack([(step * slopes).sum(axis=1), slopes])
    return Residuals(
        total=np.einsum("ci,ci->c", sums.cross[:, 0], terms),
        cross=np.einsum("ci,ci->c", sums.cross_sq[:, 0], terms),
        squares=np.einsum("ci,cij,cj->c", terms, sums.cross_sq, terms),
    )


def _response(levelled: Levelled, design: WithinStrata) -> Any:
    """Return the map from the sums to the effects' errors, with the small-sample factors."""
    return levelled.response @ sparse.diags_array(np.sqrt(design.centring_factors()))


def _variances(levelled: Levelled, design: WithinStrata, residuals: Residuals) -> Floats:
    """Return each effect's variance, shape (n_groups,), without forming the covariance matrix."""
    response = _response(levelled, design)

    def on_diagonal(first: Any, second: Any) -> Floats:
        return ((response @ first) * (response @ second)).sum(axis=1)

    return design.covariance(residuals, on_diagonal)


def _covariance(levelled: Levelled, design: WithinStrata, residuals: Residuals) -> Floats:
    """Return the effects' covariance matrix, or only its diagonal among very many groups."""
    n_groups = len(levelled.table.groups)
    if _clusters_span_groups(levelled.table):
        check_correlated_groups(n_groups)
    elif n_groups > MAX_DENSE_GROUPS:
        return _variances(levelled, design, residuals)
    response = _response(levelled, design)

    def in_full(first: Any, second: Any) -> Floats:
        matrix = response @ (first @ second.T) @ response.T
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    return design.covariance(residuals, in_full)


def _clusters_span_groups(table: ArmTable) -> bool:
    cells = table.clusters
    return cells is not None and bool(varies_within(cells.cluster, cells.group).any())


def _correlation(covariance: Floats, is_shown: Any) -> Floats | None:
    """Return the correlation matrix, or None if it is negligible.

    A group whose variance is not estimated from its own units (not ``is_shown``) is taken as
    uncorrelated with the other groups.
    """
    scale = 1 / np.sqrt(np.where(is_shown, np.diag(covariance), np.inf))
    correlation = covariance * np.outer(scale, scale)
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1)
    return correlation if np.abs(correlation).sum(axis=1).max() > 1 + _NEGLIGIBLE else None


def _check_clusters(table: ArmTable, some_group_has_units: bool) -> None:
    assert table.clusters is not None
    check_cluster_counts(table.clusters.arm, table.clusters.cluster, len(table.arms))
    if table.has_all_arms.any() and not some_group_has_units:
        raise TooFewRowsError(
            "There are too few clusters in each group: none has two in each arm of a stratum, or "
            "two strata that share no cluster. Use larger groups, or larger strata."
        )
