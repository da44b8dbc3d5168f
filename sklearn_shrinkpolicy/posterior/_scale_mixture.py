"""Normal priors whose scale is unknown, may be 0, and is integrated over a grid.

The unit is the standard error of the average effect. Each kernel returns a posterior mean, with
the log Bayes factor against there being no such term.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats

# Standard deviations of a term over the people.
SCALES = np.append(0, np.geomspace(0.35, 2000, 26))
# Standard deviations of one jump, and the probability of each.
JUMPS = np.array([4.0, 10.0, 30.0, 120.0, 1000.0])
JUMP_PRIOR = np.array([0.35, 0.35, 0.2, 0.07, 0.03])

_ITERATIONS = 50  # with fewer, many columns of noise keep a part of their noise


class ShrunkTerm(NamedTuple):
    """The coefficients' posterior ``mean``, and the posterior probability of each scale."""

    mean: Floats
    log_evidence: float
    of_scale: Floats
    degrees_of_freedom: float


def scale_prior(live: float, typical: float, width: float) -> Floats:
    """Return probabilities of the ``SCALES``: 1 − ``live`` for 0, and a log-normal for the rest.

    ``width`` is that of the logarithm. A floor keeps even a huge term from being shrunk away.
    """
    slab = np.exp(-((np.log(SCALES[1:] / typical) / width) ** 2) / 2) + 1e-3
    return np.append(1 - live, live * slab / slab.sum())


def learned_priors(evidence: Floats, prior_counts: Floats) -> Floats:
    """Return each term's prior of the scales, as the other terms show how common each scale is.

    ``evidence`` (n_terms, n_scales) is proportional to each term's likelihood, and the scales'
    frequencies are Dirichlet with these ``prior_counts``. This is the fixed point of collapsed
    variational Bayes (CVB0; Asuncion, Welling, Smyth and Teh, 2009).
    """
    counts = np.broadcast_to(prior_counts, evidence.shape)
    for _ in range(_ITERATIONS):
        posterior = evidence * counts
        posterior /= posterior.sum(axis=1, keepdims=True)
        counts = prior_counts + (posterior.sum(axis=0) - posterior)
    return counts / counts.sum(axis=1, keepdims=True)


def normalised(log_weights: Floats) -> tuple[Floats, float]:
    """Return probabilities, and the logarithm of the weights' sum."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + np.log(total))


def shrink_directions(z: Floats, noise: Floats, spectra: Floats, prior: Floats) -> ShrunkTerm:
    """Shrink independent estimates ``z`` (n_directions,) that have the variances ``noise``.

    Each row of ``spectra`` (n_shapes, n_directions) is one equally likely way to divide the
    squared scale among the directions.
    """
    signal = SCALES[:, None, None] ** 2 * spectra  # (n_scales, n_shapes, n_directions)
    kept = signal / (signal + noise)
    log_factor = (kept @ (z * z / noise) - np.log1p(signal / noise).sum(axis=2)) / 2
    posterior, log_evidence = normalised(log_factor + np.log(prior / len(spectra))[:, None])
    average_kept = posterior.ravel() @ kept.reshape(-1, len(z))
    return ShrunkTerm(average_kept * z, log_evidence, posterior.sum(axis=1), average_kept.sum())


def shrink_cells(estimate: Floats, noise: Floats, prior: Floats) -> ShrunkTerm:
    """Shrink the ``estimate`` of each cell toward a common mean, which has a flat prior.

    The cells' effects are independent, with the scale as their standard deviation. The returned
    means are the cells' deviations from the common one.
    """
    signal = SCALES[:, None] ** 2
    precision = 1 / (signal + noise)  # (n_scales, n_cells)
    total = precision.sum(axis=1)
    deviation = estimate - (precision @ estimate / total)[:, None]
    log_density = (np.log(precision) - precision * deviation**2).sum(axis=1) - np.log(total)
    posterior, log_evidence = normalised((log_density - log_density[0]) / 2 + np.log(prior))
    kept = signal * precision
    return ShrunkTerm(
        posterior @ (kept * deviation), log_evidence, posterior, posterior @ kept.sum(axis=1)
    )


def single_effects(score: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Return each candidate's log Bayes factor, and its coefficient's mean if it is the true one.

    A ``score`` is normal, with the variance ``information`` and that times the coefficient as its
    mean. The coefficient is normal, with one of the ``JUMPS`` as its standard deviation.
    """
    variance = 1 / (information + JUMPS[:, None] ** -2.0)  # (n_jumps, n_candidates)
    exponent = score**2 / 2 * variance
    top = exponent[-1]  # the widest jump has the largest variance
    weights = (JUMP_PRIOR / JUMPS)[:, None] * np.sqrt(variance) * np.exp(exponent - top)
    total = weights.sum(axis=0)
    return top + np.log(total), score * (weights * variance).sum(axis=0) / total
