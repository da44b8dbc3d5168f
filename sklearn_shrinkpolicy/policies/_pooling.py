"""The pooling rule."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Floats, Label, PerGroup
from ._fitted._locations import check_location
from ._fitted._problem import Problem
from ._fitted._settings import Settings
from ._rule import Rule, location_coefficients


class PoolingPolicy(Rule):
    """Decide by the location alone (every weight is 0): under a mean, one decision for all.

    Parameters
    ----------
    location, regressors
        As in :class:`ShrinkagePolicy`.
    cost, control, treated, greater_is_better, variance, shares
        As in :class:`ShrinkagePolicy`, whose per-group attributes this has too.
    missing, handle_unknown, outcome_model
        As in :class:`ShrinkagePolicy`.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import PoolingPolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> int(PoolingPolicy(cost=774).fit_effects(load_jtpa()).decisions_.sum())
    24
    """

    def __init__(
        self,
        *,
        location: Any = "mean",
        regressors: PerGroup = None,
        cost: PerGroup = 0.0,
        control: Label = None,
        treated: Label = None,
        greater_is_better: bool = True,
        variance: str = "group",
        shares: PerGroup = None,
        missing: str = "raise",
        handle_unknown: str = "pool",
        outcome_model: Any = None,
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
