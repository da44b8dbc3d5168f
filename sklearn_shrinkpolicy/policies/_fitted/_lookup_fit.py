"""Any policy on groups as a plain table of decisions, for SQL and for files that are handed on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import quietly
from ..._typing import Array, Floats, Name
from ...allocation import Limits
from ...groups import Column, Keys, as_objects, keys_of, objects, sort_levels
from ...moments import Moments
from ._constraints import Constraints, position_of
from ._fit import DECISIONS_ONLY, Fit
from ._rule_fit import TableFit
from ._unseen import find_groups

MAX_CASES = 500_000
REFUSED = -1  # in place of an arm


@dataclass(frozen=True, eq=False)
class LookupFit(Fit):
    """``cases`` (n_cases, n_columns) lists levels by their position in ``levels``.

    The position after a column's last level means missing, and the next any other value. Each case
    has an arm in ``answers``, and all others get the ``default``, which may be ``REFUSED``.
    """

    levels: tuple[Array, ...]
    cases: Array
    answers: Array
    default: int

    @property
    def has_estimates(self) -> bool:
        return False

    def attributes(self) -> dict[str, Any]:
        return {"decisions_": self.decisions}

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"decision": self.decisions}, self.groups.to_index())

    def effects_of(self, groups: Keys) -> Floats:
        raise ValueError(DECISIONS_ONLY)

    def earlier_moments(self) -> Moments:
        raise ValueError(DECISIONS_ONLY)

    def choices(self, groups: Keys) -> Array:
        find_groups(self.groups, groups, "pool")  # for its warnings
        numbered = tuple(np.arange(len(levels) + 2) for levels in self.levels)
        case = Keys(numbered, self.cases).locate(Keys(numbered, _cases_of(groups, self.levels)))
        choices = np.append(self.answers, self.default)[case]
        if (choices == REFUSED).any():
            raise ValueError(
                "X has a group not seen in fit, which this policy does not decide: "
                f"{groups[choices == REFUSED].describe()}."
            )
        return choices


def _cases_of(groups: Keys, levels: Sequence[Array]) -> Array:
    columns = []
    for column, known in enumerate(levels):
        known_or_missing = Keys((known,), np.arange(len(known) + 1)[:, None])
        position = known_or_missing.locate(groups.columns([column]))
        columns.append(np.where(position < 0, len(known) + 1, position))
    return np.column_stack(columns)


class _Other:
    """A level that equals no other."""


def as_lookup(fit: Fit) -> LookupFit:
    """Ask a fit for its decision in every case that it tells apart."""
    if isinstance(fit, LookupFit):
        return fit
    assert isinstance(fit, TableFit)
    levels, cases, is_closed = _cases_told_apart(fit)
    with quietly():
        answers = fit.choices(_groups_of(cases, levels, fit.groups.names))
    return _lookup_of(fit, fit.arms, levels, cases, answers, is_closed)


def effects_as_lookup(fit: Fit) -> LookupFit:
    """Return a table whose ``arms`` are the distinct net effects of the best treatment."""
    if not isinstance(fit, TableFit):
        raise ValueError(DECISIONS_ONLY)
    # Limits and constraints change a group's arm, but not its effect.
    free = replace(fit, settings=replace(fit.settings, limits=Limits(), constraints=Constraints()))
    levels, cases, is_closed = _cases_told_apart(free)
    with quietly():
        effects = best_effects(fit, _groups_of(cases, levels, fit.groups.names))
    distinct, answers = np.unique(effects, return_inverse=True)
    answers[~np.isfinite(effects)] = REFUSED
    return _lookup_of(fit, tuple(distinct.tolist()), levels, cases, answers, is_closed)


def best_effects(fit: Fit, groups: Keys) -> Floats:
    """Return each group's net effect under the treatment that is best for it."""
    effects = fit.effects_of(groups)
    return effects if effects.ndim == 1 else effects[:, 1:].max(axis=1)


def _cases_told_apart(fit: TableFit) -> tuple[tuple[Array, ...], Array, bool]:
    """Return each column's levels, the cases, and whether the fit refuses all other cases.

    If it does not, the last case is unseen in every column, and stands for all the others.
    """
    decidable = _decidable_groups(fit)
    levels = _listed_levels(fit, decidable or fit.groups)
    cases = _cases_of(decidable or fit.groups, levels)
    if decidable is None:
        all_unseen = [len(known) + 1 for known in levels]
        cases = _all_cases(levels) if _decides_by_level(fit) else np.vstack([cases, all_unseen])
    return levels, cases, decidable is not None


def _lookup_of(
    fit: Fit,
    labels: tuple[Any, ...],
    levels: tuple[Array, ...],
    cases: Array,
    answers: Array,
    is_closed: bool,
) -> LookupFit:
    default = REFUSED if is_closed else int(answers[-1])
    kept = answers != default
    shared = (fit.settings, labels, fit.groups, None, fit.shares)
    return LookupFit(*shared, levels, cases[kept], answers[kept], default, named=fit.named)


def _pools_unseen(fit: TableFit) -> bool:
    return fit.settings.handle_unknown == "pool" and not fit.limits


def _decidable_groups(fit: TableFit) -> Keys | None:
    """Return the only groups that the fit decides, or None if it decides any."""
    if fit.settings.handle_unknown == "error":
        return fit.groups
    by_rule = [rule.decidable_groups() for rule in (*fit.rules, *fit.duel_rules)]
    keyed = [keys for keys in by_rule if keys is not None]
    if not keyed or not _pools_unseen(fit):
        return None
    if fit.settings.constraints:
        raise ValueError(
            "With values given per group and ignore or monotone, the unseen groups' decisions "
            "cannot be listed. Fit with handle_unknown='control'."
        )
    in_all = reduce(lambda kept, other: kept[other.locate(kept) >= 0], keyed)
    return Keys.concat([fit.groups, in_all]).unique()[0]


def _decides_by_level(fit: TableFit) -> bool:
    """Tell whether unseen groups may differ in their decisions."""
    has_main_effects = any(rule.fallback.main_effects for rule in (*fit.rules, *fit.duel_rules))
    return bool(fit.settings.constraints) or (has_main_effects and _pools_unseen(fit))


def _listed_levels(fit: TableFit, groups: Keys) -> tuple[Array, ...]:
    """Return each column's levels in these groups, and those that ``monotone`` orders."""
    levels = list(groups.levels)
    for name, order in fit.settings.constraints.monotone.items():
        column = position_of(name, fit.groups)
        levels[column] = sort_levels(objects([*as_objects(levels[column]), *order]))[0]
    return tuple(levels)


def _all_cases(levels: Sequence[Array]) -> Array:
    shape = [len(known) + 2 for known in levels]
    if math.prod(shape) > MAX_CASES:
        raise ValueError(
            f"This policy decides unseen groups by their levels, which make more than "
            f"{MAX_CASES:,} cases to list. Fit with handle_unknown='error', or use fewer levels."
        )
    return np.indices(shape).reshape(len(shape), -1).T


def _groups_of(cases: Array, levels: Sequence[Array], names: tuple[Name, ...] | None) -> Keys:
    columns = []
    for known, codes in zip(levels, cases.T, strict=True):
        all_levels, slots = sort_levels(objects([*as_objects(known), None, _Other()]))
        columns.append(Column(codes, 0, slots, all_levels))
    return keys_of(columns, names)
