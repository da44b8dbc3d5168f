"""What an analysis knows of the experiment itself, apart from any policy."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import quietly
from .._printable import printable
from .._text import level_text
from .._typing import Array, Floats, Label, Name, Table, Vector
from ..evaluation import Experiment
from ..groups import as_objects, shape_of, split_table, take_rows
from ..moments import Moments, RowCounts, Rows, Units, accumulate
from ..policies import Fit
from ..segments import RawColumn, placeholder, read_column
from ._context import quoted
from ._events import count_below_top
from ._repeats import Repeats, find_repeats

_FEW_VALUES = 20  # a numeric column with no more is a set of levels
SCANNED_ROWS = 200_000  # that are searched for identifiers


class Levels(NamedTuple):
    """Each unit's level in a column, counted from 0. ``where`` puts a level into words."""

    name: Name
    codes: Array
    where: Callable[[int], str]

    @classmethod
    def labelled(cls, name: Name, codes: Array, labels: Iterable[Label]) -> "Levels":
        """Return levels that have these labels; one more level stands for a missing value."""
        by_level = [*labels, None]
        return cls(name, codes, lambda level: f"{quoted(name)} is {quoted(by_level[level])}")


class Measure(NamedTuple):
    """A number, summed over each unit's people as Σa·d, Σa²·d and Σa²·d².

    d is the number's distance from its overall mean, and a is a person's weight.
    """

    name: Name
    totals: Floats
    cross: Floats
    squares: Floats


class Columns(NamedTuple):
    """Some ``units``, their numbers of ``people``, and a way to go through their columns.

    ``groups`` holds each unit's group, if several columns make up the groups.
    """

    units: Units
    people: Floats
    each: Callable[[], Iterator[Levels | Measure]]
    n_columns: int
    groups: Levels | None = None


@dataclass(frozen=True)
class Trial:
    """``moments`` are None for a table of estimates, and the last three without the rows.

    ``repeated`` names the columns that look like identifiers of rows with one arm. ``below_top``
    holds, for each arm, the result of ``count_below_top``.
    """

    moments: Moments | None
    columns: Columns | None
    counts: RowCounts | None = None
    repeated: Sequence[Repeats] | None = None
    below_top: Floats | None = None


def trial_of_fit(
    fit: Fit, counts: RowCounts | None = None, repeated: Sequence[Repeats] | None = None
) -> Trial:
    """Return the trial as a fit on groups has kept it."""
    moments = fit.moments
    if moments is None:
        return Trial(None, None)
    if not set(fit.arms) <= set(moments.arms):
        moments = moments.labelled(fit.arms)
    return Trial(moments, _columns_of_moments(moments, fit.arms), counts, repeated)


def trial_of_rows(fit: Fit, experiment: Experiment, has_raw_columns: bool) -> Trial:
    """Return the trial behind a fit on these rows."""
    X = experiment.X
    with quietly():  # the fit has said it
        settings = fit.outcome_settings
        rows = settings.rows(
            placeholder(X), experiment.outcome, experiment.treatment, experiment.design
        )
    head = np.flatnonzero(rows.usable[:SCANNED_ROWS])
    repeated = find_repeats(_scanned_columns(X, head), rows.arm.positions(head))
    counts = RowCounts.of(rows)
    if has_raw_columns:
        trial = Trial(accumulate(rows), _columns_of_rows(X, rows, fit.arms), counts, repeated)
    else:
        trial = trial_of_fit(fit, counts, repeated)
    return replace(trial, below_top=count_below_top(rows, fit.arms))


def _named_columns(X: Table) -> Iterable[tuple[Name, Vector]]:
    if sparse.issparse(X):
        return []
    columns, names = split_table(X)
    return zip(names or (f"x{position}" for position in range(len(columns))), columns, strict=True)


def _scanned_columns(X: Table, head: Array) -> Iterator[tuple[Name, Vector]]:
    if isinstance(X, pd.DataFrame) and not X.index.is_unique:
        for level, name in enumerate(X.index.names):
            yield name or "the index", X.index.get_level_values(level)[head]
    yield from _named_columns(take_rows(X, head))


def _columns_of_moments(moments: Moments, arms: tuple[Label, ...]) -> Columns:
    position = np.array([arms.index(label) if label in arms else -1 for label in moments.arms])
    cells = moments.take(position[moments.arm_codes] >= 0)
    cluster = cells.keys.codes[:, -1] if cells.design.has_cluster else None
    sums = cells.sums
    units = Units(
        position[cells.arm_codes], len(arms), sums.weight, sums.cross_sq[:, 0, 0], cluster
    )
    n_columns = cells.n_columns + len(cells.design.covariates)
    joint = None
    if 1 < cells.n_columns < n_columns:  # there are covariates to compare within the groups
        groups, group = cells.groups.unique()
        joint = Levels(
            None,
            group,
            lambda level: f"the group is {printable(groups[level : level + 1].describe())}",
        )
    return Columns(units, sums.count, partial(_each_of_moments, cells), n_columns, joint)


def _each_of_moments(cells: Moments) -> Iterator[Levels | Measure]:
    groups = cells.groups
    for name, levels, codes in zip(groups.labels, groups.levels, groups.codes.T, strict=True):
        yield Levels.labelled(name, codes, as_objects(levels))

    names = cells.design.covariates
    if names:
        sums = cells.sums
        centred = sums.about(np.average(sums.pivot + sums.offset, axis=0, weights=sums.weight))
        for name, position in zip(names, cells.design.covariate_positions, strict=True):
            shown = name if len(names) > 1 else "the covariate"
            column = 1 + position  # the products start with the constant
            squared = centred.cross_sq[:, :, column]
            yield Measure(shown, centred.cross[:, 0, column], squared[:, 0], squared[:, column])


def _columns_of_rows(X: Table, rows: Rows, arms: tuple[Label, ...]) -> Columns:
    arm = rows.arm.position_in(arms)
    used = np.flatnonzero((arm >= 0) & rows.usable)
    frequency, _, design = rows.weights(used)
    people = np.broadcast_to(1.0, len(used)) if frequency is None else frequency
    weight = people if design is None else people * design
    squares = people if design is None else weight * design
    cluster = None if rows.cluster is None else rows.cluster.positions(used)
    units = Units(arm[used], len(arms), weight, squares, cluster)

    def each() -> Iterator[Levels | Measure]:
        for name, values in chain(_named_columns(X), rows.covariates):
            with quietly():  # the fit has said how it read the column
                column = read_column(values, name)
            yield from _of_raw_column(column, used, units)

    return Columns(units, people, each, shape_of(X)[1] + len(rows.covariates))


def _of_raw_column(column: RawColumn, used: Array, units: Units) -> Iterator[Levels | Measure]:
    if column.kind == "level":
        coded = column.coded
        yield Levels.labelled(column.name, coded.positions(used), as_objects(coded.levels))
        return
    values = column.numbers(used)
    known = np.isfinite(values)
    if not known.any():
        return
    centred = np.where(known, values - np.average(values[known], weights=units.weight[known]), 0)
    cross = units.squares * centred
    yield Measure(column.name, units.weight * centred, cross, cross * centred)
    yield _ranges_of(column, values, known)


def _ranges_of(column: RawColumn, values: Floats, known: Array) -> Levels:
    """Make a level of each value of a numeric column or, if they are many, of each tenth."""
    ends = np.unique(values[known][:SCANNED_ROWS])
    if len(ends) > _FEW_VALUES:
        ends = np.unique(np.quantile(values[known], np.arange(1, 11) / 10, method="inverted_cdf"))
    codes = np.where(known, np.searchsorted(ends[:-1], values), len(ends))

    def as_text(value: float) -> str:
        if column.kind == "date":
            return str(pd.Timestamp(round(value), unit="s")).removesuffix(" 00:00:00")
        return level_text(float(value) if value % 1 == 0 else float(f"{value:.5g}"))

    def where(level: int) -> str:
        name = quoted(column.name)
        if level == len(ends):
            return f"{name} is missing"
        lowest, highest = (as_text(end(values[codes == level])) for end in (np.min, np.max))
        if lowest == highest:
            return f"{name} is {quoted(lowest)}"
        return f"{name} is from {lowest} to {highest}"

    return Levels(column.name, codes, where)
