from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import make_experiment
from sklearn_shrinkpolicy.evaluation import policy_value
from sklearn_shrinkpolicy.exceptions import KappaWarning
from tests.helpers import ignoring, rows


def deciding(policy=None, **effects):
    keys = pd.Series(list(effects), name="g")
    table = GroupEffects.from_estimates(list(effects.values()), 0, groups=keys)
    return (policy or CESPolicy()).fit_effects(table)


LARGE = {"a": ([1] * 10, [5] * 10), "b": ([2] * 5, [0] * 5)}


def test_large_groups_are_their_own_strata():
    assert deciding(CESPolicy(cost=1), a=2, b=0).score(*rows(LARGE)) == pytest.approx(
        (20 * 4 + 10 * 2) / 30
    )


def test_target_shares_are_renormalised_over_the_scored_groups():
    policy = deciding(CESPolicy(shares={"a": 1, "b": 3, "c": 50}), a=1, b=-1, c=1)
    assert policy.score(*rows(LARGE)) == pytest.approx((5 + 3 * 2) / 4)


def test_thin_groups_merge_by_decision():
    cells = {"a": ([0, 0], [3]), "b": ([], [6, 9]), "c": ([4], [1]), "d": ([8], [])}
    assert deciding(a=1, b=1, c=-1, d=-1).score(*rows(cells)) == pytest.approx((5 * 6 + 3 * 6) / 8)


def test_a_merged_stratum_lacking_its_arm_is_moved_by_the_overall_effect():
    cells = {"a": ([10, 12], []), "b": ([2], [3, 5])}
    assert deciding(a=1, b=-1).score(*rows(cells)) == pytest.approx((2 * (11 + 4 - 8) + 3 * 2) / 5)


@ignoring(KappaWarning)
def test_a_randomised_rule_scores_its_expected_welfare():
    policy = deciding(ShrinkagePolicy(1.0, randomization=2.0), a=2, b=-1)
    a, b = norm.cdf([1, -0.5])
    assert policy.score(*rows(LARGE)) == pytest.approx((20 * (1 + 4 * a) + 10 * (2 - 2 * b)) / 30)


@pytest.mark.parametrize(("size", "n_groups", "fraction"), [(2000, 10, 0.5), (400, 100, 0.1)])
@pytest.mark.slow
def test_score_recovers_a_known_gain_over_treating_all(size, n_groups, fraction):
    gains = []
    for seed in range(400):
        X, y, arm, effects = make_experiment(
            size, n_groups, kappa=1.0, treated_fraction=fraction, random_state=seed
        )
        best = CESPolicy().fit_effects(GroupEffects.from_estimates(effects, 0))
        everyone = CESPolicy().fit_effects(GroupEffects.from_estimates(effects.abs(), 0))
        gains.append(best.score(X, y, arm) - everyone.score(X, y, arm))
    truth = -effects.clip(upper=0).mean()
    assert abs(np.mean(gains) - truth) < 3 * np.std(gains) / 20 < 0.1 * truth


def test_merging_groups_with_unequal_propensities_warns():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(200), 6)
    chance = np.where(group % 2, 0.1, 0.9)
    X, y, arm = group[:, None], rng.normal(size=1200), rng.random(1200) < chance
    policy = CESPolicy().fit_effects(GroupEffects.from_estimates(np.ones(200), 1))
    with pytest.warns(UserWarning, match="equal probabilities.*propensity"):
        policy.score(X, y, arm)
    assert abs(policy.score(X, y, arm, propensity=chance)) < 0.3


def test_rows_of_one_arm_or_of_a_strange_one_are_refused():
    X, y, arm = rows(LARGE)
    with pytest.raises(ValueError, match=r"only one of the arms.*shuffle"):
        deciding(a=1, b=1).score(X, y, arm * 0)
    with pytest.raises(ValueError, match="fitted on"):
        deciding(a=1, b=1).score(X, y, arm + 1)


@pytest.mark.parametrize("name", ["propensity", "survey_weight"])
def test_scoring_without_the_weights_of_the_fit_warns_if_they_mattered(name):
    X, y, treatment, _ = make_experiment(400, 2, random_state=0)
    unequal = {name: np.resize([0.4, 0.6], 400)}
    policy = CESPolicy().fit(X, y, treatment, **unequal)
    for score in (policy.score, partial(policy_value, policy)):
        with pytest.warns(UserWarning, match=f"fitted with {name}.*enable_metadata_routing"):
            score(X, y, treatment)
        score(X, y, treatment, **unequal)
    equal = CESPolicy().fit(X, y, treatment, **{name: np.full(400, 0.5)})
    assert equal.score(X, y, treatment) == CESPolicy().fit(X, y, treatment).score(X, y, treatment)


def test_lost_survey_weights_matter_when_they_differ_only_between_groups():
    X, y, treatment, _ = make_experiment(400, 2, random_state=0)
    policy = CESPolicy().fit(X, y, treatment, survey_weight=1 + 8 * X["group"])
    with pytest.warns(UserWarning, match="fitted with survey_weight"):
        policy.score(X, y, treatment)
