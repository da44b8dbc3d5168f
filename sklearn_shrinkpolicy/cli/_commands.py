"""The commands: each reads its input, calls the library and prints the result."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._optional import require
from ..datasets import load_jtpa
from ..display import findings_of, limit_text, number_text, rough_text, write_page
from ..effects import GroupEffects
from ..evaluation import planned_regret, required_sample_size
from ..groups import as_objects, loose
from ..io import Labels, ReadOptions, TableFile, check_groups
from ..moments import Moments, accumulate, check_roles, merge, read_rows
from ..policies import (
    HierarchicalPolicy,
    ShrinkagePolicy,
    fit_moments,
    fitted,
    load_policy,
    reading_of,
    save_policy,
)
from ._output import say, write_tables
from ._policy import DEFAULT_RULE, complete_policy, make_rule


def _check_outputs(options: Namespace) -> None:
    """Refuse, before any work, to write over an input or where nothing can be written."""
    taken = [
        path
        for name in ("file", "costs", "shares", "regressors")
        if (path := getattr(options, name, None))
    ]
    for flag, path in (("--out", options.out), ("--report", options.report)):
        if path is None:
            continue
        if any(
            path.resolve() == other.resolve()
            or (path.exists() and other.exists() and os.path.samefile(path, other))
            for other in taken
        ):
            raise ValueError(
                f"{flag} {path} would overwrite another file of this command. Pick a new name."
            )
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{flag} {path} must name a file in a folder that exists.")
        taken.append(path)
    if options.report:
        require("matplotlib", "cli")


def _finish(
    policy: Any, options: Namespace, outcome: str | None, source: str | None = None
) -> None:
    findings = findings_of(policy)
    say(f"{findings.verdict} {findings.detail}")
    if source:
        say(source)
    if options.report:
        write_page(policy, findings, options.report, "Whom to treat", outcome)
        say(f"Wrote the report to {options.report}.")
    if options.out:
        save_policy(policy, options.out)
        say(f"Saved the policy to {options.out}.")
    summary = policy.summary()
    if "probability" in summary:
        say("posterior_std and probability (that treating is right) hold under the model.")
    write_tables(
        [summary.reset_index(allow_duplicates=True)], options.format, summary.index.nlevels
    )
    treated = f"{np.count_nonzero(policy.decisions_):,} of {len(policy.decisions_):,}"
    unchosen = getattr(options, "rule", None) is DEFAULT_RULE and options.kappa is None
    advice = " With no kappa, --rule hierarchical decides better on average." * unchosen
    say(f"Treat {treated} groups.{_guarantee(policy)}{advice}")
    if findings.refuted is not None:
        warn(
            f"The data contradict --kappa {number_text(policy.kappa_)} at the 5% level, so do not "
            f"rely on that bound. Use {limit_text(findings.refuted)} or more."
        )


def _guarantee(policy: Any) -> str:
    """Say what is proved about the policy's loss."""
    if isinstance(policy, HierarchicalPolicy) and np.isfinite(policy.expected_regret_):
        expected = rough_text(policy.expected_regret_, policy.expected_regret_)
        return (
            f" Under the model, the expected loss against the best decisions is {expected} per "
            f"person.{_bound(policy, 'Whatever the true effects')}"
        )
    if not isinstance(policy, ShrinkagePolicy) or not np.isfinite(policy.kappa_):
        return ""
    if policy.kappa == "auto":
        return (
            f" Kappa was set to {number_text(policy.kappa_)} by a heuristic; state --kappa to get "
            "a bound on the regret."
        )
    among = " (taken over the groups that have an estimate)" * bool(
        np.isnan(fitted(policy).cate).any()
    )
    return _bound(
        policy,
        f"If no true effect is further than {number_text(policy.kappa_)} from its location{among}",
    )


def _bound(policy: Any, condition: str) -> str:
    if np.isnan(policy.regret_bound_):
        return ""
    among = f", among the {policy.covered_share_:.1%} with an estimate" * bool(
        np.isnan(policy.cate_).any()
    )
    unsound = ", but that bound is not reliable on data this thin" * bool(fitted(policy).doubt)
    return (
        f" {condition}, the expected loss against the best decisions is at most "
        f"{limit_text(policy.regret_bound_)} per person{among}{unsound}."
    )


def _open(options: Namespace, labels: Sequence[str], numbers: Sequence[str] = ()) -> TableFile:
    reading = ReadOptions(options.sheet, options.encoding, options.delimiter, options.decimal)
    return TableFile(options.file, reading, labels, numbers)


def _settle_groups(table: TableFile, by: list[str]) -> dict[str, Labels]:
    groups = {table.name(name): table.labels[name] for name in by}
    if len(groups) < len(by):
        raise ValueError(f"--by names a column twice: {by}. Give each once.")
    for name, labels in groups.items():
        labels.settle(table.decimal)
        if labels.n_blank:
            warn(
                f"Column {name!r} is blank in {labels.n_blank:,} rows; blank counts as a level of "
                "its own."
            )
    return groups


def fit(options: Namespace) -> None:
    """Fit a policy on the rows of an experiment."""
    rule, chance = make_rule(options), options.propensity
    _check_outputs(options)
    labels = [*options.by, options.treatment, options.cluster]
    numbers = [
        options.outcome,
        options.sample_weight,
        options.survey_weight,
        *(options.covariates or []),
    ]
    numbers.append(chance if isinstance(chance, str) else None)
    table = _open(options, *([n for n in names if n is not None] for names in (labels, numbers)))
    groups, arm = _settle_groups(table, options.by), table.labels[options.treatment]

    def name(typed: Any) -> Any:
        return table.name(typed) if isinstance(typed, str) else typed

    covariates = [name(typed) for typed in options.covariates or []]
    check_roles(name(options.outcome), name(options.treatment), list(groups), covariates)
    if options.cluster not in (None, options.treatment, *options.by):
        table.labels[options.cluster].settle(table.decimal)
    arm.settle(table.decimal, arm=True, keep=[options.control, options.treated])
    policy = complete_policy(rule, options, groups, arm)
    reading = reading_of(policy)
    parts: list[Moments] = []
    for keys, values in table.chunks():
        rows = read_rows(
            keys[list(groups)],
            values[name(options.outcome)],
            keys[name(options.treatment)],
            control=reading.control,
            treated=reading.treated,
            sample_weight=values.get(name(options.sample_weight)),
            survey_weight=values.get(name(options.survey_weight)),
            propensity=values[name(chance)] if isinstance(chance, str) else chance,
            covariates=values[covariates] if covariates else None,
            cluster=keys.get(name(options.cluster)),
        )
        parts = [merge([*parts, accumulate(rows)])]
        check_groups(len(parts[0].keys.columns(range(len(groups))).unique()[0]))
    fit_moments(policy, parts[0])
    dropped = f", of which {parts[0].n_missing:,} lack an outcome or a treatment" * bool(
        parts[0].n_missing
    )
    control, *treated = policy.arms_
    source = (
        f"Read {table.n_rows:,} rows{dropped}. The control arm is {control!r}, compared with "
        f"{', '.join(map(repr, treated))}."
    )
    _finish(policy, options, name(options.outcome), source)


def fit_summary(options: Namespace) -> None:
    """Fit a policy on a table with one row per group."""
    rule = make_rule(options)
    _check_outputs(options)
    estimates = {"estimate": options.estimate, "std_error": options.std_error}
    moments = {
        f"{moment}_{arm}": column
        for arm, columns in (
            ("treated", options.treated_moments),
            ("control", options.control_moments),
        )
        for moment, column in zip(("n", "mean", "var"), columns or [None] * 3, strict=True)
    }
    columns = {role: column for role, column in (estimates | moments).items() if column is not None}
    if columns.keys() not in (estimates.keys(), moments.keys()):
        raise ValueError(
            "Give --estimate with --std-error, or else --treated-moments with --control-moments."
        )
    build = GroupEffects.from_estimates if "estimate" in columns else GroupEffects.from_moments
    columns |= {} if options.share is None else {"shares": options.share}
    table = _open(options, options.by, list(columns.values()))
    groups = _settle_groups(table, options.by)
    keys, values = table.whole()
    if totals := [
        key for key in keys.iloc[-1] if loose(key) in ("total", "grand total", "overall", "sum")
    ]:
        warn(f"The last row, {totals[0]!r}, was read as a group. If it sums the others, remove it.")
    effects = build(
        groups=keys, **{role: values[table.name(column)] for role, column in columns.items()}
    )
    if lacking := int(np.isnan(effects.estimate).sum()):
        warn(f"{lacking:,} groups have no estimate, so the location decides for them.")
    _finish(complete_policy(rule, options, groups).fit_effects(effects), options, None)


def predict(options: Namespace) -> None:
    """Add a saved policy's decision to each row of a file."""
    if not options.policy.is_file():
        raise ValueError(f"{options.policy} does not exist. Save a policy first, with fit --out.")
    policy = load_policy(options.policy)
    known = fitted(policy).groups
    by = options.by or [str(name) for name in known.names or []]
    if len(set(by)) != len(known.levels):
        raise ValueError(
            f"Name the {len(known.levels)} columns that hold the policy's groups with --by."
        )
    table = _open(options, by)
    if options.name in table.source.columns:
        raise ValueError(
            f"The file already has a column {options.name!r}. Pick another with --name."
        )
    for name, levels in zip(by, known.levels, strict=True):
        decimal = options.decimal or ("," if table.source.delimiter == ";" else ".")
        table.labels[name].match(list(as_objects(levels)), decimal)
    unseen = 0

    def decided() -> Iterator[pd.DataFrame]:
        nonlocal unseen
        for keys, cells in table.with_all_columns():
            X = keys.set_axis(known.names, axis=1) if known.names else keys.to_numpy()
            index = fitted(policy).index(X)
            unseen += int(index.spread(known.locate(index.keys) < 0).sum())
            cells[options.name] = policy.predict(X)
            if hasattr(policy, "predict_proba"):
                cells[f"{options.name}_chance"] = policy.predict_proba(X)[:, 1]
            yield cells

    write_tables(decided(), options.format, len(table.source.columns))
    if unseen:
        warn(
            f"{unseen:,} of {table.n_rows:,} rows are in groups that the policy was not fitted on."
        )


def plan(options: Namespace) -> None:
    """Print the trial size for a target regret, or the regret bound for a size."""
    trial = {name: getattr(options, name) for name in ("outcome_std", "kappa", "treated_fraction")}
    trial["shares"] = options.groups if options.shares is None else options.shares
    if options.size is None:
        column, result = "sample_size", vars(required_sample_size(options.target, **trial))
    else:
        column, result = "regret_bound", vars(planned_regret(options.size, **trial))
    write_tables(
        [pd.DataFrame({"rule": list(result), column: list(result.values())})], options.format
    )


def demo(options: Namespace) -> None:
    """Print the paper's JTPA decisions."""
    _check_outputs(options)
    policy = ShrinkagePolicy(options.kappa, cost=774).fit_effects(load_jtpa())
    source = "National JTPA Study: the effect of job training on earnings, less its cost of $774."
    _finish(policy, options, "30-month earnings in dollars", source)
    untreated = ", ".join(map(str, np.flatnonzero(policy.decisions_ == 0) + 1)) or "none"
    say(f"Untreated, by the paper's group numbers: {untreated}.")
