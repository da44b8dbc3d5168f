"""The commands that fit on the rows of an experiment."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import Progress

from .._checks import quietly
from .._typing import Label
from ..analysis import Analysis, Context, analysis_of_folds, analysis_of_table
from ..effects import from_rows, metric_effects, padded
from ..evaluation import Experiment, random_folds
from ..groups import as_objects, objects, sort_levels
from ..io import Labels, check_groups, find_column, open_source, typed_columns
from ..moments import (
    Moments,
    RowCounts,
    accumulate,
    control_label,
    find_pair,
    merge,
)
from ..policies import (
    OutcomeSettings,
    SegmentPolicy,
    TableFit,
    fit_moments,
    fitted,
    fitted_as,
    settings_of,
)
from ._columns import describe_columns
from ._experiment_file import ExperimentFile
from ._finish import check_outputs, finish
from ._input import read_options
from ._policy import (
    as_plain_test,
    complete_policy,
    control_of,
    cost_by_arm,
    make_rule,
    make_segment_policy,
    set_two_arms,
    using_column,
)
from ._say import say_lines
from ._scan import scan_file

_SPARE_CELLS = 100_000  # that chunks may add before they are merged
_SLOW_CELLS = 50_000  # of X, from which a search shows its progress


def fit(options: Namespace) -> None:
    """Fit on given groups, a chunk at a time."""
    is_plain = not options.by
    rule = make_rule(as_plain_test(options) if is_plain else options)
    check_outputs(options)
    data = ExperimentFile(options, options.by or [])
    data.check_roles(list(data.groups) or [""])
    policy = complete_policy(rule, options, data.groups, data.arm)
    settings = settings_of(policy).outcome
    context = data.context

    chunks = data.table.chunks()
    experiment = None
    # A Kaplan-Meier curve needs all the rows at once, and so do the refits that measure a metric.
    needs_refits = bool(data.metrics) and not (is_plain or options.denominator)
    if options.horizon is not None or needs_refits:
        labels, numbers = data.table.whole()
        X = data.groups_in(labels)
        outcome, context = data.outcome_of(X, labels, numbers, _picked(settings))
        chunks = iter([(labels, numbers.assign(**{data.outcome: outcome}))])
        if needs_refits:
            design = data.design(labels, numbers)
            experiment = Experiment.of(X, outcome, labels[data.treatment], design)
    moments, counts = _summarise(data, chunks, settings)
    fit_moments(policy, moments, counts.unrandomised)
    context = replace(context, is_plain_test=is_plain)
    scan = scan_file(data, fitted(policy), checked=data.groups)
    analysis = analysis_of_table(policy, context, counts, scan, experiment)
    table = _overall_effects(policy) if is_plain else None
    if options.take_up:
        table = _with_compliers(
            _decided(policy, analysis) if table is None else table, policy, options.take_up
        )
    finish(analysis, options, table=table)


def _decided(policy: Any, analysis: Analysis) -> pd.DataFrame:
    """Return the groups' summary, with any single decision that took the policy's place."""
    single = fitted(analysis.policy).single_arm
    return policy.summary() if single is None else policy.summary().assign(decision=single)


def _with_compliers(table: pd.DataFrame, policy: Any, take_up: str) -> pd.DataFrame:
    """Add each group's take-up, and the effect on its compliers before any cost."""
    fit = fitted_as(policy, TableFit)
    assert fit.moments is not None
    if len(fit.arms) > 2:
        raise ValueError("--take-up concerns one treatment. Pick it with --treated.")
    with quietly():  # the fit has said it
        effects = padded(
            from_rows(fit.moments.net_of(None), fit.arms[0], fit.arms[1], "group"), fit.groups
        )
    compliers = effects.complier_effects(take_up).table()
    return table.assign(
        take_up=metric_effects(effects, take_up).estimate,
        complier_effect=compliers["effect"].to_numpy(),
        complier_lower=compliers["lower"].to_numpy(),
        complier_upper=compliers["upper"].to_numpy(),
    )


def _overall_effects(policy: Any) -> pd.DataFrame:
    """Return each treatment's row of ``GroupEffects.table``, for a fit on one group."""
    fit = fitted_as(policy, TableFit)
    assert fit.moments is not None
    variance = fit.outcome_settings.variance
    with quietly():  # the fit has said it
        tables = [
            from_rows(fit.moments.net_of(None), fit.arms[0], arm, variance).table()
            for arm in fit.arms[1:]
        ]
    return pd.concat(tables).set_axis(pd.Index(fit.arms[1:], name="arm"))


def _picked(settings: OutcomeSettings) -> list[Label]:
    return [] if settings.treated is None else [control_label(settings.control), settings.treated]


def _summarise(
    data: ExperimentFile,
    chunks: Iterator[tuple[pd.DataFrame, pd.DataFrame]],
    settings: OutcomeSettings,
) -> tuple[Moments, RowCounts]:
    batches: list[Moments] = []
    counts = RowCounts()
    for labels, numbers in chunks:
        rows = data.rows(labels, numbers, settings)
        counts += RowCounts.of(rows)
        batches.append(accumulate(rows))
        if sum(len(part.keys) for part in batches) > 2 * len(batches[0].keys) + _SPARE_CELLS:
            batches = [_merged(batches)]
    return _merged(batches), counts


def _merged(parts: list[Moments]) -> Moments:
    moments = merge(parts)
    check_groups(len(moments.groups.unique()[0]))
    return moments


def segment(options: Namespace) -> None:
    """Find segments in raw columns, with all the rows in memory."""
    policy = make_segment_policy(options)
    check_outputs(options)
    wanted = [options.outcome, options.treatment, *options.using]
    source = open_source(options.file, wanted, read_options(options))
    names = [source.columns[find_column(typed, source.columns)] for typed in options.using]
    if len(set(names)) < len(names):
        raise ValueError(f"--using names a column twice: {options.using}. Give each once.")
    categorical = [
        using_column(typed, names, "--categorical") for typed in options.categorical or []
    ]
    data = ExperimentFile(options, [], source)
    data.check_roles(names)
    _set_arms(policy.set_params(categorical_features=categorical or None), options, data.arm)

    X, spellings = typed_columns(options.file, source, names, read_options(options), categorical)
    say_lines(describe_columns(X, spellings, categorical))
    labels, numbers = data.table.whole()
    outcome, context = data.outcome_of(X, labels, numbers, _picked(settings_of(policy).outcome))
    experiment = Experiment.of(X, outcome, labels[data.treatment], data.design(labels, numbers))
    finish(_search(policy, experiment, context, data), options, spellings)


def _set_arms(policy: SegmentPolicy, options: Namespace, arm: Labels) -> None:
    if options.multi_arm:
        policy.set_params(
            control=control_of(options, arm), cost=cost_by_arm(options, arm, policy.cost)
        )
        return
    set_two_arms(policy, options, arm)
    labels = as_objects(sort_levels(objects(arm.levels))[0])
    find_pair(list(labels), policy.control, policy.treated)  # several arms must be asked for


def _search(
    policy: SegmentPolicy, experiment: Experiment, context: Context, data: ExperimentFile
) -> Analysis:
    progress = Progress(
        console=Console(file=sys.stderr),
        disable=experiment.X.size < _SLOW_CELLS or not sys.stderr.isatty(),
        transient=True,
        redirect_stdout=False,
    )
    with nullcontext() if progress.disable else progress:
        task = progress.add_task("Finding and testing segments", total=None)
        folds = random_folds(policy, experiment, context.random_state)
        policy = folds.train_on_all(policy)
        progress.update(task, total=1 + 4 * folds.n_rotations, completed=1)
        folds.on_fit = partial(progress.advance, task)
        scan = scan_file(data, fitted(policy), checked=[*experiment.X, *data.covariates])
        return analysis_of_folds(policy, folds, context, scan)
