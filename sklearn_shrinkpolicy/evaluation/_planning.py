"""How large a trial must be for its regret bound to meet a target."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._checks import check_count, check_number, check_shares, check_vector, warn
from .._docs import documented
from .._typing import (
    Floats,
)
from ..exceptions import FewRowsWarning
from ..regret import regret_bound, shrinkage_weights


@dataclass(frozen=True)
class SampleSize:
    """People needed in all, under two rules.

    Attributes
    ----------
    shrinkage : int
        Under the paper's rule.
    ces : int
        Under CES, which trusts each group's own estimate.
    """

    shrinkage: int
    ces: int


@dataclass(frozen=True)
class PlannedRegret:
    """The regret bounds of a trial, under two rules.

    Attributes
    ----------
    shrinkage : float
        Under the paper's rule.
    ces : float
        Under CES, which trusts each group's own estimate.
    """

    shrinkage: float
    ces: float


def _aligned(**columns: Any) -> list[Any]:
    """Put the dicts and Series among these in the order of the first one's keys."""
    keyed = {
        name: pd.Series(value)
        for name, value in columns.items()
        if isinstance(value, Mapping | pd.Series)
    }
    for name, value in keyed.items():
        first, keys = next((name, series.index) for name, series in keyed.items())
        if not value.index.equals(keys):
            if not (keys.is_unique and len(value) == len(keys) and keys.isin(value.index).all()):
                raise ValueError(
                    f"{name} and {first} have different keys. Give each group once in both, or "
                    "pass arrays to match them by position."
                )
            value = value.reindex(keys)
        columns[name] = value.to_numpy()
    return list(columns.values())


class _PlannedTrial:
    def __init__(
        self, shares: ArrayLike, outcome_std: ArrayLike, treated_fraction: ArrayLike, kappa: float
    ) -> None:
        shares, outcome_std, treated_fraction = _aligned(
            shares=shares, outcome_std=outcome_std, treated_fraction=treated_fraction
        )
        if np.ndim(shares) == 0:
            shares = np.ones(check_count("shares, as a number of equal groups,", shares))
        self.shares = check_shares(shares, np.size(shares))
        size = len(self.shares)
        fraction = check_vector("treated_fraction", treated_fraction, size, 0, 1)
        std = check_vector("outcome_std", outcome_std, size, 0)
        if not (self.shares * fraction * (1 - fraction) * std).all():
            raise ValueError(
                "Every share and outcome_std must be above 0, and treated_fraction strictly "
                "between 0 and 1: each group needs both arms."
            )
        self.kappa = check_number("kappa", kappa, 0)
        self._smallest_arm = float((self.shares * np.minimum(fraction, 1 - fraction)).min())
        self._unit_error: Floats = std / np.sqrt(self.shares * fraction * (1 - fraction))

    def ces(self, size: float) -> float:
        return regret_bound(1, self._unit_error / math.sqrt(size), self.kappa, shares=self.shares)

    def shrinkage(self, size: float) -> float:
        std_error = self._unit_error / math.sqrt(size)
        weights = shrinkage_weights(std_error, self.kappa)
        return regret_bound(weights, std_error, self.kappa, shares=self.shares)

    def warn_if_small(self, size: int) -> None:
        if (expected := size * self._smallest_arm) < 5:
            warn(
                f"With {size:,} people the smallest group expects {expected:.1f} in an arm, too "
                "few for the normal approximation behind the bound. Merge small groups, or plan "
                "for more.",
                FewRowsWarning,
            )


def _smallest(bound: Callable[[float], float], target: float, enough: float) -> int:
    """Return the least whole size at which a falling ``bound`` is at most ``target``."""
    if bound(1) <= target:
        return 1
    size = math.floor(brentq(lambda n: bound(n) - target, 1, 2 * enough + 2, xtol=1e-3))
    return size if bound(size) <= target else size + 1


def required_sample_size(
    target: float,
    *,
    shares: ArrayLike,
    outcome_std: ArrayLike,
    kappa: float,
    treated_fraction: ArrayLike = 0.5,
) -> SampleSize:
    """Find the smallest trial whose regret bound is at most ``target``.

    The trial samples each group in proportion to its share. Dicts and Series are matched by key.

    Parameters
    ----------
    target : float
        The loss per person that can be accepted, in the outcome's units.
    shares : array-like of shape (n_groups,), or int
        The groups' shares or sizes; or a number of equal groups.
    outcome_std : float or array-like of shape (n_groups,)
        Standard deviation of the outcome within a group and arm.
    kappa : float
        No true effect is further than this from their mean.
    treated_fraction : float or array-like of shape (n_groups,), default=0.5
        The fraction assigned to treatment.

    Returns
    -------
    SampleSize
        With the fields ``shrinkage`` and ``ces``.

    See Also
    --------
    planned_regret : The regret bound of a trial of a given size.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.evaluation import required_sample_size
    >>> required_sample_size(0.02, shares=10, outcome_std=1, kappa=0.03)
    SampleSize(shrinkage=763, ces=2890)
    """
    target = check_number("target", target, 0, strict=True)
    trial = _PlannedTrial(shares, outcome_std, treated_fraction, kappa)
    if (root := trial.ces(1) / target) > 1e7:
        raise ValueError(
            f"target={target:g} needs over 1e14 people. Give it in the outcome's units."
        )
    # CES's bound falls as 1/√n, and shrinkage's is never above it
    result = SampleSize(
        *(_smallest(bound, target, root**2) for bound in (trial.shrinkage, trial.ces))
    )
    trial.warn_if_small(result.shrinkage)
    return result


@documented
def planned_regret(
    sample_size: int,
    *,
    shares: ArrayLike,
    outcome_std: ArrayLike,
    kappa: float,
    treated_fraction: ArrayLike = 0.5,
) -> PlannedRegret:
    """Compute the regret bounds that a trial of a given size will have.

    Parameters
    ----------
    sample_size : int
        People in all.
    shares : array-like of shape (n_groups,), or int
        The groups' shares or sizes; or a number of equal groups.
    $outcome_std
    $array_kappa
    $treated_fraction

    Returns
    -------
    PlannedRegret
        With the fields ``shrinkage`` and ``ces``.

    See Also
    --------
    required_sample_size : The size that a target regret needs.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.evaluation import planned_regret
    >>> bounds = planned_regret(5000, shares=24, outcome_std=16767, kappa=250)
    >>> bounds.shrinkage < bounds.ces
    True
    """
    size = check_count("sample_size", sample_size)
    trial = _PlannedTrial(shares, outcome_std, treated_fraction, kappa)
    trial.warn_if_small(size)
    return PlannedRegret(trial.shrinkage(size), trial.ces(size))
