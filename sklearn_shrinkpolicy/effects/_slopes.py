"""Regression adjustment: the slopes of the outcome on the covariates.

The groups of an arm share one set of slopes. A group gets separate slopes only if its rows clearly
reject the shared ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from .._checks import warn
from .._options import option
from .._typing import Array, Floats
from ..exceptions import DesignWarning
from ..moments import ArmTable, Sums, TooFewRowsError
from ._clusters import count_clusters

_LEVEL = 1e-3  # the level of the F test by which a group rejects the shared slopes


@dataclass(frozen=True)
class Slopes:
    """The regressions within groups, which are Lin's if there is one group.

    There are G groups, A arms and c covariates. ``is_own`` marks each group and arm that has
    separate slopes. There, ``inflation`` multiplies the variance of the mean, to allow for the
    noise of those slopes. ``borrowed`` is the part of each effect that comes from slopes which one
    arm cannot estimate, and which it takes from the other arm.
    """

    residual: Floats  # (G, A, 1 + c): the vector (1, −β), which turns values into residuals
    distance: Floats  # (G, A, c): the arm's covariate means less the group's
    is_own: Array  # (G, A)
    inflation: Floats  # (G, A)
    rank: Array  # (A,): the number of shared slopes
    inverse: Floats  # (A, c, c): of the covariates' sums of squares behind the shared slopes
    borrowed: Floats | float = 0.0  # (G,)

    def covariance(self, centred: Sums, residual_variance: Floats) -> Floats:
        """Return the sandwich covariance of each arm's shared slopes, shape (A, c, c)."""
        meat = (centred.cross_sq[..., 2:, 2:] * ~self.is_own[..., None, None]).sum(axis=0)
        return self.inverse @ meat @ self.inverse * residual_variance[:, None, None]

    def added_variance(self, covariance: Floats) -> Floats:
        """Return what the shared slopes' covariance adds to each group's variance, shape (G,)."""
        distance = self.distance * ~self.is_own[..., None]
        return np.einsum("gai,aij,gaj->g", distance, covariance, distance)


class _SlopeFit(NamedTuple):
    """(1, −β), the number of slopes, and the inverse of the covariates' sums of squares."""

    residual: Floats
    rank: Array
    inverse: Floats


class _SeparateFits:
    """A regression in each group and arm alone, which tests the shared slopes there."""

    def __init__(self, within: Floats, n_units: Floats) -> None:
        self._total_squares = within[..., 0, 0]
        self.fit = _regress(within)
        self.squares = _squares(within, self.fit.residual)
        self.degrees_of_freedom = n_units - 1 - self.fit.rank
        self.is_testable = (self.degrees_of_freedom >= 2) & (self.fit.rank > 0)

    def rejects(self, excess: Floats) -> Array:
        """Tell where the F test rejects slopes that add ``excess`` to the squared errors."""
        n_slopes = np.maximum(self.fit.rank, 1)
        critical = fdtri(n_slopes, np.maximum(self.degrees_of_freedom, 1), 1 - _LEVEL)
        limit = critical * n_slopes * self.squares + 1e-9 * self._total_squares
        return self.is_testable & (excess * self.degrees_of_freedom > limit)

    def inflation(self, weight: Floats, distance: Floats) -> Floats:
        """Return the factor by which the noise of these slopes raises a mean's variance."""
        leverage = weight * np.einsum("gai,gaij,gaj->ga", distance, self.fit.inverse, distance)
        before = self.degrees_of_freedom + self.fit.rank
        return (1 + leverage) * before / np.maximum(self.degrees_of_freedom, 1)


def fit_slopes(centred: Sums, table: ArmTable) -> Slopes:
    """Regress the outcome on the covariates, with slopes that an arm's groups share.

    A group that rejects those slopes is left out of a second fit. It gets slopes of its own if it
    rejects the second fit too, and if they lower its variance even after their noise is counted.
    """
    within = centred.cross[..., 1:, 1:]  # (G, A, 1 + c, 1 + c)
    distance = _distance_from_group_mean(table.sums)
    is_own = np.zeros(centred.count.shape, dtype=bool)
    inflation = np.ones(centred.count.shape)
    if within.shape[-1] == 1:
        n_arms = len(table.arms)
        rank = np.zeros(n_arms)
        return Slopes(
            inflation[..., None], distance, is_own, inflation, rank, np.zeros((n_arms, 0, 0))
        )

    degrees_of_freedom = np.maximum(centred.count - 1, 0)
    shared = _regress(within.sum(axis=0))
    _check_enough_rows(table, shared.rank, degrees_of_freedom.sum(axis=0))
    # A cluster's rows may be correlated, so the F test counts each cluster as one observation.
    separate = _SeparateFits(
        within, centred.count if table.clusters is None else count_clusters(table)
    )

    suspect = separate.rejects(_cost_of_sharing(within, shared, separate))
    if suspect.any():
        shared = _regress_without(suspect, within, degrees_of_freedom, shared.rank)
        price = separate.inflation(centred.weight, distance)
        shared_squares = _squares(within, shared.residual)
        is_own = separate.rejects(shared_squares - separate.squares)
        is_own &= price * separate.squares < shared_squares
        inflation = np.where(is_own, price, 1.0)
    residual = np.where(is_own[..., None], separate.fit.residual, shared.residual)
    behind = np.where(is_own[..., None, None], within, within.sum(axis=0))
    lent = _lent_slopes(residual, behind) if is_own.any() else _lent_slopes(residual[0], behind[0])
    borrowed = (distance * lent[..., 1:]).sum(axis=2) @ table.signs
    return Slopes(
        residual + lent, distance, is_own, inflation, shared.rank, shared.inverse, borrowed
    )


def _regress_without(
    suspect: Array, within: Floats, degrees_of_freedom: Floats, rank: Array
) -> _SlopeFit:
    """Fit each arm's shared slopes without its suspect groups, if enough rows then remain."""
    others_suffice = (degrees_of_freedom * ~suspect).sum(axis=0) >= 10 * (rank + 1)
    is_left_out = (suspect & others_suffice)[..., None, None]
    return _regress(np.where(is_left_out, 0, within).sum(axis=0))


def _lent_slopes(residual: Floats, within: Floats) -> Floats:
    """Return the change to each arm's ``residual`` (..., 2, 1 + c) that fills in missing slopes.

    If one arm has no rows at some level of a covariate, any slope for that level fits the arm
    equally well. A slope of 0 would compare the level's rows with rows at other levels. So each arm
    gets, among its equally good slopes, those nearest to the other arm's slopes. ``within``
    (..., 2, 1 + c, 1 + c) holds the arms' centred sums of squares and products.
    """
    scale = np.sqrt(np.maximum(np.einsum("...aii->...i", within)[..., None, 1:], 0))
    scale = np.where(scale > 0, scale, 1)
    squares = within[..., 1:, 1:] / (scale[..., None] * scale[..., None, :])
    values, vectors = np.linalg.eigh(squares)
    free = vectors * (values <= 1e-12)[..., None, :]  # the directions that an arm's rows leave open

    of_other = free.mT @ np.flip(squares, axis=-3)
    gap = (np.flip(residual, axis=-2) - residual)[..., 1:] * scale
    values, vectors = np.linalg.eigh(of_other @ free)
    inverted = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-9)
    step = free @ (vectors * inverted[..., None, :]) @ vectors.mT @ of_other @ gap[..., None]
    return np.insert(step[..., 0] / scale, 0, 0, axis=-1)


def _check_enough_rows(table: ArmTable, rank: Array, degrees_of_freedom: Floats) -> None:
    for arm in np.flatnonzero((rank > 0) & (degrees_of_freedom < rank + 2)):
        raise TooFewRowsError(
            f"Arm {table.arms[arm]!r} has too few rows in its groups to fit {rank[arm]} "
            "covariates. Use fewer covariates or fewer groups. If the arms were assigned within "
            f"their levels, pass those as {option('strata')} instead."
        )


def _cost_of_sharing(within: Floats, shared: _SlopeFit, separate: _SeparateFits) -> Floats:
    """Return the rise in squared errors if a group shares its arm's slopes, shape (G, A).

    One group can drag the shared slopes toward itself. So the shared fit is compared with two
    separate fits, one for the group and one for the rest of the arm, as in Chow's test.
    """
    total = within.sum(axis=0)
    without = (total - within)[separate.is_testable]
    others_squares = np.zeros(within.shape[:2])
    others_squares[separate.is_testable] = _squares(without, _regress(without).residual)
    return _squares(total, shared.residual) - separate.squares - others_squares


def _regress(within: Floats) -> _SlopeFit:
    """Regress the outcome on the covariates, for each of a stack of matrices (..., 1 + c, 1 + c).

    Each matrix holds centred sums of squares and products, with the outcome first.
    """
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", within)[..., 1:], 0))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[..., None] * scale[..., None, :]

    values, vectors = np.linalg.eigh(within[..., 1:, 1:] / scale)
    kept = values > 1e-10 * np.abs(values[..., -1:])  # collinear covariates add no slope
    inverted = np.divide(1, values, out=np.zeros_like(values), where=kept)
    inverse = (vectors * inverted[..., None, :]) @ vectors.mT / scale

    slopes = (inverse @ within[..., 1:, :1])[..., 0]
    residual = np.concatenate([np.ones_like(slopes[..., :1]), -slopes], axis=-1)
    return _SlopeFit(residual, kept.sum(axis=-1), inverse)


def _squares(within: Floats, residual: Floats) -> Floats:
    return np.maximum(np.einsum("...i,...ij,...j->...", residual, within, residual), 0)


def _distance_from_group_mean(sums: Sums) -> Floats:
    """Return each arm's covariate means less the group's."""
    means = sums.pivot[..., 1:] - sums.pivot[:, :1, 1:] + sums.offset[..., 1:]
    total = sums.weight.sum(axis=1, keepdims=True)
    share = sums.weight / np.where(total > 0, total, 1)
    return means - (share[..., None] * means).sum(axis=1, keepdims=True)


def warn_if_slopes_are_lent(slopes: Slopes, variance: Floats, complete: Array) -> None:
    """Warn when some effect depends much on levels of a covariate that hold only one arm."""
    if (complete & (np.abs(slopes.borrowed) > np.sqrt(variance) / 2)).any():
        warn(
            "Some levels of the covariates hold only one arm. Their effect is taken to be like "
            "that of the other levels, and the standard errors are rough. If the arms were "
            f"assigned within those levels, pass them as {option('strata')} instead.",
            DesignWarning,
        )


def warn_if_effect_varies(
    centred: Sums, slopes: Slopes, covariance: Floats, variance: Floats, complete: Array
) -> None:
    """Warn when it matters that Lin's standard errors take the covariate means as fixed."""
    distance = slopes.distance
    about_group = centred.shifted(np.concatenate([0 * distance[..., :1], distance], axis=-1))
    of_means = about_group.cross_sq[complete, :, 2:, 2:].sum(axis=1)
    of_means /= centred.weight[complete].sum(axis=1)[:, None, None] ** 2

    # the variance left out, less three standard errors' worth of noise in the slopes' gap
    gap = np.diff(slopes.residual[complete, :, 1:], axis=1)[:, 0]
    left_out = np.einsum("gij,gi,gj->g", of_means, gap, gap)
    left_out -= 9 * np.einsum("gij,ij->g", of_means, covariance.sum(axis=0))
    # a group's own slopes are noisier than the shared ones
    rows = centred.count[complete].min(axis=1)
    has_own = slopes.is_own[complete].any(axis=1)
    left_out -= has_own * 9 * slopes.rank.max() * variance[complete] / rows
    if left_out.sum() > 0.25 * variance[complete].sum():
        warn(
            "The effect itself varies strongly with the covariates, so the standard errors hold "
            "for people with this sample's covariates and are too small for the population. Bin "
            "such a covariate and add it to the groups, or leave it out.",
            DesignWarning,
        )
