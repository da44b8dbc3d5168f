"""Held-out welfare, with its standard error."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._checks import check_number, warn
from .._docs import documented
from .._text import percent_text
from .._typing import (
    ByKey,
    ColumnLike,
    Floats,
    Predictor,
    Propensity,
    TableLike,
)
from ..effects import Estimate
from ..exceptions import DesignWarning, FewRowsWarning
from ..moments import RowDesign
from ._experiment import Experiment
from ._held_out import HeldOutDecisions
from ._interval import Influence, Noise
from ._terms import Terms

_UNKNOWN = Estimate(np.nan, np.nan, (np.nan, np.nan))
_NAMED_FACTS = 4  # in a warning


@dataclass(frozen=True)
class PolicyValue(Estimate):
    """The result of :func:`policy_value`.

    Attributes
    ----------
    value, std_error : float
        The mean outcome, less cost, under the policy; and its standard error.
    confidence_interval : tuple of two floats
        For the policy as fitted: it does not cover what another training sample would give.
        It allows for rare or skewed outcomes and for few clusters, so it need not be symmetric.
    gain_over_all, gain_over_none : Estimate
        The paired differences from treating everyone and no one, each with the three fields
        above. With several arms, "everyone" gets the arm that does best on these rows.
    """

    gain_over_all: Estimate
    gain_over_none: Estimate


@documented
def policy_value(
    policy: Predictor,
    X: TableLike,
    y: TableLike,
    treatment: ColumnLike | None = None,
    *,
    propensity: Propensity | None = None,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    cluster: ColumnLike | None = None,
    strata: str | TableLike | None = None,
    metrics: str | TableLike | None = None,
    confidence: float = 0.95,
    cost: float | ByKey | None = None,
    control: Hashable | None = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
) -> PolicyValue:
    """Estimate a fitted policy's welfare on rows that it was not fitted on.

    The rows may be the logs of a policy in use, with propensities of 0 and 1. A figure that needs
    an arm which some people could not have had is then NaN, and a warning says who they are.

    Parameters
    ----------
    policy : fitted estimator
        One of ours, a Pipeline or search that ends in one, or anything whose ``predict``
        answers in the treatment's labels.
    $X
    $y
    $treatment
    $propensity
    $sample_weight
    $survey_weight
    $cluster
    $strata
    $metrics
    confidence : float, default=0.95
        The intervals' level.
    $terms_cost
    $terms_control
    $terms_greater_is_better
    $terms_missing

    Returns
    -------
    PolicyValue
        Its ``value`` is the policy's ``score``.

    See Also
    --------
    compare_policies : Cross-validate several policies on the same rows.
    estimate_gain : What a way of deciding gains over one decision for all.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import policy_value
    >>> X, y, arm, _ = make_experiment(8000, random_state=0)
    >>> policy = ShrinkagePolicy().fit(X[:4000], y[:4000], arm[:4000])
    >>> result = policy_value(policy, X[4000:], y[4000:], arm[4000:])
    >>> result.gain_over_all.confidence_interval[0] > 0
    True
    """
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    design = RowDesign(
        sample_weight, survey_weight, propensity, cluster=cluster, strata=strata, metrics=metrics
    )
    experiment = Experiment.of(X, y, treatment, design, scored=policy)
    held_out = HeldOutDecisions(
        policy, Terms(cost, control, greater_is_better, missing), experiment, are_logs=True
    )
    noise = Noise([held_out.outcomes()])

    def estimate(influence: Influence) -> Estimate:
        uncertainty = noise.measure(influence)
        interval = uncertainty.interval(influence.value, confidence)
        return Estimate(influence.value, uncertainty.std_error, interval)

    influence = held_out.influence()
    nobody, *treatments = held_out.baselines()
    everyone = max(treatments, key=lambda constant: constant.value)
    if not influence.rows.any():
        warn(
            "The outcome has no spread in the arms that the policy assigns, so their own interval "
            "has no width. The other arms' variance stands in, which is rough. Score more rows.",
            FewRowsWarning,
        )

    unknown = held_out.unknown()  # (n_groups, n_arms)
    if unknown.any():
        warn(_who_was_never_given(held_out, unknown), DesignWarning)
    if (held_out.probabilities * unknown).any():
        return PolicyValue(np.nan, np.nan, (np.nan, np.nan), _UNKNOWN, _UNKNOWN)
    value = estimate(influence)
    return PolicyValue(
        value.value,
        value.std_error,
        value.confidence_interval,
        gain_over_all=_UNKNOWN if unknown[:, 1:].any() else estimate(influence - everyone),
        gain_over_none=_UNKNOWN if unknown[:, 0].any() else estimate(influence - nobody),
    )


def _who_was_never_given(held_out: HeldOutDecisions, unknown: Floats) -> str:
    """Name the people by the policy's decision for them, which every kind of policy has."""
    arms = held_out.table.arms
    by_decision = (held_out.shares[:, None] * held_out.probabilities).T @ unknown
    facts = [
        f"the arm {arms[arm]!r} was never given to {percent_text(by_decision[decision, arm])} of "
        f"the people, for whom the policy decides on {arms[decision]!r}"
        for decision, arm in np.argwhere(by_decision > 0)[:_NAMED_FACTS].tolist()
    ]
    return (
        f"In these rows {'; and '.join(facts)}. A figure that needs their outcome under that arm "
        "is NaN. To learn it, assign with holdout= and explore= in apply_policy."
    )
