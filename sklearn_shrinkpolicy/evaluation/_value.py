"""Held-out welfare, with its standard error."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_number, warn
from .._docs import documented
from .._typing import (
    ByKey,
    ColumnLike,
    Predictor,
    Propensity,
    TableLike,
)
from ..effects import Estimate
from ..exceptions import DesignWarning, FewRowsWarning
from ..moments import RowDesign, outcome_name
from ..policies import fitted, warn_of_other_outcome
from ..segments import placeholder
from ._foreign import as_fixed, is_array
from ._logs import read_logs
from ._scored_policy import ScoredPolicy, with_design_of_logs
from ._terms import Terms, unwrap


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
    policy: Predictor | TableLike,
    X: TableLike | None,
    y: TableLike,
    treatment: ColumnLike | None = None,
    *,
    propensity: Propensity | None = None,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    covariates: str | TableLike | None = None,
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
    policy : fitted estimator, fitted model or array-like
        One of ours, a Pipeline or search that ends in one, or anything whose ``predict`` answers
        in the treatment's labels. Or an array with each row's decision. Or scores, which are
        estimated effects before cost: an array of floats, or a fitted model with EconML's
        ``effect`` or scikit-uplift's ``predict``. A row is then treated if its score exceeds the
        ``cost``. With several treatments, scores have a column for each, in sorted order.
    $logged_X
    $y
    $treatment
    $propensity
    $sample_weight
    $survey_weight
    $covariates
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
        Without covariates, a ``value`` that is not NaN is the policy's ``score``.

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
    terms = Terms(cost, control, greater_is_better, missing)
    design = RowDesign(
        sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
    )
    if X is None and is_array(policy):
        X = placeholder(y)
    experiment = read_logs(policy, X, y, treatment, design)
    if covariates is None:  # those that the policy remembers would make the value differ from score
        experiment = replace(experiment, design=replace(experiment.design, covariates=None))
    if (ours := unwrap(policy)[0]) is not None and cost is None:
        warn_of_other_outcome(fitted(ours), outcome_name(y))

    policy = as_fixed(policy, experiment, terms) or policy
    scored = ScoredPolicy(policy, terms, with_design_of_logs(policy, terms, experiment))
    scored.rows.check_control()
    _warn_of_gaps(scored)
    return _value_of(scored, confidence)


def _warn_of_gaps(scored: ScoredPolicy) -> None:
    """Warn if the rows show no variance, or lack an arm for some people."""
    if not scored.rows.influence().rows.any():
        warn(
            "The outcome has no spread in the arms that the policy assigns, so their variance is "
            "borrowed from the other arms. The interval is rough. Score more rows.",
            FewRowsWarning,
        )
    if scored.unknown.any():
        warn(
            f"{scored.who_was_never_given()} A figure that needs their outcome under that arm is "
            "NaN. To learn it, assign with holdout= and explore= in apply_policy.",
            DesignWarning,
        )


def _value_of(scored: ScoredPolicy, confidence: float) -> PolicyValue:
    """Return the policy's welfare, and its gains over the control and over the best treatment."""
    assigned = scored.rows.probabilities
    n_arms = assigned.shape[1]
    over_none, *over_each = (scored.gain(assigned, scored.everyone_gets(a)) for a in range(n_arms))
    over_all = over_each[int(np.argmin([gain.value for gain in over_each]))]  # NaN comes first
    value = scored.welfare(assigned).estimate(confidence)
    return PolicyValue(
        value.value,
        value.std_error,
        value.confidence_interval,
        gain_over_all=over_all.estimate(confidence),
        gain_over_none=over_none.estimate(confidence),
    )
