"""What the saved policy gains, in all the rows, and how many more would confirm it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit
from sklearn import clone

from .._checks import quietly
from .._typing import Array, Floats
from ..effects import Estimate
from ..evaluation import (
    UNKNOWN_GAIN,
    Gain,
    GainCurve,
    Gains,
    OverRandom,
    OwnGains,
    PolicyGain,
    RotatedFolds,
    Terms,
    as_policy_gain,
    could_use_model,
    curve_of_folds,
    gains_from_rows,
    gains_from_table,
    lead_of_model,
    over_random_from_rows,
    over_random_from_table,
    own_gains_from_rows,
    own_gains_from_table,
    side_effects,
    unwrap,
)
from ..moments import Moments, TooFewRowsError
from ..policies import BasePolicy, Fit, TableFit, fitted, settings_of, unfitted
from ._context import Context
from ._scorecard import lifts, overall_table

_POWER = 0.8


@dataclass(frozen=True)
class Evidence:
    """``held_out`` is about the way of deciding. It takes many refits, so it is None for a policy
    that gives everyone the same, whose gains need none. It is also None if the rows are too few.

    ``own`` is about the fitted decisions, and ``of_single`` about giving each arm to everyone.
    ``unscored`` is the share of the people who are in none of these figures.
    ``degrees_of_freedom`` are those of the standard errors, which few clusters leave uncertain.
    ``model_lead`` is what an effect model would gain over the segments that stand for it.
    ``over_random`` is the comparison within the policy's limits, if it has any. ``side_effects``
    holds the held-out change of each metric, if the policy targets and the rows allow it.
    """

    held_out: Gains | None
    own: OwnGains
    of_single: list[OwnGains]
    curve: GainCurve | None = None
    pooled: float = 0.0  # the share whose groups lack an arm, and were scored as one
    unscored: float = 0.0
    degrees_of_freedom: float = np.inf
    model_lead: Gain | None = None
    over_random: OverRandom | None = None
    side_effects: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def average_effects(self) -> Floats:
        """Each arm's net effect if everyone gets it; 0 for the control."""
        return -self.of_single[0].value

    def for_single_decision(self, arm: int, alpha: float) -> "Evidence":
        """Return the evidence for giving one arm to everyone."""
        own = self.of_single[arm]
        over_random = self.over_random
        if over_random is not None and (shares := over_random.shares) is not None:
            # a random policy mixes the single decisions, so a mix of the bounds is a cautious one
            lower = shares @ (own.value + self._quantile(alpha) * own.std_error)
            over_random = OverRandom(Gain(float(shares @ own.value), float(lower)), shares)
        return replace(self, own=own, over_random=over_random)

    def best_of(self, treatments: Array) -> int:
        """Return the one of these treatments that has the highest average net effect."""
        return int(treatments[self.average_effects[treatments].argmax()])

    def _quantile(self, probability: float) -> float:
        if self.degrees_of_freedom == np.inf:
            return float(ndtri(probability))
        return float(stdtrit(self.degrees_of_freedom, probability))

    def is_two_sided(self, gain: Gain, alpha: float) -> bool:
        """Tell whether a single decision's gain would be above 0 with a two-sided margin."""
        widening = self._quantile(alpha / 2) / self._quantile(alpha)
        return gain.value > widening * (gain.value - gain.lower) and gain.lower > 0

    def gain(self, single: int | None, treatments: Array, alpha: float) -> PolicyGain:
        """Return that of the fitted policy, which may be the ``single`` decision of one arm.

        It is compared with giving everyone the best of some ``treatments``. Refits need not meet a
        limit as the saved policy does, so there its own rows cap them.
        """
        best = self.best_of(treatments)
        value = self.own.value
        lower = value + self._quantile(alpha) * self.own.std_error
        if single is not None:
            # the data picked this treatment from several
            level = alpha / len(treatments)
            over_none = value[0] + self._quantile(level) * self.own.std_error[0]
            gains = Gains(value[0], value[best], np.array([over_none, lower[best]]))
            return as_policy_gain(gains, self.over_random)
        if self.held_out is None:
            return PolicyGain(UNKNOWN_GAIN, UNKNOWN_GAIN, False)
        if self.over_random is None:
            return as_policy_gain(self.held_out)

        over_none, over_all, lower_by_arm = self.held_out
        over_all += self.average_effects[1:].max() - self.average_effects[best]
        capped = np.minimum(lower_by_arm, lower)[[0, *treatments]]
        gains = Gains(min(over_none, value[0]), min(over_all, value[best]), capped)
        return as_policy_gain(gains, self.over_random)

    def rows_needed(self, rivals: dict[int, Gain], n_people: float, alpha: float) -> int | None:
        """Return the size of a trial that confirms the gains over these arms, if they are unproven.

        The decisions stay fixed, and a two-sided test at ``alpha`` has 80% power.
        """
        if not all(gain.value > 0 for gain in rivals.values()) or not n_people > 0:
            return None
        if all(gain.lower > 0 for gain in rivals.values()):
            return None
        z = ndtri(1 - alpha / 2) + ndtri(_POWER)
        times = max((z * self.own.std_error[arm] / gain.value) ** 2 for arm, gain in rivals.items())
        return math.ceil(times * n_people) or None


def evidence_of_folds(folds: RotatedFolds, fitted_policy: Any, fit: Fit, alpha: float) -> Evidence:
    """Refit a policy that finds or tunes something on the rows. ``fit`` is its last step's."""
    *of_single, of_policy = own_gains_from_rows(folds, fitted_policy)
    policy = as_it_was_fitted(fitted_policy)
    evidence = Evidence(None, of_policy, of_single)
    if fit.limits:
        over_random = over_random_from_rows(folds, policy, fit, alpha, fitted_policy)
        evidence = replace(evidence, over_random=over_random)
    with quietly():  # the fit has said it
        try:
            held_out = gains_from_rows(folds, policy, alpha) if fit.single_arm is None else None
        except TooFewRowsError:
            return evidence
    evidence = with_refits(replace(evidence, held_out=held_out), folds, fitted_policy, fit, alpha)
    if could_use_model(fitted_policy):
        with quietly(), suppress(TooFewRowsError):
            return replace(evidence, model_lead=lead_of_model(folds, policy, alpha))
    return evidence


def with_refits(
    evidence: Evidence, folds: RotatedFolds, fitted_policy: Any, fit: Fit, alpha: float
) -> Evidence:
    """Add the gain curve and the metrics' changes, both of which need refits on the rows."""
    policy = as_it_was_fitted(fitted_policy)
    evidence = replace(evidence, curve=curve_or_none(folds, policy, alpha))
    if isinstance(fit, TableFit) and fit.limits_a_metric:
        with quietly():  # the fit has said it
            over_random = over_random_from_rows(folds, policy, fit, alpha, fitted_policy)
        evidence = replace(evidence, over_random=over_random)
    if folds.experiment.design.metrics is not None and fit.single_arm is None:
        with suppress(ValueError):  # too few rows, or a group that only the tested fold holds
            changes = side_effects(folds, fitted_policy, policy, 1 - alpha)
            return replace(evidence, side_effects=changes)
    return evidence


def as_it_was_fitted(policy: Any) -> Any:
    """Return a clone of any estimator. One of ours gets the parameters that its fit had."""
    return unfitted(fitted(policy)) if isinstance(policy, BasePolicy) else clone(policy)


def curve_or_none(folds: RotatedFolds, policy: Any, alpha: float) -> GainCurve | None:
    """Return the gain curve, unless the rows are too few or the policy weighs groups."""
    if settings_of(unwrap(policy)[0] or policy).outcome.shares is not None:
        return None
    with quietly(), suppress(ValueError):  # also for a group that only the tested fold holds
        return curve_of_folds(folds, policy, Terms(), "share", 1 - alpha)
    return None


def evidence_of_table(fit: TableFit, moments: Moments | None, context: Context) -> Evidence:
    """Return the evidence that a fit's own table holds."""
    evidence = _evidence_of_groups(fit, moments, context)
    if not fit.limits:
        return evidence
    over_random = OverRandom(UNKNOWN_GAIN, None)
    if fit.shares[~fit.lacking].any():
        rng = np.random.default_rng(context.random_state)
        over_random = over_random_from_table(fit, context.alpha, rng)
    return replace(evidence, over_random=over_random)


def _evidence_of_groups(fit: TableFit, moments: Moments | None, context: Context) -> Evidence:
    """Split the groups' estimates. Groups that lack an arm are scored on their rows together."""
    lacking = fit.lacking & ~fit.untried
    share = float(fit.shares[lacking].sum())
    untried = float(fit.shares[fit.untried].sum())
    rest = _evidence_of_rest(fit, moments, lacking, context.alpha) if share else None
    if not fit.shares[~fit.lacking].any():
        if rest is None:
            raise TooFewRowsError("No group has an estimate, so there is nothing to analyse.")
        return replace(rest, unscored=untried)

    *of_single, of_policy = own_gains_from_table(fit)
    held_out = None
    if fit.single_arm is None:
        held_out = gains_from_table(fit, context.alpha, np.random.default_rng(context.random_state))
    evidence = Evidence(held_out, of_policy, of_single)
    if rest is None:
        return replace(evidence, unscored=share + untried)
    return replace(_mixed(evidence, rest, share / (1 - untried)), unscored=untried)


def _evidence_of_rest(
    fit: TableFit, moments: Moments | None, lacking: Array, alpha: float
) -> Evidence | None:
    """Score the groups that lack an arm, with their rows pooled. Return None if that fails.

    The decisions for these groups came from the rows of the other groups, so the rows of these
    groups give an unbiased score.
    """
    if moments is None:
        return None
    cells = moments.take(fit.groups[lacking].locate(moments.groups) >= 0).tidy()
    if not set(fit.arms) <= set(cells.arms):
        return None
    try:
        lift, std_error = lifts(overall_table(cells.net_of(fit.outcome_settings.paid), fit.arms))
    except TooFewRowsError:
        return None
    shares = fit.shares[lacking] / fit.shares[lacking].sum()
    net = fit.outcome_settings.sign * lift - shares @ fit.costs(fit.groups)[lacking, 1:]
    one_for_all = np.eye(len(fit.arms))[:, 1:]

    def gains_of(treated: Floats) -> OwnGains:
        changes = treated - one_for_all
        return OwnGains(changes @ net, np.sqrt(changes**2 @ std_error**2))

    of_policy = gains_of(shares @ fit.probabilities(fit.groups)[lacking, 1:])
    held_out = Gains(
        of_policy.value[0],
        of_policy.value[1:].min(),
        of_policy.value + ndtri(alpha) * of_policy.std_error,
    )
    return Evidence(held_out, of_policy, list(map(gains_of, one_for_all)), pooled=1.0)


def _mixed(first: Evidence, second: Evidence, share: float) -> Evidence:
    """Return the evidence for two independent parts of the people; ``share`` is the second's."""

    def mixed_own(one: OwnGains, other: OwnGains) -> OwnGains:
        std_error = np.hypot((1 - share) * one.std_error, share * other.std_error)
        return OwnGains((1 - share) * one.value + share * other.value, std_error)

    of_single = list(map(mixed_own, first.of_single, second.of_single))
    mixed = Evidence(None, mixed_own(first.own, second.own), of_single, pooled=share)
    if first.held_out is None or second.held_out is None:
        return mixed

    best = 1 + int(of_single[0].value[1:].argmin())
    over_none = (1 - share) * first.held_out.over_none + share * second.own.value[0]
    behind = first.average_effects[1:].max() - first.average_effects[best]
    over_best = first.held_out.over_all + behind
    over_all = (1 - share) * over_best + share * second.own.value[best]
    # the mean of two bounds is a cautious bound for the mean, if their errors are normal
    lower = (1 - share) * first.held_out.lower_by_arm + share * second.held_out.lower_by_arm
    return replace(mixed, held_out=Gains(over_none, over_all, lower))


def last_fit(policy: Any) -> Fit:
    """Return the state of the policy at the end of any Pipelines and searches."""
    last_step = unwrap(policy)[0]
    assert last_step is not None
    return fitted(last_step)
