from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri
from sklearn import clone

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    MultiArmPolicy,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.evaluation import estimate_gain
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, InputWarning, NewRowsWarning
from sklearn_shrinkpolicy.policies import fitted, refit
from sklearn_shrinkpolicy.regret import eta
from tests.helpers import ignoring, seeds, trial, xy


def fit(estimate, std_error=1.0, groups=None, **parameters):
    effects = GroupEffects.from_estimates(estimate, std_error, groups=groups)
    return HierarchicalPolicy(**parameters).fit_effects(effects)


@settings(max_examples=15)
@given(seeds, st.sampled_from([1e-9, 3.0, 1e9]))
def test_units_and_origin_do_not_matter(seed, unit):
    rng, groups = np.random.default_rng(seed), [(a, b) for a in "abc" for b in range(4)]
    estimate, errors = rng.normal(0, 3, 12), rng.uniform(0.5, 2, 12)
    base = fit(estimate, errors, groups)
    moved = fit(
        unit * (7 - estimate), unit * errors, groups, cost=-7 * unit, greater_is_better=False
    )
    assert_allclose(moved.shrunk_cate_ / unit, base.shrunk_cate_, atol=1e-5)
    assert_allclose(moved.probability_, base.probability_, atol=1e-5)
    mixed = base.weights_ * base.cate_ + (1 - base.weights_) * base.location_
    assert_allclose(mixed, base.shrunk_cate_)


def test_one_group_keeps_its_estimate():
    policy = fit([1.0], 2.0)
    assert (*policy.shrunk_cate_, *policy.posterior_std_) == pytest.approx((1, 2))
    assert policy.probability_ == pytest.approx(0.69146, abs=1e-5)
    assert policy.expected_regret_ == pytest.approx(2 * 0.35207 - 0.30854, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The standard error is 0")
@pytest.mark.parametrize("errors", [[0, 0, 0], [0, 0, 1], [1e-12, 0, 1]])
@pytest.mark.parametrize("estimate", [[-1, 2, 3], [-1, -1, -1]])
def test_an_error_of_zero_is_exact(estimate, errors):
    policy = fit(estimate, errors)
    assert_allclose(policy.shrunk_cate_[:2], estimate[:2])
    assert_allclose(policy.probability_[:2], np.greater(estimate[:2], 0), atol=1e-12)


def test_noise_that_all_groups_share_is_not_shrunk():
    effects = GroupEffects.from_estimates([-2, 1, 2.0], covariance=4 + 1e-4 * np.eye(3))
    policy = HierarchicalPolicy().fit_effects(effects)
    assert_allclose([policy.shrunk_cate_, policy.posterior_std_], [[-2, 1, 2], [2] * 3], atol=0.01)


@ignoring(NewRowsWarning)
def test_groups_without_an_estimate_are_decided_from_their_levels():
    groups = pd.DataFrame([(a, b) for a in "xy" for b in "pqrst"], columns=["a", "b"])
    policy = fit([np.nan, *[-3] * 4, *[4] * 5], 0.5, groups)
    assert policy.probability_[0] < 0.05
    new = pd.DataFrame({"a": ["x", "y", "x"], "b": ["new", "new", "p"]})
    assert_allclose(policy.decision_function(new), [-3, 4, -3], atol=0.2)
    assert policy.feature_importances_[0] > 0.99


@pytest.mark.slow
def test_an_order_helps_where_it_matters_and_does_no_harm_to_village_numbers():
    rng, text = np.random.default_rng(0), [f"{at:03}" for at in range(120)]

    def error_ratio(effects):
        estimates = rng.normal(effects, 1, (12, 120))
        errors = [[fit(y, 1, g).shrunk_cate_ for y in estimates] for g in (None, text)]
        return np.divide(*np.square(np.subtract(errors, effects)).mean(axis=(1, 2)))

    assert error_ratio(np.linspace(-2, 2, 120)) < 0.5
    assert error_ratio(rng.normal(size=(12, 120))) < 1.05


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_ordered_categories_act_as_their_ranks_also_after_saving(container, tmp_path):
    rng, sizes = np.random.default_rng(0), ["tiny", "small", "medium", "large", "huge"]
    rank, arm = rng.integers(5, size=600), rng.integers(2, size=600)
    y = rng.normal(0.3 * rank * arm)
    X = container(pd.DataFrame({"size": pd.Categorical.from_codes(rank, sizes, ordered=True)}))
    if container is pl.from_pandas:
        X = X.cast(pl.String).cast(pl.Enum(sizes))
    save_policy(HierarchicalPolicy().fit(X[:300], y[:300], arm[:300]), tmp_path / "p.json")
    later = pd.DataFrame({"size": np.take(sizes, rank[300:])})
    policy = load_policy(tmp_path / "p.json").partial_fit(later, y[300:], arm[300:])
    expected = HierarchicalPolicy().fit(rank[:, None], y, arm).decision_function(rank[:, None])
    assert_allclose(policy.decision_function(X), expected, atol=1e-8)


@ignoring(InputWarning)
@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, st.floats(0, 3), st.floats(0.05, 5), st.floats(-8, 8))
def test_no_effects_push_the_safeguarded_regret_past_its_bound(seed, safeguard, lone, others):
    rng, shares = np.random.default_rng(seed), np.array([1e6, *[1] * 11])
    errors, effects = np.array([1, *[0.01] * 11]), np.array([lone, *[others] * 11])
    table = GroupEffects.from_estimates(effects, errors, groups=list("abcdefghijkl"), shares=shares)
    policy = HierarchicalPolicy(safeguard=safeguard).fit_effects(table)
    # the first group is nearly everyone; its noise is taken at evenly spaced quantiles
    draws = np.column_stack(
        [lone + ndtri((np.arange(40) + 0.5) / 40), rng.normal(others, 0.01, (40, 11))]
    )
    treated = [refit(fitted(policy), draw[:, None], 1).decisions[0] for draw in draws]
    assert lone * (1 - np.mean(treated) - 1 / 80) <= policy.regret_bound_


def test_a_safeguard_follows_a_clear_estimate_and_zero_is_ces():
    estimate, errors = [-2.5, *[0.2] * 30], [1, *[0.05] * 30]
    assert fit(estimate, errors).decisions_[0] == 1
    assert np.isnan(fit(estimate, errors).regret_bound_)
    assert fit(estimate, errors, safeguard=2).decisions_[0] == 0
    ces, ours = (
        p.fit_effects(load_jtpa())
        for p in (CESPolicy(), HierarchicalPolicy(safeguard=0, variance="group"))
    )
    assert_array_equal(ours.decisions_, ces.decisions_)
    limit = 0.16997 * ces.shares_ @ ces.std_error_
    assert (ours.regret_bound_, ces.max_regret().upper) == pytest.approx((limit, limit), rel=1e-4)


def test_the_simulated_worst_case_of_one_group_is_that_of_ces():
    found = fit([0.0], safeguard=2).max_regret(kappa=1)
    assert (found.kind, found.upper) == ("simulated", pytest.approx(eta(2)))
    assert found.lower == pytest.approx(0.17, abs=0.005)


@pytest.mark.parametrize("wrap", [clone, partial(EWMPolicy, budget=0.5), MultiArmPolicy])
@pytest.mark.parametrize("cluster", [None, np.arange(600) // 4])
def test_wrappers_and_clusters_survive_saving(wrap, cluster, tmp_path):
    policy = wrap(HierarchicalPolicy()).fit(*xy(trial()), cluster=cluster)
    save_policy(policy, tmp_path / "p.json")
    pd.testing.assert_frame_equal(load_policy(tmp_path / "p.json").summary(), policy.summary())
    assert (policy.summary().loc["c", "probability"] > 0.9).all()


def test_too_many_levels_are_refused():
    groups = pd.DataFrame({"a": np.arange(5000) % 701, "b": np.arange(5000) % 809})
    with pytest.raises(ValueError, match="500 levels in all the others"):
        fit(np.zeros(5000), 1, groups)


def stores(seed, n_stores, n_rows, share_treated, outcome):
    """Every store has the same effect, of nothing."""
    rng = np.random.default_rng(seed)
    store, arm = rng.integers(n_stores, size=n_rows), rng.random(n_rows) < share_treated
    rate = 0.05 * rng.lognormal(0, 0.3, n_stores)[store]
    y = rng.poisson(4 * rate) if outcome == "count" else 1.0 * (rng.random(n_rows) < rate)
    if outcome == "revenue":
        y = y * rng.lognormal(3, 1, n_rows)
    return pd.DataFrame({"store": store}), y, arm


@pytest.mark.filterwarnings("ignore:.*the prior decides")
@pytest.mark.parametrize("outcome", ["yes/no", "count", "revenue"])
@pytest.mark.parametrize("share_treated", [0.1, 0.9])
@ignoring(FewRowsWarning)
def test_many_small_groups_are_centred_on_the_plain_difference(outcome, share_treated):
    gaps = []
    for seed in range(6):
        X, y, arm = stores(seed, 500, 50_000, share_treated, outcome)
        plain = y[arm].mean() - y[~arm].mean()
        gap = HierarchicalPolicy().fit(X, y, arm).shrunk_cate_.mean() - plain
        gaps.append(gap / y.std() * np.sqrt(len(y) * arm.var()))
    assert abs(np.mean(gaps)) < 0.3


def test_a_group_that_stands_apart_is_not_pulled_back_to_the_others():
    rng, effects = np.random.default_rng(0), np.array([-4, *[1] * 39])
    names = [f"site {number}" for number in range(40)]
    decided = np.array(
        [fit(rng.normal(effects), 1, names).predict(np.c_[names]) for _ in range(60)]
    )
    assert decided[:, 0].mean() < 0.1
    assert decided[:, 1:].mean() > 0.97


def test_one_huge_outcome_does_not_make_a_group_stand_apart():
    rng = np.random.default_rng(0)
    store, arm = np.arange(20_000) % 100, rng.integers(2, size=20_000)
    y = rng.exponential(10, 20_000) - 2 * arm
    y[np.flatnonzero(arm)[0]] = 1500
    assert not HierarchicalPolicy().fit(store.astype(str)[:, None], y, arm).decisions_.any()


def test_the_fit_says_when_the_prior_decides():
    names = [f"site {number}" for number in range(300)]
    with pytest.warns(UserWarning, match="the prior decides"):
        assert (
            fit(0.1 + 1.02 * ndtri((np.arange(300) + 0.5) / 300), 1, names).prior_sensitivity_ > 0.1
        )
    assert fit(np.linspace(-9, 9, 20), 1, list("abcdefghijklmnopqrst")).prior_sensitivity_ < 0.01


def test_the_best_arm_is_named_when_both_beat_the_control(tmp_path):
    rng = np.random.default_rng(0)
    group, arm = rng.integers(3, size=(2, 9000))
    y = rng.normal(np.array([[0, 1, 2], [0, 1, 1], [0, -1, -1]])[group, arm])
    policy = MultiArmPolicy(HierarchicalPolicy()).fit(group[:, None], y, arm)
    assert (policy.summary()["probability"][:4] > 0.999).all()

    cells = pd.Series(y).groupby([group, arm])
    gap = (cells.mean()[1, 1] - cells.mean()[1, 2]) / np.hypot(*cells.sem()[1][1:])
    expected = [[0, 0, 1], [0, ndtr(gap), ndtr(-gap)], [1, 0, 0]]
    assert_allclose(policy.probability_best_, expected, atol=0.05)
    assert_allclose(policy.summary()["probability_best"], policy.probability_best_[:, 1:].ravel())
    save_policy(policy, tmp_path / "p.json")
    assert_allclose(load_policy(tmp_path / "p.json").probability_best_, policy.probability_best_)
    assert not hasattr(MultiArmPolicy().fit(group[:, None], y, arm), "probability_best_")


@ignoring(FewRowsWarning)
@pytest.mark.slow
def test_noise_in_the_correlations_of_many_groups_is_not_taken_for_a_gain():
    """In these A/A tests the true gain is 0. People of 80 groups are mixed in 80 villages."""
    gains = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        group, village = rng.integers(80, size=(2, 3000))
        arm = village % 2
        y = rng.normal(size=3000) + 0.5 * rng.normal(size=80)[village]
        policy = HierarchicalPolicy().fit(group[:, None], y, arm, cluster=village)
        gain = estimate_gain(policy)
        gains.append(gain.over_all.value + gain.over_none.value)  # the overall noise cancels
    assert abs(np.mean(gains)) < 0.05
