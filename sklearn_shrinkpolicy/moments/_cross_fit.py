"""Predictions of the outcome from the covariates, each by a model that never saw the row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_regressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import StandardScaler

from .._typing import Array, Floats, Table
from ..groups import take_rows
from ._folds import N_FOLDS
from ._rows import Rows


def check_outcome_model(model: Any) -> None:
    """Raise unless ``model`` is None or a regressor."""
    if model is not None and not (hasattr(model, "__sklearn_tags__") and is_regressor(model)):
        raise ValueError(f"outcome_model must be a scikit-learn regressor or None; got {model!r}.")


def cross_fit(rows: Rows, model: Any) -> Rows:
    """Replace the covariates by a prediction that never saw the row, nor its cluster.

    The prediction then gets a slope like any covariate, so a poor model costs no bias.
    """
    if model is None:
        return rows
    if rows.denominator is not None:
        raise ValueError("outcome_model cannot predict a ratio. Keep the covariates, and drop it.")
    if not rows.covariates:
        raise ValueError("outcome_model predicts from covariates. Pass covariates=, or drop it.")

    features: Any = _covariate_matrix(rows, slice(None))
    names = [name for name, _ in rows.covariates]
    if all(isinstance(name, str) for name in names):
        features = pd.DataFrame(features, columns=names)
    return replace(rows, covariates=[(0, predicted_by_model(rows, model, features))])


def predicted_by_model(rows: Rows, model: Any, features: Table) -> Floats:
    """Predict each usable row's outcome by a model of the other folds. Other rows get 0."""
    used = np.flatnonzero(rows.usable)
    clusters = None if rows.cluster is None else rows.cluster.positions(used)
    if len(used if clusters is None else np.unique(clusters)) < N_FOLDS:
        raise ValueError(f"There are too few rows or clusters for outcome_model's {N_FOLDS} folds.")
    kind = KFold if clusters is None else GroupKFold
    splitter = kind(N_FOLDS, shuffle=True, random_state=0)

    prediction = np.zeros(len(rows))
    for train, test in splitter.split(used, groups=clusters):
        outcome = rows.outcome[used[train]].astype(float)
        fitted = clone(model).fit(take_rows(features, used[train]), outcome)
        prediction[used[test]] = np.ravel(fitted.predict(take_rows(features, used[test])))
    if not np.isfinite(prediction).all():
        raise ValueError("outcome_model predicted missing or infinite values. Use another model.")
    return prediction


def predicted_by_covariates(rows: Rows, fold: Array) -> Floats:
    """Return what the covariates add to each row's outcome, by linear slopes from the other folds.

    The slopes are fitted beside an intercept for each arm. A row that is not usable gets 0.
    """
    used = np.flatnonzero(rows.usable)
    count = np.ones(len(used)) if rows.frequency is None else rows.frequency[used].astype(float)
    outcome = rows.outcome[used].astype(float)
    covariates = StandardScaler().fit_transform(_covariate_matrix(rows, used), sample_weight=count)
    arms = np.eye(len(rows.arm.levels))[rows.arm.positions(used)]
    regressors = np.hstack([covariates, arms])

    predicted = np.zeros(len(rows))
    for tested in np.unique(fold[used]):
        is_tested = fold[used] == tested
        if not is_tested.all():
            others = ~is_tested
            model = LinearRegression().fit(regressors[others], outcome[others], count[others])
            predicted[used[is_tested]] = covariates[is_tested] @ model.coef_[: covariates.shape[1]]
    return predicted


def _covariate_matrix(rows: Rows, used: Array | slice) -> Floats:
    """Return these rows' covariates, shape (n_used, n_covariates)."""
    return np.column_stack([values[used] for _, values in rows.covariates]).astype(float)
