"""A design: everything that a rule's regret depends on, apart from the true effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._checks import check_choice, check_covariance, check_matrix, check_shares, check_vector
from .._choices import LOCATIONS
from .._typing import Array, Floats, PerGroup, Vector
from ._eta import worst_regret
from ._locations import Location, MatrixLocation, Projection


@dataclass(frozen=True)
class Spread:
    """The variance of w·θ̂_k + (1 − w)·ξ̂_k, the paper's s_k², as a quadratic in w."""

    own: Floats
    cross: Floats
    location: Floats

    def __getitem__(self, index: Array | slice) -> "Spread":
        return Spread(self.own[index], self.cross[index], self.location[index])

    @property
    def residual(self) -> Floats:
        """Variance of θ̂_k − ξ̂_k."""
        return np.maximum(self.own - 2 * self.cross + self.location, 0)

    def std(self, w: Floats) -> Floats:
        """Return s_k(w)."""
        v = 1 - w
        variance = w * (w * self.own + 2 * v * self.cross) + v * v * self.location
        return np.sqrt(np.maximum(variance, 0))

    def half_slope(self, w: Floats) -> Floats:
        """Return s_k(w)·s_k'(w)."""
        return w * (self.own - self.cross) + (1 - w) * (self.cross - self.location)


@dataclass(frozen=True)
class Design:
    """The K estimated groups. κ bounds the gross effects; regret counts them less ``cost``."""

    std_error: Floats
    shares: Floats
    location: Location
    cost: Floats
    noise: Floats
    covariance: Floats | None = None

    def __len__(self) -> int:
        return len(self.std_error)

    @cached_property
    def spread(self) -> Spread:
        """The variance of each group's shrunk estimate, added noise included."""
        variance = self.std_error**2
        if self.covariance is None:
            cross, location = self.location.moments(variance)
        else:
            product = self.location.apply(self.covariance)
            cross, location = np.diag(product), np.diag(self.location.apply(product.T))
        # w² + 2w(1 − w) + (1 − w)² = 1, so noise adds to all three terms alike
        added = self.noise**2
        return Spread(variance + added, cross + added, location + added)

    def bound(self, weights: Floats, kappa: float) -> float:
        """Return Σ p_k·ψ_k(w_k)."""
        worst = worst_regret(np.abs(1 - weights) * kappa, self.spread.std(weights))
        return float(self.shares @ worst)

    def regret(self, gross: Floats, weights: Floats) -> Floats:
        """Return the regret at the effects along the last axis."""
        mean = weights * gross + (1 - weights) * self.location.apply(gross.T).T
        return losses(gross - self.cost, mean - self.cost, self.spread.std(weights)) @ self.shares


def losses(effect: Floats, mean: Floats, std: Floats) -> Floats:
    """Return each group's regret when it is treated if a N(mean, std²) statistic is >= 0."""
    if np.all(std > 0):
        z = mean / std
    else:
        z = np.where(std > 0, mean / np.where(std > 0, std, 1), np.where(mean < 0, -40, 40))
    return np.abs(effect) * ndtr(-np.sign(effect) * z)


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
