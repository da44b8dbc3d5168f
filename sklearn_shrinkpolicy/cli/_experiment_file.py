"""A file's rows, under the roles that the flags give its columns."""

import copy
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from .._checks import quietly, warn
from .._typing import Label, Vector
from ..analysis import Context, checks_of_times, notes_on_times
from ..effects import Times, flag_named_as, survival_outcome
from ..exceptions import InputWarning
from ..io import Source, TableFile
from ..moments import (
    RowDesign,
    Rows,
    check_roles,
    propensity_name,
    read_rows,
    refuse_lone_label,
    spelled_out,
    to_days,
)
from ..policies import OutcomeSettings
from ._finish import context_of
from ._input import open_table, settle_groups
from ._policy import guardrails_of

_NUMERIC_ROLES = ("sample_weight", "survey_weight", "denominator")


class ExperimentFile:
    """An experiment's file, with each column in the role that the flags give it.

    ``groups`` holds the labels of the columns ``by``, and ``arm`` holds the labels of the treatment
    column. If a saved policy's ``arms`` are given, the treatment's cells are matched to those arms.
    """

    def __init__(
        self,
        options: Namespace,
        by: Sequence[str],
        source: Source | None = None,
        arms: Sequence[Label] = (),
    ) -> None:
        self._options = options
        self._measures = options.covariates or []
        self._levels = options.categorical_covariates or []
        flags = {role: getattr(options, role, None) for role in _NUMERIC_ROLES}
        self._numeric_roles = {
            role: typed for role, typed in flags.items() if isinstance(typed, str)
        }
        self._is_of_given_arm: bool | None = None
        self._strata = options.strata or []
        other_labels = [*by, options.treatment, options.cluster, *self._levels]
        labels = [*other_labels, *self._strata]
        coarsen = {typed: to_days for typed in self._strata if typed not in other_labels}
        self._flag = options.event or options.censored  # of a censored time
        numbers = [options.outcome, *self._numeric_roles.values(), *self._measures, self._flag]
        named = [options.cost_column, *guardrails_of(options), getattr(options, "take_up", None)]
        self.metrics = list(dict.fromkeys([*(options.metrics or ()), *filter(None, named)]))
        numbers += self.metrics
        self._propensities = [options.propensity] if isinstance(options.propensity, str) else []
        numbers += self._propensities
        _check_survival_flags(options)
        table = open_table(options, labels, numbers, source=source, coarsen=coarsen)
        if options.propensity is None and (logged := _logged_propensities(table, options, arms)):
            self._propensities = logged
            table = open_table(options, labels, numbers + logged, source=source, coarsen=coarsen)
        self.table = table

        self.outcome = table.name(options.outcome)
        self.treatment = table.name(options.treatment)
        self.covariates = [table.name(typed) for typed in (*self._measures, *self._levels)]
        for typed in filter(table.is_padded, self._measures):
            warn(
                f"Column {table.name(typed)!r} has leading zeros, as codes do, but --covariates "
                "fits one slope to it. For a term for each level, use --categorical-covariates.",
                InputWarning,
            )
        self.groups = settle_groups(table, list(by))
        self.strata = [table.name(typed) for typed in self._strata]
        for name in set(labels) - {None, options.treatment, *by}:
            table.labels[name].settle(table.decimal)
        self.arm = table.labels[options.treatment]
        if arms:
            self.arm.match(list(arms), table.decimal)
            return
        self.arm.settle(table.decimal, arm=True, keep=[options.control, options.treated])
        if options.treated is None:
            refuse_lone_label(self.arm.levels, self.arm.counts)

    @property
    def context(self) -> Context:
        """What the flags ask of the analysis."""
        outcome = self.outcome
        if denominator := self._numeric_roles.get("denominator"):
            outcome += f" per {self.table.name(denominator)}"
        return context_of(self._options, outcome, arm=self.arm)

    def check_roles(self, deciding: Sequence[str]) -> None:
        """Raise if a column that the policy is to decide by has a role that excludes that."""
        before = [*self.covariates, *self.strata]
        check_roles(
            self.outcome, self.treatment, deciding, before, list(map(self.table.name, self.metrics))
        )

    def groups_in(self, labels: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that define some rows' groups. With none, everyone is one group."""
        if self.groups:
            return labels[list(self.groups)]
        return pd.DataFrame({"group": "everyone"}, labels.index, dtype="category")

    def design(self, labels: pd.DataFrame, numbers: pd.DataFrame) -> RowDesign:
        """Return the design of some of the rows."""
        name = self.table.name
        covariates = {name(typed): numbers[name(typed)] for typed in self._measures}
        for typed in self._levels:  # every chunk must have the same dummies
            levels = pd.Index(self.table.labels[typed].levels, dtype=object)
            covariates[name(typed)] = labels[name(typed)].cat.set_categories(levels)
        cluster = self._options.cluster
        design = RowDesign(
            covariates=pd.DataFrame(covariates) if covariates else None,
            cluster=None if cluster is None else labels[name(cluster)],
            strata=labels[list(dict.fromkeys(self.strata))] if self.strata else None,
        )
        columns = {role: numbers[name(typed)] for role, typed in self._numeric_roles.items()}
        if self.metrics:
            columns["metrics"] = pd.DataFrame(
                {typed: numbers[name(typed)] for typed in self.metrics}
            )
        design = replace(design, **columns)
        return replace(design, propensity=self._propensity(labels, numbers, design.sample_weight))

    def _propensity(self, labels: pd.DataFrame, numbers: pd.DataFrame, people: Vector) -> Vector:
        """Return ``--propensity`` as the library takes it: a number, a column, or a dict."""
        if not self._propensities:
            return self._options.propensity
        columns = {name: numbers[name] for name in map(self.table.name, self._propensities)}
        if self._options.propensity is None:
            by_name = {propensity_name(label): label for label in self.arm.levels}
            return {by_name.get(name, name): column for name, column in columns.items()}

        (column,) = columns.values()
        if self._is_of_given_arm is None:  # the first chunk settles it, so that all are read alike
            self._is_of_given_arm = (
                spelled_out(column, labels[self.treatment], people) is not column
            )
        return dict.fromkeys(self.arm.levels, column) if self._is_of_given_arm else column

    def outcome_of(
        self,
        X: pd.DataFrame,
        labels: pd.DataFrame,
        numbers: pd.DataFrame,
        compared: Sequence[Label],
    ) -> tuple[pd.Series, Context]:
        """Return all the rows' outcome, and what the analysis should know of any censored times.

        ``compared`` holds the two arms that ``--treated`` picks, if it does.
        """
        options = self._options
        time = numbers[self.outcome]
        if self._flag is None:
            return time, self.context
        if (event := self.table.name(self._flag)) in (*X.columns, *self.covariates):
            raise ValueError(
                f"Column {event!r} is part of the outcome, so it cannot also define groups or be a "
                "covariate. Use columns measured before the experiment."
            )
        arm = labels[self.treatment]
        is_other = arm.notna() & ~arm.isin(compared) & bool(compared)
        columns = (time.mask(is_other), self._events(numbers[event]), arm)
        design = self.design(labels, numbers)
        weights = design.sample_weight
        target = options.estimand or "restricted_mean"
        outcome: pd.Series = survival_outcome(
            *columns,
            horizon=options.horizon,
            target=target,
            sample_weight=weights,
            strata=design.strata,
        )

        times = Times.of(*columns, weights, design.strata)
        context = replace(
            self.context,
            outcome=outcome.name,
            notes=notes_on_times(times, options.horizon, outcome.name),
            checks=checks_of_times(times, options.horizon, X),
        )
        return outcome.mask(is_other, 0), context

    def _events(self, flag: pd.Series) -> pd.Series:
        """Return 1 where the event was seen, from the column of --event or of --censored."""
        if self._options.event:
            return flag
        if flag_named_as(flag) == "event":
            warn(
                f"Column {flag.name!r} is given as --censored, but its name suggests that 1 marks "
                "an event, which would reverse the result. If so, give it as --event.",
                InputWarning,
            )
        # The standard for clinical trials numbers the reasons for censoring from 1 on.
        is_odd = flag.notna() & ((flag < 0) | (flag % 1 != 0))
        if is_odd.any() or not (flag == 0).any():
            raise ValueError(
                f"Column {flag.name!r} must hold 0 where the event was seen, and 1 or another "
                "positive whole number where the time is censored. Recode it."
            )
        return (flag == 0).astype(float).mask(flag.isna()).rename("event")

    def rows(self, labels: pd.DataFrame, numbers: pd.DataFrame, settings: OutcomeSettings) -> Rows:
        """Check some of the rows, under their roles."""
        return read_rows(
            self.groups_in(labels),
            numbers[self.outcome],
            labels[self.treatment],
            self.design(labels, numbers),
            control=settings.control,
            treated=settings.treated,
        )

    @property
    def measured(self) -> set[str]:
        """The columns that say nothing of a design that was not stated."""
        typed = [*self._numeric_roles.values(), *filter(None, [self._flag]), *self.metrics]
        typed += self._propensities
        return {self.outcome, self.treatment, *map(self.table.name, typed)}


def _logged_propensities(table: TableFile, options: Namespace, arms: Sequence[Label]) -> list[str]:
    """Return the columns ``propensity_<arm>``, if the file has one for every arm."""
    columns = table.source.columns
    if sum(name.startswith(propensity_name("")) for name in columns) < 2:
        return []
    if not arms:
        labels = copy.deepcopy(table.labels[options.treatment])
        with quietly():  # any warnings are given when the labels are settled for the fit
            labels.settle(table.decimal, arm=True, keep=[options.control, options.treated])
        arms = labels.levels
    logged = list(map(propensity_name, arms))
    return logged if set(logged) <= set(columns) else []


def _check_survival_flags(options: Namespace) -> None:
    has_flag = bool(options.event or options.censored)
    if has_flag != (options.horizon is not None) or (options.estimand and not has_flag):
        raise ValueError(
            "For a censored time as --outcome, give both --event and --horizon, or both --censored "
            "and --horizon."
        )
    if has_flag and getattr(options, "denominator", None):
        flag = "--event" if options.event else "--censored"
        raise ValueError(f"{flag} cannot be combined with --denominator. Leave one of them out.")
