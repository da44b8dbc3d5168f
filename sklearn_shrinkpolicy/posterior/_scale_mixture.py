"""Spike-and-slab shrinkage: normal priors whose unknown scale is integrated over a grid.

A term's scale is its prior standard deviation, in standard errors of the average effect. The scale
may be 0, in which case the term is absent. Each kernel returns a posterior mean, and the log Bayes
factor against the term's absence, which is called its log evidence.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats

# The grid of scales, as standard deviations of a term over the people. A finer grid integrates more
# exactly, and slows every refit.
SCALES = np.append(0, np.geomspace(0.35, 2000, 26))
# The prior standard deviations of a single coefficient, such as a jump, and their probabilities.
# More weight on small values detects faint jumps more easily, and large jumps less easily.
JUMPS = np.array([4.0, 10.0, 30.0, 120.0, 1000.0])
JUMP_PRIOR = np.array([0.35, 0.35, 0.2, 0.07, 0.03])

# The iterations of learned_priors. Fewer are faster, but leave columns of pure noise shrunk less.
_ITERATIONS = 50


class ShrunkTerm(NamedTuple):
    """The posterior of one term.

    ``mean`` holds the coefficients' posterior means, and ``of_scale`` the posterior probabilities
    of the ``SCALES``. ``degrees_of_freedom`` is the posterior mean of the sum of the shrinkage
    factors.
    """

    mean: Floats
    log_evidence: float
    of_scale: Floats
    degrees_of_freedom: float


def scale_prior(live: float, typical: float, width: float) -> Floats:
    """Return the prior probabilities of the ``SCALES``, shape (n_scales,).

    The scale is 0 with the probability 1 − ``live``. Otherwise it is about log-normal, with the
    median ``typical`` and the standard deviation ``width`` in its logarithm. Every positive scale
    keeps a small probability, so that a huge term is not shrunk away.
    """
    slab = np.exp(-((np.log(SCALES[1:] / typical) / width) ** 2) / 2) + 1e-3
    return np.append(1 - live, live * slab / slab.sum())


def learned_priors(evidence: Floats, prior_counts: Floats) -> Floats:
    """Return each term's prior of the scales, learned from how common each is in the other terms.

    ``evidence``, shape (n_terms, n_scales), is proportional to each term's likelihood. The scales'
    frequencies have a Dirichlet prior with these ``prior_counts``, shape (n_scales,). A term's
    prior is proportional to those counts plus the other terms' posterior probabilities. Iterating
    that rule is collapsed variational Bayes (CVB0; Asuncion, Welling, Smyth and Teh, 2009). The
    result has the shape of ``evidence``.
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
    """Shrink independent normal estimates ``z`` toward 0.

    ``z`` and its variances ``noise`` have shape (n_directions,). Each row of ``spectra``, shape
    (n_shapes, n_directions), is one equally likely way to divide the squared scale among the
    directions. With the prior variance v = scale² · spectrum and k = v / (v + noise),

        posterior mean = k·z
        log Bayes factor = Σ (k·z²/noise − log(1 + v/noise)) / 2.

    The result averages over the posterior of the scale and the spectrum.
    """
    signal = SCALES[:, None, None] ** 2 * spectra  # (n_scales, n_shapes, n_directions)
    kept = signal / (signal + noise)
    log_factor = (kept @ (z * z / noise) - np.log1p(signal / noise).sum(axis=2)) / 2
    posterior, log_evidence = normalised(log_factor + np.log(prior / len(spectra))[:, None])
    average_kept = posterior.ravel() @ kept.reshape(-1, len(z))
    return ShrunkTerm(average_kept * z, log_evidence, posterior.sum(axis=1), average_kept.sum())


def shrink_cells(estimate: Floats, noise: Floats, prior: Floats) -> ShrunkTerm:
    """Shrink the ``estimate`` of each cell toward a common mean, which has a flat prior.

    This is the one-way random-effects model, with the scale as the standard deviation of the cells'
    effects. ``estimate`` and its variances ``noise`` have shape (n_cells,). At each scale, a cell
    keeps the fraction scale² / (scale² + noise) of its deviation from the precision-weighted mean.
    These shrunk deviations are averaged over the scales, by the restricted likelihood times the
    ``prior``. The common mean is not added back.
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
    """Return each candidate regressor's log Bayes factor, and its posterior mean if it is included.

    All the arrays have shape (n_candidates,). The model is score ~ N(information·b, information),
    with b ~ N(0, s²) and s drawn from the ``JUMPS``. Given s, with v = 1 / (information + 1/s²),
    the Bayes factor is √v / s · exp(v·score²/2) and the posterior mean of b is v·score.
    """
    variance = 1 / (information + JUMPS[:, None] ** -2.0)  # (n_jumps, n_candidates)
    exponent = score**2 / 2 * variance
    top = exponent[-1]  # the widest jump has the largest variance
    weights = (JUMP_PRIOR / JUMPS)[:, None] * np.sqrt(variance) * np.exp(exponent - top)
    total = weights.sum(axis=0)
    return top + np.log(total), score * (weights * variance).sum(axis=0) / total
