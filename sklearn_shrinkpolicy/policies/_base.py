"""What every policy shares: scikit-learn's interface, from rows in to decisions out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import clone
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from .._checks import warn
from .._docs import documented
from .._text import number_text
from .._typing import Array, ColumnLike, Floats, Label, Name, Propensity, Table, TableLike, Vector
from ..effects import GroupEffects, detached
from ..exceptions import DesignWarning, FewRowsWarning
from ..groups import Surprises, conform_columns, table_names
from ..moments import (
    NO_NAMES,
    Moments,
    NamedColumns,
    Overlap,
    RowDesign,
    Rows,
    TooFewRowsError,
    describe_never_given,
    groups_never_given,
    label_array,
    merge,
    outcome_name,
    unrandomised_groups,
    warn_of_attrition,
    with_propensities,
)
from ..parsing import ColumnFacts
from ._fitted._fit import PRIOR_DECIDES, Fit, Waiting, fitted
from ._fitted._plan import Plan
from ._fitted._settings import Settings
from ._scoring._scored import score_rows, warn_of_other_outcome

SCORE_METADATA = ("treatment", "sample_weight", "survey_weight", "propensity", "strata")
_HIGH_SENSITIVITY = 0.1
_FIT_METADATA = (*SCORE_METADATA, "covariates", "cluster", "metrics")


class BasePolicy(BaseEstimator, ABC):
    """A subclass turns moments into a :class:`Fit`, which does the deciding.

    The work of a fit is done by a clone, and its result is assigned last. So a failed fit changes
    nothing, and parameters set later do not reach the decisions.
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__score: ClassVar = dict.fromkeys(SCORE_METADATA, True)

    _finds_groups: ClassVar[bool] = False

    arms_: tuple[Label, ...]
    _fit: Fit | Waiting

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a parameter is not allowed."""

    @abstractmethod
    def _settings(self) -> Settings:
        """Return the parameters as the values that a fit keeps."""

    @abstractmethod
    def _learn(self, moments: Moments) -> Fit:
        """Return the fitted state."""

    def _as_groups(self, X: Table) -> Table:
        return X

    def _learn_rows(self, X: Table, rows: Rows) -> Fit:
        moments = self._settings().outcome.summarise(rows)
        fit = self._learn(moments)
        never_given = groups_never_given(moments, fit.arms, unrandomised_groups(rows))
        return replace(fit, never_given=never_given)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return isinstance(getattr(self, "_fit", None), Fit)

    @property
    def classes_(self) -> NoReturn:
        """Not available: a policy is no classifier, and ``arms_`` holds its labels."""
        raise AttributeError(
            "A policy has arms_, not classes_. If cross_val_predict asked: with this method it "
            "replaces y by its ranks, which would spoil the effects. Keep y from it, as in "
            "cross_val_predict(policy, X, method='decision_function', params={'y': y})."
        )

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # which is absent under scikit-learn's display="text"
        return lambda: diagram() + self._decisions_html()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] += self._decisions_html()
        return bundle

    def _decisions_html(self) -> str:
        """Return the table that a notebook shows below scikit-learn's diagram."""
        if not self.__sklearn_is_fitted__():
            return ""
        summary = self.summary()
        shown = summary.filter(regex="^(decision|share|shrunk_cate|lower|upper|probability)")
        table = shown.to_html(max_rows=30, float_format=number_text, na_rep="–", border=0)
        # the classes keep a notebook from typesetting labels that hold dollar signs
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'

    def _clone(self) -> Self:
        self._check_parameters()
        return clone(self)

    def _adopt(self, fit: Fit | Waiting, twin: BasePolicy | None = None) -> Self:
        """Take a fit as this policy's own. ``twin`` saw the rows, if the fit had any."""
        shown = {} if twin is None else _learned(twin)
        if isinstance(fit, Fit):
            shown = shown or _column_attributes(fit.plan)
            shown |= {"arms_": fit.arms, "groups_": fit.groups.to_frame()}
            shown |= _published(fit.attributes())
        for name in _learned(self):
            delattr(self, name)
        self.__dict__.update(shown, _fit=fit)
        return self

    def _read(self, X: Table, y: Table, treatment: Vector, design: RowDesign) -> tuple[Self, Rows]:
        """Return a clone that has recorded X's columns, and the checked rows."""
        twin = self._clone()
        rows = twin._settings().outcome.rows(twin._as_groups(X), y, treatment, design)
        validate_data(twin, X, skip_check_array=True)
        if problem := Overlap.of(rows).problem:
            warn(problem, DesignWarning)
        if rows.strata and all(len(column.levels) == 1 for column in rows.stratum_columns):
            warn(
                "All the rows are in one stratum, so strata changes nothing. Times count by the "
                "day; for shorter periods, pass their numbers.",
                DesignWarning,
            )
        return twin, rows

    @documented
    def fit(
        self,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
        survey_weight: ColumnLike | None = None,
        propensity: Propensity | None = None,
        covariates: str | TableLike | None = None,
        cluster: ColumnLike | None = None,
        strata: str | TableLike | None = None,
        metrics: str | TableLike | None = None,
    ) -> Self:
        """Learn whom to treat from the rows of an experiment.

        Parameters
        ----------
        $X
        $y
        $treatment
        $sample_weight
        $survey_weight
        $propensity
        $covariates
        $cluster
        $strata
        $metrics

        Returns
        -------
        self
            Unchanged if the fit fails.
        """
        design = RowDesign(
            sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
        )
        named = NamedColumns.among(X, treatment, design)
        treatment, design = named.look_up(X, treatment, design)
        X = named.removed_from(X)
        twin, rows = self._read(X, y, treatment, design)
        fit = replace(twin._learn_rows(X, rows), named=named, outcome_name=outcome_name(y))
        warn_if_unreliable(fit)
        warn_of_attrition(rows, fit.arms)
        return self._adopt(fit, twin)

    @documented
    def partial_fit(
        self,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
        survey_weight: ColumnLike | None = None,
        propensity: Propensity | None = None,
        covariates: str | TableLike | None = None,
        cluster: ColumnLike | None = None,
        strata: str | TableLike | None = None,
        metrics: str | TableLike | None = None,
    ) -> Self:
        """Add a batch of rows, as if ``fit`` had seen all the batches together.

        A batch may hold one arm only; ``predict`` raises until both have been seen.

        Parameters
        ----------
        $X
        $y
        $treatment
        $sample_weight
        $survey_weight
        $propensity
        $covariates
        $cluster
        $strata
        $metrics

        Returns
        -------
        self
            Unchanged if the batch is refused.
        """
        before = getattr(self, "_fit", None)
        earlier = before and before.earlier_moments()
        twin = self._clone()
        settings = twin._settings().outcome
        if settings.outcome_model is not None:
            raise ValueError("outcome_model needs all the rows at once. Use fit, or drop it.")
        design = RowDesign(
            sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
        )
        remembered = NO_NAMES if before is None else before.named
        given = NamedColumns.among(X, treatment, design)
        found = remembered.found_in(X, y, treatment, design)
        treatment, design = (found | given).look_up(X, treatment, design)
        named = remembered | given
        X = named.removed_from(X)
        rows = settings.rows(X, y, treatment, design)
        if earlier is None:
            moments = settings.summarise(rows)
            validate_data(twin, X, skip_check_array=True)
        else:
            moments = self._with_batch(earlier, X, rows, twin)

        try:
            fit = replace(twin._learn(moments), named=named, outcome_name=outcome_name(y))
        except TooFewRowsError as error:
            return self._adopt(Waiting(moments, str(error), named), twin)
        has_warned = False
        if isinstance(before, Fit):
            if settings.control is None and before.arms[0] != fit.arms[0]:
                raise ValueError(
                    f"The control arm so far is {before.arms[0]!r}. Set control= to it before "
                    "adding rows."
                )
            fit = replace(fit, facts=before.facts)
            has_warned = bool(before.warning)
        warn_of_attrition(rows, fit.arms)
        warn_if_unreliable(fit, of_few_rows=not has_warned)
        return self._adopt(fit, twin)

    def _with_batch(self, earlier: Moments, X: Table, rows: Rows, twin: Self) -> Moments:
        """Add a batch to the earlier sums. ``twin`` takes over the record of X's columns."""
        learned = _learned(self).items()
        twin.__dict__.update({name: value for name, value in learned if name.endswith("_in_")})
        _check_columns(twin, X, earlier.names)
        groups = conform_columns(rows.groups, earlier.groups)
        rows = replace(rows, groups=groups, names=earlier.names)
        return merge([earlier, twin._settings().outcome.summarise(rows)])

    def predict(self, X: TableLike) -> Array:
        """Return the arm to give each row, in the labels of ``treatment``.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            The columns seen in ``fit``. Those that ``fit`` was given by name may be left out. A
            value that can mean only one known level is that level. It warns of unseen levels, of
            many more blanks, of numbers on another scale, and if these rows take the policy clearly
            past its ``budget`` or ``max_spend``.

        Returns
        -------
        ndarray of shape (n_rows,)
            Each row's arm.
        """
        fit = fitted(self)
        labels = label_array(fit.arms)
        log = Surprises()
        index = fit.plan.index(columns_for(self, X), log)
        choices = fit.choices(index.keys)
        log.warn()
        if fit.limits:
            fit.usage(index, choices).warn_if_past(fit.limits)
        return index.to_rows(labels[choices])

    @documented
    def decision_function(self, X: TableLike) -> Floats:
        """Return each row's shrunk effect, net of cost; positive is always good.

        Parameters
        ----------
        $new_X

        Returns
        -------
        ndarray of shape (n_rows,)
            That of the row's group or segment; the model's own with ``max_segments=None``. Minus
            infinity for an unseen group under ``handle_unknown="control"``. With several
            treatments there is one column per entry of ``arms_``.
        """
        log = Surprises()
        effects = fitted(self).row_effects(columns_for(self, X), log)
        log.warn()
        return effects

    @documented
    def score(
        self,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
        survey_weight: ColumnLike | None = None,
        propensity: Propensity | None = None,
        strata: str | TableLike | None = None,
    ) -> float:
        """Estimate the mean outcome, less cost, had the policy assigned these rows.

        Score rows that were not fitted on: welfare on the training rows is biased upward. The rows
        must hold both arms. Arguments that ``fit`` was given by name are looked up in this X.

        Parameters
        ----------
        $scored_X
        $y
        $treatment
        $sample_weight
        $survey_weight
        $propensity
        $strata

        Returns
        -------
        float
            Higher is better, since a lower-is-better outcome is negated.
        """
        fit = fitted(self)
        design = RowDesign(sample_weight, survey_weight, propensity, strata=strata)
        named = fit.named.found_in(X, y, treatment, design, unused=["cluster"])
        named |= NamedColumns.among(X, treatment, design)
        treatment, design = named.look_up(X, treatment, design)
        groups = fit.plan.as_groups(columns_for(self, X, named))
        design = replace(design, covariates=None, cluster=None)  # which the welfare does not use
        if fit.outcome_settings.cost_metric is None:
            design = replace(design, metrics=None)
        rows = fit.outcome_settings.rows(groups, y, treatment, design, are_logs=True)
        warn_of_other_outcome(fit, outcome_name(y))
        return score_rows(fit, fit.plan.conformed(with_propensities(rows, fit.arms)))

    def summary(self) -> pd.DataFrame:
        """Return one row per group, indexed by its keys.

        Returns
        -------
        DataFrame
            With the columns ``n_treated, n_control, share, cate, std_error, weight,
            shrunk_cate, decision``. Effects are net of cost, and decision 1 treats.
            :class:`MultiArmPolicy` gives one row per group and arm, with each arm's comparison
            against the control; a group with no 1 gets the control.
        """
        return fitted(self).summary()


def warn_if_unreliable(fit: Fit, of_few_rows: bool = True) -> None:
    """Warn if the data contradict a fit's settings, or are too few for its model."""
    for objection in fit.objections:
        warn(str(objection), type(objection))
    if fit.never_given:
        warn(describe_never_given(fit.never_given), DesignWarning)
    if not of_few_rows:
        return
    if fit.prior_sensitivity > _HIGH_SENSITIVITY:
        warn(PRIOR_DECIDES, FewRowsWarning)
    if cause := fit.warning:
        warn(
            "There are too few events or rows to take each estimate as normal with a known "
            "standard error, so the standard errors and any regret bound are not reliable. "
            f"{cause}",
            FewRowsWarning,
        )


def _learned(policy: object) -> dict[str, Any]:
    return {name: value for name, value in vars(policy).items() if name.endswith("_")}


def _column_attributes(plan: Plan) -> dict[str, Any]:
    """Return what ``validate_data`` would have recorded of the columns."""
    attributes: dict[str, Any] = {"n_features_in_": plan.n_columns}
    if plan.names and all(isinstance(name, str) for name in plan.names):
        attributes["feature_names_in_"] = np.array(plan.names, dtype=object)
    return attributes


def _published(value: Any) -> Any:
    """Return attributes as users get them: fits as policies, and arrays as copies of their own."""
    if isinstance(value, dict):
        return {name: _published(item) for name, item in value.items()}
    if isinstance(value, Fit):
        return as_policy(value)
    return detached(value) if isinstance(value, GroupEffects) else copy(value)


def columns_for(policy: BasePolicy, X: Table, named: NamedColumns = NO_NAMES) -> Table:
    """Return the columns of X that a policy decides by, and check them against those of its fit.

    The columns that ``fit`` was given by name are left out, as are any others that are ``named``.
    """
    fit = fitted(policy)
    X = named.removed_from(X, keep=fit.plan.names or ())
    X = fit.named.removed_from(X)
    _check_columns(policy, X, fit.plan.names)
    return X


def with_names(estimator: Any, named: NamedColumns, outcome: str | None) -> Any:
    """Tell one of our fitted policies which columns of X it got by name, and its outcome's name."""
    if isinstance(estimator, BasePolicy):
        estimator._fit = replace(fitted(estimator), named=named, outcome_name=outcome)
    return estimator


def _check_columns(policy: BasePolicy, X: Table, known: tuple[Name, ...] | None) -> None:
    names = () if sparse.issparse(X) else table_names(X)
    validate_data(policy, X, reset=False, skip_check_array=True)
    # scikit-learn looks only at names that are text
    if names and known and names != known and set(names) == set(known):
        raise ValueError(f"X has the columns {names}, but they were {known} in fit. Reorder them.")


def settings_of(policy: BasePolicy) -> Settings:
    """Check a policy's parameters, and return them as values."""
    policy._check_parameters()
    return policy._settings()


def needs_rows(estimator: Any) -> bool:
    """Tell whether an estimator finds or tunes something, so that no table can stand in."""
    return not isinstance(estimator, BasePolicy) or estimator._finds_groups


def inner_of(policy: Any) -> BasePolicy:
    """Return the policy that a wrapper holds, or its default one."""
    return policy._inner()


def unfitted(fit: Fit) -> Any:
    """Return an unfitted policy with the parameters that this fit had."""
    return clone(fit.settings.recipe.build())


def as_policy(fit: Fit) -> Any:
    """Return a fitted policy that has this state."""
    return unfitted(fit)._adopt(fit)


def with_spellings(policy: BasePolicy, written: Sequence[ColumnFacts]) -> Any:
    """Return a fitted policy that also knows how a file wrote each of X's columns."""
    fit = fitted(policy)
    facts = {
        position: fit.facts.get(position, ColumnFacts()).with_spelling_of(spelling)
        for position, spelling in enumerate(written)
    }
    return as_policy(replace(fit, facts=facts))


def fit_moments(policy: BasePolicy, moments: Moments, unrandomised: Moments | None = None) -> None:
    """Fit on moments that were gathered elsewhere, as ``fit`` would on their rows.

    ``unrandomised`` counts any rows that were left out of them for being barred from an arm.
    """
    twin = policy._clone()
    settings = twin._settings().outcome
    moments.report(settings.missing)
    fit = twin._learn(moments.net_of(settings.paid))
    fit = replace(fit, never_given=groups_never_given(moments, fit.arms, unrandomised))
    warn_if_unreliable(fit)
    policy._adopt(fit)
