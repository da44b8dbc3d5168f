"""Reading and checking the rows of an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Label, Name, Table, Vector
from ..exceptions import InputWarning
from ..groups import (
    Column,
    code_labels,
    code_table,
    numbers,
    shape_of,
    split_table,
    take_rows,
)
from ._arms import check_labels, control_label
from ._covariates import read_covariates
from ._moments import name_extras
from ._target import split_target

PROPENSITY_RULE = (
    "propensity must be strictly between 0 and 1: a row that could not have had the other arm "
    "says nothing about the effect. Leave such rows out."
)
WEIGHT_RULE = "must be finite and >= 0, with no missing value. Correct or drop those rows."
COVARIATE_RULE = (
    "covariates hold missing or infinite values. Fill them in first (the mean, plus a column "
    "that marks them, keeps the estimate unbiased)."
)
INFINITE_OUTCOME = "The outcome has infinite values. Correct or drop those rows."


class Weights(NamedTuple):
    """Some rows' weights, each None if all are 1. ``design`` is ``survey`` / P(the row's arm)."""

    frequency: Any
    survey: Any
    design: Any


@dataclass(frozen=True)
class Rows:
    """Checked columns, each with one entry per row.

    ``values`` holds the outcome, then any denominator, then the covariates. ``keep`` marks the
    rows to use, if not all.
    """

    groups: list[Column]
    names: tuple[Name, ...] | None
    arm: Column
    values: list[Array]
    frequency: Array | None = None
    survey: Array | None = None
    propensity: Array | None = None  # the probability of the arm that the row was given
    cluster: Column | None = None
    keep: Array | None = None
    missing: Array | None = None  # the rows of the arms compared that lack an outcome or an arm
    is_ratio: bool = False
    two_arm_propensity: bool = False  # whether ``propensity`` took there to be only two arms
    covariate_names: tuple[Name, ...] = ()

    def __len__(self) -> int:
        return len(self.arm.codes)

    @property
    def usable(self) -> Array:
        """A mask of the rows to use."""
        return np.ones(len(self), dtype=bool) if self.keep is None else self.keep

    @property
    def has_design_weights(self) -> bool:
        """Whether some rows may stand for more of the population than others."""
        return self.propensity is not None or self.survey is not None

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of what the rows came with."""
        return name_extras(
            two_arm_propensity=self.two_arm_propensity,
            propensity=self.propensity is not None,
            survey=self.survey is not None,
            covariates=self.covariate_names,
            cluster=self.cluster is not None,
            ratio=self.is_ratio,
        )

    def weights(self, rows: Array | slice) -> Weights:
        """Return the weights of these rows."""
        frequency = None if self.frequency is None else self.frequency[rows].astype(float)
        survey = None if self.survey is None else self.survey[rows].astype(float)
        if self.propensity is None:
            return Weights(frequency, survey, design=survey)
        design = (1.0 if survey is None else survey) / self.propensity[rows]
        return Weights(frequency, survey, design)

    def take(self, rows: Array) -> "Rows":
        """Return these rows, which must all be usable."""
        return replace(
            self,
            groups=[column.take(rows) for column in self.groups],
            arm=self.arm.take(rows),
            values=[values[rows] for values in self.values],
            frequency=take_rows(self.frequency, rows),
            survey=take_rows(self.survey, rows),
            propensity=take_rows(self.propensity, rows),
            cluster=None if self.cluster is None else self.cluster.take(rows),
            keep=None,
            missing=None,
        )


def warn_if_shuffled(X: Table, others: dict[str, Any]) -> None:
    """Warn about pandas objects that have X's index in another order."""
    indexes = [
        (name, value.index)
        for name, value in {"X": X, **others}.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first, wanted = indexes[0]
        if len(index) == len(wanted) and not index.equals(wanted) and index.isin(wanted).all():
            warn(
                f"{name} has the same index as {first} in another order. Rows are matched by "
                f"position; to match them by index, pass {name}.loc[{first}.index].",
                InputWarning,
            )


def _incomplete(column: Column) -> Array | None:
    """Mark the rows with a missing value, if there are any."""
    if not (column.slots == len(column.levels)).any():
        return None
    return column.is_missing()


def _all_finite(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(
        np.isfinite(values.min(initial=0)) and np.isfinite(values.max(initial=0))
    )


def _with_propensity(rows: Rows, propensity: Vector, control: Label) -> Rows:
    """Add each row's probability of its own arm."""
    arms, columns = _propensity_columns(propensity, len(rows))
    used = _used(rows.keep)
    if arms:
        position = rows.arm.position_in(arms)
        if (position[used] < 0).any():
            raise ValueError(
                f"propensity has columns for the arms {arms}, but some rows have another label. "
                "Give one column for each arm, named by its treatment label."
            )
        of_own_arm = np.select([position == arm for arm in range(len(arms))], columns, np.nan)
    else:
        of_own_arm = np.where(rows.arm.equals(control), 1 - columns[0].astype(float), columns[0])

    if not all(((column[used] > 0) & (column[used] < 1)).all() for column in columns):
        raise ValueError(PROPENSITY_RULE)
    one_per_row = not arms and len(shape_of(propensity)) > 0
    return replace(rows, propensity=of_own_arm, two_arm_propensity=one_per_row)


def _propensity_columns(propensity: Vector, n_rows: int) -> tuple[list[Label], list[Array]]:
    """Return the arms that ``propensity`` names, if any, and its columns."""
    shape = shape_of(propensity)
    arms: list[Label] = []
    columns = [propensity]
    if isinstance(propensity, Mapping):
        arms = list(propensity)
        columns = list(propensity.values())
    elif len(shape) == 2 and shape[1] > 1:
        columns, names = split_table(propensity, "propensity")
        arms = names or list(range(len(columns)))

    def per_row(column: Vector) -> Array:
        if np.ndim(column) == 0:
            return np.broadcast_to(numbers([column], "propensity"), n_rows)
        return _sized(numbers(column, "propensity"), n_rows, "propensity")

    return arms, list(map(per_row, columns))


def _sized(values: Array, size: int, name: str) -> Array:
    if len(values) != size:
        raise ValueError(
            f"X has {size:,} rows but {name} has {len(values):,}: inconsistent numbers of "
            "samples. Give one value for each row."
        )
    return values


def _used(keep: Array | None) -> Array | slice:
    return slice(None) if keep is None else keep


def _complete_rows(rows: Rows, control: Label, treated: Label) -> Rows:
    """Keep rows with an outcome and an arm; count those lost from the arms compared."""
    outcome = rows.values[0]
    no_arm = _incomplete(rows.arm)
    if no_arm is None and _all_finite(outcome):
        return rows
    counted = np.ones(len(outcome), dtype=bool)
    if treated is not None:
        counted = rows.arm.equals(control) | rows.arm.equals(treated)
    if np.isinf(outcome[counted]).any():
        raise ValueError(INFINITE_OUTCOME)
    no_arm = np.zeros(len(outcome), dtype=bool) if no_arm is None else no_arm
    unusable = no_arm | ~np.isfinite(outcome)
    return replace(rows, keep=~unusable, missing=np.flatnonzero(unusable & (counted | no_arm)))


def _nonnegative(rows: Rows, values: Vector, name: str) -> Array:
    """Read a column of weights or denominators."""
    values = _sized(numbers(values, name), len(rows), name)
    used = values[_used(rows.keep)]
    if not _all_finite(used) or used.min(initial=0) < 0:
        raise ValueError(f"{name} {WEIGHT_RULE}")
    return values


def _read_weights(rows: Rows, values: Vector, name: str) -> tuple[Array, Array | None]:
    """Return the weights, and the rows to keep, which have a positive one."""
    weights = _nonnegative(
        rows, np.full(len(rows), values) if np.isscalar(values) else values, name
    )
    if weights[_used(rows.keep)].all():
        return weights, rows.keep
    return weights, rows.usable & (weights > 0)


def _warn_if_rates(outcome: Array, frequency: Array) -> None:
    """A rate beside its number of users would count as so many equal outcomes, with no variance."""
    rate = outcome[:1000].astype(float)
    users = frequency[:1000].astype(float)
    used = np.isfinite(rate * users) & (users > 0)
    rate = rate[used]
    users = users[used]
    if not len(rate) or rate.min() < 0 or rate.max() > 1 or np.median(users) < 5:
        return

    events = rate * users
    is_whole = np.abs(events - np.rint(events)) <= 6e-4 * users  # rates of three digits pass
    if is_whole.all() and np.mean(rate % 1 > 0) > 0.25:
        warn(
            "The outcome looks like a rate and sample_weight like its number of users, which gives "
            "standard errors that are far too small. If so, use GroupEffects.from_counts.",
            InputWarning,
        )


def read_rows(
    X: Table,
    y: Table,
    treatment: Vector = None,
    *,
    control: Label = None,
    treated: Label = None,
    sample_weight: Vector = None,
    survey_weight: Vector = None,
    propensity: Vector = None,
    covariates: Table = None,
    cluster: Vector = None,
    denominator: Vector = None,
) -> Rows:
    """Check an experiment's columns. Rows with a missing outcome or arm are only counted."""
    check_labels(control, treated)
    rows = _read_core(X, y, treatment)
    others = {
        "y": y,
        "treatment": treatment,
        "sample_weight": sample_weight,
        "survey_weight": survey_weight,
        "propensity": propensity,
        "covariates": covariates,
        "cluster": cluster,
    }
    warn_if_shuffled(X, others)
    rows = _complete_rows(rows, control_label(control), treated)

    if sample_weight is not None:
        frequency, keep = _read_weights(rows, sample_weight, "sample_weight")
        rows = replace(rows, frequency=frequency, keep=keep)
        _warn_if_rates(rows.values[0], frequency)
    if survey_weight is not None:
        survey, keep = _read_weights(rows, survey_weight, "survey_weight")
        rows = replace(rows, survey=survey, keep=keep)
    if propensity is not None:
        rows = _with_propensity(rows, propensity, control_label(control))
    if denominator is not None:
        denominator = _nonnegative(rows, denominator, "denominator")
        rows = replace(rows, values=[*rows.values, denominator], is_ratio=True)
    if covariates is not None:
        rows = _with_covariates(rows, covariates)
    if cluster is not None:
        rows = _with_clusters(rows, cluster)
    return rows


def _read_core(X: Table, y: Table, treatment: Vector) -> Rows:
    """Read the groups, the arms and the outcome."""
    groups, names = code_table(X)
    n_rows = len(groups[0].codes)
    outcome, labels = split_target(y, treatment)
    arm = code_labels(labels, "treatment")
    _sized(arm.codes, n_rows, "y" if treatment is None else "treatment")
    return Rows(groups, names, arm, [_sized(numbers(outcome, "The outcome y"), n_rows, "y")])


def _with_covariates(rows: Rows, covariates: Table) -> Rows:
    names, columns = read_covariates(covariates)
    for column in columns:
        if not _all_finite(_sized(column, len(rows), "covariates")[_used(rows.keep)]):
            raise ValueError(COVARIATE_RULE)
    return replace(rows, values=rows.values + columns, covariate_names=tuple(names))


def _with_clusters(rows: Rows, cluster: Vector) -> Rows:
    column = code_labels(cluster, "cluster")
    _sized(column.codes, len(rows), "cluster")
    lacking = _incomplete(column)
    if lacking is not None and lacking[_used(rows.keep)].any():
        raise ValueError("cluster has missing values. Give every row a cluster, or drop the row.")
    return replace(rows, cluster=column)
