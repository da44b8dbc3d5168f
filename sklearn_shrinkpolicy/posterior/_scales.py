"""The prior of the variances, and points at which to integrate them out. Nothing is random.

The unit is the standard error of the overall effect. The total deviation is log-normal, and a
Dirichlet(½) draw splits its variance among the parts.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, ndtri, softmax, stdtrit
from scipy.stats import qmc

from .._typing import Floats

MEDIAN, LOG_DEVIATION = 2.7, 1.5  # chosen in benchmarks/decisions.py
_POINTS = 256
_WORK = 4_000_000  # the size of the model, times the points that are worth their cost
_FREEDOM = 5  # of the t distributions that further points come from


@cache
def _sobol(width: int, size: int) -> Floats:
    return qmc.Sobol(width, scramble=False).random(size) + 0.5 / size


def prior_points(count: int, size: int = _POINTS) -> Floats:
    """Return the logs of ``count`` variances, at points that follow the prior."""
    uniform = _sobol(count + 1, size)
    parts = ndtri((1 + uniform[:, 1:]) / 2) ** 2
    total = 2 * (np.log(MEDIAN) + LOG_DEVIATION * ndtri(uniform[:, :1]))
    return total + np.log(parts / parts.sum(axis=1, keepdims=True))


def _log_prior(points: Floats) -> Floats:
    count, total = points.shape[1], np.logaddexp.reduce(points, axis=1)
    z = (total / 2 - np.log(MEDIAN)) / LOG_DEVIATION
    constant = gammaln(count / 2) - count * gammaln(0.5) - np.log(8 * np.pi * LOG_DEVIATION**2) / 2
    return constant - z**2 / 2 + (points.sum(axis=1) - count * total) / 2


def as_variances(points: Floats) -> Floats:
    """Return the variances. The groups' own keeps a trace of the others, for stable algebra."""
    variances = np.exp(np.clip(points, -20, 300))
    variances[:, 0] = np.maximum(variances[:, 0], 1e-9 * variances.sum(axis=1))
    return variances


def integrate(
    log_likelihood: Callable[[Floats], Floats], count: int, spread: float, cells: int
) -> tuple[Floats, Floats]:
    """Return sets of variances, and their posterior weights.

    Many groups pin the variances down more closely than the prior's points lie. More points are
    then laid about the mode, and all are weighted as one importance sample. A model of many
    ``cells`` gets fewer points, since its results hardly differ between them.
    """

    def log_density(points: Floats) -> Floats:
        return log_likelihood(as_variances(points)) + _log_prior(points)

    size = 1 << int(np.clip(np.log2(_WORK / cells), 5, np.log2(_POINTS)))
    points = prior_points(count, size)
    density, proposals = log_density(points), [_log_prior]
    weights = softmax(density - _log_prior(points))
    for attempt in range(3):
        if (effective := 1 / (weights @ weights)) >= size / 8:
            break
        if attempt == 0:
            wide = np.full((1, count), np.log(spread**2 / count + 1e-8))
            start = wide[0] if log_density(wide)[0] > density.max() else points[density.argmax()]
            centre, covariance = _mode(log_density, start)
        else:
            trust, centre = effective / (effective + count), weights @ points
            seen = (points - centre).T * weights @ (points - centre)
            covariance = trust * seen + (1 - trust) * covariance
        root = np.linalg.cholesky(covariance)
        new = (
            centre
            + stdtrit(_FREEDOM, _sobol(count + 3, size)[:, attempt : attempt + count]) @ root.T
        )
        points, density = np.vstack([points, new]), np.append(density, log_density(new))
        proposals.append(partial(_log_t, centre=centre, root=root))
        weights = softmax(density - np.logaddexp.reduce([each(points) for each in proposals]))
    kept, most = weights > 1e-4 * weights.max(), max(_WORK // (2 * cells), 12)
    if kept.sum() > most:  # systematic resampling
        taken = np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most)
        weights = np.bincount(taken, minlength=len(points)).astype(float)
        kept = weights > 0
    return as_variances(points[kept]), weights[kept] / weights[kept].sum()


def _mode(log_density: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Floats]:
    """Return the mode, and a diagonal covariance from the curvature there."""
    step = 0.05
    moves = step * np.vstack([0 * start, np.eye(len(start)), -np.eye(len(start))])

    def measure(point: Floats) -> tuple[float, Floats, Floats]:
        values = -log_density(point + moves)
        up, down = values[1:].reshape(2, -1)
        return values[0], (up - down) / (2 * step), (up + down - 2 * values[0]) / step**2

    level, _, curvature = measure(start)
    unit = np.maximum(curvature, 1) ** -0.5

    def objective(x: Floats) -> tuple[float, Floats]:
        value, slope, _ = measure(start + unit * x)
        return value - level, slope * unit

    limits = np.column_stack([-20 - start, 300 - start]) / unit[:, None]
    options = {"maxfun": 40, "gtol": 0.1, "ftol": 1e-4}
    mode = start + unit * minimize(objective, 0 * start, jac=True, bounds=limits, options=options).x
    return mode, np.diag(1 / np.maximum(measure(mode)[2], 0.25))


def _log_t(points: Floats, centre: Floats, root: Floats) -> Floats:
    z, half = np.linalg.solve(root, (points - centre).T), (_FREEDOM + 1) / 2
    constant = gammaln(half) - gammaln(_FREEDOM / 2) - np.log(_FREEDOM * np.pi) / 2
    return (constant - half * np.log1p(z**2 / _FREEDOM)).sum(axis=0) - np.log(np.diag(root)).sum()
