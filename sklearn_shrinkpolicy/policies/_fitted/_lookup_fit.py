"""Any policy on groups as a plain table of decisions, for SQL and for files that are handed on."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Floats
from ...groups import Column, Keys, as_names, as_objects, keys_of, objects, sort_levels
from ...moments import Moments
from ._constraints import position_of
from ._fit import Fit
from ._rule_fit import cost_of
from ._unseen import find_groups

MAX_CASES = 500_000
DECISIONS_ONLY = (
    "This policy was saved with moments=False, so it holds its decisions and no estimates. Use "
    "the full file."
)


@dataclass(frozen=True, eq=False)
class LookupFit(Fit):
    """``cases`` lists levels by position in ``levels``; then come missing, and any other value.

    Each case has an ``answer``, and all others get the ``default``. −1 is a refusal.
    """

    levels: tuple[Array, ...]
    cases: Array
    answers: Array
    default: int

    @property
    def by_arm(self) -> tuple[Any, ...]:
        raise ValueError(DECISIONS_ONLY)

    @property
    def ignores_other_arms(self) -> bool:
        return len(self.arms) > 2 or super().ignores_other_arms

    def attributes(self) -> dict[str, Any]:
        return {"decisions_": self.choices(self.groups)}

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"decision": self.choices(self.groups)}, self.groups.to_index())

    def effects_of(self, groups: Keys) -> Floats:
        raise ValueError(DECISIONS_ONLY)

    def refit(self, estimates: Floats, scale: float) -> Fit:
        raise ValueError(DECISIONS_ONLY)

    def earlier_moments(self) -> Moments:
        raise ValueError(DECISIONS_ONLY)

    def stated_rule(self) -> Any:
        """Return the settings of the innermost policy."""
        rule = self.settings
        while hasattr(rule, "estimator"):
            rule = rule._inner()
        return rule

    def choices(self, groups: Keys) -> Array:
        find_groups(self.groups, groups, "pool")  # for its warnings
        numbered = tuple(np.arange(len(levels) + 2) for levels in self.levels)
        found = Keys(numbered, self.cases).locate(Keys(numbered, _cases_of(groups, self.levels)))
        choices = np.append(self.answers, self.default)[found]
        if (choices < 0).any():
            raise ValueError(
                "X has a group not seen in fit, which this policy does not decide: "
                f"{groups[choices < 0].describe()}."
            )
        return choices

    def costs(self, groups: Keys) -> Floats:
        by_arm = getattr(self.settings, "_cost_of", lambda _: self.stated_rule().cost)
        return np.column_stack(
            [np.zeros(len(groups)), *(cost_of(by_arm(arm), groups) for arm in self.arms[1:])]
        )


def _cases_of(groups: Keys, levels: Sequence[Array]) -> Array:
    columns = []
    for at, known in enumerate(levels):
        found = Keys((known,), np.arange(len(known) + 1)[:, None]).locate(groups.columns([at]))
        columns.append(np.where(found < 0, len(known) + 1, found))
    return np.column_stack(columns)


class _Other:
    """A level that equals no other."""


def as_lookup(fit: Any) -> LookupFit:
    """Ask a fit for its decision in every case that it tells apart."""
    if isinstance(fit, LookupFit):
        return fit
    constraints, groups = fit.by_arm[0].settings, fit.groups
    monotone = getattr(constraints, "monotone", None) or {}
    constrained = bool(monotone or as_names(getattr(constraints, "ignore", None)))
    handle_unknown, (needed, by_level) = (
        fit.by_arm[0].rule.settings.handle_unknown,
        fit.unseen_inputs(),
    )
    is_open = handle_unknown == "pool" and not fit.capped
    if needed and is_open and constrained:
        raise ValueError(
            "With values given per group and ignore or monotone, the unseen groups' "
            "decisions cannot "
            "be listed. Fit with handle_unknown='control'."
        )
    listed, default = groups, 0
    if handle_unknown == "error" or (needed and is_open):
        default = -1
        if is_open:
            listed = Keys.concat(
                [groups, reduce(lambda a, b: a[b.locate(a) >= 0], needed)]
            ).unique()[0]
    levels = list(listed.levels)
    for column, order in monotone.items():
        at = position_of(column, groups)
        levels[at] = sort_levels(objects([*as_objects(levels[at]), *order]))[0]
    cases = _cases_of(listed, levels)
    if default == 0 and (constrained or (by_level and is_open)):
        shape = [len(each) + 2 for each in levels]
        if math.prod(shape) > MAX_CASES:
            raise ValueError(
                "This policy decides unseen groups by their levels, which make more than "
                f"{MAX_CASES:,} "
                "cases to list. Fit with handle_unknown='error', or use fewer levels."
            )
        cases = np.indices(shape).reshape(len(shape), -1).T
    elif default == 0:
        cases = np.vstack([cases, [len(each) + 1 for each in levels]])
    columns = [
        Column(codes, 0, *sort_levels(objects([*as_objects(own), None, _Other()]))[::-1])
        for own, codes in zip(levels, cases.T, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        answers = fit.choices(keys_of(columns, groups.names))
    default = default or int(answers[-1])  # the last case is unseen in every column
    kept = answers != default
    return LookupFit(
        fit.settings, fit.arms, groups, None, tuple(levels), cases[kept], answers[kept], default
    )
