"""What the recommended policy is compared with, under limits and among several arms."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV

from sklearn_shrinkpolicy import (
    CESPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    analyze,
)
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.evaluation import gain_curve


def trial(effects, seed=0, n_rows=3000):
    """Four equal groups, in all of which each arm has the same effect."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"group": rng.choice(list("abcd"), n_rows)})
    arm = rng.integers(len(effects), size=n_rows)
    return X, rng.normal(np.take(effects, arm)), arm


def words(analysis):
    return " ".join(str(analysis).split())


@pytest.mark.parametrize("seed", [0, 2, 8])
def test_a_budget_is_used_although_the_effect_is_the_same_for_all(seed):
    X, y, arm = trial([0, 1], seed)
    assert 0.45 < SegmentPolicy(budget=0.6).fit(X, y, arm).predict(X).mean() <= 0.6


@pytest.mark.slow
def test_a_spending_limit_is_compared_with_the_best_arm_that_all_could_have():
    policy = MultiArmPolicy(CESPolicy(), cost={1: 0.1, 2: 0.2}, max_spend=0.13)
    X, y, arm = trial([0, 1, 1.15])
    analysis = analyze(policy, X, y, arm)
    assert "rule out" not in words(analysis)
    assert "Against “1” for all" in words(analysis)
    assert abs(analysis.gain.over_all.value) < 0.05
    assert set(analyze(policy, X, y, arm, require_evidence=True).policy.predict(X)) == {1}


def test_the_bound_of_an_arm_that_was_picked_from_four_is_bonferronis():
    analysis = analyze(MultiArmPolicy(PoolingPolicy()), *trial([0, 0, 0.5, 0, 0]))
    row = analysis.scorecard.loc[2]
    std_error = (row["lift_upper"] - row["lift"]) / 1.96
    gain = analysis.gain.over_none
    assert (gain.value - gain.lower) / std_error == pytest.approx(norm.isf(0.05 / 4), rel=0.03)


def test_a_tuned_kappa_gets_no_bound(tmp_path):
    X, y, arm = trial([0, 1], n_rows=400)
    search = GridSearchCV(ShrinkagePolicy(), {"kappa": [0.5, 1]}, cv=2)
    analysis = analyze(search, X, y, arm)
    write_report(analysis, tmp_path / "report.html")
    assert "no bound on it holds" in words(analysis)
    assert "Regret at most" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_too_few_rows_or_clusters_give_no_claim():
    X, y, arm = trial([0, 1], n_rows=12)
    assert not analyze(SegmentPolicy(), X, y, arm).gain.targeting_helps
    X, y, _ = trial([0, 1], n_rows=800)
    cluster = np.arange(800) % 8
    assert not analyze(SegmentPolicy(), X, y, cluster % 2, cluster=cluster).gain.targeting_helps


def test_equal_scores_have_no_area_and_need_no_columns():
    _, y, arm = trial([0, 1])
    assert gain_curve(np.ones(3000), None, y, arm).area.value == 0
