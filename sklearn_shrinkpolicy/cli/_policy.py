"""From the command's flags to a policy."""

import re
from argparse import Namespace
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import pandas as pd

from .._options import option
from .._typing import Label, PerGroup
from ..io import Labels, ReadOptions, TableFile, check_groups, find_column
from ..moments import control_label
from ..policies import (
    CESPolicy,
    EWMPolicy,
    HierarchicalPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    settings_of,
)

_CLASSES = {
    "shrinkage": ShrinkagePolicy,
    "hierarchical": HierarchicalPolicy,
    "ces": CESPolicy,
    "pooling": PoolingPolicy,
    "james-stein": JamesSteinPolicy,
}


_PASSED_ON = (
    "kappa",
    "safeguard",
    "location",
    "method",
    "randomization",
    "variance",
    "missing",
    "handle_unknown",
)


_NEED_GROUPS = (
    *("kappa", "safeguard", "method", "location", "regressors", "randomization", "shares"),
    *("costs", "handle_unknown", "ignore", "monotone", "budget", "max_spend", "out"),
    "guardrail",
)


def as_plain_test(options: Namespace) -> Namespace:
    """Return the flags for a test with no groups, in which the overall effect decides."""
    given = [name for name in _NEED_GROUPS if getattr(options, name) is not None]
    if given or options.rule != "shrinkage":
        raise ValueError(
            f"{option(given[0] if given else 'rule')} is for a policy that decides by groups, and "
            "without --by everyone gets the same. Add --by, or leave that flag out."
        )
    return Namespace(**vars(options) | {"rule": "ces"})


def make_rule(options: Namespace) -> Any:
    """Build the rule from the flags that need no data, so that a bad one is refused at once."""
    rule = _CLASSES[options.rule](
        greater_is_better=not options.lower_is_better, cost=cost_of(options)
    )
    parameters = {
        name: value for name in _PASSED_ON if (value := getattr(options, name, None)) is not None
    }
    for name in [*parameters, *(["regressors"] if options.regressors else [])]:
        if name not in rule.get_params():
            raise ValueError(
                f"--{name} does not apply to --rule {options.rule}. Leave one of them out."
            )
    if options.method == "refined" and isinstance(rule, ShrinkagePolicy):
        parameters["verbose"] = True
    settings_of(rule.set_params(**parameters))  # checks them
    return rule


def _per_group(
    path: Path, options: Namespace, groups: Mapping[str, Labels], column: str | None
) -> Any:
    """Read one ``column`` (or all the others) of a file with a row per group."""
    plain = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    try:
        table = TableFile(
            path, plain, list(groups), [column] if column else [], rest=column is None
        )
        for name, labels in groups.items():
            table.labels[name].match(labels.levels, table.decimal)
        check_groups(table.n_rows)
        keys, values = table.whole()
    except ValueError as error:
        raise ValueError(f"In {path}: {error}") from None
    values.index = pd.MultiIndex.from_frame(keys.astype(object), names=list(groups))
    return values.iloc[:, 0] if column else values


def _split(text: str, flag: str, example: str, at_last: bool = False) -> tuple[str, str]:
    name, sign, value = text.rpartition("=") if at_last else text.partition("=")
    if not sign:
        raise ValueError(f"{flag} takes the form {example}; got {text!r}.")
    return name, value


def limits_of(options: Namespace) -> dict[str, Any]:
    """Return the limits that the flags set, as a policy's arguments."""
    limits = {"budget": options.budget, "max_spend": options.max_spend}
    limits["guardrails"] = guardrails_of(options) or None
    return {name: value for name, value in limits.items() if value is not None}


def guardrails_of(options: Namespace) -> dict[str, Any]:
    """Read each ``--guardrail``: a column with its highest change, or its lowest and highest."""
    guardrails: dict[str, Any] = {}
    for text in getattr(options, "guardrail", None) or []:
        name, stated = _split(text, "--guardrail", "COLUMN=LIMIT", at_last=True)
        if name in guardrails:
            raise ValueError(
                f"--guardrail names {name!r} twice. For both ends, give {name}=LOW,HIGH."
            )
        try:
            ends = [float(end) if end.strip() else None for end in stated.split(",")]
        except ValueError:
            raise ValueError(
                f"--guardrail needs a number after the = sign; got {text!r}."
            ) from None
        if len(ends) == 2 and re.fullmatch(r"-?\d+,\d+", stated):
            raise ValueError(
                f"In --guardrail {text}, the comma could mark decimals. Write numbers with a point."
            )
        guardrails[name] = ends[0] if len(ends) == 1 else tuple(ends)
    return guardrails


def cost_of(options: Namespace) -> float | str:
    """Return the cost that the flags give for every treatment: a number, or a metric's name."""
    column = getattr(options, "cost_column", None)
    if column is None:
        return options.cost or 0.0
    if options.cost is not None or options.arm_cost or getattr(options, "costs", None):
        raise ValueError("--cost-column holds the whole cost. Leave the other costs out.")
    return column


def complete_policy(
    rule: Any, options: Namespace, groups: Mapping[str, Labels], arm: Labels | None = None
) -> Any:
    """Add what refers to the data: values per group, constraints and arms."""
    for parameter, path, column in (
        ("cost", options.costs, "cost"),
        ("shares", options.shares, "share"),
        ("regressors", options.regressors, None),
    ):
        if path is not None:
            rule.set_params(**{parameter: _per_group(path, options, groups, column)})

    constraints = _constraints(options, groups)
    limits = limits_of(options)
    if arm is not None and options.multi_arm:
        costs = cost_by_arm(options, arm, rule.cost)
        rule.set_params(cost=0.0)
        inner = EWMPolicy(rule, **constraints) if constraints else rule
        return MultiArmPolicy(inner, control=control_of(options, arm), cost=costs, **limits)

    if arm is not None:
        set_two_arms(rule, options, arm)
    return EWMPolicy(rule, **constraints, **limits) if constraints or limits else rule


def set_two_arms(policy: Any, options: Namespace, arm: Labels) -> None:
    """Tell a policy which two arms it compares."""
    if options.arm_cost:
        raise ValueError("--arm-cost goes with --multi-arm. For one treatment, use --cost.")
    treated = options.treated and arm.level(options.treated)
    policy.set_params(control=control_of(options, arm), treated=treated)


def _constraints(options: Namespace, groups: Mapping[str, Labels]) -> dict[str, Any]:
    """Return the parameters ``ignore`` and ``monotone``, where they are given."""
    constraints: dict[str, Any] = {}
    for text in options.monotone or []:
        typed, levels = _split(text, "--monotone", "COLUMN=FIRST,SECOND")
        name = _group_column(typed, list(groups))
        constraints.setdefault("monotone", {})[name] = list(
            map(groups[name].level, levels.split(","))
        )
    if options.ignore:
        constraints["ignore"] = [_group_column(typed, list(groups)) for typed in options.ignore]
    return constraints


def _group_column(typed: str, names: list[str]) -> str:
    try:
        return names[find_column(typed, names)]
    except ValueError:
        raise ValueError(f"{typed!r} must be one of the --by columns, {names}.") from None


def using_column(typed: str, names: list[str], flag: str) -> str:
    """Return the file's name for a column that must be among those of --using."""
    try:
        return names[find_column(typed, names)]
    except ValueError:
        raise ValueError(f"{flag} names {typed!r}. Add that column to --using.") from None


def control_of(options: Namespace, arm: Labels) -> Label:
    """Return the control's label, if it is given or plain."""
    return arm.default_control() if options.control is None else arm.level(options.control)


def cost_by_arm(options: Namespace, arm: Labels, default: PerGroup) -> Any:
    """Return each treatment's cost, unless the ``default`` is a metric's name."""
    if isinstance(default, str):
        return default
    costs = {
        label: default for label in arm.levels if label != control_label(control_of(options, arm))
    }
    unpriced = set(costs)
    for text in options.arm_cost or []:
        label, value = _split(text, "--arm-cost", "LABEL=COST", at_last=True)
        if arm.level(label) not in costs:
            raise ValueError(f"--arm-cost names {label!r}, but the treated arms are {list(costs)}.")
        try:
            costs[arm.level(label)] = float(value)
        except ValueError:
            raise ValueError(f"--arm-cost needs a number after the = sign; got {text!r}.") from None
        unpriced.discard(arm.level(label))
    if (
        options.arm_cost
        and unpriced
        and options.cost is None
        and not getattr(options, "costs", None)
    ):
        raise ValueError(
            f"--arm-cost gives no cost for the arms {[arm for arm in costs if arm in unpriced]}. "
            "Give each a cost, or price the rest with --cost."
        )
    return costs


def planned_split(options: Namespace, arm: Labels) -> float | dict[Label, float] | None:
    """Read ``--planned-split``: one share, or a share for each label."""
    texts = getattr(options, "planned_split", None)
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return _share(texts[0])
    pairs = (
        _split(text, "--planned-split", "SHARE or LABEL=SHARE", at_last=True) for text in texts
    )
    return {arm.level(label): _share(share) for label, share in pairs}


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f"--planned-split takes shares such as 0.5, 50% or 1/3; got {text!r}."
        ) from None


def make_segment_policy(options: Namespace) -> SegmentPolicy:
    """Build the policy from the flags that need no data."""
    rule = None
    if options.kappa is not None:
        rule = ShrinkagePolicy(options.kappa, variance=options.variance or "group")
    elif options.variance:
        raise ValueError(
            "--variance applies to the rule that --kappa brings. Give both, or neither."
        )
    policy = SegmentPolicy(
        rule,
        max_segments=options.max_segments or None,
        min_share=options.min_share,
        cost=cost_of(options),
        greater_is_better=not options.lower_is_better,
        missing=options.missing or "raise",
        random_state=options.seed,
        handle_unknown=options.handle_unknown or "pool",
        **limits_of(options),
    )
    settings_of(policy)  # checks them
    return policy
