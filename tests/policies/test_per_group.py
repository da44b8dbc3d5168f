"""Costs, shares and locations, which are keyed by group."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, PoolingPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.exceptions import NewRowsWarning
from sklearn_shrinkpolicy.regret import regret_bound, shrinkage_weights
from tests.helpers import ignoring, trial, xy

ABC = GroupEffects.from_estimates([1.0, 2.0, 6.0], [1.0, 2.0, 1.0], groups=list("abc"))
JTPA = load_jtpa()


@ignoring(NewRowsWarning)
def test_costs_are_subtracted_after_shrinking():
    policy = PoolingPolicy(cost={"c": 9, "b": 0, "a": 2, "new": 4}).fit_effects(ABC)
    assert_allclose([policy.cate_, policy.shrunk_cate_], [[-1, 2, -3], [1, 3, -6]])
    assert_allclose(policy.decision_function([["a"], ["new"]]), [1, -1])
    with pytest.raises(ValueError, match="cost has no entry for the group 'other'"):
        policy.predict([["a"], ["other"]])


def test_index_levels_are_matched_by_name():
    X, y = xy(trial())
    keys = pd.MultiIndex.from_product([[1, 0], list("abc")], names=["age", "site"])
    policy = CESPolicy(cost=pd.Series([1, 3, 5, 0, 2, 4], keys)).fit(X, y)
    assert_allclose(policy.effects_.estimate - policy.cate_, range(6), atol=1e-12)


def test_target_shares():
    policy = ShrinkagePolicy(0.3, shares={"c": 2, "a": 1, "b": 1, "d": 9}, handle_unknown="control")
    with pytest.warns(UserWarning, match="match no group, which are ignored: 'd'"):
        policy.fit_effects(ABC)
    assert_allclose(policy.shares_, [0.25, 0.25, 0.5])
    expected = regret_bound(policy.weights_, [1, 2, 1], 0.3, shares=[1, 1, 2])
    assert policy.regret_bound_ == pytest.approx(expected)


@ignoring(NewRowsWarning)
def test_parameters_set_after_a_fit_wait_for_the_next():
    cost = {"a": 0, "b": 0, "c": 0, "new": 0}
    policy = ShrinkagePolicy(0.3, cost=cost).fit_effects(ABC)
    before = policy.max_regret().upper
    cost["new"] = 99
    policy.set_params(kappa=5.0, location="share_mean")
    assert policy.predict([["a"], ["new"]]).tolist() == [1, 1]
    assert policy.max_regret().upper == before


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"cost": {"a": 1}}, "cost has no entry for the group 'b', 'c'"),
        ({"cost": {("a", 1): 1}}, "one value for each of the columns"),
        ({"cost": pd.Series([1, 2, 3])}, "cost has no entry"),
        ({"cost": pd.Series([1, 2, 3, 4], list("abca"))}, "more than once"),
        ({"shares": dict.fromkeys("abc", -1)}, "shares"),
        ({"location": np.eye(3)}, "must be keyed by group"),
        ({"location": "regression", "regressors": np.eye(3)}, "must be keyed by group"),
        ({"regressors": dict.fromkeys("abc", 1)}, "used only by location='regression'"),
        ({"location": "share_mean", "method": "linear"}, "needs location='mean'"),
        ({"location": "regression", "method": "refined"}, "needs location='mean'"),
        ({"randomization": 1, "method": "linear"}, "without added noise"),
        ({"control": "none"}, "Give both control= and treated="),
        ({"variance": "pooled"}, "hold only standard errors"),
    ],
)
def test_senseless_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        ShrinkagePolicy(**parameters).fit_effects(ABC)


@pytest.mark.parametrize("location", ["share_mean", "regression", "share_regression"])
@pytest.mark.slow
def test_locations_match_weighted_least_squares(location):
    z = pd.get_dummies(JTPA.groups.astype(str), dtype=float).to_numpy()
    z = z if "regression" in location else np.ones((24, 1))
    root = np.sqrt(JTPA.shares if "share" in location else np.ones(24))
    omega = z @ np.linalg.pinv(root[:, None] * z) * root
    policy = ShrinkagePolicy(300, location=location, cost=774).fit_effects(JTPA)
    assert_allclose(policy.location_, omega @ JTPA.estimate - 774)
    assert_allclose(
        policy.weights_, shrinkage_weights(JTPA.std_error, 300, location=omega), atol=1e-9
    )
    expected = regret_bound(
        policy.weights_, JTPA.std_error, 300, shares=JTPA.shares, location=omega
    )
    assert policy.regret_bound_ == pytest.approx(expected)
    assert policy.max_regret().kind == "searched"


@ignoring(NewRowsWarning)
def test_main_effects_extend_to_groups_without_an_estimate():
    keys = [(a, b) for a in range(3) for b in "xyz"][:-1]
    estimates = [a + 10.0 * "xyz".index(b) for a, b in keys]
    effects = GroupEffects.from_estimates([np.nan, *estimates[1:]], 1, groups=keys)
    policy = PoolingPolicy(location="regression").fit_effects(effects)
    assert_allclose(policy.location_, estimates, atol=1e-12)
    # the unseen level 7 counts as the average of the estimated groups' first column
    assert_allclose(policy.decision_function([[2, "z"], [7, "y"]]), [22, 11])


@ignoring(NewRowsWarning)
def test_collinear_regressors_given_per_group():
    size = pd.Series([1.0, 2, 6, 10], list("abcd"))
    regressors = pd.DataFrame({"size": size, "twice": 2 * size, "one": 1.0})
    policy = PoolingPolicy(location="regression", regressors=regressors).fit_effects(ABC)
    assert_allclose(policy.decision_function([["a"], ["c"], ["d"]]), [1, 6, 10])


def test_a_saturated_regression_warns():
    with pytest.warns(UserWarning, match="nothing is shrunk"):
        policy = ShrinkagePolicy(location="regression").fit_effects(ABC)
    assert policy.weights_.tolist() == [1, 1, 1]


@ignoring(NewRowsWarning)
def test_a_uniform_matrix_is_the_plain_rule_even_when_a_fold_lacks_a_group():
    omega = pd.DataFrame(0.25, list("dcba"), list("abcd"))
    policy, plain = ShrinkagePolicy(0.3, location=omega), ShrinkagePolicy(0.3)
    pd.testing.assert_frame_equal(
        policy.fit_effects(ABC).summary(), plain.fit_effects(ABC).summary()
    )
    assert policy.max_regret().kind == "certified"
    assert_allclose(policy.decision_function([["d"], ["a"]])[0], 3)


def test_a_matrix_is_read_by_its_keys():
    omega = pd.DataFrame([[1, 0, 0], [0, 0, 1], [0, 0.5, 0.5]], list("abc"), list("cba"))
    assert_allclose(PoolingPolicy(location=omega).fit_effects(ABC).location_, [6, 1, 1.5])


def test_built_in_locations_use_linear_memory():
    keys = pd.MultiIndex.from_product([range(20_000), range(2)])
    effects = GroupEffects.from_estimates(np.sin(np.arange(40_000)), 1, groups=keys)
    tracemalloc.start()
    policy = ShrinkagePolicy(0.1, location="share_regression").fit_effects(effects)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 1000
    assert (policy.weights_ < 1).all()


def test_correlated_estimates_reach_the_weights_and_the_worst_case():
    covariance = 0.5 + 0.5 * np.eye(6)
    effects = GroupEffects.from_estimates(np.arange(6.0), covariance=covariance)
    policy = ShrinkagePolicy(0.0).fit_effects(effects)
    assert policy.regret_bound_ == pytest.approx(0.16997120748 * np.sqrt(0.5 + 0.5 / 6))
    assert policy.max_regret().lower == pytest.approx(policy.regret_bound_)
    with pytest.raises(ValueError, match="needs independent estimates"):
        ShrinkagePolicy(0.1, method="linear").fit_effects(effects)
