"""Reading and checking the rows of an experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import warn
from .._options import option
from .._typing import Array, Label, Name, Table, Vector
from ..exceptions import DesignWarning, InputWarning
from ..groups import (
    Column,
    as_objects,
    code_labels,
    code_table,
    columns_of,
    names_of,
    numbers,
    take_rows,
)
from ._arms import check_labels, control_label
from ._covariates import read_covariates
from ._design import NO_DESIGN, DesignRecord, RowDesign
from ._propensity import read_propensities, sized, spelled_out
from ._stratum_columns import read_strata
from ._target import split_target

WEIGHT_RULE = "must be finite and >= 0, with no missing value. Correct or drop those rows."
COVARIATE_RULE = (
    "covariates hold missing or infinite values. Fill them in first (the mean, plus a column "
    "that marks them, keeps the estimate unbiased)."
)
METRIC_RULE = (
    "has missing or infinite values. Give it a value in every row, such as 0 for a discount that "
    "was not used, or drop those rows."
)
STRATA_RULE = "strata has missing values. Give every row its stratum, or drop the row."
INFINITE_OUTCOME = "The outcome has infinite values. Correct or drop those rows."


class Weights(NamedTuple):
    """Some rows' weights, each None if all are 1. ``design`` is ``survey`` / P(the row's arm)."""

    frequency: Any
    survey: Any
    design: Any


@dataclass(frozen=True)
class Rows:
    """Checked columns, each with one entry per row.

    ``metrics``, ``covariates`` and ``strata`` hold pairs of a name and a column. ``keep`` marks the
    rows to use, if not all. In a policy's logs, ``barred`` pairs each arm's label with a mask of
    the rows that could not have had it.
    """

    groups: list[Column]
    names: tuple[Name, ...] | None
    arm: Column
    outcome: Array
    denominator: Array | None = None
    metrics: Sequence[tuple[str, Array]] = ()
    covariates: Sequence[tuple[Name, Array]] = ()
    frequency: Array | None = None
    survey: Array | None = None
    propensity: Array | None = None  # the probability of the arm that the row was given
    cluster: Column | None = None
    strata: Sequence[tuple[Name, Column]] = ()
    keep: Array | None = None
    missing: Array | None = None  # the rows of the arms compared that lack an outcome or an arm
    two_arm_propensity: bool = False  # whether ``propensity`` took there to be only two arms
    barred: Sequence[tuple[Label, Array]] = ()
    may_be_barred: bool = False  # whether the propensities leave open that more rows are barred
    unrandomised: Array | None = None  # the rows that were left out for being barred from an arm

    def __len__(self) -> int:
        return len(self.arm.codes)

    @property
    def usable(self) -> Array:
        """A mask of the rows to use."""
        return np.ones(len(self), dtype=bool) if self.keep is None else self.keep

    @property
    def labels(self) -> list[Label]:
        """The labels of the arms, in the order of their positions."""
        return list(as_objects(self.arm.levels))

    @property
    def has_design_weights(self) -> bool:
        """Whether some rows may stand for more of the population than others."""
        return self.propensity is not None or self.survey is not None

    @property
    def record(self) -> DesignRecord:
        """What the rows came with."""
        record = DesignRecord(
            has_propensity=self.propensity is not None,
            assumes_two_arms=self.two_arm_propensity,
            has_survey_weight=self.survey is not None,
            has_cluster=self.cluster is not None,
            has_denominator=self.denominator is not None,
            metrics=tuple(name for name, _ in self.metrics),
            are_logs=bool(self.barred) or self.may_be_barred,
        )
        record = record.with_covariates([name for name, _ in self.covariates])
        return record.with_strata([name for name, _ in self.strata])

    @property
    def stratum_columns(self) -> list[Column]:
        """The columns of the strata, without their names."""
        return [column for _, column in self.strata]

    @property
    def variables(self) -> list[Array]:
        """The columns that are summed, in the order that ``record`` gives them."""
        denominators = [] if self.denominator is None else [self.denominator]
        named = (*self.metrics, *self.covariates)
        return [self.outcome, *denominators, *(values for _, values in named)]

    def metric(self, name: str) -> Array:
        """Return one metric's column, or raise if there is none."""
        return self.variables[self.record.metric_position(name)]

    @property
    def content(self) -> list[Array]:
        """The columns to sort by, to get an order that does not depend on the input order."""
        labels = (self.arm, *self.groups, *self.stratum_columns)
        columns = [self.outcome, *(column.positions() for column in labels)]
        columns += [values for _, values in self.metrics]
        return columns if self.frequency is None else [*columns, self.frequency]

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
            outcome=self.outcome[rows],
            denominator=take_rows(self.denominator, rows),
            metrics=[(name, values[rows]) for name, values in self.metrics],
            covariates=[(name, values[rows]) for name, values in self.covariates],
            frequency=take_rows(self.frequency, rows),
            survey=take_rows(self.survey, rows),
            propensity=take_rows(self.propensity, rows),
            cluster=None if self.cluster is None else self.cluster.take(rows),
            strata=[(name, column.take(rows)) for name, column in self.strata],
            barred=[(label, mask[rows]) for label, mask in self.barred],
            keep=None,
            missing=None,
            unrandomised=None,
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
    propensity = spelled_out(propensity, rows.arm, rows.frequency)
    read = read_propensities(propensity, rows.arm, control, _used(rows.keep))
    return replace(
        rows,
        propensity=read.of_given_arm,
        two_arm_propensity=read.assumes_two_arms,
        barred=read.barred,
        may_be_barred=read.is_partial,
    )


def randomised_only(rows: Rows, compared: Sequence[Label] | None = None) -> Rows:
    """Leave out the rows that are barred from any of the ``compared`` arms, or from any at all."""
    masks = [mask for label, mask in rows.barred if compared is None or label in compared]
    is_barred = np.any(masks, axis=0) & rows.usable
    if not is_barred.any():
        return replace(rows, barred=())
    warn(
        "Some rows could not have had every arm, since a propensity is 0. They say nothing about "
        "the effect, so they are left out, and the results are about the other rows. To learn "
        f"about everyone, launch with {option('explore')}.",
        DesignWarning,
    )
    keep = rows.usable & ~is_barred
    return replace(rows, barred=(), keep=keep, unrandomised=np.flatnonzero(is_barred))


def _used(keep: Array | None) -> Array | slice:
    return slice(None) if keep is None else keep


def _complete_rows(rows: Rows, control: Label, treated: Label) -> Rows:
    """Keep rows with an outcome and an arm; count those lost from the arms compared."""
    outcome = rows.outcome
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
    values = sized(numbers(values, name), len(rows), name)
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
    design: RowDesign = NO_DESIGN,
    *,
    control: Label = None,
    treated: Label = None,
    are_logs: bool = False,
) -> Rows:
    """Read and check an experiment's columns.

    A row with a missing outcome or arm is counted, and marked as not usable. A row with a
    propensity of 0 for a compared arm is also marked as not usable, unless ``are_logs`` is True.
    """
    check_labels(control, treated)
    rows = _read_core(X, y, treatment)
    warn_if_shuffled(X, {"y": y, "treatment": treatment, **design.stated})
    rows = _complete_rows(rows, control_label(control), treated)

    if design.sample_weight is not None:
        frequency, keep = _read_weights(rows, design.sample_weight, "sample_weight")
        rows = replace(rows, frequency=frequency, keep=keep)
        _warn_if_rates(rows.outcome, frequency)
    if design.survey_weight is not None:
        survey, keep = _read_weights(rows, design.survey_weight, "survey_weight")
        rows = replace(rows, survey=survey, keep=keep)
    if design.propensity is not None:
        rows = _with_propensity(rows, design.propensity, control_label(control))
    if design.denominator is not None:
        rows = replace(rows, denominator=_nonnegative(rows, design.denominator, "denominator"))
    if design.metrics is not None:
        rows = _with_metrics(rows, design.metrics)
    if design.covariates is not None:
        rows = _with_covariates(rows, design.covariates)
    if design.cluster is not None:
        rows = _with_clusters(rows, design.cluster)
    if design.strata is not None:
        rows = _with_strata(rows, design.strata)
    if are_logs:
        return rows
    compared = None if treated is None else (control_label(control), treated)
    return randomised_only(replace(rows, may_be_barred=False), compared)


def _read_core(X: Table, y: Table, treatment: Vector) -> Rows:
    """Read the groups, the arms and the outcome."""
    groups, names = code_table(X)
    n_rows = len(groups[0].codes)
    outcome, labels = split_target(y, treatment)
    arm = code_labels(labels, "treatment")
    sized(arm.codes, n_rows, "y" if treatment is None else "treatment")
    return Rows(groups, names, arm, sized(numbers(outcome, "The outcome y"), n_rows, "y"))


def metric_columns(metrics: Table) -> dict[str, Vector]:
    """Return the columns of a table or a dict by their names, or a single named column."""
    if isinstance(metrics, Mapping):
        names, columns = list(metrics), list(metrics.values())
    else:
        names = list(names_of(metrics) or [getattr(metrics, "name", None)])
        columns = columns_of(metrics, "metrics")
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(columns):
        raise ValueError(
            "metrics must be a data frame whose columns have distinct names, a named Series, or a "
            "list of names of X's columns."
        )
    return dict(zip(names, columns, strict=True))


def _with_metrics(rows: Rows, metrics: Table) -> Rows:
    named = []
    for name, column in metric_columns(metrics).items():
        values = sized(numbers(column, f"The metric {name!r}"), len(rows), "metrics")
        if not _all_finite(values[_used(rows.keep)]):
            raise ValueError(f"The metric {name!r} {METRIC_RULE}")
        named.append((name, values))
    return replace(rows, metrics=named)


def _with_covariates(rows: Rows, covariates: Table) -> Rows:
    named = read_covariates(covariates)
    for _, column in named:
        if not _all_finite(sized(column, len(rows), "covariates")[_used(rows.keep)]):
            raise ValueError(COVARIATE_RULE)
    return replace(rows, covariates=named)


def _with_clusters(rows: Rows, cluster: Vector) -> Rows:
    column = code_labels(cluster, "cluster")
    if _lacks_labels(rows, column, "cluster"):
        raise ValueError("cluster has missing values. Give every row a cluster, or drop the row.")
    return replace(rows, cluster=column)


def _with_strata(rows: Rows, strata: Table) -> Rows:
    named = read_strata(strata)
    if any(_lacks_labels(rows, column, "strata") for _, column in named):
        raise ValueError(STRATA_RULE)
    return replace(rows, strata=named)


def _lacks_labels(rows: Rows, column: Column, name: str) -> bool:
    """Tell whether any row that is used has no label in this column."""
    sized(column.codes, len(rows), name)
    lacking = _incomplete(column)
    return lacking is not None and bool(lacking[_used(rows.keep)].any())
