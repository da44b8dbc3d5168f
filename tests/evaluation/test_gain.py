import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import CESPolicy, EWMPolicy, GroupEffects, MultiArmPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.evaluation import compare_policies, estimate_gain
from tests.helpers import trial, xy


def noisy(rng, effects, covariance=None):
    jtpa = load_jtpa()
    covariance = np.diag(jtpa.std_error**2) if covariance is None else covariance
    estimate = rng.multivariate_normal(effects, covariance)
    return GroupEffects.from_estimates(estimate, covariance=covariance, shares=jtpa.shares)


@pytest.mark.parametrize("shared", [0, 1e6])
@pytest.mark.slow
def test_noise_earns_nothing(shared):
    rng, covariance = np.random.default_rng(0), np.diag(load_jtpa().std_error ** 2) + shared
    fits = [CESPolicy().fit_effects(noisy(rng, np.zeros(24), covariance)) for _ in range(40)]
    gains = [estimate_gain(fit, random_state=seed).over_none for seed, fit in enumerate(fits)]
    values = np.array([gain.value for gain in gains])
    assert abs(values.mean()) < 3 * values.std() / 40**0.5
    assert np.mean([fit.shares_ @ (fit.decisions_ * fit.cate_) for fit in fits]) > 400
    assert sum(gain.lower > 0 for gain in gains) <= 4


def test_large_differences_are_found_and_priced():
    effects = 500 + 6000.0 * (-1) ** np.arange(24)
    table = noisy(np.random.default_rng(0), effects)
    gain = estimate_gain(ShrinkagePolicy().fit_effects(table))
    assert gain.targeting_helps
    assert gain.over_none.value == pytest.approx(table.shares @ np.maximum(effects, 0), rel=0.2)
    assert gain.over_all.value == pytest.approx(table.shares @ np.maximum(-effects, 0), rel=0.2)


@pytest.mark.slow
def test_a_budget_and_a_lower_is_better_outcome_match_a_hand_calculation():
    table = GroupEffects.from_estimates([-9, -5, -3, 3], 1e-3)
    policy = EWMPolicy(CESPolicy(cost=1, greater_is_better=False), budget=0.25)
    gain = estimate_gain(policy.fit_effects(table))
    assert (gain.over_none.value, gain.over_all.value) == pytest.approx((2, -0.5), abs=0.01)
    assert gain.over_random.value == pytest.approx(2 - 0.25 * 2.5, abs=0.01)
    assert gain.targeting_helps


@pytest.mark.parametrize("from_rows", [False, True])
def test_several_arms_are_compared_with_the_best_single_one(from_rows):
    rng = np.random.default_rng(0)
    group, arm = rng.integers(2, size=3000), rng.integers(3, size=3000)
    y = np.array([[0, 4, 0], [0, 0, 2]])[group, arm] + rng.normal(size=3000)
    rows = group[:, None], y, arm
    gain = estimate_gain(MultiArmPolicy(CESPolicy()).fit(*rows), *rows * from_rows)
    assert (gain.over_none.value, gain.over_all.value) == pytest.approx((3, 1), abs=0.15)
    assert 0.7 < gain.over_all.lower < 1.1


def test_a_pipeline_is_refitted_and_row_order_does_not_matter():
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-1, 1, (2000, 1)), rng.integers(2, size=2000)
    y = arm * np.sign(X[:, 0]) + rng.normal(size=2000)
    pipeline = make_pipeline(KBinsDiscretizer(2, strategy="uniform"), CESPolicy())
    gain = estimate_gain(pipeline, X, y, arm)
    assert gain.over_none.lower < 0.5 == pytest.approx(gain.over_none.value, abs=0.1)
    again = estimate_gain(pipeline, X[::-1], y[::-1], arm[::-1])
    assert again.over_all.lower == pytest.approx(gain.over_all.lower)
    with pytest.raises(ValueError, match="must be refitted"):
        estimate_gain(pipeline.fit(X, np.column_stack([y, arm])))


def test_a_cost_reaches_the_policies_in_a_grid():
    search = GridSearchCV(Pipeline([("p", CESPolicy())]), {"p": [CESPolicy()]}, cv=2)
    table = compare_policies({"search": search}, *xy(trial()), cv=2, cost=5).table
    assert table.loc["search", "treated_share"] == 0


def test_a_small_control_does_not_choose_between_treatments():
    rng, gap = np.random.default_rng(0), np.resize([0.1, -0.1], 20)
    means = np.column_stack([0 * gap, 1.05 + gap, 1 - gap])
    group, arm = np.repeat(np.arange(20), 820), np.tile(np.repeat([0, 1, 2], [20, 400, 400]), 20)
    losses = []
    for _ in range(10):
        policy = MultiArmPolicy().fit(group[:, None], rng.normal(means[group, arm]), arm)
        losses.append(means.max(axis=1) - means[np.arange(20), policy.decisions_])
    assert np.mean(losses) < 0.004
