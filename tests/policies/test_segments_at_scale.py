"""What a segment policy must get right once the rows show it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.analysis import analyze
from sklearn_shrinkpolicy.evaluation import _folds, estimate_gain, gain_curve
from sklearn_shrinkpolicy.policies import _segment_learner


def trial(n_rows, effect_of, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 85, n_rows),
            "sex": rng.choice(["f", "m"], n_rows),
            "store": 1000 + rng.integers(400, size=n_rows),
            "spend": rng.lognormal(3, 1, n_rows).round(2),
        }
    )
    arm, effect = rng.integers(2, size=n_rows), np.asarray(effect_of(X), dtype=float)
    return X, rng.normal(np.log(X["spend"]) + arm * effect), arm, effect


def band(X):
    return np.where((X["sex"] == "f") == X["age"].between(35, 65), 0.3, -0.3)


def share_lost(effect, treated):
    perfect = np.maximum(effect, 0).mean()
    return (perfect - np.mean(effect * treated)) / (perfect - max(effect.mean(), 0))


@pytest.mark.slow
@pytest.mark.parametrize("max_segments", [8, None])
@pytest.mark.parametrize(
    "effect_of", [band, lambda X: np.where(X["spend"] > 130, 1.5, -0.2)], ids=["pair", "tail"]
)
def test_a_pair_and_a_tail_are_followed(effect_of, max_segments):
    X, y, arm, effect = trial(20_000, effect_of)
    treated = SegmentPolicy(max_segments=max_segments).fit(X, y, arm).predict(X)
    assert share_lost(effect, treated) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("stated", [["store"], [2], [False, False, True, False]])
def test_store_numbers_keep_their_own_effects_as_levels(stated):
    X, y, arm, effect = trial(20_000, lambda X: np.where(X["store"] * 7919 % 11 < 5, 1, -1))
    policy = SegmentPolicy(categorical_features=stated).fit(X, y, arm)
    assert share_lost(effect, policy.predict(X)) < 0.03
    assert policy.rules_[0].startswith("store ")


@pytest.mark.parametrize("stated", ["store", ["shop"], [7], [True]])
def test_unclear_categorical_features_are_refused(stated):
    with pytest.raises(ValueError, match="categorical_features"):
        SegmentPolicy(categorical_features=stated).fit(*trial(50, band)[:3])


@pytest.mark.slow
def test_one_column_among_300_is_found():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(3000, 300)), rng.integers(2, size=3000)
    rules = SegmentPolicy().fit(X, rng.normal(arm * np.sign(X[:, 271])), arm).rules_
    assert rules == ["x271 > 0", "x271 <= 0"]


def test_one_huge_order_does_not_choose_the_segments():
    X, _, arm, effect = trial(8000, lambda X: np.where(X["age"] > 50, 4, -4))
    y = np.random.default_rng(1).exponential(10, 8000) + arm * effect
    y[np.flatnonzero((arm == 1) & (effect < 0))[0]] = 50_000
    with pytest.warns(UserWarning, match="very large outcomes"):
        policy = SegmentPolicy().fit(X, y, arm)
    assert_array_equal(policy.predict(X), effect > 0)


@pytest.mark.slow
def test_an_effect_that_lies_in_the_large_orders_is_found():
    X, _, arm, effect = trial(100_000, lambda X: np.where(X["sex"] == "f", 1, -1))
    y = np.random.default_rng(1).lognormal(0, 1.2, 100_000)
    y = np.where(y > 10, 10 + (y - 10) * (1 + 0.7 * arm * effect), y)
    assert share_lost(effect, SegmentPolicy().fit(X, y, arm).predict(X)) < 0.05


def test_segments_from_a_sample_are_measured_on_all_the_rows(monkeypatch):
    monkeypatch.setattr(_segment_learner, "MAX_SEARCHED", 5000)
    X, y, arm, _ = trial(30_000, lambda X: np.where(X["age"] > 50, 1, -1))
    policy = SegmentPolicy().fit(X, y, arm)
    means = pd.Series(y).groupby([policy.apply(X), arm]).mean().unstack()
    assert policy.summary()["n"].sum() == 30_000
    assert policy.summary()["in_sample_cate"].tolist() == pytest.approx(list(means[1] - means[0]))


@pytest.mark.slow
def test_many_rows_are_tested_by_four_refits(monkeypatch):
    monkeypatch.setattr(_folds, "_MANY_ROWS", 5000)
    X, y, arm, effect = trial(10_000, lambda X: np.where(X["age"] > 50, 1, -1))
    gain = estimate_gain(SegmentPolicy(), X, y, arm).over_none
    truth = np.maximum(effect, 0).mean()
    assert truth - 0.1 < gain.lower < gain.value == pytest.approx(truth, abs=0.05)
    assert gain_curve(SegmentPolicy(), X, y, arm).table["gain"][10] == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.5, 1])
def test_the_intervals_cover_the_segments_true_effects(size):
    covered = []
    for seed in range(60):
        X, y, arm, effect = trial(3000, lambda X: size * band(X), seed)
        policy = SegmentPolicy().fit(X, y, arm)
        truth = pd.Series(effect).groupby(policy.apply(X)).mean().to_numpy()
        summary = policy.summary()
        covered.extend((summary["lower"] <= truth) & (truth <= summary["upper"]))
    assert np.mean(covered) >= 0.9


def test_scoring_a_fold_at_a_time_gives_the_gains_of_all_the_rows(monkeypatch):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(6000, 1)), rng.integers(2, size=6000)
    y = rng.normal(arm * (1 + X[:, 0] / 9))
    monkeypatch.setattr(_folds, "_MANY_ROWS", 1000)
    monkeypatch.setattr(_folds, "_HUGE_ROWS", 1000)
    analysis = analyze(SegmentPolicy(), X, y, arm)
    lift = y[arm == 1].mean() - y[arm == 0].mean()
    std_error = np.hypot(*(y[arm == label].std() / np.sqrt(3000) for label in (0, 1)))
    gain = analysis.gain.over_none
    assert gain.value == pytest.approx(lift, abs=0.005)
    assert gain.value - gain.lower == pytest.approx(1.645 * std_error, rel=0.03)
    assert analysis.curve.table["gain"].iloc[-1] == pytest.approx(lift, abs=4 * std_error)
