"""From a policy and its experiment to an :class:`Analysis`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import clone
from sklearn.frozen import FrozenEstimator

from .._checks import check_choice, quietly
from .._docs import documented
from .._typing import ColumnLike, Estimator, Label, Name, Propensity, TableLike
from ..effects import origin_of, overall_degrees_of_freedom
from ..evaluation import (
    UNKNOWN_GAIN,
    Experiment,
    PolicyGain,
    RotatedFolds,
    random_folds,
    read_logs,
    unwrap,
)
from ..groups import shape_of, split_table
from ..moments import RowCounts, RowDesign, describe_never_given, hides_the_gain, outcome_name
from ..policies import SegmentFit, TableFit, fitted_as, needs_rows, with_names
from ._analysis import Analysis, Answers, answers_of, scorecard_cells
from ._answers import (
    cautions,
    failed_lines,
    people_per_gain,
    totals,
    what_it_gains,
    what_to_do,
    whether_to_trust,
)
from ._context import Check, Context, Line
from ._evidence import Evidence, evidence_of_folds, evidence_of_table, last_fit, with_refits
from ._findings import findings_of, with_best_single_decision
from ._follow_up import analysis_of_logs
from ._limits_text import metric_lines
from ._next_step import what_next
from ._scorecard import metrics_table, overall_table, scorecard_of_estimates, scorecard_of_moments
from ._segment_rows import segment_rows
from ._trial import DesignScan, Trial, trial_of_fit, trial_of_rows
from ._trust import run_checks


@documented
def analyze(
    policy: Estimator,
    X: TableLike | None = None,
    y: TableLike | None = None,
    treatment: ColumnLike | None = None,
    *,
    refit: bool = True,
    planned_split: float | Mapping[Label, float] | None = None,
    require_evidence: bool = False,
    population: int | None = None,
    alpha: float = 0.05,
    random_state: int | None = 0,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    propensity: Propensity | None = None,
    covariates: str | TableLike | None = None,
    cluster: ColumnLike | None = None,
    strata: str | TableLike | None = None,
    metrics: str | TableLike | None = None,
) -> Analysis:
    """Analyse an A/B test: what to do, what it gains, whether to trust it, and what to do next.

    Parameters
    ----------
    policy : policy, or a Pipeline or search that ends in one
        A clone is fitted on the rows. A policy on given groups that is already fitted, as on a
        summary table, needs none.
    $X
    $y
    $treatment
    refit : bool, default=True
        False judges a fitted policy as it stands, on rows that it was not fitted on, such as its
        logs. The analysis then says whether to keep the policy or to refit it. X may be all that
        :func:`apply_policy` returned, with its columns of propensities.
    planned_split : float or dict, default=None
        The share that was meant to be treated, or each arm's share by its label, to check for a
        sample ratio mismatch.
    require_evidence : bool, default=False
        Recommend the best single decision unless targeting is shown to beat it. By default the
        fitted policy is recommended either way. It also stays if its limits leave room to treat
        some people but not all, and treating pays, since a random choice is then no better.
    population : int, default=None
        The number of people who are to be decided. The gain and the spend are then also given as
        totals over them.
    alpha : float, default=0.05
        One less the level of the confidence bounds and intervals.
    random_state : int or None, default=0
        Seed of the splits that measure the gain.
    $sample_weight
    $survey_weight
    $propensity
    $covariates
    $cluster
    $strata
    $metrics

    Returns
    -------
    Analysis
        The four answers, and the figures behind them.

    See Also
    --------
    sklearn_shrinkpolicy.display.write_report : Write an analysis as an HTML page.
    sklearn_shrinkpolicy.evaluation.estimate_gain :
        What a way of deciding gains over one decision for all.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy, analyze
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = ShrinkagePolicy(500, cost=774).fit_effects(load_jtpa())
    >>> analysis = analyze(policy)
    >>> analysis.gain.targeting_helps, analysis.scorecard["n"].tolist()
    (False, [3717, 7487])
    """
    context = Context(
        planned_split, require_evidence, alpha, random_state, outcome_name(y), population=population
    )
    design = RowDesign(
        sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
    )
    check_choice("refit", refit, (True, False))
    if not refit:
        if X is None or require_evidence or unwrap(policy)[0] is None:
            raise ValueError(
                "refit=False takes one of this package's fitted policies, and new rows in X, y and "
                "treatment. It recommends no other policy, so leave require_evidence out."
            )
        last_fit(policy)  # which raises unless it is fitted
        return analysis_of_logs(policy, read_logs(policy, X, y, treatment, design), X, context)

    check_policy(policy)
    if X is None:
        if y is not None or treatment is not None or design.stated:
            raise ValueError(
                "X is missing. Pass all the rows' columns, or the fitted policy alone."
            )
        return analysis_of_table(policy, context)

    experiment = Experiment.for_refits(X, y, treatment, design, policy)
    policy = clone(policy)
    if needs_rows(policy):
        folds = random_folds(policy, experiment, random_state)
        analysis = analysis_of_folds(folds.train_on_all(policy), folds, context)
    else:
        analysis = analysis_of_groups(experiment.fit(policy), experiment, context)
    return replace(analysis, policy=with_names(analysis.policy, experiment.named, context.outcome))


def check_policy(policy: Any) -> None:
    """Raise unless there is one of our policies at the end, which can be fitted again."""
    if isinstance(policy, FrozenEstimator):
        raise ValueError("A frozen policy cannot be refitted. Use policy_value on held-out rows.")
    if unwrap(policy)[0] is None:
        raise ValueError(
            "Pass one of this package's policies, or a Pipeline that ends in one; got a "
            f"{type(policy).__name__}. For another library's, use policy_value or gain_curve."
        )


def analysis_of_table(
    policy: Any,
    context: Context,
    counts: RowCounts | None = None,
    scan: DesignScan | None = None,
    experiment: Experiment | None = None,
) -> Analysis:
    """Analyse a fitted policy on given groups, with whatever else is known of its rows."""
    if needs_rows(policy):
        raise ValueError(
            f"A {type(policy).__name__} finds or tunes something on the rows, so it must be "
            "refitted on parts of them. Pass X, y and treatment too."
        )
    fit = fitted_as(policy, TableFit)
    if fit.rules[0].effects.arms is None:  # only rows give the arms' labels
        context = replace(context, is_summary=True)
    trial = trial_of_fit(fit, counts, scan)
    return _of_table_fit(policy, trial, context, experiment)


def analysis_of_groups(policy: Any, experiment: Experiment, context: Context) -> Analysis:
    """Analyse a policy on given groups, which was fitted on these rows."""
    trial = trial_of_rows(fitted_as(policy, TableFit), experiment, has_raw_columns=False)
    return _of_table_fit(policy, trial, context, experiment)


def _of_table_fit(
    policy: Any, trial: Trial, context: Context, experiment: Experiment | None
) -> Analysis:
    fit = fitted_as(policy, TableFit)
    evidence = evidence_of_table(fit, trial.moments, context)
    if experiment is not None:
        with quietly():
            folds = random_folds(policy, experiment, context.random_state)
        evidence = with_refits(evidence, folds, policy, fit, context.alpha)
    return _conclude(policy, trial, evidence, fit.plan.names or fit.plan.n_columns, context)


def analysis_of_folds(
    policy: Any, folds: RotatedFolds, context: Context, scan: DesignScan | None = None
) -> Analysis:
    """Analyse any estimator that was fitted on these folds' rows, with any ``scan`` of a file."""
    X = folds.experiment.X
    trial = trial_of_rows(last_fit(policy), folds.experiment, has_raw_columns=True)
    if scan is not None:  # which has seen X's columns too
        trial = replace(trial, scan=scan)
    evidence = evidence_of_folds(folds, policy, last_fit(policy), context.alpha)
    names = None if sparse.issparse(X) else split_table(X)[1]
    return _conclude(policy, trial, evidence, tuple(names) if names else shape_of(X)[1], context)


def _conclude(
    policy: Any, trial: Trial, evidence: Evidence, columns: tuple[Name, ...] | int, context: Context
) -> Analysis:
    """Check the experiment, settle on a recommendation, and put the four answers into words."""
    fit = last_fit(policy)
    moments = trial.moments
    table = None
    if moments is None:
        scorecard = scorecard_of_estimates(fitted_as(policy, TableFit), context.alpha)
    else:
        table = overall_table(moments.net_of(None), fit.arms)
        scorecard = scorecard_of_moments(moments, fit.arms, context.alpha)
        evidence = replace(evidence, degrees_of_freedom=overall_degrees_of_freedom(table))
    if fit.never_given:
        overlap = Check(False, describe_never_given(fit.never_given))
        context = replace(context, checks={**context.checks, "overlap": overlap})
    checks = run_checks(trial, table, context)
    rows = None if trial.counts is None else trial.counts.by_reason(fit.arms)

    findings = findings_of(policy, fit, evidence, context.alpha)
    is_hidden = hides_the_gain(fit.never_given)
    if context.require_evidence and findings.yields_to_single_decision and not is_hidden:
        findings = with_best_single_decision(findings, columns, scorecard)
    n_people = scorecard["n"].sum()
    rows_needed = findings.evidence.rows_needed(findings.rivals, n_people, context.alpha)

    names = () if moments is None else moments.design.metrics
    metrics = metrics_table(scorecard, names, findings.single, evidence.side_effects)
    logs = isinstance(fit, TableFit) and origin_of(fit.rules[0].effects).logs
    answers = Answers(
        failed=failed_lines(checks),
        action=what_to_do(findings, context),
        gain=[
            *what_it_gains(findings, logs, context),
            *metric_lines(metrics, fit, context),
            *totals(findings, metrics, context),
        ],
        trust=[*context.notes, *whether_to_trust(checks, rows), *cautions(fit)],
        next_step=what_next(findings, rows_needed, checks, context),
        scorecard=scorecard_cells(scorecard, names, context.confidence),
        segments=segment_rows(fit) if isinstance(fit, SegmentFit) else [],
        per=people_per_gain(findings.gain, findings.fit, logs),
        outcome=context.outcome,
    )
    analysis = Analysis(
        findings.policy,
        scorecard,
        findings.gain,
        evidence.curve,
        checks,
        rows,
        rows_needed,
        answers,
        metrics,
    )
    return _without_claims(analysis) if is_hidden else analysis


def _without_claims(analysis: Analysis) -> Analysis:
    """Withdraw every figure about the whole population, since many people never had some arm."""
    reason = "Many people were never given some arm, as the failed check of overlap says."
    answers = answers_of(analysis)._replace(
        action=[Line("Recommendation", "None. These rows cannot say whom to treat.")],
        gain=[Line("Unknown", reason)],
    )
    return replace(
        analysis,
        gain=PolicyGain(UNKNOWN_GAIN, UNKNOWN_GAIN, False),
        curve=None,
        rows_needed=None,
        metrics=analysis.metrics.assign(change=np.nan, lower=np.nan, upper=np.nan),
        _answers=answers,
    )
