import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import norm
from sklearn import clone

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.evaluation import kappa_path, kappa_test

JTPA = load_jtpa()


def test_jtpa_does_not_reject_equal_effects():
    result = kappa_test(JTPA, 0)
    assert round(result.statistic) == 4256
    assert result.critical_value == pytest.approx(9640, rel=0.005)
    assert (result.reject, result.smallest_kappa) == (False, 0)
    assert result == kappa_test(JTPA, 0)


def test_two_groups_by_hand():
    # each distance from the mean is half the difference, whose deviation is 5
    effects = GroupEffects.from_estimates([0, 14, np.nan], [3, 4, 1])
    result = kappa_test(effects, 1)
    assert result.critical_value == pytest.approx(2.5 * norm.isf(0.025), rel=0.005)
    assert result.pvalue == pytest.approx(2 * norm.sf(6 / 2.5), rel=0.05)
    assert kappa_test(effects, result.smallest_kappa * 0.999).reject
    assert not kappa_test(effects, result.smallest_kappa).reject


@pytest.mark.parametrize(("size", "correlation"), [(6, 0), (6, 0.7), (800, 0)])
def test_the_size_holds(size, correlation):
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 2, size)
    covariance = np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(size))
    effects = GroupEffects.from_estimates(
        errors, errors, covariance=covariance if correlation else None
    )
    critical = kappa_test(effects, 0).critical_value
    noise = rng.multivariate_normal(np.zeros(size), covariance, 20_000, method="cholesky")

    def rate(kappa):
        estimates = noise + kappa * (-1) ** np.arange(size)
        distances = np.abs(estimates - estimates.mean(axis=1, keepdims=True))
        return np.mean(distances.max(axis=1) > kappa + critical)

    assert rate(0) == pytest.approx(0.05, abs=0.005)
    assert rate(1) <= 0.05


def test_a_hundred_thousand_groups_take_little_memory():
    effects = GroupEffects.from_estimates(np.r_[9.0, np.zeros(99_999)], 1)
    tracemalloc.start()
    result = kappa_test(effects, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert result.critical_value == pytest.approx(norm.isf((1 - 0.95**1e-5) / 2), rel=1e-4)
    assert result.reject
    assert result.pvalue < 1e-6


def test_five_jtpa_groups_flip_between_500_and_1000():
    path = kappa_path(JTPA, cost=774)
    between = [
        at + 1 for at, flips in enumerate(path.flips) if ((flips > 500) & (flips < 1000)).any()
    ]
    assert between == [1, 2, 9, 20, 22]
    assert_array_equal(path.final, CESPolicy(cost=774).fit_effects(JTPA).decisions_)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"method": "linear"}, {"location": "share_regression"}, {"randomization": 300.0}],
    ids=str,
)
def test_refitting_confirms_every_flip_and_every_stable_decision(parameters):
    policy = ShrinkagePolicy(cost=774, **parameters).fit_effects(JTPA)
    path = kappa_path(policy)

    def refit(kappa):
        return clone(policy).set_params(kappa=kappa).fit_effects(JTPA).decisions_

    assert not path.stable.all()
    for group, flips in enumerate(path.flips):
        for flip in flips:
            assert refit(flip * (1 - 1e-6))[group] != refit(flip * (1 + 1e-6))[group]
    for kappa in [0, *np.geomspace(1, 10_000, 30)]:
        assert_array_equal(path.decisions(kappa), refit(kappa))


def test_a_group_without_an_estimate_never_flips():
    path = kappa_path(GroupEffects.from_estimates([np.nan, -1, 3, 3], 1))
    assert path.stable.tolist() == [True, False, True, True]
    assert kappa_path(GroupEffects.from_estimates([1, 2], 1)).stable.all()


def test_policies_without_a_path_are_refused():
    with pytest.raises(ValueError, match="takes a fitted ShrinkagePolicy"):
        kappa_path(CESPolicy().fit_effects(JTPA))
    with pytest.raises(ValueError, match="Refined weights"):
        kappa_path(JTPA, method="refined")
