"""What a policy really gains, from estimates that did not choose its decisions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_number, warn
from .._docs import documented
from .._typing import (
    ColumnLike,
    Estimator,
    Propensity,
    TableLike,
)
from ..exceptions import DesignWarning, FewRowsWarning
from ..moments import N_FOLDS, RowDesign, describe_never_given, hides_the_gain
from ..policies import SegmentPolicy, TableFit, fitted, fitted_as, needs_rows
from ._experiment import Experiment
from ._folds import random_folds
from ._gain_from_rows import Gains, gains_from_rows
from ._gain_from_table import gains_from_table
from ._over_random import (
    UNKNOWN_GAIN,
    Gain,
    OverRandom,
    over_random_from_rows,
    over_random_from_table,
)
from ._terms import unwrap


@dataclass(frozen=True)
class PolicyGain:
    """The result of :func:`estimate_gain`.

    Attributes
    ----------
    over_all, over_none : Gain
        The gain over treating everyone and no one, net of cost, each with a ``value`` and a
        ``lower`` confidence bound. With several arms, "everyone" gets the best treatment.
    targeting_helps : bool
        Whether the policy is shown to beat every way of deciding that does not target. With no
        limits, that is whether both those lower bounds exceed 0.
    over_random : Gain
        The gain over the best untargeted use of the policy's limits, such as treating a random 20%
        under a budget of 20%, or no one if that is better. With no limits it is the smaller of the
        other two. It is NaN if no random policy keeps the limits, or if a metric is limited and
        the rows were not given.
    """

    over_all: Gain
    over_none: Gain
    targeting_helps: bool
    over_random: Gain = UNKNOWN_GAIN


@documented
def estimate_gain(
    policy: Estimator,
    X: TableLike | None = None,
    y: TableLike | None = None,
    treatment: ColumnLike | None = None,
    *,
    alpha: float = 0.05,
    random_state: int | None = 0,
    propensity: Propensity | None = None,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    covariates: str | TableLike | None = None,
    cluster: ColumnLike | None = None,
    strata: str | TableLike | None = None,
    metrics: str | TableLike | None = None,
) -> PolicyGain:
    """Estimate what a way of deciding gains over one decision for everyone, with no upward bias.

    The data are split into five independent parts. The policy is refitted on the first ones and
    scored on the next, so no decision is paid for the noise that chose it. What is measured is
    the method on less data than it had, so the result tends to be low. Any ``covariates`` reduce
    the variance of the scoring too. The gains are NaN if many people were never given some arm.

    Parameters
    ----------
    policy : estimator
        Without rows, a fitted policy: its table of estimates is split, which takes them as
        normal, and the gain is per person in the groups that have one. A κ or groups that were
        picked by looking at the same data make that too high. With rows, any estimator that
        :func:`compare_policies` takes, such as a Pipeline or a search.
    $X
    $y
    $treatment
    alpha : float, default=0.05
        The probability that each lower bound is too high.
    random_state : int or None, default=0
        Seed of the splits.
    $propensity
    $sample_weight
    $survey_weight
    $covariates
    $cluster
    $strata
    $metrics

    Returns
    -------
    PolicyGain
        The gains over treating everyone and no one, each with a lower confidence bound.

    See Also
    --------
    policy_value : A fitted policy's welfare on held-out rows.
    gain_curve : The gain of treating the highest-ranked people first.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.evaluation import estimate_gain
    >>> estimate_gain(ShrinkagePolicy(500, cost=774).fit_effects(load_jtpa())).targeting_helps
    False
    """
    alpha = check_number("alpha", alpha, 0, 0.5, strict=True)
    design = RowDesign(
        sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
    )
    if X is not None:
        experiment = Experiment.for_refits(X, y, treatment, design, policy)
        return _gain_of_refits(policy, experiment, alpha, random_state)
    if y is not None or treatment is not None or design.stated:
        raise ValueError("X is missing. Pass all the rows' columns, or the fitted policy alone.")

    fit = _table_behind(policy)
    if fit.warning:
        warn(
            f"The estimates are not close to normal, so the gain's bounds are rough. {fit.warning}",
            FewRowsWarning,
        )
    rng = np.random.default_rng(random_state)
    gains = gains_from_table(fit, alpha, rng)
    return as_policy_gain(gains, over_random_from_table(fit, alpha, rng) if fit.limits else None)


def _gain_of_refits(
    policy: Any, experiment: Experiment, alpha: float, random_state: int | None
) -> PolicyGain:
    experiment.warn_if_refitted(policy)
    folds = random_folds(policy, experiment, random_state)
    gains = gains_from_rows(folds, policy, alpha)
    ours = unwrap(folds.train(policy, N_FOLDS - 1))[0]
    if ours is None:
        return as_policy_gain(gains)
    if never_given := folds.never_given(policy):
        warn(describe_never_given(never_given), DesignWarning)
    if hides_the_gain(never_given):
        return PolicyGain(UNKNOWN_GAIN, UNKNOWN_GAIN, False)
    if not fitted(ours).limits:
        return as_policy_gain(gains)
    return as_policy_gain(gains, over_random_from_rows(folds, policy, fitted(ours), alpha))


def _table_behind(policy: Any) -> TableFit:
    """Return the fit whose table of estimates can stand in for the rows."""
    if isinstance(policy, SegmentPolicy) and policy.estimator and not fitted(policy).limits:
        policy = policy.estimator_ or policy  # its rows did not find the segments
    if needs_rows(policy):
        raise ValueError(
            f"A {type(policy).__name__} may find or tune something on the rows, so it must be "
            "refitted on parts of them. Call estimate_gain(policy, X, y, treatment)."
        )
    return fitted_as(policy, TableFit)


def as_policy_gain(gains: Gains, within_limits: OverRandom | None = None) -> PolicyGain:
    """Return the gains as users see them, with any comparison ``within_limits``."""
    against_none, *against_treatments = gains.lower_by_arm
    over_none = Gain(float(gains.over_none), float(min(against_none, gains.over_none)))
    # to beat the best single treatment is to beat each, so no bound needs widening
    over_all = Gain(float(gains.over_all), float(min(*against_treatments, gains.over_all)))
    if within_limits is None:
        over_random = Gain(
            min(over_all.value, over_none.value), min(over_all.lower, over_none.lower)
        )
    else:
        over_random = within_limits.gain
    return PolicyGain(over_all, over_none, over_random.lower > 0, over_random)
