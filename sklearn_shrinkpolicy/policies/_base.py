"""What every policy shares: scikit-learn's interface, from rows in to decisions out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn import clone
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from .._checks import warn
from .._text import number_text
from .._typing import Array, Floats, Label, PerGroup, Table, Vector
from ..allocation import Limits
from ..exceptions import DesignWarning, FewRowsWarning
from ..groups import Surprises, conform_columns
from ..moments import (
    Moments,
    Overlap,
    RowDesign,
    Rows,
    TooFewRowsError,
    label_array,
    merge,
    warn_of_attrition,
)
from ._fitted._fit import PRIOR_DECIDES, Fit, Waiting, fitted
from ._fitted._grouping import Grouping, check_same_columns
from ._fitted._outcome_settings import OutcomeSettings
from ._scoring._scored import score_moments

SCORE_METADATA = ("treatment", "sample_weight", "survey_weight", "propensity")
_HIGH_SENSITIVITY = 0.1
_FIT_METADATA = (*SCORE_METADATA, "covariates", "cluster")


class BasePolicy(BaseEstimator, ABC):
    """A subclass turns moments into a :class:`Fit`, which does the deciding.

    The work of a fit is done by a clone, and its result is assigned last. So a failed fit changes
    nothing, and parameters set later do not reach the decisions.
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__score: ClassVar = dict.fromkeys(SCORE_METADATA, True)

    arms_: tuple[Label, ...]
    _fit: Fit | Waiting

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a parameter is not allowed."""

    @abstractmethod
    def _outcome_settings(self) -> OutcomeSettings:
        """Return how rows are read."""

    @abstractmethod
    def _cost_of(self, arm: Label) -> PerGroup:
        """Return one treatment's cost: a number, or values keyed by group."""

    @abstractmethod
    def _learn(self, moments: Moments) -> Fit:
        """Return the fitted state, with this policy as its ``settings``."""

    def _limits(self) -> Limits:
        return Limits()

    def _as_groups(self, X: Table) -> Table:
        return X

    def _learn_rows(self, X: Table, rows: Rows) -> Fit:
        return self._learn(self._outcome_settings().summarise(rows))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return isinstance(getattr(self, "_fit", None), Fit)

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

    def _adopt(self, fit: Fit | Waiting, twin: "BasePolicy | None" = None) -> Self:
        """Take a fit as this policy's own. ``twin`` saw the rows, if the fit had any."""
        shown: dict[str, Any] = {}
        if isinstance(fit, Fit):
            if twin is None:
                twin = fit.settings
                _record_columns(twin, fit.grouping)
            shown = {"arms_": fit.arms, "groups_": fit.groups.to_frame(), **fit.attributes()}
        for name in _learned(self):
            delattr(self, name)
        self.__dict__.update(_learned(twin), **shown, _fit=fit)
        return self

    def _read(self, X: Table, y: Table, treatment: Vector, design: RowDesign) -> tuple[Self, Rows]:
        """Return a clone that has recorded X's columns, and the checked rows."""
        twin = self._clone()
        rows = twin._outcome_settings().rows(twin._as_groups(X), y, treatment, design)
        validate_data(twin, X, skip_check_array=True)
        if problem := Overlap.of(rows).problem:
            warn(problem, DesignWarning)
        return twin, rows

    def fit(
        self,
        X: Table,
        y: Table,
        treatment: Vector = None,
        *,
        sample_weight: Vector = None,
        survey_weight: Vector = None,
        propensity: Vector = None,
        covariates: Table = None,
        cluster: Vector = None,
    ) -> Self:
        """Learn whom to treat from the rows of an experiment.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            Each distinct row is a group, and a missing value is a level of its own. Only
            :class:`SegmentPolicy` takes raw columns, and finds its own groups.
        y : array-like of shape (n_rows,) or (n_rows, 2)
            The outcome; or two columns, outcome then treatment.
        treatment : array-like of shape (n_rows,), optional
            The arm that each row was assigned to, unless it is in ``y``.
        sample_weight : array-like of shape (n_rows,), optional
            Frequencies: 2 is the row twice.
        survey_weight : array-like of shape (n_rows,), optional
            Sampling weights, of any scale. Standard errors are design-based.
        propensity : float, array-like of shape (n_rows,) or data frame, optional
            Each row's known probability of being treated, if that differs within a group. With
            more than two arms, one column per arm, named by its label.
        covariates : array-like of shape (n_rows, n_covariates), optional
            Numbers measured before the experiment, to reduce variance (regression adjustment).
        cluster : array-like of shape (n_rows,), optional
            Labels of rows that were assigned or sampled together, for cluster-robust standard
            errors.

        Returns
        -------
        self
            Unchanged if the fit fails.
        """
        design = RowDesign(sample_weight, survey_weight, propensity, covariates, cluster)
        twin, rows = self._read(X, y, treatment, design)
        fit = warned(twin._learn_rows(X, rows))
        warn_of_attrition(rows, fit.arms)
        return self._adopt(fit, twin)

    def partial_fit(
        self,
        X: Table,
        y: Table,
        treatment: Vector = None,
        *,
        sample_weight: Vector = None,
        survey_weight: Vector = None,
        propensity: Vector = None,
        covariates: Table = None,
        cluster: Vector = None,
    ) -> Self:
        """Add a batch of rows, as if ``fit`` had seen all the batches together.

        A batch may hold one arm only; ``predict`` raises until both have been seen.

        Parameters
        ----------
        X, y, treatment, sample_weight, survey_weight, propensity, covariates, cluster
            As in :meth:`fit`.

        Returns
        -------
        self
            Unchanged if the batch is refused.
        """
        before = getattr(self, "_fit", None)
        earlier = before and before.earlier_moments()
        twin = self._clone()
        settings = twin._outcome_settings()
        if settings.outcome_model is not None:
            raise ValueError("outcome_model needs all the rows at once. Use fit, or drop it.")
        design = RowDesign(sample_weight, survey_weight, propensity, covariates, cluster)
        rows = settings.rows(X, y, treatment, design)
        if earlier is None:
            moments = settings.summarise(rows)
            validate_data(twin, X, skip_check_array=True)
        else:
            learned = _learned(self).items()
            twin.__dict__.update({name: value for name, value in learned if name.endswith("_in_")})
            check_same_columns(twin, X, rows.names, earlier.names)
            groups = conform_columns(rows.groups, earlier.groups)
            batch = settings.summarise(replace(rows, groups=groups, names=earlier.names))
            moments = merge([earlier, batch])

        try:
            fit = twin._learn(moments)
        except TooFewRowsError as error:
            return self._adopt(Waiting(moments, str(error)), twin)
        if isinstance(before, Fit) and settings.control is None and before.arms[0] != fit.arms[0]:
            raise ValueError(
                f"The control arm so far is {before.arms[0]!r}. Set control= to it before "
                "adding rows."
            )
        if isinstance(before, Fit):
            fit = replace(fit, facts=before.facts)
        warn_of_attrition(rows, fit.arms)
        has_warned = isinstance(before, Fit) and bool(before.warning)
        return self._adopt(warned(fit, of_few_rows=not has_warned), twin)

    def predict(self, X: Table) -> Array:
        """Return the arm to give each row, in the labels of ``treatment``.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``. A value that can mean only one known level is that
            level. It warns of unseen levels, of many more blanks, of numbers on another scale, and
            if these rows take the policy clearly past its ``budget`` or ``max_spend``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        fit = fitted(self)
        labels = label_array(fit.arms)
        log = Surprises()
        index = fit.grouping.index(X, log)
        choices = fit.choices(index.keys)
        log.warn()
        if fit.limits:
            fit.usage(index, choices).warn_if_past(fit.limits)
        return index.to_rows(labels[choices])

    def decision_function(self, X: Table) -> Floats:
        """Return each row's shrunk effect, net of cost; positive is always good.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
            That of the row's group or segment; the model's own with ``max_segments=None``. Minus
            infinity for an unseen group under ``handle_unknown="control"``. With several
            treatments there is one column per entry of ``arms_``.
        """
        log = Surprises()
        effects = fitted(self).row_effects(X, log)
        log.warn()
        return effects

    def score(
        self,
        X: Table,
        y: Table,
        treatment: Vector = None,
        *,
        sample_weight: Vector = None,
        survey_weight: Vector = None,
        propensity: Vector = None,
    ) -> float:
        """Estimate the mean outcome, less cost, had the policy assigned these rows.

        Score rows that were not fitted on: welfare on the training rows is biased upward.

        Parameters
        ----------
        X, y, treatment, sample_weight, survey_weight, propensity
            As in :meth:`fit`. The rows must hold both arms.

        Returns
        -------
        float
            Higher is better, since a lower-is-better outcome is negated.
        """
        fit = fitted(self)
        X = fit.grouping.as_groups(X)
        design = RowDesign(sample_weight, survey_weight, propensity)
        rows = fit.outcome_settings.rows(X, y, treatment, design)
        return score_moments(fit, fit.outcome_settings.summarise(fit.grouping.conformed(X, rows)))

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


def warned(fit: Fit, of_few_rows: bool = True) -> Fit:
    """Return the fit, after warning if the data contradict it or are too few for its model."""
    for objection in fit.objections:
        warn(str(objection), type(objection))
    if not of_few_rows:
        return fit
    if fit.prior_sensitivity > _HIGH_SENSITIVITY:
        warn(PRIOR_DECIDES, FewRowsWarning)
    if cause := fit.warning:
        warn(
            "There are too few events or rows to take each estimate as normal with a known "
            "standard error, so the standard errors and any regret bound are not reliable. "
            f"{cause}",
            FewRowsWarning,
        )
    return fit


def _learned(policy: object) -> dict[str, Any]:
    return {name: value for name, value in vars(policy).items() if name.endswith("_")}


def _record_columns(policy: BaseEstimator, grouping: Grouping) -> None:
    """Record the columns as ``validate_data`` would have."""
    policy.n_features_in_ = grouping.n_columns
    if grouping.names and all(isinstance(name, str) for name in grouping.names):
        policy.feature_names_in_ = np.array(grouping.names, dtype=object)


def outcome_settings_of(policy: BasePolicy) -> OutcomeSettings:
    """Check a policy's parameters, and return how it would read rows."""
    policy._check_parameters()
    return policy._outcome_settings()


def inner_of(policy: Any) -> BasePolicy:
    """Return the policy that a wrapper holds, or its default one."""
    return policy._inner()


def fit_moments(policy: BasePolicy, moments: Moments) -> None:
    """Fit on moments that were gathered elsewhere, as ``fit`` would on their rows."""
    twin = policy._clone()
    moments.report(twin._outcome_settings().missing)
    policy._adopt(warned(twin._learn(moments)))
