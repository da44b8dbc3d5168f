"""Short simulations from rows. benchmarks/calibration.py runs the long ones."""

import numpy as np
import pytest

from sklearn_shrinkpolicy import CESPolicy, GroupEffects
from sklearn_shrinkpolicy.evaluation import kappa_test, policy_value
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from tests.helpers import ignoring

POLICY = CESPolicy().fit_effects(GroupEffects.from_estimates([-1.0, 1, -1, 1], 1.0))


def misses(trials):
    ends = np.array([policy_value(POLICY, **t).gain_over_none.confidence_interval for t in trials])
    return np.mean(ends[:, 0] > 0), np.mean(ends[:, 1] < 0)


@pytest.mark.slow
def test_a_rare_outcome_and_a_small_holdout_give_no_false_gain():
    rng = np.random.default_rng(0)
    trials = (
        {"X": rng.integers(4, size=(1000, 1)), "y": y < 0.02, "treatment": arm < 0.9}
        for y, arm in rng.random((150, 2, 1000))
    )
    assert max(misses(trials)) < 0.06


@pytest.mark.slow
def test_six_clusters_are_covered():
    rng, cluster = np.random.default_rng(0), np.arange(300) // 50
    design = {"treatment": cluster % 2, "cluster": cluster}
    trials = (
        design | {"X": rng.integers(4, size=(300, 1)), "y": rng.normal(level[cluster])}
        for level in rng.normal(0, 0.5, (150, 6))
    )
    assert sum(misses(trials)) < 0.08


@pytest.mark.slow
@ignoring(FewRowsWarning)
def test_the_studentised_test_keeps_its_size_on_a_skewed_outcome():
    rng, rows = np.random.default_rng(0), np.arange(10_000)
    outcomes = (rng.random((60, 10_000)) < 0.01) * rng.lognormal(size=(60, 10_000))
    fits = (CESPolicy().fit(rows[:, None] // 1000, y, rows % 10 == 0) for y in outcomes)
    assert sum(kappa_test(fit.effects_, 0, studentized=True).reject for fit in fits) <= 5


def test_one_noisy_group_does_not_blind_the_studentised_test():
    effects = GroupEffects.from_estimates([1, -1] * 5 + [0], [0.1] * 10 + [50])
    assert not kappa_test(effects, 0.2).reject
    found = kappa_test(effects, 0.2, studentized=True)
    assert found.reject
    assert 0.6 < found.smallest_kappa < 1
