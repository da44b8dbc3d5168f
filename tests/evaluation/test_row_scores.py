"""Folds for experiments, and scores that depend on the decisions alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import CESPolicy, PoolingPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.evaluation import ExperimentKFold, compare_policies, make_welfare_scorer
from sklearn_shrinkpolicy.exceptions import DesignWarning, KappaWarning
from tests.helpers import ignoring


class Threshold:
    """Another library's policy, which learns nothing."""

    def __init__(self, at=0.0):
        self.at = at

    def get_params(self, deep=False):
        return {"at": self.at}

    def fit(self, X, y, **design):
        return self

    def predict(self, X):
        return 1 * (X["x"].to_numpy() > self.at)


def trial(seed, n=1000):
    rng = np.random.default_rng(seed)
    X, arm = pd.DataFrame({"x": rng.normal(size=n)}), rng.integers(2, size=n)
    return X, rng.normal(3 * X["x"] + arm * X["x"]), arm


def test_folds_balance_the_arms_keep_clusters_whole_and_ignore_the_order():
    X, y, arm = trial(0)
    frame = X.assign(arm=np.sort(arm), village=np.arange(1000) // 10)
    tests = [test for _, test in ExperimentKFold(treatment="arm").split(frame, y)]
    assert sorted(np.concatenate(tests)) == list(range(1000))
    assert np.ptp([frame["arm"][test].sum() for test in tests]) <= 1
    reversed_ = ExperimentKFold(treatment="arm").split(frame[::-1], y[::-1])
    assert [sorted(999 - test) for _, test in reversed_] == list(map(sorted, tests))

    for train, test in ExperimentKFold(treatment="arm", cluster="village").split(frame):
        assert not set(frame["village"][train]) & set(frame["village"][test])
        assert len(test) == 200
    with pytest.raises(ValueError, match="needs the treatment"):
        next(ExperimentKFold().split(frame, y))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_scorer_is_the_mean_of_augmented_inverse_propensity_scores(sign):
    X, y, arm = trial(1)
    propensity = np.where(X["x"] > 1, 0.55, 0.5)
    weight = 1 / np.where(arm, propensity, 1 - propensity)
    given = Threshold().predict(X)
    means = np.array([np.average(y[arm == a], weights=weight[arm == a]) for a in (0, 1)])
    weight /= np.bincount(arm, weight)[arm]
    expected = means[given].mean() + (weight * (arm == given)) @ (y - means[arm])
    scorer = make_welfare_scorer(cost=0.2, greater_is_better=sign > 0)
    found = scorer(Threshold(), X, y, arm, propensity=propensity)
    assert found == pytest.approx(sign * expected - 0.2 * given.mean())


@pytest.mark.slow
def test_an_outcome_model_lowers_the_variance_and_adds_no_bias():
    scorers = make_welfare_scorer(), make_welfare_scorer(outcome_model=LinearRegression())
    gains = np.array(
        [
            [scorer(Threshold(), *rows) - scorer(Threshold(9), *rows) for scorer in scorers]
            for rows in map(trial, range(40))
        ]
    )
    assert gains[:, 1].std() < gains[:, 0].std() / 1.5
    assert gains[:, 1].mean() == pytest.approx(1 / np.sqrt(2 * np.pi), abs=0.03)


def test_a_column_that_changes_no_decision_has_no_importance():
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"site": rng.integers(2, size=2000)})
    X["p"] = np.where(X["site"], 0.2, 0.8)
    X["arm"] = 1 * (rng.random(2000) < X["p"])
    y = rng.normal(2 * X["site"] + X["arm"])
    policy = CESPolicy().fit(X, y, "arm", propensity="p")
    found = permutation_importance(policy, X, y, scoring=make_welfare_scorer(), n_repeats=2)
    assert found.importances_mean[0] == 0
    with pytest.warns(DesignWarning, match="Pass propensity"):
        make_welfare_scorer()(Threshold(0.5), X.rename(columns={"site": "x"}), y, "arm")


@ignoring(KappaWarning)
def test_policies_that_decide_alike_tie():
    X, y, arm = trial(3, 3000)
    binned = {
        str(bins): make_pipeline(KBinsDiscretizer(bins, strategy="kmeans"), PoolingPolicy())
        for bins in (2, 5)
    }
    table = compare_policies(binned, X, y + 9 * arm, arm).table
    assert_allclose(table.loc[["5", "treat all"], ["difference", "lower", "upper"]], 0, atol=1e-12)


def test_given_groups_keep_the_values_of_score():
    X, y, arm = trial(4, 2000)
    X = 1 * (X > 0)
    policy = ShrinkagePolicy(2, cost=0.1, shares={0: 1, 1: 3})
    folds = ExperimentKFold(2)
    found = compare_policies({"a": policy}, X, y, arm, cv=folds).scores["a"]
    expected = [
        policy.fit(X.iloc[train], y[train], arm[train]).score(X.iloc[test], y[test], arm[test])
        for train, test in folds.split(X, y, treatment=arm)
    ]
    assert_allclose(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("adjusted", [False, True])
def test_standard_errors_match_the_spread_over_trials(adjusted):
    tables = []
    for X, y, arm in map(trial, range(150)):
        design = {"covariates": X} if adjusted else {}
        rules = {"none": Threshold(9), "half": Threshold()}
        tables.append(compare_policies(rules, X, y, arm, cv=2, **design).table.loc["half"])
    found = pd.DataFrame(tables)
    for value, error in ("value", "std_error"), ("difference", "difference_std_error"):
        assert found[error].mean() == pytest.approx(found[value].std(), rel=0.15)
    assert (found["difference_std_error"].mean() < 0.08) == adjusted
