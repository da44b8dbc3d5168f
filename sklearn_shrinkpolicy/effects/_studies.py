"""Several studies of each group, pooled with a variance between studies."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from .._checks import warn
from .._typing import Array, Floats
from ..exceptions import FewRowsWarning
from ._group_effects import GroupEffects, origin_of


def between_variance(estimate: Floats, noise: Floats, group: Array) -> float:
    """Return τ², the variance of the studies' true effects about their group's effect, by REML.

    The model is estimate ~ N(effect of the group, ``noise`` + τ²), with a fixed effect for each
    group and one τ² for all. The arguments have the shape (n_studies,).
    """

    def deviance(variance: float) -> float:
        weight = 1 / (noise + variance)
        total = np.bincount(group, weight)
        residual = estimate - (np.bincount(group, weight * estimate) / total)[group]
        return float(weight @ residual**2 - np.log(weight).sum() + np.log(total).sum())

    # the likelihood may have several peaks
    grid = (estimate.var() + noise.mean()) * np.append(0, np.geomspace(1e-9, 10, 100))
    grid = grid if noise.all() else grid[1:]
    best = int(np.argmin(list(map(deviance, grid))))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8 * bounds[1]})
    return float(min(grid[best], refined.x, key=deviance))


def _between_variance_or_zero(estimate: Floats, noise: Floats, group: Array) -> float:
    estimated, position = np.unique(group, return_inverse=True)
    if len(estimated) < len(estimate):
        return between_variance(estimate, noise, position)
    warn("No group has two studies, so the variance between studies is taken as 0.", FewRowsWarning)
    return 0.0


def _weighted_means(
    estimate: Floats, variance: Floats, group: Array, n_groups: int
) -> tuple[Floats, Floats]:
    """Return each group's inverse-variance mean and its standard error, or NaN if it has none."""
    precision = np.bincount(group, 1 / variance, n_groups)
    precision[precision == 0] = np.nan
    return np.bincount(group, estimate / variance, n_groups) / precision, precision**-0.5


def pool_studies(studies: GroupEffects, equal_shares: bool) -> tuple[GroupEffects, float]:
    """Pool a table whose last key column names the study.

    Return the groups' effects, and the standard deviation of true effects among their studies.
    """
    origin = origin_of(studies)
    groups, group = origin.keys.columns(list(range(len(origin.keys.levels) - 1))).unique()
    known = ~np.isnan(studies.estimate)
    estimate = studies.estimate[known]
    noise = studies.std_error[known] ** 2
    if not noise.any():
        raise ValueError(
            "No study has an estimate with a standard error above 0. Check the columns."
        )

    variance = _between_variance_or_zero(estimate, noise, group[known])
    total_variance = np.maximum(noise + variance, 1e-12 * noise.max())
    means, std_error = _weighted_means(estimate, total_variance, group[known], len(groups))

    shares = np.ones(len(groups)) if equal_shares else np.bincount(group, studies.shares)
    effects = GroupEffects(
        replace(origin, keys=groups, moments=None, support=None),
        estimate=means,
        std_error=std_error,
        shares=shares / shares.sum(),
        n_treated=np.bincount(group, studies.n_treated).astype(float),
        n_control=np.bincount(group, studies.n_control).astype(float),
        arms=studies.arms,
    )
    return effects, float(np.sqrt(variance))
