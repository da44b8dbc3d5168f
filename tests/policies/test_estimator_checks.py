"""scikit-learn's checks call fit(X, y) with no treatment, so they run through two adapters."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import clone
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from sklearn.utils.metaestimators import available_if

from sklearn_shrinkpolicy import ShrinkagePolicy, policies

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def arms(y):
    return None if y is None else np.arange(len(np.asarray(y))) % 2


def takes_batches(adapted):
    return hasattr(type(adapted).__bases__[1](), "partial_fit")


class Alternating:
    """Alternates the arms and passes all else on untouched, which exercises validation."""

    def fit(self, X, y):
        return super().fit(X, y, arms(y))

    @available_if(takes_batches)
    def partial_fit(self, X, y):
        return super().partial_fit(X, y, arms(y))

    def score(self, X, y):
        return super().score(X, y, arms(y))


def twice(values):
    if values is None:
        return None
    if sparse.issparse(values):
        return sparse.vstack([values.tocsr()] * 2)
    if hasattr(values, "iloc"):
        return values.iloc[np.tile(np.arange(len(values)), 2)]
    return np.concatenate([np.asarray(values)] * 2)


def doubled(X, y, sample_weight):
    if y is None:
        return {"X": X, "y": None}
    y = np.asarray(y)
    return {
        "X": twice(X),
        "y": np.concatenate([0 * y + 1, y]),
        "treatment": np.repeat([0, 1], len(y)),
        "sample_weight": twice(sample_weight),
    }


class Doubling:
    """Copies each row into both arms with the effect y − 1, which exercises the decisions."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(**doubled(X, y, sample_weight))

    @available_if(takes_batches)
    def partial_fit(self, X, y, sample_weight=None):
        return super().partial_fit(**doubled(X, y, sample_weight))

    def score(self, X, y, sample_weight=None):
        return super().score(**doubled(X, y, sample_weight))


def adapt(adapter, policy):
    name = adapter.__name__ + policy.__name__
    # pickle finds a class by its name in its module
    globals()[name] = type(name, (adapter, policy), {"__module__": __name__})
    return globals()[name]()


EXPORTED = [kind for name in policies.__all__ if isinstance(kind := getattr(policies, name), type)]
ADAPTED = [adapt(adapter, policy) for adapter in (Alternating, Doubling) for policy in EXPORTED]
ADAPTED.append(
    clone(ADAPTED[EXPORTED.index(ShrinkagePolicy)]).set_params(kappa=0.5, randomization=0.3)
)


@parametrize_with_checks(ADAPTED)
def test_estimator_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it the array API check skips itself
    check(estimator)


@pytest.mark.parametrize("estimator", ADAPTED, ids=str)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
