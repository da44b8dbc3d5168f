"""The posterior of the groups' effects, with the variances integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from .._typing import Floats
from ._given_scales import MAX_DENSE, Dense, Independent
from ._scales import as_variances, integrate, prior_points
from ._terms import Factor, Layout

_CELLS = 1 << 20  # numbers in one temporary array


@dataclass(frozen=True)
class Posterior:
    """For each group: the effect's ``mean`` and ``std``, the ``probability`` that it covers the
    cost, the mean ``surplus`` max(effect − cost, 0), and the ``weight`` on its own estimate.

    ``constant`` plus the rows of ``by_column`` is what a group's levels alone predict.
    """

    mean: Floats
    std: Floats
    probability: Floats
    surplus: Floats
    weight: Floats
    constant: float
    by_column: Floats


def _unit(std_error: Floats, estimate: Floats) -> float:
    """Return the standard error of the overall effect, which no one group may make tiny."""
    errors = std_error[std_error > 0]
    if not len(errors):
        return float(np.nanstd(estimate)) or 1.0
    typical = np.median(errors)
    return float(typical / np.sqrt((np.maximum(errors / typical, 0.1) ** -2).sum()))


def _check_dense(size: int, what: str, remedy: str) -> None:
    if size > MAX_DENSE:
        raise ValueError(
            f"The hierarchical model {what} for at most {MAX_DENSE} groups, and there are "
            f"{size:,}. {remedy}"
        )


def group_posterior(
    estimate: Floats,
    std_error: Floats,
    covariance: Floats | None,
    factors: Sequence[Factor],
    cost: Floats,
) -> Posterior:
    """Fit the model. A group whose estimate is NaN is predicted from its levels."""
    known, size, unit = ~np.isnan(estimate), len(estimate), _unit(std_error, estimate)
    noise = np.where(known, (std_error / unit) ** 2, np.inf)
    centre = np.average(estimate[known], weights=1 / (1 + noise[known]))
    y, limit = np.where(known, estimate - centre, 0) / unit, (cost - centre) / unit
    terms = Layout(factors, size)
    model: Dense | Independent
    if covariance is not None:
        _check_dense(size, "takes correlated estimates", "Use fewer groups, or ShrinkagePolicy.")
        model = Dense(terms, noise, covariance / unit**2)
    elif size <= min(terms.width, MAX_DENSE):
        model = Dense(terms, noise, None)
    else:
        model = Independent(terms, noise)

    def pieces(values: Floats, cells: int) -> list[Floats]:
        return np.array_split(values, min(len(values), 1 + len(values) * cells // _CELLS))

    def log_likelihood(variances: Floats) -> Floats:
        return np.concatenate([model.log_likelihood(v, y) for v in pieces(variances, model.cells)])

    variances, weights = integrate(log_likelihood, terms.n_variances, y[known].std(), model.cells)
    cells, origin = model.cells + size * len(factors), None
    totals: list[Any] = [0.0] * 7
    for some, share in zip(pieces(variances, cells), pieces(weights, cells), strict=True):
        given = model.conditional(some, y)
        origin = given.mean[0] if origin is None else origin  # squares about it keep their digits
        std, net = np.sqrt(np.maximum(given.variance, 1e-200)), given.mean - limit
        z = np.clip(net / std, -38, 38)
        chance = ndtr(z)
        surplus = net * chance + std * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        squares = std**2 + (given.mean - origin) ** 2
        parts = given.mean, squares, chance, surplus, given.weight, given.constant, given.by_column
        totals = [t + np.tensordot(share, part, 1) for t, part in zip(totals, parts, strict=True)]
    mean, squares, chance, surplus, weight, constant, by_column = map(np.asarray, totals)
    std, exact = np.sqrt(np.maximum(squares - (mean - origin) ** 2, 0)), std_error == 0
    return Posterior(
        np.where(exact, estimate, centre + unit * mean),
        np.where(exact, 0, unit * std),
        np.where(exact, estimate >= cost, np.minimum(chance, 1)),
        np.where(exact, np.maximum(estimate - cost, 0), unit * surplus),
        np.where(exact, 1, weight),
        float(centre + unit * constant),
        unit * by_column,
    )


def posterior_means(
    std_error: Floats, covariance: Floats | None, factors: Sequence[Factor]
) -> Callable[[Floats], Floats]:
    """Return the map from many draws of the estimates (rows) to their posterior means.

    It integrates over the prior's points alone, so that all draws share their matrices.
    """
    size, unit = len(std_error), _unit(std_error, np.zeros(1))
    _check_dense(size, "is simulated", "Set safeguard= for a regret_bound_ of any size.")
    terms = Layout(factors, size)
    model = Dense(
        terms, (std_error / unit) ** 2, None if covariance is None else covariance / unit**2
    )
    variances = as_variances(prior_points(terms.n_variances))
    maps = [model.maps(some) for some in np.array_split(variances, 16)]
    to_scores, _, to_means, _, level = map(np.concatenate, zip(*maps, strict=True))

    def means(estimates: Floats) -> Floats:
        centre = estimates.mean(axis=1, keepdims=True)
        y = (estimates - centre) / unit
        misfit = np.array([np.einsum("nk,nk->n", y @ each, y) for each in to_scores])
        weights = softmax(level[:, None] - misfit / 2, axis=0)
        return centre + unit * sum(
            (y @ each.T) * weight[:, None] for each, weight in zip(to_means, weights, strict=True)
        )

    return means
