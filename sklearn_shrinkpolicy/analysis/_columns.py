"""The columns that the checks compare between the arms, from rows or from their sums."""

import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import quietly
from .._options import is_command, option
from .._printable import printable
from .._text import level_text
from .._typing import Array, Floats, Label, Name, Table, Vector
from ..groups import as_objects, shape_of, split_table
from ..moments import Moments, Rows, Units, weighted_by_strata, with_propensities
from ..segments import SECONDS_IN_DAY, RawColumn, read_column
from ._context import quoted

_FEW_VALUES = 20  # a numeric column with no more is a set of levels
SCANNED_ROWS = 200_000  # that are searched for identifiers


class Levels(NamedTuple):
    """Each unit's level in a column, counted from 0. ``where`` puts a level into words.

    ``as_strata`` is the option that would state the column as the design, if it could be that.
    """

    name: Name
    codes: Array
    where: Callable[[int], str]
    as_strata: str | None = None

    @classmethod
    def labelled(cls, name: Name, codes: Array, labels: Iterable[Label]) -> "Levels":
        """Return levels that have these labels; one more level stands for a missing value."""
        by_level = [*labels, None]

        def where(level: int) -> str:
            return f"{quoted(name)} is {quoted(by_level[level])}"

        return cls(name, codes, where, _as_strata(name))


def _as_strata(name: Name) -> str:
    text = printable(str(name))
    return option("strata", shlex.quote(text)) if is_command() else f"{option('strata')}X[{text!r}]"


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


def named_columns(X: Table, lone_name: str = "the covariate") -> list[tuple[Name, Vector]]:
    """Return each column of a table with its name, or of none if it is sparse or None."""
    if X is None or sparse.issparse(X):
        return []
    if len(shape_of(X)) == 1:
        return [(getattr(X, "name", None) or lone_name, X)]
    columns, names = split_table(X)
    unnamed = (f"x{position}" for position in range(len(columns)))
    return list(zip(names or unnamed, columns, strict=True))


def columns_of_moments(moments: Moments, arms: tuple[Label, ...]) -> Columns:
    """Return the groups' columns and the covariates, with cells as the units."""
    if moments.design.strata:
        with quietly():  # the fit has said which are left out
            moments = weighted_by_strata(moments, arms, n_needed=len(arms))
    position = np.array([arms.index(label) if label in arms else -1 for label in moments.arms])
    cells = moments.take(position[moments.arm_codes] >= 0)
    sums = cells.sums
    units = Units(
        position[cells.arm_codes], len(arms), sums.weight, sums.cross_sq[:, 0, 0], cells.clusters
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


class Compared(NamedTuple):
    """The positions of the rows that are ``used``, as ``units`` with their numbers of people."""

    used: Array
    units: Units
    people: Floats

    @classmethod
    def of(cls, rows: Rows, arms: tuple[Label, ...]) -> "Compared":
        """Take the usable rows of these arms, weighted by their design."""
        with quietly():  # the fit has said which strata are left out
            rows = with_propensities(rows, arms)
        arm = rows.arm.position_in(arms)
        used = np.flatnonzero((arm >= 0) & rows.usable)
        frequency = rows.weights(used).frequency
        people = np.broadcast_to(1.0, len(used)) if frequency is None else frequency
        return cls(used, Units.of(rows, used, arm[used], len(arms)), people)


def columns_of_rows(named: Sequence[tuple[Name, Vector]], rows: Compared) -> Columns:
    """Return these raw columns, with rows as the units."""

    def each() -> Iterator[Levels | Measure]:
        for name, values in named:
            with quietly():  # the fit has said how it read the column
                column = read_column(values, name)
            yield from _of_raw_column(column, rows.used, rows.units)

    return Columns(rows.units, rows.people, each, len(named))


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
    yield ranges_of(column, values, known)


def ranges_of(column: RawColumn, values: Floats, known: Array) -> Levels:
    """Make a level of each value of a numeric column or, if they are many, of each tenth."""
    ends = np.unique(values[known][:SCANNED_ROWS])
    as_strata = _as_strata(column.name) if _could_be_strata(column, ends, len(values)) else None
    if len(ends) > _FEW_VALUES:
        ends = np.unique(np.quantile(values[known], np.arange(1, 11) / 10, method="inverted_cdf"))
    codes = np.where(known, np.searchsorted(ends[:-1], values), len(ends))

    where = partial(_range_text, column, values, codes)
    return Levels(column.name, codes, where, as_strata)


def _could_be_strata(column: RawColumn, distinct: Floats, n_rows: int) -> bool:
    """Tell whether these are times over several days, or whole numbers that many rows share."""
    if column.kind == "date":
        return float(np.ptp(distinct)) >= 2 * SECONDS_IN_DAY
    are_whole = not (distinct % 1).any()
    return are_whole and len(distinct) <= min(n_rows, SCANNED_ROWS) / 10


def parts_of_days(column: RawColumn, values: Floats, stratum: Array) -> Levels:
    """Cut each stratum by a column of times, into halves, or into more if the strata are few."""
    n_parts = max(_FEW_VALUES // (int(stratum.max()) + 1), 2)
    by_stratum = pd.Series(values).groupby(stratum)
    start, end = (by_stratum.transform(which).to_numpy() for which in ("min", "max"))
    codes = stratum * n_parts + ((values - start) / (end - start + 1) * n_parts).astype(np.intp)
    return Levels(column.name, codes, partial(_range_text, column, values, codes))


def _range_text(column: RawColumn, values: Floats, codes: Array, level: int) -> str:
    def as_text(value: float) -> str:
        if column.kind == "date":
            return str(pd.Timestamp(round(value), unit="s")).removesuffix(" 00:00:00")
        return level_text(float(value) if value % 1 == 0 else float(f"{value:.5g}"))

    name = quoted(column.name)
    inside = values[(codes == level) & np.isfinite(values)]
    if not len(inside):
        return f"{name} is missing"
    lowest, highest = as_text(inside.min()), as_text(inside.max())
    if lowest == highest:
        return f"{name} is {quoted(lowest)}"
    return f"{name} is from {lowest} to {highest}"
