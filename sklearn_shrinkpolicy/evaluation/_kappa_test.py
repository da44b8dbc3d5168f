"""The paper's test of whether a κ is too small for the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from .._checks import check_choice, check_number
from .._docs import documented
from .._typing import (
    Floats,
)
from ..effects import GroupEffects, widened_std_errors
from ..regret import can_meet, least_where, noise_sampler, rescaled, sidak_quantile

_MAX_SIMULATED_GROUPS = 500
_BATCH = 1_000_000  # random numbers held at once


@dataclass(frozen=True)
class KappaTest:
    """The result of :func:`kappa_test`.

    Attributes
    ----------
    statistic : float
        The largest distance of an estimate from the estimates' mean.
    critical_value : float
        The paper's c₀: noise alone exceeds it with probability ``alpha``. It does not depend on κ.
    pvalue : float
        The probability that noise alone exceeds ``statistic - kappa``.
    reject : bool
        Whether ``statistic > kappa + critical_value``.
    smallest_kappa : float
        The smallest κ that is not rejected.

    Notes
    -----
    In the studentised test, ``statistic`` is how many standard errors the estimates must be
    allowed to move to meet κ. It is compared with ``critical_value`` directly.
    """

    statistic: float
    critical_value: float
    pvalue: float
    reject: bool
    smallest_kappa: float


@documented
def kappa_test(
    effects: GroupEffects,
    kappa: float,
    *,
    alpha: float = 0.05,
    random_state: int | None = 0,
    studentized: bool = False,
) -> KappaTest:
    """Test whether every true effect can lie within ``kappa`` of their mean.

    The test can show that a κ is too small, never that it is large enough. The noise's
    distribution is simulated. Above 500 independent groups Šidák's inequality replaces that,
    which errs on the side of not rejecting.

    Parameters
    ----------
    effects : GroupEffects
        Such as a fitted policy's ``effects_``. Groups with no estimate are left out, also of the
        mean.
    kappa : float
        The limit to test.
    alpha : float, default=0.05
        The probability of rejecting a true limit, at most. From 0.001 to 0.5.
    random_state : int or None, default=0
        Seed of the simulation.
    studentized : bool, default=False
        Measure each group in its own standard errors, so that a noisy one cannot blind the test,
        and allow for their being estimated. False gives the paper's test, which takes them as
        known.

    Returns
    -------
    KappaTest
        The statistic, its p-value, and the smallest κ that the data allow.

    See Also
    --------
    kappa_path : The values of κ at which each decision flips.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.evaluation import kappa_test
    >>> result = kappa_test(load_jtpa(), kappa=0)
    >>> round(result.statistic), result.reject
    (4256, False)
    """
    if not isinstance(effects, GroupEffects):
        raise ValueError(
            "kappa_test takes GroupEffects, such as policy.effects_; got a "
            f"{type(effects).__name__}."
        )
    kappa = check_number("kappa", kappa, 0)
    alpha = check_number("alpha", alpha, 0.001, 0.5)
    check_choice("studentized", studentized, (True, False))
    known = ~np.isnan(effects.estimate)
    if not known.any():
        raise ValueError("No group has both arms, so there is nothing to test. Use fewer groups.")

    deviations = effects.estimate[known] - effects.estimate[known].mean()
    covariance = None if effects.covariance is None else effects.covariance[np.ix_(known, known)]
    rng = np.random.default_rng(random_state)
    if studentized:
        std_error = widened_std_errors(effects, alpha)
        return _studentized(deviations, std_error, covariance, kappa, alpha, rng)
    return _unstudentized(deviations, effects.std_error[known], covariance, kappa, alpha, rng)


def _unstudentized(
    deviations: Floats,
    std_error: Floats,
    covariance: Floats | None,
    kappa: float,
    alpha: float,
    rng: np.random.Generator,
) -> KappaTest:
    statistic = float(np.abs(deviations).max())
    if covariance is None and len(std_error) > _MAX_SIMULATED_GROUPS and std_error.any():
        critical, pvalue = _by_sidak(std_error, alpha, statistic - kappa)
    else:
        n_draws = int(np.clip(20_000_000 // len(std_error), 20_000, 400_000))
        draws = _noise_batches(std_error, covariance, n_draws, rng)
        simulated = np.concatenate(list(map(_largest_deviation, draws)))
        critical, pvalue = _by_simulation(simulated, alpha, statistic - kappa)
    smallest = max(statistic - critical, 0.0)
    return KappaTest(statistic, critical, pvalue, smallest > kappa, smallest)


def _studentized(
    deviations: Floats,
    std_error: Floats,
    covariance: Floats | None,
    kappa: float,
    alpha: float,
    rng: np.random.Generator,
) -> KappaTest:
    """Reject if no effects within so many standard errors of the estimates meet the limit.

    The true effects plus any constant meet it, so the statistic is at most the noise's own at
    κ = 0. That is what is simulated.
    """
    n_groups = len(std_error)
    furthest = float(np.abs(deviations).max())
    std_error = np.maximum(std_error, 1e-12 * (max(std_error.max(), furthest) or 1.0))
    statistic = least_where(
        lambda reach: can_meet(deviations, reach * std_error, kappa),
        2 * furthest / std_error.min(),
    )

    if covariance is None and n_groups > _MAX_SIMULATED_GROUPS:  # Šidák's inequality
        critical = sidak_quantile(n_groups, alpha)
        pvalue = float(1 - (1 - 2 * ndtr(-statistic)) ** n_groups)
    else:
        n_draws = int(np.clip(2_000_000 // n_groups, 4000, 20_000))
        draws = _noise_batches(std_error, rescaled(covariance, std_error), n_draws, rng)
        simulated = np.concatenate([_least_reach(noise, std_error) for noise in draws])
        critical, pvalue = _by_simulation(simulated, alpha, statistic)
    smallest = least_where(partial(can_meet, deviations, critical * std_error), furthest)
    return KappaTest(statistic, critical, pvalue, statistic > critical, smallest)


def _least_reach(noise: Floats, std_error: Floats) -> Floats:
    """Return the largest (eᵢ − eⱼ)/(σᵢ + σⱼ) of each draw, by Dinkelbach's iteration."""
    draws = np.arange(len(noise))
    reach = np.zeros(len(noise))
    while True:
        margin = reach[:, None] * std_error
        top = (noise - margin).argmax(axis=1)
        bottom = (noise + margin).argmin(axis=1)
        ratio = (noise[draws, top] - noise[draws, bottom]) / (std_error[top] + std_error[bottom])
        if (ratio <= reach + 1e-9).all():
            return reach
        reach = np.maximum(reach, ratio)


def _largest_deviation(noise: Floats) -> Floats:
    return np.abs(noise - noise.mean(axis=1, keepdims=True)).max(axis=1)


def _noise_batches(
    std_error: Floats, covariance: Floats | None, n_draws: int, rng: np.random.Generator
) -> Iterator[Floats]:
    draw = noise_sampler(std_error, covariance, rng)
    batch = max(_BATCH // len(std_error), 1)
    return (draw(min(batch, n_draws - start)) for start in range(0, n_draws, batch))


def _by_simulation(simulated: Floats, alpha: float, observed: float) -> tuple[float, float]:
    """Return the critical value and the p-value."""
    critical = float(np.quantile(simulated, 1 - alpha, method="higher"))
    return critical, float(1 + (simulated >= observed).sum()) / (1 + len(simulated))


def _by_sidak(std_error: Floats, alpha: float, excess: float) -> tuple[float, float]:
    """Return the critical value and the p-value, treating the distances as independent."""
    n_groups = len(std_error)
    std = np.sqrt(std_error**2 * (1 - 2 / n_groups) + (std_error @ std_error) / n_groups**2)

    def exceeds(level: float) -> float:
        outside = np.minimum(2 * np.exp(log_ndtr(-level / std)), 1 - 1e-16)
        return float(-np.expm1(np.log1p(-outside).sum()))

    top = -std.max() * ndtri(alpha / (4 * n_groups))
    critical = top * brentq(lambda part: exceeds(part * top) - alpha, 0, 1)
    return float(critical), exceeds(excess) if excess > 0 else 1.0
