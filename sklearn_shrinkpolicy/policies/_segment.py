"""A few readable segments, found in raw columns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import check_choice, check_count, check_number, warn
from .._choices import HANDLE_UNKNOWN, MISSING
from .._docs import documented
from .._typing import (
    Array,
    ByKey,
    Floats,
    Guardrails,
    Name,
    Table,
    TableLike,
    Vector,
)
from ..allocation import Allocation, Limits
from ..exceptions import SettingWarning
from ..groups import is_keyed
from ..moments import (
    Moments,
    RowDesign,
    Rows,
    check_labels,
    with_implied_strata,
)
from ..segments import MAX_SEGMENTS, placeholder, raw_columns
from ._base import BasePolicy, columns_for
from ._ewm import EWMPolicy
from ._fitted._costs import check_arm_costs
from ._fitted._fit import Fit, fitted_as
from ._fitted._outcome_settings import OutcomeSettings
from ._fitted._segment_fit import Estimates, SegmentFit, segment_keys
from ._fitted._settings import Recipe, SegmentSettings
from ._multi_arm import MultiArmPolicy
from ._rule import Rule
from ._segment_learner import SegmentLearner


@documented
class SegmentPolicy(BasePolicy):
    """Find a few segments of people in raw columns, and decide each.

    A shrunk model of the effect is fitted first. The segments are then the few that keep the most
    of its welfare; with no sign of differences there is one. X may hold numbers, text, categories,
    dates, booleans and missing values, all measured before the treatment. Identifiers and constant
    columns are left out, with a warning. A date's weekday, hour and month, and the ratio or
    difference of closely related columns, are tried too. Under a ``budget``, ``max_spend`` or
    ``guardrails``, the segments are cut with those limits in mind, and each is treated whole or not
    at all. If the model decides, it treats those who gain most for what they use of the limits.

    Parameters
    ----------
    estimator : policy, default=None
        Decides the segments, on the half of the rows that did not find them. So a
        ``ShrinkagePolicy(kappa)`` gives the paper's bound. It takes its cost and arms from here.
    max_segments : int or None, default=8
        The most segments. None decides each row by the model itself.
    min_share : float, default=0.02
        The least share of the population in a segment.
    cost : float, str, or dict keyed by arm, default=0.0
        Of treating one person, above the control's cost. Or the name of the one of the ``metrics``
        that holds what was paid for each person.
    $control
    treated : label, default=None
        The one treatment to compare with the control. By default each segment gets the best of
        all the arms.
    $greater_is_better
    $missing
    $budget
    $max_spend
    $guardrails
    categorical_features : list of str or int, or mask of bool, default=None
        Columns whose numbers are labels, such as store numbers and postcodes. Text, categories and
        booleans are levels anyway.
    random_state : int or None, default=0
        Seed of any samples and halves. The order of the rows plays no part.
    handle_unknown : {"pool", "control", "error"}, default="pool"
        What a new row gets if a column that the policy decides by holds an unknown value: a level
        that the search never saw, or a blank where it saw none. With "pool" the value joins a
        segment, which ``also_holds`` in ``summary()`` names, or counts as average in the model.
        With "control" the row is in no segment and is left untreated. With "error" it is refused.

    Attributes
    ----------
    rules_ : list of str
        The segments in words, from the highest effect to the lowest in the rows that found them.
    decisions_, shares_ : ndarray of shape (n_segments,)
        Each segment's arm, as a position in ``arms_``, and its share of the population.
    feature_importances_ : ndarray of shape (n_features,)
        Each column's part in the variation of the model's effects, however small that is.
    $spending_
    estimator_ : policy or None
        The fitted ``estimator``, whose groups are the segments' numbers.
    regret_bound_ : float
        That of ``estimator_``, against the best decisions for these segments; otherwise NaN.
    arms_ : tuple
        The control's label, then the others in sorted order.
    $column_attributes

    See Also
    --------
    HierarchicalPolicy : Decide given groups by a Bayesian model.
    analyze : Analyse an experiment, and recommend a policy.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_shrinkpolicy import SegmentPolicy
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": rng.integers(18, 80, 4000), "plan": rng.choice(["a", "b"], 4000)})
    >>> arm = rng.integers(2, size=4000)
    >>> y = rng.normal(arm * (X["age"] > 50))
    >>> SegmentPolicy(cost=0.5).fit(X, y, arm).summary()["decision"].to_dict()
    {'age > 50': 1, 'age <= 50': 0}
    """

    _finds_groups = True

    def __init__(
        self,
        estimator: Rule | EWMPolicy | MultiArmPolicy | None = None,
        *,
        max_segments: int | None = 8,
        min_share: float = 0.02,
        cost: float | str | ByKey = 0.0,
        control: Hashable | None = None,
        treated: Hashable | None = None,
        greater_is_better: bool = True,
        missing: str = "raise",
        budget: float | None = None,
        max_spend: float | None = None,
        guardrails: Guardrails | None = None,
        categorical_features: ArrayLike | str | None = None,
        random_state: int | None = 0,
        handle_unknown: str = "pool",
    ) -> None:
        self.estimator = estimator
        self.max_segments = max_segments
        self.min_share = min_share
        self.cost = cost
        self.control = control
        self.treated = treated
        self.greater_is_better = greater_is_better
        self.missing = missing
        self.budget = budget
        self.max_spend = max_spend
        self.guardrails = guardrails
        self.categorical_features = categorical_features
        self.random_state = random_state
        self.handle_unknown = handle_unknown

    @property
    def partial_fit(self) -> NoReturn:  # type: ignore[override]
        """Not available: the search needs all the rows at once."""
        raise AttributeError("SegmentPolicy needs all the rows at once. Use fit.")

    @documented
    def apply(self, X: TableLike) -> Array:
        """Return the number of each row's segment, which is its position in ``summary()``.

        Parameters
        ----------
        $new_X

        Returns
        -------
        ndarray of shape (n_rows,)
            Each row's segment, or -1 for an unknown value under ``handle_unknown="control"``.
        """
        return fitted_as(self, SegmentFit).plan.locate(columns_for(self, X))[0]

    def summary(self) -> pd.DataFrame:
        """Return one row per segment, indexed by its rule.

        Returns
        -------
        DataFrame
            ``shrunk_cate`` is the effect to go by, net of cost. ``lower`` and ``upper`` are an
            approximate 95% credible interval about it. ``in_sample_cate``, the plain difference, is
            biased away from the average, since the segment was found on the same rows. With an
            ``estimator``, the other rows' ``cate`` and ``std_error`` replace it, and the interval
            is their confidence interval. ``also_holds`` places the missing and unseen values that
            the rows never had.
        """
        return super().summary()

    def _check_parameters(self) -> None:
        if (
            self.max_segments is not None
            and check_count("max_segments", self.max_segments) > MAX_SEGMENTS
        ):
            raise ValueError(
                f"max_segments is at most {MAX_SEGMENTS}. Pass None to decide by the model itself."
            )
        check_number("min_share", self.min_share, 0, 0.5)
        check_arm_costs(self.cost, self.control)
        check_labels(self.control, self.treated)
        check_choice("greater_is_better", self.greater_is_better, (True, False))
        check_choice("missing", self.missing, MISSING)
        check_choice("handle_unknown", self.handle_unknown, HANDLE_UNKNOWN)
        Limits(self.budget, self.max_spend, self.guardrails).check()
        if self.random_state is not None:
            check_count("random_state", self.random_state, 0)
        if self.estimator is not None:
            self._check_estimator()

    def _check_estimator(self) -> None:
        if not isinstance(self.estimator, Rule | EWMPolicy | MultiArmPolicy):
            raise ValueError(
                f"estimator must be one of our policies or None; got {self.estimator!r}."
            )
        if self.max_segments is None:
            raise ValueError("estimator decides segments, so it needs max_segments. Give a number.")
        self.estimator._check_parameters()
        for path, value in self.estimator.get_params().items():
            name = path.rpartition("__")[2]
            if name in _SET_HERE and (is_keyed(value) or value != _SET_HERE[name]):
                raise ValueError(
                    f"The inner estimator sets {name}. Leave that out: cost, the arms, the "
                    "limits and greater_is_better go to SegmentPolicy itself."
                )

    def _settings(self) -> SegmentSettings:
        outcome = OutcomeSettings(
            self.control, self.treated, self.greater_is_better, missing=self.missing
        )
        return SegmentSettings(
            Recipe.of(self),
            outcome,
            self.cost,
            cost_is_by_arm=True,
            limits=Limits(self.budget, self.max_spend, self.guardrails),
            handle_unknown=self.handle_unknown,
            estimator=self.estimator,
            max_segments=self.max_segments,
            min_share=self.min_share,
            categorical_features=self.categorical_features,
            random_state=self.random_state,
        )

    def _as_groups(self, X: Table) -> Table:
        raw_columns(X)
        return placeholder(X)

    def _read(self, X: Table, y: Table, treatment: Vector, design: RowDesign) -> tuple[Self, Rows]:
        twin, rows = super()._read(X, y, treatment, design)
        return twin, with_implied_strata(rows, design.covariates)

    def _learn(self, moments: Moments) -> Fit:
        raise ValueError("SegmentPolicy needs the rows themselves. Use fit.")

    def _learn_rows(self, X: Table, rows: Rows) -> SegmentFit:
        inner = self.estimator and self.estimator._settings().handle_unknown
        if inner not in (None, "pool", self.handle_unknown):
            warn(
                f"The inner estimator has handle_unknown={inner!r}, but it sees only the segments' "
                "numbers. For unseen levels and blanks in X, set it on SegmentPolicy itself.",
                SettingWarning,
            )
        return SegmentLearner(self._settings(), X, rows).fit()


def shared_learner(
    policy: Any, X: Table, y: Table, treatment: Vector, design: RowDesign
) -> SegmentLearner | None:
    """Take the first steps of ``policy.fit``, if its refits on folds can share them."""
    if not isinstance(policy, SegmentPolicy) or policy.estimator is not None:
        return None
    if policy.treated is not None and design.stated.keys() & {"propensity", "strata"}:
        return None  # the rows of other arms count toward the shares, and the learner drops them
    twin, rows = policy._read(X, y, treatment, design)
    return SegmentLearner(twin._settings(), X, rows)


def single_decision(
    like: Fit, columns: tuple[Name, ...] | int, arm: int, costs: Floats, estimates: Estimates
) -> SegmentPolicy:
    """Return a policy of one segment that gives ``arm``, with the arms and direction of a fit.

    ``columns`` holds the names of X's columns, or their number. ``costs`` has one for each arm.
    """
    outcome = like.outcome_settings
    policy = SegmentPolicy(
        max_segments=1,
        cost=outcome.cost_metric or dict(zip(like.arms[1:], costs[1:].tolist(), strict=True)),
        control=like.arms[0],
        treated=outcome.treated,
        greater_is_better=outcome.greater_is_better,
        missing=outcome.missing,
    )
    fit = SegmentFit(
        policy._settings(),
        like.arms,
        segment_keys(1),
        moments=None,
        shares=np.ones(1),
        names=None if isinstance(columns, int) else columns,
        importances=np.zeros(columns if isinstance(columns, int) else len(columns)),
        segments=[{}],
        estimates=estimates,
        allocation=Allocation(np.array([arm]), np.zeros(0)),
        fingerprint=like.fingerprint_of_rows(),
        by_metric={
            name: np.array([like.shares @ np.nan_to_num(like.metric_changes[name])])
            for name in policy._settings().measured
        },
    )
    return policy._adopt(fit)


_SET_HERE = {
    "cost": 0,
    "control": None,
    "treated": None,
    "greater_is_better": True,
    "shares": None,
    "regressors": None,
    "randomization": 0,
    "ignore": None,
    "monotone": None,
    "budget": None,
    "max_spend": None,
    "guardrails": None,
}
