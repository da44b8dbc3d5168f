"""Where to look for a design that was not stated: in other columns, and in the order of the rows.

Nobody has said that these columns are from before the treatment, and a later one rightly differs
between the arms. So heuristics pick those that could label blocks or periods.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Array, Label, Name, Vector
from ..effects import words_of_name
from ..groups import as_objects
from ..moments import Rows, TooFewRowsError, Units, number_strata
from ..segments import SECONDS_IN_DAY, RawColumn, read_column
from ._columns import (
    Columns,
    Compared,
    Levels,
    columns_of_rows,
    parts_of_days,
    ranges_of,
)

_SAMPLED_ROWS = 25_000  # from the start, and as many from anywhere
_PARTS = 10  # into which the order is cut
_ROWS_PER_LEVEL = 10  # below which a column identifies rows, and not blocks

_OF_DESIGN = re.compile(
    r"\b(day|date|week|month|quarter|year|hour|ts|timestamp|epoch|wave|period|phase|stage|step|ramp"
    r"|rollout|batch|cohort|round|block|strat(um|a)|site|cent(re|er)|school|clinic|region|district"
    r"|store|index)( (id|no|num|number|code))?$"
)
_OF_OUTCOME = re.compile(
    r"\b(outcome|result|status|response|post|after|last|end(ed)?|exit|final|follow|followup|score"
    r"|rating|satisfaction|conver\w+|purchas\w+|order\w*|click\w*|churn\w*|cancel\w*|retain\w*"
    r"|death|died|event|revenue|spend|visits|sessions|count|total|per|dose|took|received|used)\b"
)


def sampled_positions(n_rows: int) -> Array:
    """Pick the rows to search. The first ones serve for columns of which only the start is read."""
    if n_rows <= 2 * _SAMPLED_ROWS:
        return np.arange(n_rows)
    anywhere = np.random.default_rng(0).integers(n_rows, size=_SAMPLED_ROWS)
    return np.union1d(np.arange(_SAMPLED_ROWS), anywhere)


def _compared(rows: Rows, arms: tuple[Label, ...]) -> Compared | None:
    """Return None if the sample, or its strata, lack an arm."""
    try:
        compared = Compared.of(rows, arms) if rows.usable.any() else None
    except TooFewRowsError:
        return None
    return compared if compared and len(np.unique(compared.units.arm)) == len(arms) else None


def order_of(rows: Rows, arms: tuple[Label, ...], position: Array) -> list[Columns]:
    """Return the order of the rows as a column, unless they were sorted by arm or by outcome.

    ``position`` holds each one's place among all the rows. Rows that stand for many have no order.
    """
    compared = None if rows.frequency is not None else _compared(rows, arms)
    if compared is None:
        return []
    used, units, people = compared
    if _is_in_runs(units) or _is_nearly_sorted(rows.outcome[used].astype(float)):
        return []
    length = int(position.max()) + 1

    def where(part: int) -> str:
        first, last = (-(-end * length // _PARTS) for end in (part, part + 1))
        return f"the row number is from {first + 1:,} to {last:,}"

    order = Levels(None, position[used] * _PARTS // length, where)
    return [Columns(units, people, lambda: iter([order]), 1)]


def _is_in_runs(units: Units) -> bool:
    """Tell whether the arm changes from one unit to the next far less often than by chance."""
    arm = units.arm
    if units.cluster is not None:
        arm = arm[np.sort(np.unique(units.cluster, return_index=True)[1])]
    by_chance = 1 - ((np.bincount(arm) / len(arm)) ** 2).sum()
    return bool(np.count_nonzero(np.diff(arm)) <= 0.3 * by_chance * len(arm) + units.n_arms)


def _is_nearly_sorted(values: Array) -> bool:
    """Tell whether the values nearly always rise, or fall, as they do if sorted within blocks."""
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    is_smooth = np.mean(steps**2) < 0.2 * values.var()
    return bool(min(rises, falls) <= 0.2 * max(rises, falls) or is_smooth)


def unnamed_columns(
    rows: Rows,
    arms: tuple[Label, ...],
    others: Iterable[tuple[Name, Vector]],
    covariates: Sequence[tuple[Name, Vector]] = (),
) -> list[Columns]:
    """Return the ``covariates``, and those of the ``others`` that could be a design."""
    compared = _compared(rows, arms)
    if compared is None:
        return []
    found = [*columns_of_rows(covariates, compared).each()]
    for name, values in others:
        found += _as_design(name, values, compared)
    levels = [column for column in found if isinstance(column, Levels)]
    return [Columns(compared.units, compared.people, levels.__iter__, len(levels))]


def times_within_strata(
    rows: Rows, arms: tuple[Label, ...], strata: Iterable[tuple[Name, Vector]]
) -> list[Columns]:
    """Return the parts of each day, if ``strata`` holds times. A split may change within a day."""
    compared = _compared(rows, arms) if rows.strata else None
    if compared is None:
        return []
    stratum = np.unique(number_strata(rows)[1][compared.used], return_inverse=True)[1]
    parts = []
    for name, values in strata:
        with quietly():
            column = read_column(np.asarray(values), name)
        if column.kind != "date":
            continue
        times = column.numbers(compared.used)
        if np.isfinite(times).all() and np.ptp(times % SECONDS_IN_DAY) > 0:
            parts.append(parts_of_days(column, times, stratum))
    return [Columns(compared.units, compared.people, parts.__iter__, len(parts))]


def _as_design(name: Name, values: Vector, rows: Compared) -> Iterator[Levels]:
    words = words_of_name(pd.Series(name=name)).strip()
    if _OF_OUTCOME.search(words):
        return
    try:
        with quietly():
            column = read_column(values, name)
    except (TypeError, ValueError):  # a column that no argument names need not be readable
        return
    is_named = bool(_OF_DESIGN.search(words))
    levels = _levels_of(column, rows.used, is_named)
    if levels is None:
        return
    if is_named or column.kind == "date" or not _gives_away_the_arm(levels.codes, rows.units):
        yield levels


def _levels_of(column: RawColumn, used: Array, is_named: bool) -> Levels | None:
    """Return None for a column with many blanks, an identifier, a yes/no answer or an amount."""
    if column.kind == "level":
        coded = column.coded
        labels = list(as_objects(coded.levels))
        is_answer = all(_is_answer(label) for label in labels[:3]) and not is_named
        is_identifier = len(labels) * _ROWS_PER_LEVEL > len(used)
        if is_answer or is_identifier or coded.is_missing()[used].mean() > 0.05:
            return None
        return Levels.labelled(column.name, coded.positions(used), labels)

    values = column.numbers(used)
    known = np.isfinite(values)
    if known.mean() < 0.95:
        return None
    is_whole = not (values[known] % 1).any()
    is_design = column.kind == "date" or (is_whole and (is_named or _are_codes(values[known])))
    return ranges_of(column, values, known) if is_design else None


def _is_answer(label: Label) -> bool:
    return str(label).strip().casefold() in ("true", "false", "yes", "no", "y", "n", "t", "f")


def _are_codes(values: Array) -> bool:
    """Tell whether these numbers are of about equal frequency, as those of blocks are."""
    shares = np.unique(values, return_counts=True)[1] / len(values)
    is_even = float(1 / (shares @ shares)) >= 0.75 * len(shares)
    return is_even and 3 <= len(shares) <= len(values) / _ROWS_PER_LEVEL


def _gives_away_the_arm(level: Array, units: Units) -> bool:
    """Tell whether many rows are in levels that lack an arm, as if they named what was given."""
    cell = level.astype(np.intp) * units.n_arms + units.arm
    counts = np.bincount(cell, minlength=(int(level.max()) + 1) * units.n_arms)
    by_level = counts.reshape(-1, units.n_arms)
    expected = np.outer(by_level.sum(axis=1), by_level.sum(axis=0)) / len(level)
    lacks_arm = ((by_level <= 0.05 * expected) & (expected >= 5)).any(axis=1)
    return bool(by_level[lacks_arm].sum() > 0.02 * len(level))
