"""The posterior of the groups' effects, with the variances integrated out."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from .._typing import Array, Floats
from . import _apart
from ._apart import kind_probabilities, moved
from ._correlated import Correlated
from ._given_scales import MAX_DENSE, Dense, Independent, LinearMaps
from ._mixture import Mixture, Model, Posterior, batches
from ._scales import as_variances, integrate, prior_points
from ._terms import GroupColumn, Layout

# The sets of variances over which a simulation integrates. More are more exact, and slower.
_SIMULATED_POINTS = 32


def _unit(std_error: Floats, estimate: Floats) -> float:
    """Return the standard error of the precision-weighted mean, which is the model's unit.

    Each standard error counts as at least a tenth of the median, so that one very precise group
    cannot make the unit tiny. If none is positive, use the standard deviation of the estimates.
    """
    positive = std_error[std_error > 0]
    if not len(positive):
        return float(np.nanstd(estimate)) or 1.0
    typical = np.median(positive)
    return float(typical / np.sqrt((np.maximum(positive / typical, 0.1) ** -2).sum()))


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
    factors: Sequence[GroupColumn],
    cost: Floats,
    trust: Floats | None = None,
) -> Posterior:
    """Fit the hierarchical model, and return the posterior of each group's effect.

    The arrays have shape (n_groups,), except ``covariance``, which is (n_groups, n_groups), or None
    for independent estimates. ``factors`` holds the columns that define the groups. A group whose
    estimate is NaN is predicted from its levels.

    ``trust``, from 0 to 1, discounts the evidence that a group is an outlier. It is below 1 where a
    few extreme rows could explain the group's estimate.
    """
    known = ~np.isnan(estimate)
    unit = _unit(std_error, estimate)
    noise = np.where(known, (std_error / unit) ** 2, np.inf)
    centre = float(np.average(estimate[known], weights=1 / (1 + noise[known])))
    y = np.where(known, estimate - centre, 0) / unit
    trust = np.ones(len(y)) if trust is None else trust

    layout = Layout(factors, len(y))
    model = _choose_model(layout, noise, None if covariance is None else covariance / unit**2)
    mixture = _fit_mixture(model, layout, y, noise, trust)
    standard = mixture.posterior((cost - centre) / unit, noise, trust, layout.n_columns)
    return _with_exact_groups(_in_units(standard, centre, unit), std_error == 0, estimate, cost)


def _fit_mixture(model: Model, layout: Layout, y: Floats, noise: Floats, trust: Floats) -> Mixture:
    """Integrate over the variances twice, the second time with outlying groups downweighted.

    The first pass takes every group as ordinary, and shows which groups are likely outliers. Those
    groups get an extra variance in ``model.extra``, so that they do not inflate the variances that
    all the groups share in the second pass.
    """
    known = np.isfinite(noise)
    log_likelihood = partial(_log_likelihood, model, y)
    find_points = partial(
        integrate, log_likelihood, layout.n_variances, y[known].std(), model.cells
    )

    points = find_points()
    own_variance = float(np.exp(points.weights @ np.log(points.variances[:, 0])))
    added = _added_variances(noise[known], own_variance)
    model.extra = Mixture(model, points, y, added).equivalent_extra(trust, layout.n_columns)
    return Mixture(model, find_points(), y, added)


def _in_units(standard: Posterior, centre: float, unit: float) -> Posterior:
    """Undo the standardising of the estimates."""
    return standard._replace(
        mean=centre + unit * standard.mean,
        std=unit * standard.std,
        surplus=unit * standard.surplus,
        constant=centre + unit * standard.constant,
        by_column=unit * standard.by_column,
    )


def _with_exact_groups(
    posterior: Posterior, exact: Array, estimate: Floats, cost: Floats
) -> Posterior:
    """Take the estimate as the true effect wherever its standard error is 0."""
    return posterior._replace(
        mean=np.where(exact, estimate, posterior.mean),
        std=np.where(exact, 0, posterior.std),
        probability=np.where(exact, estimate >= cost, posterior.probability),
        surplus=np.where(exact, np.maximum(estimate - cost, 0), posterior.surplus),
        weight=np.where(exact, 1, posterior.weight),
        prior_sensitivity=np.where(exact, 0, posterior.prior_sensitivity),
    )


def _added_variances(noise: Floats, own_variance: float) -> Floats:
    """Return the variance that each kind adds to a group's own part, shape (n_kinds,)."""
    return np.append(0, _apart.WIDTHS**2) * (np.median(noise) + own_variance)


def _choose_model(layout: Layout, noise: Floats, covariance: Floats | None) -> Model:
    """Choose among three equivalent computations, by the covariance and the model's size."""
    if covariance is not None:
        remedy = "Use fewer groups, or ShrinkagePolicy."
        _check_dense(len(noise), "takes correlated estimates", remedy)
        if layout.width + layout.block.max() < len(noise) / 2:
            return Correlated(layout, noise, covariance)
    if covariance is not None or len(noise) <= min(layout.width, MAX_DENSE):
        return Dense(layout, noise, covariance)
    return Independent(layout, noise)


def _log_likelihood(model: Model, y: Floats, variances: Floats) -> Floats:
    parts = batches(len(variances), model.cells)
    return np.concatenate([model.log_likelihood(variances[batch], y) for batch in parts])


def posterior_means(
    std_error: Floats, covariance: Floats | None, factors: Sequence[GroupColumn]
) -> Callable[[Floats], Floats]:
    """Return a function from simulated estimates to their approximate posterior means.

    Its argument and its result have shape (n_draws, n_groups). Two simplifications let all the
    draws share their matrices. The variances are integrated over points from the prior alone. And
    the evidence that one group is an outlier is computed with all the other groups taken as
    ordinary.
    """
    _check_dense(
        len(std_error),
        "is simulated by max_regret",
        "With more groups, set safeguard= and read regret_bound_.",
    )
    unit = _unit(std_error, np.zeros(1))
    layout = Layout(factors, len(std_error))
    noise = (std_error / unit) ** 2
    model = Dense(layout, noise, None if covariance is None else covariance / unit**2)
    variances = as_variances(prior_points(layout.n_variances, _SIMULATED_POINTS))
    by_point = [model.maps(point[None]) for point in variances]
    added = _added_variances(noise, float(np.median(variances[:, 0])))

    def means(estimates: Floats) -> Floats:
        centre = estimates.mean(axis=1, keepdims=True)
        return centre + unit * _means_of_draws((estimates - centre) / unit, by_point, added)

    return means


def _means_of_draws(y: Floats, by_point: Sequence[LinearMaps], added: Floats) -> Floats:
    """Return the posterior means for standardised estimates, (n_draws, n_groups)."""
    misfit = np.array([np.einsum("nk,nk->n", y @ maps.to_scores[0], y) for maps in by_point])
    at_zero = np.array([maps.log_likelihood_at_zero for maps in by_point])
    evidence, totals = np.zeros((2, len(added), *y.shape))
    for maps, weight in zip(by_point, softmax(at_zero - misfit / 2, axis=0), strict=True):
        to_scores = maps.to_scores[0]
        to_means = maps.to_means[0]
        precision = np.maximum(to_scores.diagonal(), 0)
        change = moved(y @ to_scores, precision, 1 - to_means.diagonal(), added[:, None, None])
        weights = weight[:, None] * np.exp(np.minimum(change.log_likelihood, 300))
        evidence += weights
        totals += weights * (y @ to_means.T + change.mean)
    return (kind_probabilities(evidence) * totals / evidence).sum(axis=0)
