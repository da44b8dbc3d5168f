"""Priors on the effects within κ of their mean, and the least regret that any rule has under each.

That Bayes regret is at most every rule's maximum regret, whether the rule is randomised or not.
Throughout, ``std_error`` and ``shares`` have the shape (n_groups,), and not every error is 0.
"""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, log_ndtr, ndtr

from .._typing import Floats
from ._eta import T_STAR_0, mills

_BLOCK = 32  # groups whose signs balance. More reveal less about each other, but cost more.
_EXACT = 1e-12  # a standard error of 0 is taken as this fraction of the largest
_CERTAIN = 20.0  # a z-score from which a sign is known, in floating point


def two_point_regret(std_error: Floats, shares: Floats, kappa: float) -> float:
    """Return the Bayes regret of θ or −θ, for the θ that maximises p'θ·Φ(−‖θ/σ‖).

    The logarithm of that product is concave. For a mean m, the best θ is σ²(λp + μ) clipped to
    m ± κ, where μ keeps the mean, and λ weighs a larger loss against a clearer signal.
    """
    unit = float(std_error.max())
    variance = np.maximum(std_error / unit, _EXACT) ** 2
    reach = kappa / unit

    def log_regret(mean: float) -> float:
        def effects(log_weight: float) -> Floats:
            return _with_mean(np.exp(log_weight) * shares, variance, mean, reach)

        def excess(log_weight: float) -> float:
            theta = effects(log_weight)
            signal = np.sqrt(theta**2 @ (1 / variance))
            return np.exp(log_weight) * (shares @ theta) - signal * mills(signal)

        # λ·p'θ is below 1 at the root, and p'θ rises with λ
        highest = np.log(2 / max(float(shares @ effects(-np.inf)), _EXACT * mean))
        has_root = excess(highest - 60) < 0 < excess(highest)
        theta = effects(brentq(excess, highest - 60, highest, xtol=1e-6) if has_root else highest)
        # Rounding must not carry θ outside the assumption.
        theta = mean + _within(theta - theta.mean(), reach)
        loss = max(float(shares @ theta), 1e-300)
        return np.log(loss) + log_ndtr(-np.sqrt(theta**2 @ (1 / variance)))

    lowest = 1e-3 / np.sqrt((1 / variance).sum())
    best = minimize_scalar(
        lambda log_mean: -log_regret(np.exp(log_mean)), bounds=(np.log(lowest), 0.0)
    )
    return unit * float(np.exp(-best.fun))


def _with_mean(pull: Floats, variance: Floats, mean: float, reach: float) -> Floats:
    """Return variance·(pull + μ), clipped to mean ± reach, for the μ that gives it that mean."""
    # The sum is piecewise linear in μ. Each group adds to its slope between two knots.
    knots = np.concatenate([(mean - reach) / variance - pull, (mean + reach) / variance - pull])
    order = np.argsort(knots)
    slopes = np.cumsum(np.concatenate([variance, -variance])[order])[:-1]
    above_floor = np.append(0, np.cumsum(np.maximum(slopes, 0) * np.diff(knots[order])))
    shift = np.interp(reach * len(pull), above_floor, knots[order])
    return np.clip(variance * (pull + shift), mean - reach, mean + reach)


def _within(deviations: Floats, reach: float) -> Floats:
    largest = np.abs(deviations).max()
    return deviations if largest <= reach else deviations * (reach / largest)


def independent_signs_regret(std_error: Floats, shares: Floats, kappa: float) -> float:
    """Return the Bayes regret of θ_k = ±a_k, with a fair coin for each sign.

    No group then says anything about another, so each is decided by its own estimate. The worst
    amplitude is t*(0)·σ_k, and all are capped so that any signs stay within κ of their mean.
    With no cap this is the maximum regret of CES, which is then the best rule.
    """
    size = len(std_error)
    worst = T_STAR_0 * std_error

    def excess(cap: float) -> float:
        """The largest amplitude is furthest from the mean when all the others oppose it."""
        return cap * (1 - 2 / size) + np.minimum(worst, cap).mean() - kappa

    cap = worst.max()
    if excess(cap) > 0:
        cap = brentq(excess, 0, cap, xtol=1e-300, rtol=1e-14)
    return float(shares @ _own_sign_regret(np.minimum(worst, cap), std_error))


def _own_sign_regret(amplitude: Floats, std_error: Floats) -> Floats:
    return amplitude * ndtr(-amplitude / np.where(std_error > 0, std_error, 1e-300))


def balanced_signs_regrets(
    std_error: Floats, shares: Floats, kappa: float, n_trials: int, rng: np.random.Generator
) -> Floats:
    """Simulate the Bayes regret of θ_k = ±a, with as many positive signs as negative ones.

    Balance keeps the mean at 0, so a may be as large as κ. The signs balance within blocks of
    groups that are about equally noisy, and each block has its own a. A block of odd size is off by
    one sign, for which κ leaves room. Return an unbiased estimate from each trial.
    """
    noisy = np.flatnonzero(std_error > 0)  # the other groups get the effect 0
    noisy = noisy[np.lexsort((shares[noisy], std_error[noisy]))]
    reach = kappa / (1 + len(noisy) % 2 / len(std_error))
    n_blocks = -(-len(noisy) // _BLOCK)
    ends = 2 * (np.arange(1, n_blocks) * (len(noisy) // 2) // n_blocks)

    regrets = np.zeros(n_trials)
    for block in np.split(noisy, ends):
        amplitude = min(reach, _hardest_amplitude(std_error[block], shares[block]))
        z = np.clip(amplitude / std_error[block], 1e-150, _CERTAIN)[:, None]
        signs = rng.permuted(np.resize([1, -1], (n_trials, len(block) + len(block) % 2)), axis=1)
        estimates = z * signs.T[: len(block)] + rng.standard_normal((len(block), n_trials))
        from_others = _positive_given_others(expit(2 * z * estimates))
        regrets += amplitude * shares[block] @ _error_probability(from_others, z)
    return regrets


def _hardest_amplitude(std_error: Floats, shares: Floats) -> float:
    """Return an amplitude a little below the one at which a block's regret starts to fall.

    The regret is approximated as if each group were decided alone, with its precision raised by
    roughly what the balance of the signs reveals through the other groups.
    """
    precision = (std_error / std_error.max()) ** -2
    from_others = 2 * (precision.sum() - precision) / max(len(precision) - 1, 1) ** 2
    effective = std_error.max() / np.sqrt(precision + from_others)
    grid = np.geomspace(effective.min() / 2, effective.max(), 200)
    is_falling = np.diff(_own_sign_regret(grid[:, None], effective) @ shares) < 0
    return float(grid[is_falling.argmax()])


def _positive_given_others(positive: Floats) -> Floats:
    """Return the probability that each sign is positive, given the other groups' estimates.

    ``positive`` (n_groups, n_trials) is that probability given a group's own estimate alone. A
    forward pass holds the distribution of the count of positive signs so far, and a backward pass
    the probability that the remaining signs complete the balance.
    """
    size, n_trials = positive.shape
    counts = np.zeros((size, size + 1, n_trials))
    counts[0, 0] = 1
    for group in range(1, size):
        counts[group] = counts[group - 1] * (1 - positive[group - 1])
        counts[group, 1:] += counts[group - 1, :-1] * positive[group - 1]

    completes = np.zeros((size + 1, n_trials))
    completes[[size // 2, (size + 1) // 2]] = 1
    probability = np.empty_like(positive)
    for group in reversed(range(size)):
        if_positive = (counts[group, :-1] * completes[1:]).sum(axis=0)
        if_negative = (counts[group] * completes).sum(axis=0)
        probability[group] = if_positive / (if_positive + if_negative)
        after_positive = completes[1:] * positive[group]
        completes *= 1 - positive[group]
        completes[:-1] += after_positive
    return probability


def _error_probability(prior: Floats, z: Floats) -> Floats:
    """Return how often the best guess at a sign is wrong, from its prior and an N(±z, 1) draw."""
    with np.errstate(divide="ignore"):  # a sign that the others give away has infinite log odds
        threshold = (np.log(prior) - np.log1p(-prior)) / (2 * z)
    return prior * ndtr(-z - threshold) + (1 - prior) * ndtr(threshold - z)
