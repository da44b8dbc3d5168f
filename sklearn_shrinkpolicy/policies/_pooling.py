"""The pooling rule."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._docs import documented
from .._typing import (
    ByKey,
    Estimator,
    Floats,
)
from ._fitted._locations import check_location
from ._fitted._problem import Problem
from ._fitted._settings import Settings
from ._rule import Rule, location_coefficients


@documented
class PoolingPolicy(Rule):
    """Decide every group by the average effect.

    With θ̂ for the groups' estimates, group k is treated when::

        mean(θ̂) ≥ cost

    Every weight is 0, so all groups with the same cost get the same arm. That avoids most of the
    noise, and misses any real difference. With a regression location, each group is decided by its
    fitted value in place of the mean.

    Parameters
    ----------
    $location
    $regressors
    $cost
    $control
    $treated
    $greater_is_better
    $variance
    $shares
    $missing
    $handle_unknown
    $outcome_model

    Attributes
    ----------
    $rule_attributes
    $location_coef_
    $column_attributes

    See Also
    --------
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.
    CESPolicy : Trust each group's own estimate.
    JamesSteinPolicy : Shrink by the amount that limits the squared error.
    HierarchicalPolicy : Decide by a Bayesian model, if no κ can be stated.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy import PoolingPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, n_groups=20, mean_effect=0.2, random_state=0)
    >>> policy = PoolingPolicy().fit(X[:3000], y[:3000], treatment[:3000])
    >>> policy.predict(X[3000:3005])  # the arm to give each person
    array([1, 1, 1, 1, 1])
    >>> round(policy.score(X[3000:], y[3000:], treatment[3000:]), 2)  # their mean outcome under it
    0.2
    """

    def __init__(
        self,
        *,
        location: str | pd.DataFrame = "mean",
        regressors: str | Sequence[str] | ByKey | None = None,
        cost: float | str | ByKey = 0.0,
        control: Hashable | None = None,
        treated: Hashable | None = None,
        greater_is_better: bool = True,
        variance: str = "group",
        shares: ByKey | None = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Estimator | None = None,
    ) -> None:
        super().__init__(
            cost=cost,
            control=control,
            treated=treated,
            greater_is_better=greater_is_better,
            variance=variance,
            shares=shares,
            missing=missing,
            handle_unknown=handle_unknown,
            outcome_model=outcome_model,
        )
        self.location = location
        self.regressors = regressors

    @property
    def location_coef_(self) -> pd.DataFrame:
        """The coefficients of a regression location, and their standard errors."""
        return location_coefficients(self)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_location(self.location, self.regressors)

    def _settings(self) -> Settings:
        return replace(super()._settings(), location=self.location, regressors=self.regressors)

    def _weights(self, problem: Problem) -> Floats:
        return np.zeros(len(problem.design))
