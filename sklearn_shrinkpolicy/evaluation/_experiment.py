"""The rows of an experiment, as the evaluation functions are given them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sklearn import clone, config_context
from sklearn.frozen import FrozenEstimator

from .._checks import quietly, warn
from .._typing import Array, Floats, Name, Table, Vector
from ..exceptions import NewRowsWarning
from ..groups import names_of, numbers, select, take_rows
from ..moments import (
    NO_DESIGN,
    NO_NAMES,
    DesignRecord,
    NamedColumns,
    RowDesign,
    Rows,
    accumulate,
    metric_columns,
    predicted_by_covariates,
    randomised_only,
    read_rows,
    spelled_out,
    split_target,
)
from ..policies import BasePolicy, OutcomeSettings, columns_for, fitted, warn_of_lost_weights
from ..segments import placeholder
from ._log_columns import logged_propensities, with_needed_metrics
from ._terms import unwrap


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of an experiment, as the arguments of ``fit``. ``design`` holds the optional ones.

    ``named`` records the arguments that were given as names of columns. ``X`` lacks those columns,
    and ``frame`` is the table as it was passed, or None if no column was named. If these rows are a
    subset, ``origin`` holds each row's position in the full experiment. ``is_inferred`` is True if
    the user gave no propensities, and they were estimated from the arms' shares in logs.
    ``are_logs`` is True if X came with the columns of propensities that ``apply_policy`` adds.
    """

    X: Table
    outcome: Vector
    treatment: Vector
    design: RowDesign
    named: NamedColumns = NO_NAMES
    frame: Table = None
    origin: Array | None = None
    is_inferred: bool = False
    are_logs: bool = False

    @classmethod
    def of(
        cls,
        X: Table,
        y: Table,
        treatment: Vector,
        design: RowDesign,
        scored: Any = None,
        unused: Collection[str] = (),
    ) -> "Experiment":
        """Take the arguments as a user passes them.

        If an estimator to be ``scored`` got columns by name in its fit, they are looked up again.
        The caller leaves the ``unused`` ones aside, so X need not have them. If X holds logs, their
        propensities are found by name, and so are the metrics that the estimator needs.
        """
        policy = unwrap(scored)[0]
        is_fitted = policy is not None and policy.__sklearn_is_fitted__()
        logged = logged_propensities(
            X, y, _treatment_in(X, treatment, policy if is_fitted else None)
        )
        if logged and design.propensity is None:
            design = replace(design, propensity=logged)
        if logged and is_fitted:
            design = with_needed_metrics(X, design, fitted(policy))
            unused = (*unused, "strata")  # those of the trial, which the propensities replace

        named = NamedColumns.among(X, treatment, design)
        treatment, design = named.look_up(X, treatment, design)
        if is_fitted and fitted(policy).named:
            reached = unwrap(scored, X)[1]
            found = fitted(policy).named.found_in(reached, y, treatment, design, unused)
            treatment, design = found.look_up(reached, treatment, design)
            named = fitted(policy).named | named
        columns = named.removed_from(X, keep=_deciding_names(scored))
        outcome, treatment = split_target(y, treatment)
        # This is settled on all the rows, since a fold might be too small to tell.
        propensity = spelled_out(design.propensity, treatment, design.sample_weight)
        design = replace(design, propensity=propensity)
        return cls(
            columns, outcome, treatment, design, named, X if named else None, are_logs=bool(logged)
        )

    @classmethod
    def for_refits(
        cls, X: Table, y: Table, treatment: Vector, design: RowDesign, policy: Any, *rivals: Any
    ) -> "Experiment":
        """Take rows to fit a policy on again. Warn if they lack weights that its own fit had.

        Logs hold identifiers and outcomes too, so only the columns of the earlier fits are kept.
        """
        experiment = cls.of(X, y, treatment, design, scored=policy)
        if experiment.are_logs:
            experiment = experiment.with_columns_of(policy, *rivals)
        ours = unwrap(policy)[0]
        if ours is not None and ours.__sklearn_is_fitted__():
            stated = experiment.design.stated
            record = DesignRecord(
                has_propensity="propensity" in stated or "strata" in stated,
                has_survey_weight="survey_weight" in stated,
            )
            warn_of_lost_weights(fitted(ours), record)
        return experiment

    def with_columns_of(self, *estimators: Any) -> "Experiment":
        """Keep the columns that these estimators were fitted on, if each of them knows its own."""
        refitted = [each for each in estimators if hasattr(type(each), "fit")]
        if not refitted or not all(hasattr(each, "feature_names_in_") for each in refitted):
            return self
        names = dict.fromkeys(name for each in refitted for name in each.feature_names_in_)
        wanted = [name for name in names if name not in self.named.columns]
        if not set(wanted) < set(names_of(self.X) or ()):
            return self
        return replace(self, X=select(self.X, wanted))

    def warn_if_refitted(self, estimator: Any) -> None:
        """Warn that a policy from other rows is fitted again, and so is not judged as it stands."""
        if not isinstance(estimator, FrozenEstimator) and self.are_rows_of(estimator) is False:
            warn(
                "These are not the rows that the policy was fitted on, and it is fitted again on "
                "them. So the figures are not about its present decisions. For those, wrap it in "
                "scikit-learn's FrozenEstimator, use policy_value, or analyze with refit=False.",
                NewRowsWarning,
            )

    def are_rows_of(self, estimator: Any) -> bool | None:
        """Tell whether an estimator was fitted on these rows, or return None if that is unknown."""
        policy = unwrap(estimator)[0]
        if policy is None or not policy.__sklearn_is_fitted__():
            return None
        fit = fitted(policy)
        design = replace(self.design, covariates=None, cluster=None, strata=None, metrics=None)
        with quietly():  # it is said when the rows are used
            rows = replace(self, design=design).read_ungrouped(fit.outcome_settings, are_logs=True)
            randomised = randomised_only(rows, fit.arms)
        return bool(randomised.usable.any()) and fit.was_fitted_on(accumulate(randomised))

    def read_ungrouped(self, settings: OutcomeSettings, are_logs: bool = False) -> Rows:
        """Check the rows as a policy with these settings would, with everyone in one group."""
        return settings.rows(
            placeholder(self.X), self.outcome, self.treatment, self.design, are_logs
        )

    def input_for(self, estimator: Any) -> Table:
        """Return X for a fitted estimator: with the columns of its fit, even any that are named."""
        expected = list(getattr(estimator, "feature_names_in_", ()))
        table = self.X
        if self.frame is not None and not set(expected) <= set(names_of(table) or ()):
            table = self.frame
        has_others = self.are_logs and set(expected) < set(names_of(table) or ())
        return select(table, expected) if expected and has_others else table

    def reaching(self, estimator: Any) -> tuple[BasePolicy | None, Table]:
        """Return our policy at the end of a fitted estimator, and the columns it decides by."""
        policy, reached = unwrap(estimator, self.input_for(estimator))
        return policy, None if policy is None else columns_for(policy, reached)

    def take(self, rows: Array) -> "Experiment":
        """Return these rows."""
        columns = (self.X, self.outcome, self.treatment, self.frame)
        X, outcome, treatment, frame = (take_rows(values, rows) for values in columns)
        origin = rows if self.origin is None else self.origin[rows]
        design = self.design.take(rows)
        return replace(
            self,
            X=X,
            outcome=outcome,
            treatment=treatment,
            design=design,
            frame=frame,
            origin=origin,
        )

    def fit(self, policy: Any) -> Any:
        """Return a clone of any estimator, fitted on these rows."""
        with config_context(enable_metadata_routing=True):
            return clone(policy).fit(
                self.X, self.outcome, treatment=self.treatment, **self.design.stated
            )

    def read_units(self) -> Rows:
        """Read what folds must respect: the arms, and any frequencies, clusters and strata."""
        design = self.design
        units = RowDesign(design.sample_weight, cluster=design.cluster, strata=design.strata)
        return read_rows(self.X, self.outcome, self.treatment, units)

    def with_people(self, people: Floats) -> "Experiment":
        """Return the same rows, with ``people`` as their frequency weights."""
        return replace(self, design=replace(self.design, sample_weight=people))

    def predicted(self, fold: Array) -> Floats:
        """Return what the covariates add to each row's outcome, by slopes from the other folds."""
        design = RowDesign(self.design.sample_weight, covariates=self.design.covariates)
        rows = read_rows(placeholder(self.X), self.outcome, self.treatment, design)
        return predicted_by_covariates(rows, fold)

    def less(self, multiples: Mapping[str, float]) -> "Experiment":
        """Return the rows with these multiples of some metrics taken from the outcome."""
        outcome = self.outcome
        for name, multiple in multiples.items():
            metric = numbers(metric_columns(self.design.metrics)[name], name)
            outcome = numbers(outcome, "y") - multiple * metric
        return replace(self, outcome=outcome)

    def adjusted(self, fold: Array) -> "Experiment":
        """Take out of the outcome what the covariates predict, to score gains with less variance.

        No arm can change that part, so it cancels from every comparison of two policies.
        """
        if self.design.covariates is None:
            return self
        return replace(self, outcome=numbers(self.outcome, "y") - self.predicted(fold))


def _deciding_names(estimator: Any) -> tuple[Name, ...]:
    """Return the names of the columns that a fitted policy was fitted on.

    These columns stay in X, even if an argument such as ``strata`` now names one of them.
    """
    is_fitted = isinstance(estimator, BasePolicy) and estimator.__sklearn_is_fitted__()
    return (fitted(estimator).plan.names or ()) if is_fitted else ()


def _treatment_in(X: Table, treatment: Vector, policy: BasePolicy | None) -> Vector:
    """Return the treatment's values, if it is named now or was in the policy's fit."""
    if treatment is None and policy is not None:
        treatment = fitted(policy).named.arguments.get("treatment")
        treatment = treatment if treatment in (names_of(X) or ()) else None
    return NamedColumns.among(X, treatment, NO_DESIGN).look_up(X, treatment, NO_DESIGN)[0]
