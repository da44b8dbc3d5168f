import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from sklearn_shrinkpolicy import (
    GroupEffects,
    JamesSteinPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
)
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.regret import regret_bound

JTPA = load_jtpa()


def test_an_automatic_kappa_shows_no_bound_and_states_no_limit():
    policy = ShrinkagePolicy().fit_effects(JTPA)
    assert np.isnan(policy.regret_bound_)
    assert_allclose(policy.weights_, ShrinkagePolicy(policy.kappa_).fit_effects(JTPA).weights_)
    for unstated in (policy, PoolingPolicy().fit_effects(JTPA)):
        with pytest.raises(ValueError, match=r"max_regret\(kappa="):
            unstated.max_regret()


@pytest.mark.parametrize(
    "policy", [ShrinkagePolicy(), JamesSteinPolicy(), JamesSteinPolicy(method="sure")], ids=str
)
@pytest.mark.slow
def test_simulated_regret_agrees_with_refitting(policy):
    errors, rng = np.ones(4), np.random.default_rng(0)
    result = policy.fit_effects(GroupEffects.from_estimates(np.zeros(4), errors)).max_regret(0.75)
    assert (result.kind, result.upper) == ("simulated", np.inf)
    assert np.abs(result.theta - result.theta.mean()).max() <= 0.75 + 1e-12
    regrets = []
    for estimates in rng.normal(result.theta, errors, (700, 4)):
        decisions = policy.fit_effects(GroupEffects.from_estimates(estimates, errors)).decisions_
        regrets.append(np.mean(result.theta * ((result.theta >= 0) - decisions)))
    assert abs(result.lower - np.mean(regrets)) < 3.5 * np.std(regrets) / np.sqrt(700)


def test_the_simulation_is_seeded_and_finds_cess_known_worst_case():
    effects = GroupEffects.from_estimates([0, 0, 0], [1, 1, 1])
    with pytest.warns(UserWarning, match="nothing is shrunk"):
        policy = JamesSteinPolicy().fit_effects(effects)
    result = policy.max_regret(0.5)
    assert result.lower == policy.max_regret(0.5).lower
    assert abs(result.lower - 0.16997) < 4 * result.std_error


def test_the_refined_method_reports_its_certificate():
    policy = ShrinkagePolicy(500, method="refined", cost=774).fit_effects(JTPA)
    assert policy.max_regret().lower <= policy.regret_bound_ <= 170.85 * 1.002


@pytest.mark.slow
def test_the_linear_method():
    policy = ShrinkagePolicy(100, method="linear", cost=774).fit_effects(JTPA)
    assert policy.regret_bound_ == pytest.approx(87.23, abs=0.005)
    worst = policy.max_regret()
    assert (worst.kind, worst.upper) == ("searched", policy.regret_bound_)
    assert worst.lower >= 61.98 * 0.99
    # with no heterogeneity, every group uses the precision-weighted mean
    pooled = ShrinkagePolicy(0.0, method="linear").fit_effects(JTPA)
    precision = JTPA.std_error**-2
    assert_allclose(pooled.shrunk_cate_, np.average(JTPA.estimate, weights=precision))
    assert_allclose(pooled.weights_, precision / precision.sum())


def test_a_randomised_rule():
    policy = ShrinkagePolicy(500, randomization=400, cost=774).fit_effects(JTPA)
    chances = policy.predict_proba(JTPA.groups)
    assert_allclose(chances[:, 1], norm.cdf(policy.shrunk_cate_ / 400))
    assert_allclose(chances.sum(axis=1), 1)
    assert_array_equal(policy.predict(JTPA.groups), policy.shrunk_cate_ >= 0)
    bound = regret_bound(
        policy.weights_, JTPA.std_error, 500, shares=JTPA.shares, randomization=400
    )
    assert 177.69 < policy.regret_bound_ == pytest.approx(bound)

    many = JTPA.groups.loc[np.repeat(range(24), 4000)]
    drawn = policy.sample(many, random_state=0)
    assert_array_equal(drawn, policy.sample(many, random_state=0))
    assert_allclose(drawn.reshape(24, -1).mean(axis=1), chances[:, 1], atol=0.03)


@pytest.mark.parametrize(
    "policy", [ShrinkagePolicy(), JamesSteinPolicy(), ShrinkagePolicy(0.5, method="linear")]
)
@pytest.mark.slow
def test_the_worst_case_is_sought_near_each_cost(policy):
    # with all effects 0.3 the three free groups, half of the people, are each left untreated
    # at least as often as by the mean of six estimates, the best that any rule could use
    floor = 0.5 * 0.3 * norm.cdf(-0.3 * 6**0.5)
    policy.set_params(cost=dict(enumerate([0, 0, 0, 20, 20, 20])))
    effects = GroupEffects.from_estimates(np.arange(6), 1)
    assert policy.fit_effects(effects).max_regret(0.5).lower > floor
