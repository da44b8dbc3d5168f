"""scikit-learn's estimator checks and our own, through the public ``testing`` module."""

import numpy as np
import pytest

from sklearn_shrinkpolicy import CESPolicy, ShrinkagePolicy, policies
from sklearn_shrinkpolicy.testing import (
    check_no_rows_kept,
    check_policy,
    check_row_order,
    parametrize_with_checks,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXPORTED = [kind for name in policies.__all__ if isinstance(kind := getattr(policies, name), type)]


@parametrize_with_checks([*(kind() for kind in EXPORTED), ShrinkagePolicy(0.5, randomization=0.3)])
def test_estimator_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it the array API check skips itself
    check(estimator)


class Careless(CESPolicy):
    """Keeps its outcomes, and uses only the first half of its rows."""

    def fit(self, X, y, treatment=None, **design):
        half = len(y) // 2
        super().fit(X[:half], y[:half], treatment[:half])
        self.outcomes = np.array(y)
        return self


@pytest.mark.parametrize("check", [check_row_order, check_no_rows_kept])
def test_our_checks_fail_for_a_faulty_policy(check):
    with pytest.raises(AssertionError):
        check(Careless())


def test_a_class_is_refused():
    with pytest.raises(ValueError, match="instance of a policy"):
        check_policy(CESPolicy)
