"""No row's outcome or arm reaches the prediction that it is scored against."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.evaluation import estimate_gain
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from sklearn_shrinkpolicy.moments import (
    Assigned,
    RowDesign,
    predicted_by_covariates,
    read_rows,
    split_into_folds,
)
from sklearn_shrinkpolicy.segments import CrossFit, learn, placeholder
from sklearn_shrinkpolicy.segments._learn import _baseline
from sklearn_shrinkpolicy.segments._learn._products import Product, Search
from sklearn_shrinkpolicy.segments._learn._screen import Screen
from sklearn_shrinkpolicy.segments._learn._tables import main_table
from tests.helpers import ignoring, seeds

from .conftest import binned, customers, regression_of


def with_fold_scrambled(rows, fold):
    """Give one fold's rows other arms and huge outcomes."""
    sample = rows.sample
    is_changed = sample.fold == fold
    outcome = np.where(is_changed, 100 * sample.outcome[::-1] ** 3, sample.outcome)
    arm = np.where(is_changed, 1 - sample.arm, sample.arm)
    return replace(rows, sample=replace(sample, outcome=outcome, arm=arm))


@pytest.fixture(params=["normal", "long tail"])
def rows(request):
    X, rng = customers(1000)
    arm = rng.integers(2, size=1000)
    y = rng.normal(X["score"] + arm * (X["plan"] == "a"))
    return binned(X, np.exp(y) if request.param == "long tail" else y, arm)


@pytest.mark.parametrize("enough_rows", [30_000, 100], ids=["all other folds", "two of them"])
def test_a_folds_predictions_do_not_move_with_its_outcomes_or_arms(rows, enough_rows, monkeypatch):
    monkeypatch.setattr(_baseline, "_ENOUGH_ROWS", enough_rows)
    before, after = (
        CrossFit(each).baseline().binned.sample for each in (rows, with_fold_scrambled(rows, 1))
    )
    is_changed = before.fold == 1
    assert_array_equal(before.predicted[is_changed], after.predicted[is_changed])
    assert not np.allclose(before.predicted[~is_changed], after.predicted[~is_changed])


def test_a_refit_does_not_move_with_the_fold_that_it_is_scored_on(rows):
    def refitted_effects(each):
        learned = learn(CrossFit(each).baseline_for_refit([4, 0], tested=1))
        return learned.model.predict(learned.baseline.binned.on(rows.sample).sample.bins, 1000)

    effects = refitted_effects(rows)
    assert_array_equal(effects, refitted_effects(with_fold_scrambled(rows, 1)))
    assert not np.allclose(effects, refitted_effects(with_fold_scrambled(rows, 0)))


def test_covariates_get_the_slopes_of_the_other_folds():
    rng = np.random.default_rng(0)
    covariates, arm, fold = rng.normal(size=(200, 3)), np.arange(200) % 2, np.arange(200) % 5
    y = rng.normal(covariates.sum(axis=1) + arm)
    rows = read_rows(placeholder(covariates), y, arm, RowDesign(covariates=covariates))
    regressors = np.column_stack([covariates, arm, 1 - arm])
    slopes = np.linalg.lstsq(regressors[fold != 2], y[fold != 2])[0][:3]
    expected = (covariates - covariates.mean(axis=0)) @ slopes
    assert_allclose(predicted_by_covariates(rows, fold)[fold == 2], expected[fold == 2])


@given(seeds)
def test_the_people_of_a_row_are_spread_over_the_folds_and_none_is_lost(seed):
    rng = np.random.default_rng(seed)
    frequency = np.append(rng.choice([0, 0.4, 1, 2.5, 7], 20), 5000)
    ranks = rng.permutation(21)
    fold, row, people = split_into_folds(ranks, Assigned(np.arange(21) % 2, frequency), 5, seed)
    assert_allclose(np.bincount(row, people, 21), frequency)
    assert_allclose(np.bincount(fold[row == 20], people[row == 20]), 1000, atol=150)


def test_the_slope_on_given_values_is_that_of_least_squares():
    X, rng = customers(300)
    y = rng.normal(X["score"] + 2)
    regression, rows = regression_of(X, y)
    values = X["score"].to_numpy() + 1
    assert regression.slope_on(values[rows.sample.row]) == pytest.approx(
        values @ y / (values @ values)
    )


def stores(seed, n_rows=3000, n_stores=300):
    rng = np.random.default_rng(seed)
    store = rng.integers(n_stores, size=n_rows)
    X = pd.DataFrame({"store": store.astype(str)}).map("s{}".format)
    return X, rng.normal(size=n_stores)[store], rng.integers(2, size=n_rows), rng


@pytest.mark.slow
def test_an_a_a_test_with_stores_that_predict_the_outcome_keeps_its_level():
    """The arms' plain difference is ten times as noisy as the adjusted one, and must not leak."""
    z = []
    for seed in range(20):
        X, level, arm, rng = stores(seed, 1500)
        summary = SegmentPolicy(max_segments=1).fit(X, rng.normal(level, 0.1), arm).summary()
        z.append(summary.eval("1.96 * shrunk_cate / (upper - shrunk_cate)").item())
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.4


@pytest.mark.slow
def test_a_treatment_that_only_adds_variance_is_never_said_to_gain():
    for seed in range(3):
        X, level, arm, rng = stores(seed)
        y = rng.normal(level, 1 + 2 * arm)
        assert not estimate_gain(SegmentPolicy(), X, y, arm).targeting_helps


@pytest.mark.slow
def test_an_equal_effect_on_counts_is_given_to_nearly_everyone():
    treated = []
    for seed in range(12):
        X, level, arm, rng = stores(seed)
        policy = SegmentPolicy(cost=1.8).fit(X, rng.poisson(np.exp(level / 2) + 2 * arm), arm)
        treated.append(policy.shares_ @ policy.decisions_)
    assert np.mean(treated) > 0.92


@pytest.mark.slow
@ignoring(FewRowsWarning)
@pytest.mark.parametrize(("chance", "order"), [(0.1, 10), (1, 1)], ids=["small orders", "a shift"])
def test_the_cap_leaves_an_additive_effect_no_further_off_than_the_plain_difference(chance, order):
    errors = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X, arm = rng.choice(list("abc"), (20_000, 1)), rng.integers(2, size=20_000)
        y = (rng.random(20_000) < 0.2) * rng.lognormal(3, 1.2, 20_000)
        y += arm * (rng.random(20_000) < chance) * order
        effect = SegmentPolicy(max_segments=None).fit(X, y, arm).decision_function(X).mean()
        errors.append([effect - 1, y[arm == 1].mean() - y[arm == 0].mean() - 1])
    ours, plain = np.mean(np.square(errors), axis=0)
    assert ours <= plain


def test_a_product_on_one_of_many_levels_cannot_take_up_the_noise_of_them_all():
    X, _, _, rng = stores(0, 1500)
    regression, _ = regression_of(X, rng.normal(size=1500))
    search = Search(regression, Screen(regression, {0: main_table(regression, 0)}))
    product = Product(regression, search.grow([search.choose(0, [])]))
    product.refit(log_handicap=-np.inf)  # as if it were certain
    assert product.size < 4.5  # the largest of 300 z-scores; all the levels' noise is about 17
