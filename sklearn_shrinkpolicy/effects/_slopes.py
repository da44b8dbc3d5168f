"""Slopes on the covariates: one set per arm, except in groups that clearly have their own."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from .._checks import warn
from .._typing import Array, Floats
from ..moments import ArmTable, Sums, TooFewRowsError
from ._clusters import count_clusters

_LEVEL = 1e-3  # the chance that a group with the shared slopes is given its own


@dataclass(frozen=True)
class Slopes:
    """The regressions within groups, which are Lin's if there is one group.

    ``residual`` holds, per group and arm, the vector (1, −β) that turns values into residuals,
    and ``distance`` the arm's covariate means less the group's. Where a group has its ``own``
    slopes, ``inflation`` multiplies its variance, for their noise. The shared slopes of each arm
    number ``rank``, and ``inverse`` inverts their covariates' sums of squares.
    """

    residual: Floats
    distance: Floats
    own: Array
    inflation: Floats
    rank: Array
    inverse: Floats

    def noise(self, covariance: Floats) -> Floats:
        """Return what each arm's covariance of the shared slopes adds to each group's variance."""
        distance = self.distance * ~self.own[..., None]
        return np.einsum("gai,aij,gaj->g", distance, covariance, distance)


def fit_slopes(centred: Sums, table: ArmTable) -> Slopes:
    """Regress the outcome on the covariates."""
    within, freedom = centred.cross[..., 1:, 1:], np.maximum(centred.count - 1, 0)
    own, inflation = np.zeros(freedom.shape, dtype=bool), np.ones(freedom.shape)
    distance = _distance_from_group_mean(table.sums)
    if within.shape[-1] == 1:
        none = np.zeros((len(table.arms), 0, 0))
        return Slopes(inflation[..., None], distance, own, inflation, none.sum(axis=(1, 2)), none)

    shared, rank, inverse = _regress(within.sum(axis=0))
    for arm in np.flatnonzero((rank > 0) & (freedom.sum(axis=0) < rank + 2)):
        raise TooFewRowsError(
            f"Arm {table.arms[arm]!r} has too few rows in its groups to fit {rank[arm]} "
            "covariates. Use fewer covariates or fewer groups."
        )
    separate, ranks, inverses = _regress(within)
    # in case its rows move together, a cluster counts as one of them
    units = centred.count if table.cells is None else count_clusters(table)
    spare, least = units - 1 - ranks, _squares(within, separate)

    def differs(excess: Floats) -> Array:
        terms = np.maximum(ranks, 1)
        limit = fdtri(terms, np.maximum(spare, 1), 1 - _LEVEL) * terms * least
        return (spare >= 2) & (ranks > 0) & (excess * spare > limit + 1e-9 * within[..., 0, 0])

    # one group can drag the shared slopes to its own, so it is first held against the others'
    total = within.sum(axis=0)
    others = _squares(total - within, _regress(total - within)[0])
    suspect = differs(_squares(total, shared) - least - others)
    if suspect.any():
        enough = (freedom * ~suspect).sum(axis=0) >= 10 * (rank + 1)
        rest = np.where((suspect & enough)[..., None, None], 0, within).sum(axis=0)
        shared, rank, inverse = _regress(rest)
        leverage = centred.weight * np.einsum("gai,gaij,gaj->ga", distance, inverses, distance)
        price = (1 + leverage) * (units - 1) / np.maximum(spare, 1)
        borrowed = _squares(within, shared)
        own = differs(borrowed - least) & (price * least < borrowed)
        inflation = np.where(own, price, 1.0)
    residual = np.where(own[..., None], separate, shared)
    return Slopes(residual, distance, own, inflation, rank, inverse)


def _regress(within: Floats) -> tuple[Floats, Array, Floats]:
    """Return (1, −β), the number of slopes and the inverse, for a stack of sums of squares."""
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", within)[..., 1:], 0))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(within[..., 1:, 1:] / scale)
    kept = values > 1e-10 * np.abs(values[..., -1:])
    inverted = np.divide(1, values, out=np.zeros_like(values), where=kept)
    inverse = (vectors * inverted[..., None, :]) @ vectors.mT / scale
    slopes = (inverse @ within[..., 1:, :1])[..., 0]
    return np.concatenate([np.ones_like(slopes[..., :1]), -slopes], -1), kept.sum(-1), inverse


def _squares(within: Floats, residual: Floats) -> Floats:
    return np.maximum(np.einsum("...i,...ij,...j->...", residual, within, residual), 0)


def _distance_from_group_mean(sums: Sums) -> Floats:
    """Return each arm's covariate means less the group's."""
    means = sums.pivot[..., 1:] - sums.pivot[:, :1, 1:] + sums.offset[..., 1:]
    total = sums.weight.sum(axis=1, keepdims=True)
    share = sums.weight / np.where(total > 0, total, 1)
    return means - (share[..., None] * means).sum(axis=1, keepdims=True)


def warn_if_effect_varies(
    centred: Sums, slopes: Slopes, covariance: Floats, variance: Floats, complete: Array
) -> None:
    """Warn when it matters that Lin's errors take the sample's covariate means as fixed."""
    distance = slopes.distance
    about_group = centred.shifted(np.concatenate([0 * distance[..., :1], distance], axis=-1))
    of_means = about_group.cross_sq[complete, :, 2:, 2:].sum(axis=1)
    of_means /= centred.weight[complete].sum(axis=1)[:, None, None] ** 2
    gap = np.diff(slopes.residual[complete, :, 1:], axis=1)[:, 0]
    left_out = np.einsum("gij,gi,gj->g", of_means, gap, gap)
    left_out -= 9 * np.einsum("gij,ij->g", of_means, covariance.sum(axis=0))
    # a group's own slopes are noisier than the shared ones
    rows = centred.count[complete].min(axis=1)
    left_out -= slopes.own[complete].any(axis=1) * 9 * slopes.rank.max() * variance[complete] / rows
    if left_out.sum() > 0.25 * variance[complete].sum():
        warn(
            "The effect itself varies strongly with the covariates, so the standard errors hold "
            "for people with this sample's covariates and are too small for the population. Bin "
            "such a covariate and add it to the groups, or leave it out."
        )
