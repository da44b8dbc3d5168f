"""A design: everything that a rule's regret depends on, apart from the true effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._checks import check_choice, check_covariance, check_matrix, check_shares, check_vector
from .._choices import LOCATIONS
from .._typing import Array, Floats, PerGroup, Vector
from ._eta import density, worst_regret
from ._locations import Location, MatrixLocation, Projection

_CERTAIN = 40  # a z-score whose normal tail is exactly 0 in floating point


@dataclass(frozen=True)
class ShrunkVariance:
    """The variance of w·θ̂_k + (1 − w)·ξ̂_k, the paper's s_k², as a quadratic in w.

    ξ̂_k is the estimated location. Each field has the shape (n_groups,).
    """

    of_estimate: Floats  # Var(θ̂_k)
    covariance: Floats  # Cov(θ̂_k, ξ̂_k)
    of_location: Floats  # Var(ξ̂_k)

    def __getitem__(self, index: Array | slice) -> "ShrunkVariance":
        return ShrunkVariance(
            self.of_estimate[index], self.covariance[index], self.of_location[index]
        )

    @property
    def residual(self) -> Floats:
        """Variance of θ̂_k − ξ̂_k."""
        return np.maximum(self.of_estimate - 2 * self.covariance + self.of_location, 0)

    def std(self, w: Floats) -> Floats:
        """Return s_k(w)."""
        rest = 1 - w
        variance = w * (w * self.of_estimate + 2 * rest * self.covariance)
        variance = variance + rest * rest * self.of_location
        return np.sqrt(np.maximum(variance, 0))

    def half_slope(self, w: Floats) -> Floats:
        """Return s_k(w)·s_k'(w), which is half the slope of the variance."""
        at_one = self.of_estimate - self.covariance
        at_zero = self.covariance - self.of_location
        return w * at_one + (1 - w) * at_zero


@dataclass(frozen=True)
class Design:
    """The K estimated groups. κ bounds the gross effects; regret counts them less ``cost``.

    ``noise`` is the standard deviation that a randomised rule adds before it decides. The arrays
    have the shape (K,), and ``covariance`` has (K, K), or is None for independent estimates.
    """

    std_error: Floats
    shares: Floats
    location: Location
    cost: Floats
    noise: Floats
    covariance: Floats | None = None

    def __len__(self) -> int:
        return len(self.std_error)

    @cached_property
    def shrunk_variance(self) -> ShrunkVariance:
        """The variance of each group's shrunk estimate, added noise included."""
        variance = self.std_error**2
        if self.covariance is None:
            with_location, of_location = self.location.moments(variance)
        else:
            product = self.location.apply(self.covariance)  # ΩΣ
            with_location = np.diag(product)
            of_location = np.diag(self.location.apply(product.T))

        # w² + 2w(1 − w) + (1 − w)² = 1, so noise adds to all three terms alike
        added = self.noise**2
        return ShrunkVariance(variance + added, with_location + added, of_location + added)

    def with_std_error(self, std_error: Floats) -> "Design":
        """Return the design with other standard errors, and the same correlations."""
        return replace(self, std_error=std_error, covariance=rescaled(self.covariance, std_error))

    def shrink(self, estimates: Floats, weights: Floats) -> Floats:
        """Return w·θ̂ + (1 − w)·Ωθ̂, for estimates along the last axis."""
        return weights * estimates + (1 - weights) * self.location.apply(estimates.T).T

    def bound(self, weights: Floats, kappa: float) -> float:
        """Return Σ p_k·ψ_k(w_k)."""
        worst_bias = np.abs(1 - weights) * kappa
        return float(self.shares @ worst_regret(worst_bias, self.shrunk_variance.std(weights)))

    def regret(self, gross: Floats, weights: Floats) -> Floats:
        """Return the regret at the effects along the last axis."""
        expected = self.shrink(gross, weights)
        std = self.shrunk_variance.std(weights)
        return losses(gross - self.cost, expected - self.cost, std) @ self.shares


def rescaled(covariance: Floats | None, std_error: Floats) -> Floats | None:
    """Return the covariance with the same correlations, and these standard errors."""
    if covariance is None:
        return None
    before = np.sqrt(np.diag(covariance))
    scale = std_error / np.where(before > 0, before, 1)
    return covariance * np.outer(scale, scale)


def losses(effect: Floats, mean: Floats, std: Floats) -> Floats:
    """Return each group's regret, |effect|·Φ(−sign(effect)·mean/std).

    The group is treated if a statistic that is N(mean, std²) is at least 0. The arguments broadcast
    against each other.
    """
    if np.all(std > 0):
        z = mean / std
    else:
        certain = np.where(mean < 0, -_CERTAIN, _CERTAIN)
        z = np.where(std > 0, mean / np.where(std > 0, std, 1), certain)
    return np.abs(effect) * ndtr(-np.sign(effect) * z)


class LossSlopes(NamedTuple):
    """Each group's ``loss``, and its slopes in the true effect and in the statistic's mean."""

    loss: Floats
    by_effect: Floats
    by_mean: Floats


def loss_slopes(effect: Floats, mean: Floats, std: Floats) -> LossSlopes:
    """Return ``losses`` with its slopes, for a positive ``std``."""
    sign = np.sign(effect)
    z = mean / std
    probability_wrong = ndtr(-sign * z)
    return LossSlopes(
        loss=np.abs(effect) * probability_wrong,
        by_effect=sign * probability_wrong,
        by_mean=-effect * density(z) / std,
    )


def make_design(
    std_error: Vector,
    *,
    shares: PerGroup = None,
    location: Any = "mean",
    regressors: PerGroup = None,
    covariance: Any = None,
    randomization: Any = 0.0,
    cost: PerGroup = 0.0,
) -> Design:
    """Check the arguments of a public function and build their design."""
    std_error = check_vector("std_error", std_error, low=0)
    size = len(std_error)
    shares = check_shares(shares, size)
    return Design(
        std_error,
        shares,
        make_location(location, shares, regressors),
        check_vector("cost", cost, size),
        check_vector("randomization", randomization, size, low=0),
        None if covariance is None else check_covariance(covariance, size, std_error),
    )


def make_location(location: Any, shares: Floats, regressors: PerGroup = None) -> Location:
    """Build the location that a name or a matrix stands for."""
    size = len(shares)
    named = isinstance(location, str)
    if named:
        check_choice("location", location, LOCATIONS)
    if (named and location.endswith("regression")) != (regressors is not None):
        raise ValueError(
            "regressors go with location='regression' or 'share_regression'. Give both or neither."
        )
    if not named:
        return MatrixLocation(check_matrix("location", location, size, size))
    if regressors is not None:
        regressors = check_matrix("regressors", regressors, size)
    return Projection(shares if location.startswith("share") else np.ones(size), None, regressors)
