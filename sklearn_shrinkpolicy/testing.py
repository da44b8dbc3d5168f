"""Checks that a policy, ours or your own subclass, works with scikit-learn's tools."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any
from unittest import SkipTest

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal, assert_raises
from scipy import sparse
from sklearn import clone
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    estimator_checks_generator,
)
from sklearn.utils.metaestimators import available_if

from ._checks import quietly
from ._optional import require
from .policies import BasePolicy

__all__ = ["check_policy", "parametrize_with_checks"]


def check_policy(policy: BasePolicy) -> None:
    """Run scikit-learn's estimator checks and this package's own, and raise if one fails.

    ``sklearn.utils.estimator_checks.check_estimator`` calls ``fit(X, y)`` with no treatment, which
    a policy must refuse. Here each of those checks runs twice with a treatment supplied: once with
    alternating arms, and once with every row copied into both arms. None is waived. Our own checks
    add that the order of the rows plays no part, that inputs are not modified, that a failed fit
    changes nothing, that no rows are kept, and that columns may be passed by name.

    Parameters
    ----------
    policy : policy
        An unfitted instance that takes the arms 0 and 1, and has no parameter keyed by group.

    See Also
    --------
    parametrize_with_checks : The same checks, as separate tests for pytest.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import PoolingPolicy
    >>> from sklearn_shrinkpolicy.testing import check_policy
    >>> check_policy(PoolingPolicy())
    """
    for estimator, check in _checks_of(policy):
        with suppress(SkipTest):  # raised for a check that needs an optional library or setting
            check(estimator)


def parametrize_with_checks(policies: Sequence[BasePolicy]) -> Callable[..., Any]:
    """Return a pytest decorator that makes a test of each check in :func:`check_policy`.

    Parameters
    ----------
    policies : list of policies
        Unfitted instances.

    Returns
    -------
    callable
        The decorator for a test function that takes ``estimator`` and ``check``.

    See Also
    --------
    check_policy : Run all the checks at once.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy, ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.testing import parametrize_with_checks
    >>> @parametrize_with_checks([CESPolicy(), ShrinkagePolicy(kappa=0.5)])
    ... def test_policies(estimator, check):
    ...     check(estimator)
    """
    cases = [case for policy in policies for case in _checks_of(policy)]
    names = [f"{' '.join(repr(policy).split())}-{_name(check.args[0])}" for policy, check in cases]
    return require("pytest", "test").mark.parametrize(("estimator", "check"), cases, ids=names)


def _name(check: Any) -> str:
    return _name(check.func) if isinstance(check, partial) else check.__name__


def _checks_of(policy: BasePolicy) -> Iterator[tuple[Any, partial[None]]]:
    if not isinstance(policy, BasePolicy):
        raise ValueError(f"Pass an instance of a policy, such as CESPolicy(); got {policy!r}.")
    for adapter in (_Alternating, _Doubling):
        adapted = _adapted(adapter, type(policy))(**clone(policy).get_params(deep=False))
        for estimator, check in estimator_checks_generator(adapted):
            yield estimator, partial(_run, check)
        names_check = partial(check_dataframe_column_names_consistency, type(adapted).__name__)
        yield adapted, partial(_run, names_check)
    for own_check in _OWN_CHECKS:
        yield policy, partial(_run, own_check)


def _run(check: Callable[[Any], None], estimator: Any) -> None:
    with quietly():  # the checks' data are too few for any statement of confidence
        check(clone(estimator))


@cache
def _adapted(adapter: type, kind: type) -> Any:
    """Return a subclass of a policy whose methods take what scikit-learn's checks pass."""
    name = adapter.__name__.lstrip("_") + kind.__name__
    unique_name = f"{name}_{id(kind)}"
    adapted = type(name, (adapter, kind), {"__module__": __name__, "__qualname__": unique_name})
    globals()[unique_name] = adapted  # pickle finds a class by its name in its module
    return adapted


def _takes_batches(adapted: Any) -> bool:
    return hasattr(object.__new__(type(adapted).__bases__[1]), "partial_fit")


class _Adapter:
    """Turns X and y into an experiment, and passes that on to the policy."""

    def _call(self, method: str, **arguments: Any) -> Any:
        return getattr(type(self).__bases__[1], method)(self, **arguments)


class _Alternating(_Adapter):
    """Alternates the arms and passes all else on untouched, which exercises the validation."""

    def fit(self, X: Any, y: Any) -> Any:
        return self._call("fit", X=X, y=y, treatment=_alternating_arms(y))

    @available_if(_takes_batches)
    def partial_fit(self, X: Any, y: Any) -> Any:
        return self._call("partial_fit", X=X, y=y, treatment=_alternating_arms(y))

    def score(self, X: Any, y: Any) -> Any:
        return self._call("score", X=X, y=y, treatment=_alternating_arms(y))


class _Doubling(_Adapter):
    """Copies each row into both arms with the effect y − 1, which exercises the decisions."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return self._call("fit", **_doubled(X, y, sample_weight))

    @available_if(_takes_batches)
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return self._call("partial_fit", **_doubled(X, y, sample_weight))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return self._call("score", **_doubled(X, y, sample_weight))


def _alternating_arms(y: Any) -> Any:
    return None if y is None else np.arange(len(np.asarray(y))) % 2


def _doubled(X: Any, y: Any, sample_weight: Any) -> dict[str, Any]:
    if y is None:
        return {"X": X, "y": None}
    y = np.asarray(y)
    return {
        "X": _twice(X),
        "y": np.concatenate([0 * y + 1, y]),
        "treatment": np.repeat([0, 1], len(y)),
        "sample_weight": _twice(sample_weight),
    }


def _twice(values: Any) -> Any:
    if values is None:
        return None
    if sparse.issparse(values):
        return sparse.vstack([values.tocsr()] * 2)
    if hasattr(values, "iloc"):
        return values.iloc[np.tile(np.arange(len(values)), 2)]
    return np.concatenate([np.asarray(values)] * 2)


def _trial(n_rows: int = 1200) -> tuple[pd.DataFrame, Any, Any]:
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.integers(6, size=n_rows)})
    arm = rng.integers(2, size=n_rows)
    return X, rng.normal(arm * (X["site"] - 2.5)), arm


def check_row_order(policy: Any) -> None:
    """The same rows in another order give the same effects."""
    X, y, arm = _trial()
    effects = policy.fit(X, y, arm).decision_function(X)
    assert_allclose(policy.fit(X[::-1], y[::-1], arm[::-1]).decision_function(X), effects)


def check_inputs_unchanged(policy: Any) -> None:
    """Fitting, predicting and scoring modify none of their arguments."""
    X, y, arm = _trial()
    policy.fit(X, y, arm).score(X, y, arm)
    policy.predict(X)
    for passed, original in zip((X, y, arm), _trial(), strict=True):
        assert_array_equal(passed, original)


def check_failed_fit(policy: Any) -> None:
    """A fit that fails leaves a fitted policy as it was."""
    X, y, arm = _trial()
    decisions = policy.fit(X, y, arm).predict(X)
    assert_raises(ValueError, policy.fit, X.assign(other=1), y, 0 * arm)
    assert_array_equal(policy.predict(X), decisions)


def check_no_rows_kept(policy: Any) -> None:
    """A fitted policy does not grow by so much as a byte for each further row."""
    small, large = (len(pickle.dumps(policy.fit(*_trial(n_rows)))) for n_rows in (1200, 12_000))
    if large - small > 10_000:
        raise AssertionError(f"The policy grew from {small:,} to {large:,} bytes with its rows.")


def check_named_columns(policy: Any) -> None:
    """A treatment that is passed by name gives the same fit, and is found again in ``score``."""
    X, y, arm = _trial()
    frame = X.assign(arm=arm)
    by_value = clone(policy).fit(X, y, arm)
    policy.fit(frame, y, "arm")
    assert_array_equal(policy.predict(frame), by_value.predict(X))
    assert_array_equal(policy.predict(X), by_value.predict(X))
    assert_allclose(policy.score(frame, y), by_value.score(X, y, arm))


_OWN_CHECKS = (
    check_row_order,
    check_inputs_unchanged,
    check_failed_fit,
    check_no_rows_kept,
    check_named_columns,
)
