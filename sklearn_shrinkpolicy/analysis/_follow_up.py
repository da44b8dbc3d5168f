"""The analysis of a policy as it stands, on rows that came after its fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Floats, Table
from ..evaluation import (
    UNMEASURED,
    Experiment,
    Gain,
    Measured,
    PolicyGain,
    ScoredPolicy,
    Terms,
    lead_of_refit,
    untargeted_in_rows,
    with_design_of_logs,
)
from ..moments import RowCounts
from ..policies import Fit, Usage, needs_rows, warn_of_other_outcome
from ._analysis import Analysis, Answers, scorecard_cells
from ._answers import failed_lines, whether_to_trust
from ._context import Context, Line
from ._drift import drift_table, may_treat_at_a_loss
from ._evidence import as_it_was_fitted, last_fit
from ._limits_text import metric_lines
from ._log_checks import check_logs
from ._log_scorecard import scorecard_and_metrics
from ._new_rows import check_new_rows, what_could_void
from ._verdict import FollowUp, Loss, gain_lines, next_step_lines, verdict_lines

# Three kinds of test can call for a refit: of the decisions as a whole, of each segment, and of a
# refit itself. They share the error rate equally.
_KINDS_OF_TEST = 3
# A limit was met in the trial's sample of people, so new people may exceed it by this share of it.
_LEEWAY = 0.1
_MEANS = (
    "Each mean is what that arm would give if everyone had it. A dash stands where some people "
    "could not have had the arm."
)


def analysis_of_logs(
    policy: Any, experiment: Experiment, all_columns: Table, context: Context
) -> Analysis:
    """Judge a fitted policy on new rows: its logs, or another trial.

    ``all_columns`` holds every column that came with the first rows, to search for identifiers.
    """
    fit = last_fit(policy)
    check_new_rows(policy, experiment)
    warn_of_other_outcome(fit, context.outcome)
    experiment = with_design_of_logs(policy, Terms(), experiment)
    scored = ScoredPolicy(policy, Terms(), experiment)
    scored.rows.check_control()

    scorecard, metrics = scorecard_and_metrics(policy, experiment, 1 - context.alpha)
    checks, rows = _checks(policy, experiment, scored, all_columns, context)
    follow_up = _follow_up(policy, experiment, scored, metrics, context)
    answers = Answers(
        failed=failed_lines(checks),
        action=[*verdict_lines(follow_up, context), *what_could_void(fit, experiment, checks)],
        gain=gain_lines(follow_up, metric_lines(metrics, fit, context), context),
        trust=[Line("Means", _MEANS), *context.notes, *whether_to_trust(checks, rows)],
        next_step=next_step_lines(follow_up, checks),
        scorecard=scorecard_cells(scorecard, list(metrics.index), context.confidence),
        segments=[],
        per=follow_up.per,
        outcome=context.outcome,
    )
    return Analysis(
        policy,
        scorecard,
        follow_up.gain,
        curve=None,
        checks=checks,
        rows=rows,
        rows_needed=None,
        _answers=answers,
        metrics=metrics,
        by_segment=follow_up.by_segment,
        needs_refit=follow_up.needs_refit,
    )


def _checks(
    policy: Any, experiment: Experiment, scored: ScoredPolicy, all_columns: Table, context: Context
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the checks, and the counts of the rows."""
    decided = scored.rows
    with quietly():  # any warnings were given when the policy was scored
        if experiment.design.covariates is not None:
            plain = replace(experiment, design=replace(experiment.design, covariates=None))
            decided = ScoredPolicy(policy, Terms(), plain).rows
        settings = last_fit(policy).outcome_settings
        rows = experiment.read_ungrouped(settings, are_logs=True)
    arms = decided.table.arms
    checks = check_logs(rows, arms, decided.row_decisions(), experiment, all_columns, context)
    return checks, RowCounts.of(replace(rows, strata=()) if rows.barred else rows).by_reason(arms)


def _follow_up(
    policy: Any,
    experiment: Experiment,
    scored: ScoredPolicy,
    metrics: pd.DataFrame,
    context: Context,
) -> FollowUp:
    """Measure the policy's gains and its use of its limits, and run the tests for a refit."""
    fit = last_fit(policy)
    assigned = scored.rows.probabilities
    over_each = [UNMEASURED] * len(fit.arms)
    for position, arm in enumerate(scored.rows.present):
        over_each[arm] = scored.gain(assigned, scored.everyone_gets(position))
    best = 1 + int(np.argmin([gain.value for gain in over_each[1:]]))  # a NaN gain is picked first
    level = context.alpha / _KINDS_OF_TEST
    is_identified = not scored.unknown.any() and len(scored.rows.present) == len(fit.arms)

    random_shares = None
    over_random = UNMEASURED
    arm_shares = scored.rows.shares @ assigned @ np.eye(len(fit.arms))[scored.rows.present]
    spend = (assigned * scored.rows.costs).sum(axis=1)  # for each group
    used = {"budget": 1 - arm_shares[0], "max_spend": float(scored.rows.shares @ spend)}
    if fit.limits and is_identified:
        random_shares, over_random = _over_random(_with_room_for(used, fit), experiment, scored)
    refit_lead = UNMEASURED
    # A refit may exceed a limit on a metric by chance, and beat the policy for that reason alone.
    if needs_rows(policy) and is_identified and not fit.limits_a_metric:
        with suppress(ValueError):  # too few rows to fit on
            unfitted = as_it_was_fitted(policy)
            refit_lead = lead_of_refit(policy, unfitted, experiment, context.random_state)

    return FollowUp(
        fit=fit,
        arm_shares=arm_shares,
        gain=_policy_gain(over_each, best, over_random if fit.limits else None, context.alpha),
        best_treatment=best,
        random_shares=random_shares,
        spend=used["max_spend"],
        overruns=_overruns(fit, used, spend.max(), scored.rows.table.sums.count.sum()),
        losses=_losses(fit, scored, level),
        by_segment=drift_table(fit, scored, context.alpha, level),
        refit_lead=Gain(refit_lead.value, refit_lead.bound(level)),
        metrics=metrics,
        never_given=scored.who_was_never_given() if scored.unknown.any() else "",
    )


def _with_room_for(used: dict[str, float], fit: Fit) -> Fit:
    """Loosen any limit that the policy exceeds, so that a random policy may use just as much."""
    limits = fit.limits
    stated = {name: getattr(limits, name) for name in used}
    loosened: dict[str, Any] = {
        name: max(limit, used[name]) for name, limit in stated.items() if limit is not None
    }
    return replace(fit, settings=replace(fit.settings, limits=replace(limits, **loosened)))


def _overruns(fit: Fit, used: dict[str, float], dearest: float, n_people: float) -> list[str]:
    """Describe the budget and the spending limit, if the new people clearly take more than that."""
    totals = n_people * np.array(list(used.values()))
    usage = Usage(int(n_people), totals / (1 + _LEEWAY), np.array([1, dearest]))
    is_over_budget, is_overspent = usage.is_past(fit.limits)
    facts = []
    if is_over_budget:
        facts.append(
            f"It treats {used['budget']:.1%} of these people, and its budget is "
            f"{fit.limits.budget:.1%}."
        )
    if is_overspent:
        facts.append(
            f"It spends {used['max_spend']:.4g} per person, and its limit is "
            f"{fit.limits.max_spend:.4g}."
        )
    return facts


def _over_random(
    fit: Fit, experiment: Experiment, scored: ScoredPolicy
) -> tuple[Floats | None, Measured]:
    """Return the best random policy within the limits, and the least gain over any such policy."""
    mixes = untargeted_in_rows(experiment, fit).mixes
    assigned = scored.rows.probabilities
    gains = [scored.gain(assigned, np.broadcast_to(mix, assigned.shape)) for mix in mixes]
    if not gains:
        return None, UNMEASURED
    closest = int(np.argmin([gain.value for gain in gains]))
    return mixes[closest], gains[closest]


def _policy_gain(
    over_each: list[Measured], best: int, within_limits: Measured | None, alpha: float
) -> PolicyGain:
    """Combine the gains over giving each arm to everyone into a ``PolicyGain``.

    A policy beats the best treatment for everyone only if it beats every treatment. So the lower
    bound of that gain is the least of the treatments' lower bounds.
    """
    lower = np.array([gain.bound(alpha) for gain in over_each])
    over_none = Gain(over_each[0].value, float(lower[0]))
    over_all = Gain(over_each[best].value, float(lower[1:].min()))
    over_random = Gain(float(np.minimum(over_none.value, over_all.value)), float(lower.min()))
    if within_limits is not None:
        over_random = Gain(within_limits.value, within_limits.bound(alpha))
    return PolicyGain(over_all, over_none, over_random.lower > 0, over_random)


def _losses(fit: Fit, scored: ScoredPolicy, alpha: float) -> list[Loss]:
    """Find the policy's decisions that another arm beats, averaged over the people who get them.

    Under limits or constraints, a better treatment may have been ruled out on purpose, so only the
    control is tried as a rival. No rival is tried if the policy may have had to treat at a loss.
    """
    assigned = scored.rows.probabilities
    decision = assigned.argmax(axis=1)
    is_limited = bool(fit.limits or fit.settings.constraints)
    if is_limited and may_treat_at_a_loss(fit):
        return []
    rivals = [0] if is_limited else range(assigned.shape[1])
    leads = {
        (arm, rival): scored.gain(scored.everyone_gets(rival), assigned, among=decision == arm)
        for arm in np.unique(decision).tolist()
        for rival in rivals
        if rival != arm
    }
    n_tests = sum(not np.isnan(lead.value) for lead in leads.values())
    present = scored.rows.present
    return [
        Loss(present[arm], present[rival], lead.value / scored.rows.shares[decision == arm].sum())
        for (arm, rival), lead in leads.items()
        if lead.bound(alpha / max(n_tests, 1)) > 0
    ]
