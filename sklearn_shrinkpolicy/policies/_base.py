"""What every policy shares: scikit-learn's interface, from rows in to decisions out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_choice, check_shares
from .._typing import Array, Floats
from ..groups import Cells, Keys, RowIndex, code_table, read_keyed
from ..moments import (
    MISSING,
    ArmTable,
    Moments,
    Rows,
    TooFewRowsError,
    accumulate,
    cross_fit,
    label_array,
    merge,
    read_rows,
)
from ._welfare import (
    restrict,
    scored_table,
    warn_if_unequal_chances,
    warn_if_weights_are_lost,
    welfare,
)

# These two say what to do with new rows, so they may be changed after a fit.
_LIVE = ("handle_unknown", "missing")
SCORE_METADATA = ("treatment", "sample_weight", "survey_weight", "propensity")
_FIT_METADATA = (*SCORE_METADATA, "covariates", "cluster")


@dataclass(frozen=True)
class Reading:
    """How a policy reads an experiment."""

    control: Any = None
    treated: Any = None
    greater_is_better: bool = True
    variance: str = "group"
    shares: Any = None
    missing: str = "raise"
    outcome_model: Any = None

    @property
    def sign(self) -> float:
        """The factor that makes a larger outcome the better one."""
        return 1.0 if self.greater_is_better else -1.0

    def shares_of(self, groups: Keys, mass: Floats) -> Floats:
        """Return the target shares of these groups, or the sample's."""
        if self.shares is not None:
            mass = read_keyed(self.shares, groups, "shares", low=0).at(groups)
        return check_shares(mass, len(groups))


class BasePolicy(BaseEstimator, ABC):
    """A subclass says how moments become decisions, and what each arm costs."""

    __metadata_request__fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__partial_fit: ClassVar = dict.fromkeys(_FIT_METADATA, True)
    __metadata_request__score: ClassVar = dict.fromkeys(SCORE_METADATA, True)

    arms_: tuple[Any, ...]
    _groups: Keys
    _moments: Moments | None
    _settings: dict[str, Any]

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise if a parameter is not allowed."""

    @abstractmethod
    def _reading(self) -> Reading:
        """Return how rows are read."""

    @abstractmethod
    def _fit_moments(self, moments: Moments) -> None:
        """Set the fitted attributes, ``arms_`` and ``_groups`` among them."""

    @abstractmethod
    def _effects_of(self, groups: Keys) -> Floats:
        """Return the shrunk net effects of any groups."""

    @abstractmethod
    def _choices(self, groups: Keys) -> Array:
        """Return the position in ``arms_`` of each group's arm."""

    @abstractmethod
    def _costs(self, groups: Keys) -> Floats:
        """Return each group's cost in each arm."""

    def _chances(self, groups: Keys) -> Floats:
        """Return each group's chance of each arm."""
        return np.eye(len(self.arms_))[self._choices(groups)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "arms_")

    @contextmanager
    def _draft(self, keep: tuple[str, ...] = ()) -> Iterator[Self]:
        """Yield an unfitted twin, whose state this policy takes only if nothing is raised."""
        self._check_parameters()
        draft = copy(self)
        for name in vars(self):
            if name not in keep and (name.endswith("_") or name in ("_moments", "_waiting")):
                delattr(draft, name)
        yield draft
        draft._remember_parameters()
        self.__dict__ = draft.__dict__

    def _remember_parameters(self) -> None:
        parameters = self.get_params(deep=False)
        self._settings = deepcopy({k: v for k, v in parameters.items() if k not in _LIVE})

    def _as_fitted(self) -> Self:
        """Return a twin with the parameters of the last fit, whatever was set since."""
        if waiting := getattr(self, "_waiting", None):
            raise NotFittedError(f"The batches so far allow no decision. {waiting}")
        check_is_fitted(self)
        twin = copy(self)
        twin.__dict__.update(self._settings)
        return twin

    def _take_columns(self, groups: Keys) -> None:
        """Record the columns as ``validate_data`` would have."""
        self.n_features_in_ = len(groups.levels)
        if groups.names and all(isinstance(name, str) for name in groups.names):
            self.feature_names_in_ = np.array(groups.names, dtype=object)

    def _check_columns(self, X: Any, names: tuple[Any, ...] | None, known: Any) -> None:
        validate_data(self, X, reset=False, skip_check_array=True)
        # scikit-learn looks only at names that are text
        if names and known and names != known and set(names) == set(known):
            raise ValueError(
                f"X has the columns {names}, but they were {known} in fit. Reorder them."
            )

    def _read(self, X: Any, y: Any, treatment: Any, **metadata: Any) -> Rows:
        reading = self._reading()
        check_choice("missing", reading.missing, MISSING)
        control = self.arms_[0] if hasattr(self, "arms_") else reading.control
        rows = read_rows(X, y, treatment, control=control, treated=reading.treated, **metadata)
        if len(rows.arm.codes) == 0:
            raise ValueError("X has no rows (0 samples). Check the filter that made it.")
        return rows

    def _summarise(self, rows: Rows, outcome_model: Any = None) -> Moments:
        moments = accumulate(cross_fit(rows, outcome_model))
        moments.report(self._reading().missing)
        return moments

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        survey_weight: Any = None,
        propensity: Any = None,
        covariates: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Learn a decision for each group from the rows of an experiment.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            Each distinct row is a group. A missing value is a level of its own.
        y : array-like of shape (n_rows,) or (n_rows, 2)
            The outcome; or two columns, outcome then treatment.
        treatment : array-like of shape (n_rows,), optional
            The arm that each row was assigned to, unless it is in ``y``.
        sample_weight : array-like of shape (n_rows,), optional
            Frequencies: 2 is the row twice.
        survey_weight : array-like of shape (n_rows,), optional
            Sampling weights, of any scale. Standard errors are design-based.
        propensity : float, array-like of shape (n_rows,) or data frame, optional
            Each row's known chance of being treated, if chances differ within a group. With
            more than two arms, one column per arm, named by its label.
        covariates : array-like of shape (n_rows, n_covariates), optional
            Numbers measured before the experiment, used to cut the variance.
        cluster : array-like of shape (n_rows,), optional
            Labels of rows that were assigned or sampled together, for cluster-robust errors.

        Returns
        -------
        self
            Unchanged if the fit fails.
        """
        with self._draft() as draft:
            rows = draft._read(
                X,
                y,
                treatment,
                sample_weight=sample_weight,
                survey_weight=survey_weight,
                propensity=propensity,
                covariates=covariates,
                cluster=cluster,
            )
            validate_data(draft, X, skip_check_array=True)
            draft._moments = draft._summarise(rows, draft._reading().outcome_model)
            draft._fit_moments(draft._moments)
        return self

    def partial_fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        survey_weight: Any = None,
        propensity: Any = None,
        covariates: Any = None,
        cluster: Any = None,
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
        earlier = self._earlier_moments()
        with self._draft(keep=("n_features_in_", "feature_names_in_")) as draft:
            if draft._reading().outcome_model is not None:
                raise ValueError("outcome_model needs all the rows at once. Use fit, or drop it.")
            rows = draft._read(
                X,
                y,
                treatment,
                sample_weight=sample_weight,
                survey_weight=survey_weight,
                propensity=propensity,
                covariates=covariates,
                cluster=cluster,
            )
            moments = draft._summarise(rows)
            if earlier is None:
                validate_data(draft, X, skip_check_array=True)
            else:
                draft._check_columns(X, rows.names, earlier.names)
                moments = merge([earlier, replace(moments, names=earlier.names)])
            draft._moments = moments
            try:
                draft._fit_moments(moments)
            except TooFewRowsError as error:
                draft._waiting = str(error)
            controls = [getattr(each, "arms_", ())[:1] for each in (self, draft)]
            if draft._reading().control is None and all(controls) and len(set(controls)) > 1:
                raise ValueError(
                    f"The control arm so far is {self.arms_[0]!r}. Set control= to it before "
                    "adding rows."
                )
        return self

    def _earlier_moments(self) -> Moments | None:
        """Return what a new batch is added to."""
        earlier = getattr(self, "_moments", None)
        if earlier is None and hasattr(self, "arms_"):
            raise ValueError(
                "This policy was fitted on estimates alone, which rows cannot be added to. Start "
                "from a clone, or from effects made from rows or moments."
            )
        return earlier

    def _fit_summary(self, moments: Moments) -> None:
        """Fit on moments that were gathered elsewhere, as ``fit`` would on their rows."""
        with self._draft() as draft:
            moments.report(draft._reading().missing)
            draft._moments = moments
            draft._fit_moments(moments)
            draft._take_columns(draft._groups)

    def _index(self, X: Any) -> RowIndex:
        columns, names = code_table(X)
        self._check_columns(X, names, self._groups.names)
        return Cells(columns, self._groups.names).index()

    def predict(self, X: Any) -> Array:
        """Return the arm to give each row, in the labels of ``treatment``.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        fitted = self._as_fitted()
        index = fitted._index(X)
        return index.spread(label_array(self.arms_)[fitted._choices(index.keys)])

    def decision_function(self, X: Any) -> Floats:
        """Return each row's shrunk effect, net of cost; positive is always good.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
            Minus infinity for an unseen group under ``handle_unknown="control"``.
            :class:`MultiArmPolicy` gives one column per entry of ``arms_``.
        """
        fitted = self._as_fitted()
        index = fitted._index(X)
        return index.spread(fitted._effects_of(index.keys))

    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        survey_weight: Any = None,
        propensity: Any = None,
    ) -> float:
        """Estimate the mean outcome, less cost, had the policy assigned these rows.

        Score rows that were not fitted on: welfare on the training rows flatters a policy.

        Parameters
        ----------
        X, y, treatment, sample_weight, survey_weight, propensity
            As in :meth:`fit`. The rows must hold both arms.

        Returns
        -------
        float
            Higher is better, since a lower-is-better outcome is negated.
        """
        fitted = self._as_fitted()
        rows = fitted._read(
            X,
            y,
            treatment,
            sample_weight=sample_weight,
            survey_weight=survey_weight,
            propensity=propensity,
        )
        fitted._check_columns(X, rows.names, self._groups.names)
        reading = fitted._reading()
        moments = replace(fitted._summarise(rows), names=self._groups.names)
        table, present, chances = fitted._decide_scored(moments)
        if propensity is None:
            warn_if_unequal_chances(table, chances)
        shares = reading.shares_of(table.groups, table.mass)
        costs = fitted._costs(table.groups)[:, present]
        return welfare(table, chances, costs, shares, reading.sign).value

    def _decide_scored(self, moments: Moments) -> tuple[ArmTable, list[int], Floats]:
        """Return the scored rows' table, which of ``arms_`` they hold, and the chances of those."""
        table, present = scored_table(moments, self.arms_, self._ignores_other_arms())
        chances = restrict(self._chances(table.groups), self.arms_, present)
        warn_if_weights_are_lost(self._moments, moments)
        return table, present, chances

    def _ignores_other_arms(self) -> bool:
        return self._reading().treated is not None
