"""The command that fits on a summary table."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._text import number_text
from ..analysis import Line, analysis_of_table
from ..effects import GroupEffects, pool_studies, warn_if_odd
from ..exceptions import FewRowsWarning
from ..groups import as_names
from ..io import check_groups
from ..policies import CESPolicy, MultiArmPolicy, RuleFit, TableFit, fitted_as, settings_of
from ._finish import check_outputs, context_of, finish
from ._input import open_table, settle_groups
from ._policy import complete_policy, make_rule

_LAYOUTS = (
    {"estimate", "std_error"},
    {"estimate", "sampling_variance"},
    {"estimate", "interval"},
    {"treated_moments", "control_moments"},
    {"treated_counts", "control_counts"},
    {"counts", "treatment"},
)


def _check_layout(options: Namespace, passed: set[str]) -> None:
    if passed not in _LAYOUTS:
        raise ValueError(
            "Give --estimate with --std-error, --sampling-variance or --interval; or else "
            "--treated-moments with --control-moments, --treated-counts with --control-counts, or "
            "--counts with --treatment."
        )
    needs = {"ratio": "interval", "level": "interval", "deviations": "treated_moments"}
    needs |= dict.fromkeys(("control", "treated", "multi_arm", "arm_cost"), "treatment")
    for flag, needed in needs.items():
        if getattr(options, flag) and needed not in passed:
            raise ValueError(f"--{flag} goes with --{needed}.".replace("_", "-"))
    if options.study and options.study in options.by:
        raise ValueError("--study names a column of --by. Studies are pooled within each group.")


def _columns(options: Namespace) -> dict[str, str]:
    """Return the column of each argument of the method that builds the effects."""
    passed = {flag for flag in set.union(*_LAYOUTS) if getattr(options, flag) is not None}
    _check_layout(options, passed)
    spread = "std" if options.deviations else "var"
    roles = {"interval": ["lower", "upper"], "counts": ["n", "events"]}
    for arm in "treated", "control":
        roles[f"{arm}_moments"] = [f"{part}_{arm}" for part in ("n", "mean", spread)]
        roles[f"{arm}_counts"] = [f"n_{arm}", f"events_{arm}"]

    columns = {} if options.share is None else {"shares": options.share}
    for flag in sorted(passed - {"treatment"}):
        columns.update(zip(roles.get(flag, [flag]), as_names(getattr(options, flag)), strict=True))
    return columns


def fit_summary(options: Namespace) -> None:
    """Build the effects in whichever way the flags say, and fit."""
    rule = make_rule(options)
    columns = _columns(options)
    check_outputs(options)
    key_columns = [*options.by, *filter(None, [options.study])]
    unsigned = [name for role, name in columns.items() if re.match("std|var|sampling", role)]
    table = open_table(
        options, [*key_columns, options.treatment], list(columns.values()), unsigned=unsigned
    )
    key_labels = settle_groups(table, key_columns)
    check_groups(table.n_rows)
    arm = table.labels.get(options.treatment)
    if arm is not None:
        arm.settle(table.decimal, arm=True, keep=[options.control, options.treated])
    groups = dict(list(key_labels.items())[: len(options.by)])
    policy = complete_policy(rule, options, groups, arm)

    labels, numbers = table.whole()
    keys = labels[list(key_labels)]
    values = {role: numbers[table.name(name)] for role, name in columns.items()}
    if arm is None:
        notes = _fit_table(policy, _effects(options, keys, values), options)
    else:
        notes = _fit_arms(policy, keys, labels[table.name(options.treatment)], values, options)
    finish(analysis_of_table(policy, context_of(options, None, notes)), options)


def _effects(options: Namespace, keys: pd.DataFrame, values: dict[str, pd.Series]) -> GroupEffects:
    if options.interval:
        level = options.level or 0.95
        return GroupEffects.from_intervals(groups=keys, ratio=options.ratio, level=level, **values)
    if options.treated_counts:
        return GroupEffects.from_counts(groups=keys, **values)
    if options.estimate:
        return GroupEffects.from_estimates(groups=keys, **values)
    return GroupEffects.from_moments(groups=keys, **values)


def _fit_table(policy: Any, effects: GroupEffects, options: Namespace) -> list[Line]:
    """Fit on one row for each group, or for each study, and return notes on how it was read."""
    if options.study:
        effects = settings_of(policy).outcome.restated(effects)
        has_sizes = options.share or not np.isnan(effects.n_treated).all()
        return _fit_studies(policy, [effects], equal_shares=not has_sizes)
    if n_lacking := int(np.isnan(effects.estimate).sum()):
        warn(
            f"{n_lacking:,} groups have no estimate, so the other groups' estimates decide them.",
            FewRowsWarning,
        )
    policy.fit_effects(effects)
    return []


def _fit_arms(
    policy: Any,
    keys: pd.DataFrame,
    arm: pd.Series,
    values: dict[str, pd.Series],
    options: Namespace,
) -> list[Line]:
    """Fit on one row for each arm of a group or of a study, and return notes on how it was read."""
    if not options.study:
        _fit_counts(policy, keys, arm, **values)
        return []
    by_study = _without_shrinkage(policy)
    _fit_counts(by_study, keys, arm, **values)
    return _fit_studies(policy, [rule.effects for rule in _rules(by_study)], equal_shares=False)


def _fit_studies(policy: Any, by_treatment: list[GroupEffects], equal_shares: bool) -> list[Line]:
    pooled = [pool_studies(studies, equal_shares) for studies in by_treatment]
    tables = [effects for effects, _ in pooled]
    if isinstance(policy, MultiArmPolicy):
        policy.fit_effects({effects.arms[1]: effects for effects in tables if effects.arms})
    else:
        policy.fit_effects(tables[0])
    between = " and ".join(number_text(std) for _, std in pooled)
    text = (
        f"Pooled {len(by_treatment[0]):,} studies in {len(tables[0]):,} groups. Within a "
        f"group, the studies' true effects have a standard deviation of about {between} (REML)."
    )
    return [Line("Studies", text)]


def _without_shrinkage(policy: Any) -> Any:
    """Return a policy that only estimates the effects, with the same arms and variances."""
    settings = settings_of(policy).outcome
    rule = CESPolicy(variance=settings.variance)
    if isinstance(policy, MultiArmPolicy):
        return MultiArmPolicy(rule, control=settings.control)
    return rule.set_params(control=settings.control, treated=settings.treated)


def _rules(policy: Any) -> tuple[RuleFit, ...]:
    return fitted_as(policy, TableFit).rules


def _fit_counts(
    policy: Any,
    keys: pd.DataFrame,
    arm: pd.Series,
    n: pd.Series,
    events: pd.Series,
    shares: Any = None,
) -> None:
    """Fit on one row for each group and arm, or several, as the people that they count."""
    if shares is not None:
        raise ValueError("--share needs one row for each group. Use --shares with a file.")
    if not (events.between(0, n) & (events % 1 == 0)).all():
        raise ValueError(
            "--counts takes the people, then how many of them had the event, as whole numbers."
        )
    twice = np.tile(np.arange(len(keys)), 2)
    weights = np.append(events, n - events)
    policy.fit(
        keys.iloc[twice], np.repeat([1, 0], len(keys)), arm.iloc[twice], sample_weight=weights
    )
    rule = _rules(policy)[0]
    sizes = rule.effects.n_treated + rule.effects.n_control
    warn_if_odd(rule.groups, rule.effects.estimate, rule.std_error, sizes=sizes)
