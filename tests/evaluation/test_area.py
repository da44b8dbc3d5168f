"""The Qini coefficient."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

from sklearn_shrinkpolicy import CESPolicy
from sklearn_shrinkpolicy.evaluation import gain_curve
from tests.helpers import seeds


def ranked(kind, n_rows=4000, seed=0):
    rng = np.random.default_rng(seed)
    score, arm = rng.random(n_rows), 1 * (rng.random(n_rows) < 0.4)
    y = rng.normal(arm * score, 0.05 if kind == "strong" else 1)
    return (4 * score).round() if kind == "tied" else score, y, arm


def area(score, y, arm, **options):
    return gain_curve(score, np.zeros((len(y), 1)), y, arm, **options).area


# grf 2.6.1: rank_average_treatment_effect.fit(scores, priorities, target = "QINI", R = 4000), with
# the doubly robust scores whose outcome model is each arm's mean
@pytest.mark.parametrize(
    ("kind", "value", "std_error"),
    [("smooth", 0.089830, 0.009880), ("tied", 0.082445, 0.009360)],
)
def test_the_area_and_its_standard_error_are_those_of_grf(kind, value, std_error):
    found = area(*ranked(kind))
    assert found.value == pytest.approx(value, rel=0.002)
    assert found.std_error == pytest.approx(std_error, rel=0.05)


@pytest.mark.slow
def test_the_standard_error_is_that_of_repeated_trials_when_the_effects_dwarf_the_noise():
    areas = [area(*ranked("strong", 400, seed)) for seed in range(200)]
    values, errors = np.transpose([(each.value, each.std_error) for each in areas])
    assert errors.mean() == pytest.approx(values.std(), rel=0.12)


def test_a_uniform_score_that_equals_the_effect_has_one_twelfth():
    score, y, arm = ranked("strong", 100_000)
    curve = gain_curve(score, score[:, None], y, arm, cost=0.3)
    assert curve.area.value == pytest.approx(1 / 12, abs=0.001)
    table = curve.table
    above = table["gain"] - table["share"] * table["gain"].iloc[-1]
    assert np.trapezoid(above, table["share"]) == pytest.approx(curve.area.value, rel=0.005)


@settings(max_examples=10)
@given(seeds)
def test_weights_are_repeats_and_only_the_order_of_the_scores_counts(seed):
    score, y, arm = ranked("tied", 300, seed)
    count = np.random.default_rng(seed).integers(0, 4, 300)
    weighted = area(score, y, arm, sample_weight=count)
    repeated = area(np.exp(score).repeat(count), y.repeat(count), arm.repeat(count))
    assert_allclose([weighted.value, weighted.std_error], [repeated.value, repeated.std_error])
    assert area(-score, y, arm).value == pytest.approx(-area(score, y, arm).value)
    assert area(0 * score, y, arm).value == pytest.approx(0, abs=1e-12)


def test_copies_within_a_cluster_add_no_precision():
    score, y, arm = ranked("smooth", 1000)
    copies = area(score.repeat(4), y.repeat(4), arm.repeat(4), cluster=np.arange(1000).repeat(4))
    assert copies.std_error == pytest.approx(area(score, y, arm).std_error, rel=0.02)


def test_propensities_remove_the_bias_of_a_split_that_follows_the_score():
    rng = np.random.default_rng(0)
    score = rng.random(50_000)
    arm = 1 * (rng.random(50_000) < (propensity := 0.1 + 0.8 * score**3))
    y = rng.normal(3 * score + arm * score)
    assert area(score, y, arm, propensity=propensity).value == pytest.approx(1 / 12, abs=0.012)
    assert abs(area(score, y, arm).value - 1 / 12) > 0.02


@pytest.mark.slow
def test_the_paired_difference_has_the_standard_error_of_repeated_trials():
    differences = []
    for seed in range(300):
        score, y, arm = ranked("smooth", 500, seed)
        blurred = score + np.random.default_rng([1, seed]).normal(0, 0.1, 500)
        differences.append(area(score, y, arm) - area(blurred, y, arm))
    values, errors = np.transpose([(each.value, each.std_error) for each in differences])
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)
    assert errors.mean() < area(score, y, arm).std_error / 2
    with pytest.raises(ValueError, match="same rows"):
        area(score, y, arm) - area(score, y[::-1], arm)


def test_a_cross_validated_policy_pairs_with_scores():
    score, y, arm = ranked("tied")
    X = score[:, None]
    by_scores = gain_curve(score, X, y, arm).area
    frozen = FrozenEstimator(CESPolicy().fit(X, score * arm + 1e-3 * y, arm))
    difference = gain_curve(frozen, X, y, arm).area - by_scores
    assert abs(difference.value) < 0.002
    assert difference.std_error < by_scores.std_error / 5


class Model:
    def effect(self, X, T0=0, T1=1):
        return X[:, 0] * {(0, 1): 1, ("off", "a"): 1, ("off", "b"): -1}[T0, T1]


def test_a_model_with_effect_is_ranked_by_it_for_each_treatment():
    score, y, arm = ranked("smooth")
    X = score[:, None]
    assert gain_curve(Model(), X, y, arm).area == gain_curve(score, X, y, arm).area
    labels = np.where(arm, np.where(np.arange(4000) % 2, "a", "b"), "off")
    by_model = gain_curve(Model(), X, y, labels, control="off")
    assert by_model.area == gain_curve(np.c_[score, -score], X, y, labels, control="off").area


@pytest.mark.parametrize(
    "scores", [np.zeros(5), np.full(4000, np.nan), np.zeros((4000, 3)), object(), ["a"] * 4000]
)
def test_unusable_scores_are_refused(scores):
    with pytest.raises(ValueError, match="scores"):
        area(scores, *ranked("smooth")[1:])
