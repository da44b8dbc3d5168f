"""The paper's test of whether a κ is too small for the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

from .._checks import check_number
from .._typing import Floats
from ..effects import GroupEffects
from ..policies import ShrinkagePolicy
from ..regret import error_sampler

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
        The chance that noise alone exceeds ``statistic - kappa``.
    reject : bool
        Whether ``statistic > kappa + critical_value``.
    smallest_kappa : float
        The smallest κ that is not rejected.
    """

    statistic: float
    critical_value: float
    pvalue: float
    reject: bool
    smallest_kappa: float


def kappa_test(
    effects: GroupEffects, kappa: float, *, alpha: float = 0.05, random_state: int | None = 0
) -> KappaTest:
    """Test whether every true effect can lie within ``kappa`` of their mean.

    The test can show that a κ is too small, never that it is large enough. The noise's
    distribution is simulated. Above 500 independent groups Šidák's inequality replaces that,
    which errs on the side of not rejecting.

    Parameters
    ----------
    effects : GroupEffects
        Such as a fitted policy's ``effects_``. Groups with no estimate are left out.
    kappa : float
        The limit to test.
    alpha : float
        The chance of rejecting a true limit, at most. From 0.001 to 0.5.
    random_state : int or None
        Seed of the simulation.

    Returns
    -------
    KappaTest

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
    kappa, alpha = check_number("kappa", kappa, 0), check_number("alpha", alpha, 0.001, 0.5)
    known = ~np.isnan(effects.estimate)
    if not known.any():
        raise ValueError("No group has both arms, so there is nothing to test. Use fewer groups.")
    estimate, errors = effects.estimate[known], effects.std_error[known]
    statistic = float(np.abs(estimate - estimate.mean()).max())
    covariance = None if effects.covariance is None else effects.covariance[np.ix_(known, known)]
    if covariance is None and len(errors) > _MAX_SIMULATED_GROUPS and errors.any():
        critical, pvalue = _by_sidak(errors, alpha, statistic - kappa)
    else:
        maxima = _simulate(errors, covariance, np.random.default_rng(random_state))
        critical = float(np.quantile(maxima, 1 - alpha, method="higher"))
        pvalue = float(1 + (maxima >= statistic - kappa).sum()) / (1 + len(maxima))
    smallest = max(statistic - critical, 0.0)
    return KappaTest(statistic, critical, pvalue, smallest > kappa, smallest)


def _simulate(errors: Floats, covariance: Floats | None, rng: np.random.Generator) -> Floats:
    """Draw the largest distance of the noise from its mean."""
    draw, batch = error_sampler(errors, covariance, rng), max(_BATCH // len(errors), 1)
    total = int(np.clip(20_000_000 // len(errors), 20_000, 400_000))
    noises = (draw(min(batch, total - start)) for start in range(0, total, batch))
    return np.concatenate([np.abs(z - z.mean(axis=1, keepdims=True)).max(axis=1) for z in noises])


def _by_sidak(errors: Floats, alpha: float, excess: float) -> tuple[float, float]:
    """Return the critical value and the p-value, treating the distances as independent."""
    size = len(errors)
    std = np.sqrt(errors**2 * (1 - 2 / size) + (errors @ errors) / size**2)

    def exceeds(level: float) -> float:
        outside = np.minimum(2 * np.exp(log_ndtr(-level / std)), 1 - 1e-16)
        return float(-np.expm1(np.log1p(-outside).sum()))

    top = -std.max() * ndtri(alpha / (4 * size))
    critical = top * brentq(lambda part: exceeds(part * top) - alpha, 0, 1)
    return float(critical), exceeds(excess) if excess > 0 else 1.0


def refuted_below(policy: Any) -> float | None:
    """Return the smallest κ not rejected at 5%, if a policy's stated κ is rejected."""
    stated = isinstance(policy, ShrinkagePolicy) and np.isfinite(policy.regret_bound_)
    if not (stated and isinstance(policy.location, str) and policy.location == "mean"):
        return None
    test = kappa_test(policy.effects_, policy.kappa_)
    return test.smallest_kappa if test.reject else None
