"""The prior of the variance components, and importance sampling to integrate them out.

The unit is the standard error of the overall effect. The total standard deviation is log-normal,
and a Dirichlet(½) draw splits the total variance among the components. A "point" is a vector of log
variances. The points come from a fixed Sobol sequence, so the results are not random.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, ndtri, softmax, stdtrit
from scipy.stats import qmc

from .._typing import Floats

# The prior median of the total standard deviation. A higher median shrinks less.
MEDIAN = 2.7
# The prior standard deviation of its logarithm. A higher value leaves more to the data, and makes
# the amount of shrinkage noisier.
LOG_STD = 1.5
# The most points from the prior, and from each proposal. More are more exact, and slower.
_POINTS = 256
# The budget for a model's cells times its points. A large model gets fewer points, to save time.
_WORK = 4_000_000
# The degrees of freedom of the Student t proposals. Fewer give heavier tails, which guard against a
# proposal that is too narrow, and put fewer points near the mode.
_T_DEGREES = 5

# The most proposals that are added to the prior's points. Each costs a further batch of
# likelihoods.
_ATTEMPTS = 3


@cache
def _sobol(width: int, size: int) -> Floats:
    """Return Sobol points, shape (size, width), shifted by half a step so that none is 0."""
    return qmc.Sobol(width, scramble=False).random(size) + 0.5 / size


def prior_points(n_variances: int, size: int = _POINTS) -> Floats:
    """Return log variances that follow the prior, shape (size, n_variances)."""
    uniform = _sobol(n_variances + 1, size)
    # Independent χ² variables with one degree of freedom, divided by their sum, are Dirichlet(½).
    chi_squares = ndtri((1 + uniform[:, 1:]) / 2) ** 2
    total = 2 * (np.log(MEDIAN) + LOG_STD * ndtri(uniform[:, :1]))
    return total + np.log(chi_squares / chi_squares.sum(axis=1, keepdims=True))


def _log_prior(points: Floats) -> Floats:
    """Return the prior's log density at each row of log variances."""
    n_variances = points.shape[1]
    total = np.logaddexp.reduce(points, axis=1)
    z = (total / 2 - np.log(MEDIAN)) / LOG_STD
    constant = (
        gammaln(n_variances / 2) - n_variances * gammaln(0.5) - np.log(8 * np.pi * LOG_STD**2) / 2
    )
    return constant - z**2 / 2 + (points.sum(axis=1) - n_variances * total) / 2


def as_variances(points: Floats) -> Floats:
    """Convert log variances to variances, shape (n_sets, n_variances).

    The variance of the groups' own parts is kept to at least 1e-9 of the total, so that the
    matrices stay well conditioned.
    """
    variances = np.exp(np.clip(points, -20, 300))
    variances[:, 0] = np.maximum(variances[:, 0], 1e-9 * variances.sum(axis=1))
    return variances


class Points(NamedTuple):
    """Sets of ``variances`` (n_sets, n_variances), and posterior ``weights`` that sum to 1."""

    variances: Floats
    weights: Floats


def under_other_prior(points: Points, factor: float) -> Floats:
    """Return the points' weights if the prior's median were ``factor`` times as large."""
    z = (np.log(points.variances.sum(axis=1)) / 2 - np.log(MEDIAN)) / LOG_STD
    return softmax(np.log(points.weights) + z * np.log(factor) / LOG_STD)


@dataclass(frozen=True)
class _StudentProposal:
    """An importance-sampling proposal for the log variances.

    A point is ``centre`` plus the Cholesky factor of ``covariance`` times independent Student t
    variables.
    """

    centre: Floats
    covariance: Floats

    def points(self, size: int, attempt: int) -> Floats:
        """Return points, shape (size, n_variances). Each attempt uses other Sobol dimensions."""
        n_variances = len(self.centre)
        uniform = _sobol(n_variances + _ATTEMPTS, size)[:, attempt : attempt + n_variances]
        return self.centre + stdtrit(_T_DEGREES, uniform) @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: Floats) -> Floats:
        root = np.linalg.cholesky(self.covariance)
        z = np.linalg.solve(root, (points - self.centre).T)
        power = (_T_DEGREES + 1) / 2
        constant = gammaln(power) - gammaln(_T_DEGREES / 2) - np.log(_T_DEGREES * np.pi) / 2
        by_variable = constant - power * np.log1p(z**2 / _T_DEGREES)
        return by_variable.sum(axis=0) - np.log(np.diag(root)).sum()

    def adapted(self, points: Floats, weights: Floats) -> "_StudentProposal":
        """Return a proposal that is centred on the mean of a weighted sample.

        Its covariance blends the sample's covariance with the present one. The sample counts for
        more as its effective size grows.
        """
        effective_size = _effective_size(weights)
        trust = effective_size / (effective_size + len(self.centre))
        centre = weights @ points
        observed = (points - centre).T * weights @ (points - centre)
        return _StudentProposal(centre, trust * observed + (1 - trust) * self.covariance)


def integrate(
    log_likelihood: Callable[[Floats], Floats], n_variances: int, observed_std: float, cells: int
) -> Points:
    """Return sets of variances and their posterior weights, by adaptive importance sampling.

    The first points follow the prior. With many groups the posterior is so narrow that few of those
    points carry any weight. While the effective sample size is too small, further points are drawn
    from a proposal: first about the mode, and then adapted to the weighted points so far.

    ``log_likelihood`` maps (n_sets, n_variances) to (n_sets,). ``observed_std``, the standard
    deviation of the estimates, suggests a start for finding the mode. A model of many ``cells``
    gets fewer points, since each point costs more and the results hardly differ between them.
    """

    def log_posterior(points: Floats) -> Floats:
        return log_likelihood(as_variances(points)) + _log_prior(points)

    size = 1 << int(np.clip(np.log2(_WORK / cells), 5, np.log2(_POINTS)))
    points = prior_points(n_variances, size)
    density = log_posterior(points)
    proposals: list[_StudentProposal] = []
    weights = _importance_weights(points, density, proposals)
    while len(proposals) < _ATTEMPTS and _effective_size(weights) < size / 8:
        if proposals:
            proposals.append(proposals[-1].adapted(points, weights))
        else:
            # the estimates may vary far more than any of the prior's points allows
            wide = np.full((1, n_variances), np.log(observed_std**2 / n_variances + 1e-8))
            start = wide[0] if log_posterior(wide)[0] > density.max() else points[density.argmax()]
            proposals.append(_about_mode(log_posterior, start))

        new_points = proposals[-1].points(size, attempt=len(proposals) - 1)
        points = np.vstack([points, new_points])
        density = np.append(density, log_posterior(new_points))
        weights = _importance_weights(points, density, proposals)
    return _thinned(points, weights, most=max(_WORK // (2 * cells), 12))


def _importance_weights(
    points: Floats, log_posterior: Floats, proposals: list[_StudentProposal]
) -> Floats:
    """Return normalised weights: the posterior density over the sum of the sampling densities.

    Equally many points came from the prior and from each proposal, so together they are a sample
    from the equal mixture of those distributions.
    """
    sampled = [_log_prior(points), *(proposal.log_density(points) for proposal in proposals)]
    return softmax(log_posterior - np.logaddexp.reduce(sampled))


def _effective_size(weights: Floats) -> float:
    """Return the effective sample size 1 / Σ w² of weights that sum to 1."""
    return float(1 / (weights @ weights))


def _thinned(points: Floats, weights: Floats, most: int) -> Points:
    """Drop the negligible points, or resample systematically if too many would remain."""
    kept = weights > 1e-4 * weights.max()
    if kept.sum() > most:
        taken = np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most)
        weights = np.bincount(taken, minlength=len(points)).astype(float)
        kept = weights > 0
    return Points(as_variances(points[kept]), weights[kept] / weights[kept].sum())


class _Differences(NamedTuple):
    """Minus a log density, with its slope and curvature along each axis."""

    value: float
    slope: Floats
    curvature: Floats


def _differences(log_density: Callable[[Floats], Floats], point: Floats) -> _Differences:
    """Evaluate minus the log density and its derivatives at a point, by central differences."""
    step = 0.05
    moves = step * np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))])
    values = -log_density(point + moves)
    up, down = values[1:].reshape(2, -1)
    return _Differences(values[0], (up - down) / (2 * step), (up + down - 2 * values[0]) / step**2)


def _about_mode(log_density: Callable[[Floats], Floats], start: Floats) -> _StudentProposal:
    """Centre a proposal on the mode, with a diagonal covariance from the curvature there."""
    at_start = _differences(log_density, start)
    unit = np.maximum(at_start.curvature, 1) ** -0.5

    def objective(x: Floats) -> tuple[float, Floats]:
        here = _differences(log_density, start + unit * x)
        return here.value - at_start.value, here.slope * unit

    limits = np.column_stack([-20 - start, 300 - start]) / unit[:, None]
    options = {"maxfun": 40, "gtol": 0.1, "ftol": 1e-4}
    mode = start + unit * minimize(objective, 0 * start, jac=True, bounds=limits, options=options).x
    curvature = _differences(log_density, mode).curvature
    return _StudentProposal(mode, np.diag(1 / np.maximum(curvature, 0.25)))
