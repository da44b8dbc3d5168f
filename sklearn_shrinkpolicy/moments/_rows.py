"""Reading and checking the rows of an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import warn
from .._typing import Array, Label, Name, Table, Vector
from ..groups import Column, code_labels, code_table, columns_of, numbers, shape_of, split_table
from ._arms import MAX_ARMS, check_labels, control_label
from ._covariates import read_covariates

PROPENSITY_RULE = (
    "propensity must be strictly between 0 and 1: a row that could not have had the other arm "
    "says nothing about the effect. Leave such rows out."
)
WEIGHT_RULE = "must be finite and >= 0, with no missing value. Correct or drop those rows."
COVARIATE_RULE = (
    "covariates hold missing or infinite values. Fill them in first (the mean, plus a column "
    "that marks them, keeps the estimate unbiased)."
)
_ARM_NAMES = ("t", "arm", "assigned", "assignment", "variant")
INFINITE_OUTCOME = "The outcome has infinite values. Correct or drop those rows."


@dataclass(frozen=True)
class Rows:
    """Checked columns. ``keep`` marks the rows to use, if not all; ``values[0]`` is the outcome."""

    groups: list[Column]
    names: tuple[Name, ...] | None
    arm: Column
    values: list[Array]
    frequency: Array | None = None
    survey: Array | None = None
    chance: Array | None = None  # of the arm that the row was given
    cluster: Column | None = None
    keep: Array | None = None
    missing: Array | None = None  # the rows of the arms compared that lack an outcome or an arm
    is_ratio: bool = False  # whether ``values[1]`` is the outcome's denominator
    two_arm_chance: bool = False
    covariate_names: tuple[Name, ...] = ()

    def weights(self, rows: Array | slice) -> tuple[Any, Any, Any]:
        """Return these rows' frequency, survey and design weights, each None if all are 1."""
        frequency = None if self.frequency is None else self.frequency[rows].astype(float)
        survey = None if self.survey is None else self.survey[rows].astype(float)
        if self.chance is None:
            return frequency, survey, survey
        return frequency, survey, (1.0 if survey is None else survey) / self.chance[rows]

    def take(self, rows: Array) -> "Rows":
        """Return these rows, which must all be usable."""

        def part(values: Any) -> Any:
            if isinstance(values, Column):
                return replace(values, codes=values.codes[rows])
            return list(map(part, values)) if isinstance(values, list) else values[rows]

        fields = "groups", "arm", "values", "frequency", "survey", "chance", "cluster"
        taken = {name: part(v) for name in fields if (v := getattr(self, name)) is not None}
        return replace(self, **taken, keep=None, missing=None)


def split_target(y: Table, treatment: Vector) -> tuple[Any, Any]:
    """Return the outcome and the treatment, whichever way they were passed."""
    if y is None:
        raise ValueError("This policy requires y to be passed, but the target y is None.")
    if sparse.issparse(y):
        raise ValueError("y is a sparse matrix. Pass the outcomes as a dense column.")
    columns = columns_of(y, "y")
    width = len(columns)
    if width == 2 and treatment is None:
        _warn_if_swapped(y, columns[1])
        return columns[0], columns[1]
    if width == 1 and treatment is not None:
        return columns[0], treatment
    if width == 1:
        raise ValueError(
            "The treatment is missing. Either give y two columns, outcome then treatment, as in "
            "fit(X, data[['outcome', 'treated']]), or call fit(X, y, treatment=...). Inside "
            "cross-validation or a Pipeline the second way needs "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    raise ValueError(
        f"y has {width} columns{'' if treatment is None else ' and treatment= is given too'}, but "
        "a policy weighs one outcome. Pass one, or combine several, as in revenue - 50 * churned."
    )


def _warn_if_swapped(y: Table, arms: Any) -> None:
    """A binary outcome is a valid treatment, so only the columns' names can show a swap."""
    names = list(getattr(y, "column_names", getattr(y, "columns", ["", ""])))
    first, second = (str(name).casefold() for name in names)
    arm_like = [name.startswith("treat") or name in _ARM_NAMES for name in (first, second)]
    suspect = not arm_like[1] and (arm_like[0] or second in ("outcome", "y"))
    if (
        suspect and len(code_labels(arms, "treatment").levels) <= MAX_ARMS
    ):  # more are refused anyway
        warn(
            f"y has the columns {names}, so {names[0]!r} is read as the outcome and {names[1]!r} "
            "as the treatment. If that is the wrong way round, swap them; if not, rename them."
        )


def _warn_if_shuffled(X: Table, others: dict[str, Any]) -> None:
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
                f"position; to match them by index, pass {name}.loc[{first}.index]."
            )


def _incomplete(column: Column) -> Array | None:
    """Mark the rows with a missing value, if there are any."""
    if not (column.slots == len(column.levels)).any():
        return None
    return column.positions() == len(column.levels)


def _all_finite(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(
        np.isfinite(values.min(initial=0)) and np.isfinite(values.max(initial=0))
    )


def _chance(
    propensity: Vector, arm: Column, control: Label, used: Array | slice
) -> tuple[Array, bool]:
    """Return each row's chance of its own arm, and whether that assumed just two arms."""
    size, shape = len(arm.codes), shape_of(propensity)
    if isinstance(propensity, Mapping):
        arms, columns = list(propensity), list(propensity.values())
    elif len(shape) == 2 and shape[1] > 1:
        columns, found = split_table(propensity, "propensity")
        arms = found or list(range(len(columns)))
    else:
        arms, columns = [], [propensity]
    columns = [
        np.broadcast_to(numbers([each], "propensity"), size)
        if np.ndim(each) == 0
        else _sized(numbers(each, "propensity"), size, "propensity")
        for each in columns
    ]
    if arms:
        chance, named = np.full(size, np.nan), np.zeros(size, dtype=bool)
        for label, column in zip(arms, columns, strict=True):
            given = arm.equals(label)
            chance[given], named[given] = column[given], True
        if not named[used].all():
            raise ValueError(
                f"propensity has chances for the arms {arms}, but some rows have another label. "
                "Give one column for each arm, named by its treatment label."
            )
    else:
        chance = np.where(arm.equals(control), 1 - columns[0].astype(float), columns[0])
    if not all(((column[used] > 0) & (column[used] < 1)).all() for column in columns):
        raise ValueError(PROPENSITY_RULE)
    return chance, not arms and len(shape) > 0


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
    outcome, no_arm = rows.values[0], _incomplete(rows.arm)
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


def _add_weights(rows: Rows, field: str, name: str, values: Vector) -> Rows:
    size = len(rows.arm.codes)
    values = np.full(size, values) if np.isscalar(values) else values
    weights = _sized(numbers(values, name), size, name)
    used = weights[_used(rows.keep)]
    if not _all_finite(used) or used.min(initial=0) < 0:
        raise ValueError(f"{name} {WEIGHT_RULE}")
    keep = rows.keep
    if not used.all():
        keep = weights > 0 if keep is None else keep & (weights > 0)
    changes: dict[str, Any] = {field: weights, "keep": keep}
    return replace(rows, **changes)


def _warn_if_rates(rows: Rows) -> None:
    """A rate beside its number of users would count as so many equal outcomes, with no spread."""
    assert rows.frequency is not None
    rate, users = (each[:1000].astype(float) for each in (rows.values[0], rows.frequency))
    rate, users = rate[used := np.isfinite(rate * users) & (users > 0)], users[used]
    if not len(rate) or rate.min() < 0 or rate.max() > 1 or np.median(users) < 5:
        return
    whole = np.abs(rate * users - np.rint(rate * users)) <= 6e-4 * users
    if whole.all() and np.mean(rate % 1 > 0) > 0.25:
        warn(
            "The outcome looks like a rate and sample_weight like its number of users, which gives "
            "errors that are far too small. If so, use GroupEffects.from_counts."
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
    groups, names = code_table(X)
    size, control = len(groups[0].codes), control_label(control)
    outcome, given = split_target(y, treatment)
    arm = code_labels(given, "treatment")
    _sized(arm.codes, size, "y" if treatment is None else "treatment")
    rows = Rows(groups, names, arm, [_sized(numbers(outcome, "The outcome y"), size, "y")])
    extras = {"sample_weight": sample_weight, "survey_weight": survey_weight}
    extras |= {"propensity": propensity, "covariates": covariates, "cluster": cluster}
    _warn_if_shuffled(X, {"y": y, "treatment": treatment, **extras})

    rows = _complete_rows(rows, control, treated)
    if sample_weight is not None:
        rows = _add_weights(rows, "frequency", "sample_weight", sample_weight)
        _warn_if_rates(rows)
    if survey_weight is not None:
        rows = _add_weights(rows, "survey", "survey_weight", survey_weight)
    used = _used(rows.keep)
    if propensity is not None:
        chance, two_arms = _chance(propensity, arm, control, used)
        rows = replace(rows, chance=chance, two_arm_chance=two_arms)
    if denominator is not None:
        values = _sized(numbers(denominator, "denominator"), size, "denominator")
        if not _all_finite(values[used]) or values[used].min(initial=0) < 0:
            raise ValueError(f"denominator {WEIGHT_RULE}")
        rows = replace(rows, values=[*rows.values, values], is_ratio=True)
    if covariates is not None:
        named, found = read_covariates(covariates)
        if not all(_all_finite(_sized(column, size, "covariates")[used]) for column in found):
            raise ValueError(COVARIATE_RULE)
        rows = replace(rows, values=rows.values + found, covariate_names=tuple(named))
    if cluster is not None:
        rows = replace(rows, cluster=_clusters(cluster, size, used))
    return rows


def _clusters(cluster: Vector, size: int, used: Array | slice) -> Column:
    column = code_labels(cluster, "cluster")
    _sized(column.codes, size, "cluster")
    lacking = _incomplete(column)
    if lacking is not None and lacking[used].any():
        raise ValueError("cluster has missing values. Give every row a cluster, or drop the row.")
    return column
