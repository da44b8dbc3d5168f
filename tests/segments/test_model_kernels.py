"""The parts of the effect model, each against a naive version or a planted value."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy.posterior import scale_prior
from sklearn_shrinkpolicy.segments import (
    EffectModel,
    Lookup,
    Term,
    TermSum,
    importances,
    learn,
    profiles,
)
from sklearn_shrinkpolicy.segments._learn._pair_tables import best_pair_table
from sklearn_shrinkpolicy.segments._learn._products import Search
from sklearn_shrinkpolicy.segments._learn._regression import Regression
from sklearn_shrinkpolicy.segments._learn._screen import Screen
from sklearn_shrinkpolicy.segments._learn._shapes import make_shapes
from sklearn_shrinkpolicy.segments._learn._tables import main_table, smooth_basis
from sklearn_shrinkpolicy.segments._learn._tails import find_cap
from sklearn_shrinkpolicy.segments._thresholds import cut_shares
from tests.helpers import seeds

from .conftest import baseline_of, binned, customers, regression_of

PRIOR = scale_prior(0.5, 5.0, 1.5)


def screen_of(regression):
    tables = {
        feature: main_table(regression, feature) for feature in range(len(regression.margins))
    }
    return Screen(regression, tables)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_regression_on_the_treatment_residual_matches_statsmodels(clustered):
    X, rng = customers()
    cluster = np.arange(2000) // 10
    arm = 1 * (cluster % 4 == 0)
    y = rng.normal(arm + clustered * rng.normal(size=200)[cluster])
    rows = binned(X, y - y.mean(), arm, **({"cluster": cluster} if clustered else {}))
    regression = Regression(rows.sample, rows.features, rows.sample.arm - 0.25)

    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
        if clustered
        else {"cov_type": "HC1"}
    )
    expected = sm.OLS(y - y.mean(), arm - 0.25).fit(**errors)
    assert regression.mean == pytest.approx(expected.params[0])
    assert regression.std_error == pytest.approx(expected.bse[0], rel=1e-3)


def test_a_smooth_basis_is_centred_and_orthonormal_with_missing_values():
    X, rng = customers()
    margin = regression_of(X, rng.normal(size=2000))[0].margins[0]
    basis, spectra = smooth_basis(margin)
    assert_allclose(margin.shares @ basis, 0, atol=1e-9)
    assert_allclose(basis.T * margin.shares @ basis, np.eye(basis.shape[1]), atol=1e-8)
    assert_allclose(spectra.sum(axis=1), 1)


def test_a_table_of_levels_reaches_clear_means_and_ignores_noise():
    X, rng = customers()
    means = X["plan"].map({"a": -1.0, "b": 0.0, "c": 0.5, "d": 2.0})
    y = rng.normal(means, 0.3)
    regression, _ = regression_of(X, y)
    table = main_table(regression, 1)
    table.refit(PRIOR)
    observed = X.assign(y=y).groupby("plan")["y"].mean()
    assert_allclose(table.values[:4] + y.mean(), observed, atol=0.01)
    assert regression.residual.sum() == pytest.approx(0, abs=1e-12)

    of_noise = main_table(regression, 2)
    of_noise.refit(PRIOR)
    assert of_noise.size < 0.5


@settings(max_examples=6)
@given(seeds)
@pytest.mark.parametrize("feature", [0, 1], ids=["ordered", "levels"])
def test_sums_over_shapes_equal_those_of_the_dense_shapes(feature, seed):
    X, rng = customers(300, seed)
    shapes = make_shapes(regression_of(X, rng.normal(size=300))[0].margins[feature])
    dense = np.array([shapes.combined(weights) for weights in np.eye(len(shapes.base))])
    assert_allclose(list(map(shapes.values, range(len(dense)))), dense, atol=1e-9)
    score, gate = rng.normal(size=(2, dense.shape[1]))
    weight = rng.dirichlet(np.ones(dense.shape[1]))
    sums, information = shapes.moments(score, weight * gate, weight * gate**2)
    assert_allclose(sums, dense @ score, atol=1e-9)
    centred = dense * gate - (dense * gate @ weight)[:, None]
    assert_allclose(information, centred**2 @ weight, atol=1e-9)
    assert np.exp(shapes.log_prior).sum() == pytest.approx(1)


def test_the_screen_finds_a_pair_whose_columns_do_nothing_alone():
    X, rng = customers()
    X = X.join(X[[]].assign(**{f"noise{k}": rng.normal(size=2000) for k in range(30)}))
    y = rng.normal(0.2 * np.sign(X["score"]) * np.where(X["plan"] < "c", 1, -1))
    best, second = screen_of(regression_of(X, y)[0]).pairs(-np.log(33), 2)
    assert (best.first, best.second) == (1, 2)
    assert best.log_odds > 0 > second.log_odds


def test_a_product_grows_from_one_column_to_the_planted_rule():
    X, rng = customers(4000)
    chosen = ((X["age"] > 40) & (X["plan"] < "c") & (X["score"] > 0)).to_numpy()
    regression, rows = regression_of(X, rng.normal(1.0 * chosen))
    search = Search(regression, screen_of(regression))
    candidate = search.grow([search.choose(1, [])])
    term = Term.product(Lookup(factor.feature, factor.best) for factor in candidate.factors)
    assert_allclose(term.values(rows.sample.bins), chosen[rows.sample.row])


def test_a_table_of_cells_fits_what_no_product_does():
    X, rng = customers(4000)
    row, column = rng.integers(5, size=(2, 4000))
    cells = rng.normal(size=(5, 5))
    X = X.assign(plan=row.astype(str), score=column.astype(str))
    regression, rows = regression_of(X, rng.normal(cells[row, column]))
    found = best_pair_table(regression, (1, 2), -5.0, [])
    found.table.refit(found.prior)
    model = TermSum(np.array([regression.mean]), tuple(found.table.terms()))
    truth = cells[row, column][rows.sample.row]
    assert_allclose(model.predict(rows.sample.bins, 4000)[:, 0], truth, atol=0.3)


def test_only_long_tails_are_capped_and_one_huge_value_does_not_move_the_cap():
    rng, ones = np.random.default_rng(0), np.ones(5000)
    assert not find_cap(rng.normal(size=5000), ones).binds
    assert not find_cap(1.0 * (rng.random(5000) < 0.01), ones).binds

    revenue = (rng.random(5000) < 0.2) * rng.lognormal(3, 1.3, 5000)
    cap = find_cap(revenue, ones)
    assert cap.ratio == pytest.approx(revenue.mean() / cap.apply(revenue).mean(), rel=0.1)
    revenue[revenue.argmax()] = 1e7
    assert_allclose(find_cap(revenue, ones), cap)


def test_a_long_tail_that_the_columns_predict_is_not_capped():
    X, rng = customers(4000)
    arm, y = rng.integers(2, size=4000), rng.normal(30.0 * (X["age"] > 77))
    assert find_cap(y, np.ones(4000)).binds
    assert not baseline_of(binned(X, y, arm)).cap.binds
    assert baseline_of(binned(X, rng.permutation(y), arm)).cap.binds


def test_bins_grow_finer_with_the_rows_and_reach_the_tails():
    few, many = cut_shares(2000), cut_shares(1e6)
    assert len(many) > 3 * len(few)
    assert many[0] < 0.001 < few[0] <= 0.02
    assert_allclose(many, 1 - many[::-1], atol=1e-9)


def test_a_jump_within_a_bin_gets_its_own_cut():
    X, rng = customers(6000)
    arm = rng.integers(2, size=6000)
    rows = binned(X, rng.normal(3 * arm * (X["score"] > 0.37)), arm)
    assert np.abs(rows.features[2].cuts - 0.37).min() > 0.02
    cuts = learn(baseline_of(rows)).baseline.binned.features[2].cuts
    assert np.abs(cuts - 0.37).min() < 0.005


def test_the_baseline_predicts_the_outcome_without_the_arm():
    X, rng = customers(4000)
    arm, mean = rng.integers(2, size=4000), np.sin(2 * X["score"]) + (X["plan"] == "a")
    sample = baseline_of(binned(X, rng.normal(mean + 2 * arm), arm)).binned.sample
    assert np.std(sample.predicted - mean.to_numpy()[sample.row]) < 0.15
    assert abs(np.corrcoef(sample.predicted, sample.arm)[0, 1]) < 0.04


def small_model(rng):
    """Return a model of three features with 3, 4 and 2 bins, and its effects on their grid."""
    a, b, c, d, e = (rng.normal(size=size) for size in (3, 4, 2, 3, 4))
    additive = (Lookup(0, d), Lookup(1, e))
    terms = Term.product([Lookup(0, a), Lookup(1, b)], 2), Term.product([Lookup(2, c)])
    model = EffectModel(TermSum(np.array([0.5]), (*terms, Term((additive, additive)))))
    return model, 0.5 + (2 * np.outer(a, b) + np.add.outer(d, e) ** 2)[:, :, None] + c


@given(seeds)
def test_predictions_and_profiles_equal_those_on_the_full_grid(seed):
    rng = np.random.default_rng(seed)
    model, grid = small_model(rng)
    assert_allclose(model.predict(np.indices(grid.shape).reshape(3, -1), 24)[:, 0], grid.ravel())

    shares = {feature: rng.dirichlet(np.ones(size)) for feature, size in enumerate(grid.shape)}
    found = {profile.features: profile.effects for profile in profiles(model, shares, 0)}
    assert found.keys() == {(0,), (1,), (2,), (0, 1)}
    assert_allclose(found[0, 1], grid @ shares[2])
    assert_allclose(found[0,], grid @ shares[2] @ shares[1])
    assert_allclose(found[2,], shares[1] @ np.tensordot(shares[0], grid, 1))


def test_importances_are_sobols_total_variances():
    rng = np.random.default_rng(0)
    model, grid = small_model(rng)
    bins = np.array([rng.integers(size, size=100_000) for size in grid.shape])
    expected = [grid.var(axis=axis).mean() for axis in range(3)]
    assert_allclose(importances(model, bins), expected, rtol=0.03)
