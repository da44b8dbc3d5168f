"""The link's scale and the dense term, each against an outside fit or a planted value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import expit

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.segments import (
    EffectModel,
    Linked,
    Lookup,
    Term,
    TermSum,
    importances,
    profiles,
)
from sklearn_shrinkpolicy.segments._learn._link import _fit_glm, find_scale
from sklearn_shrinkpolicy.segments._learn._ridge import RidgeTerm, ridge_prior, trends_of
from tests.helpers import seeds

from .conftest import binned, customers, regression_of


def normal_columns(n_rows, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    return X, rng.integers(2, size=n_rows), rng


def effects_of(X, y, arm, **settings):
    return SegmentPolicy(max_segments=None, **settings).fit(X, y, arm).decision_function(X)


@pytest.mark.parametrize(
    ("link", "family"), [("logit", sm.families.Binomial()), ("log", sm.families.Poisson())]
)
def test_the_generalised_linear_model_matches_statsmodels(link, family):
    X, rng = customers(5000)
    y = 1.0 * (rng.random(5000) < expit(X["score"] - 1))
    sample = binned(X, y, rng.integers(2, size=5000)).sample
    regressors = sm.add_constant(X["score"].to_numpy()[sample.row])
    offset = 0.2 * sample.arm
    expected = sm.GLM(sample.outcome, regressors, family, offset, freq_weights=sample.count).fit()
    assert_allclose(_fit_glm(link, sample, regressors, offset), expected.params, atol=1e-3)


def test_the_scale_follows_from_the_outcomes_values():
    X, rng = customers()
    sample = binned(X, rng.normal(size=2000), rng.integers(2, size=2000)).sample
    is_yes = rng.random(2000) < 0.3
    amounts = rng.lognormal(size=2000)

    def scale_of(outcome):
        return find_scale(replace(sample, outcome=outcome))

    assert_allclose(scale_of(20.0 * is_yes + 3).limits, [[-20], [20]])
    assert_allclose(scale_of(is_yes - 0.1 * sample.arm).limits, [[-1.1], [0.9]])
    assert scale_of(amounts).link == scale_of(-amounts).link == "log"
    assert scale_of(amounts).limits is None
    assert scale_of(amounts + 100) is scale_of(amounts - 1) is scale_of(0 * amounts) is None


def test_one_odds_ratio_moves_those_most_whose_outcome_is_least_sure():
    X, arm, rng = normal_columns(10_000, 5)
    log_odds = 1.5 * X["x0"] + X["x1"] - 0.5
    truth = expit(log_odds + 0.6) - expit(log_odds)
    effects = effects_of(X, rng.random(10_000) < expit(log_odds + 0.6 * arm), arm)
    assert np.corrcoef(effects, truth)[0, 1] > 0.9
    assert np.sqrt(np.mean((effects - truth) ** 2)) < 0.025


@pytest.mark.slow
def test_one_ratio_of_counts_moves_those_most_who_have_most():
    X, arm, rng = normal_columns(10_000, 5)
    mean = np.exp(0.6 * X["x0"] + 0.5 * X["x1"])
    effects = effects_of(X, rng.poisson(mean * (1 + 0.25 * arm)), arm)
    assert np.std(effects - 0.25 * mean) < 0.4 * np.std(0.25 * mean)


@pytest.mark.slow
def test_an_effect_that_adds_the_same_to_everyones_count_is_not_scaled():
    X, arm, rng = normal_columns(10_000, 5)
    mean = np.exp(0.8 * X["x0"])
    effects = effects_of(X, rng.poisson(mean + 0.5 * arm), arm)
    assert np.sqrt(np.mean((effects - 0.5) ** 2)) < 0.1


def test_no_lift_mimics_an_added_amount_and_turns_negative_where_counts_are_high():
    rng = np.random.default_rng(3)
    score, arm = rng.normal(size=6000), rng.integers(2, size=6000)
    X = pd.DataFrame({"score": score, "noise": rng.normal(size=6000)})
    effects = effects_of(X, rng.poisson(np.exp(score) + 0.5 * arm), arm)
    assert np.mean(effects < 0) < 0.005


def test_the_noise_of_many_stores_scores_does_not_pass_for_a_lift():
    """The treated counts are noisier, so a score that had seen a row would follow its effect."""
    spreads = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        store, arm = rng.integers(300, size=3000), rng.integers(2, size=3000)
        y = rng.poisson(rng.lognormal(0, 0.5, 300)[store] + 2 * arm)
        spreads.append(effects_of(pd.DataFrame({"store": store.astype(str)}), y, arm).std())
    assert np.mean(spreads) < 0.1


@pytest.mark.filterwarnings("ignore:There are too few events", "ignore:People with")
@pytest.mark.parametrize("max_segments", [None, 8])
@pytest.mark.parametrize("n_rows", [300, 4000])
def test_effects_on_a_yes_no_outcome_are_possible_ones(n_rows, max_segments):
    X, arm, _ = normal_columns(n_rows, 3)
    truth = np.sign(X["x0"] + X["x1"])
    y = 5.0 * ((truth > 0) == arm)
    policy = SegmentPolicy(max_segments=max_segments, cost=1).fit(X, y, arm)
    table = policy.summary()[["shrunk_cate", "lower", "upper"]]
    for net in policy.decision_function(X), table.to_numpy():
        assert -6 <= np.min(net) < -3
        assert 1 < np.max(net) <= 4
    assert np.mean(policy.predict(X) == (truth > 0)) > 0.85


@pytest.mark.filterwarnings("ignore:There are too few events")
@pytest.mark.parametrize("kind", ["no events in control", "decided by a column", "decided by arm"])
def test_separated_outcomes_give_the_true_effects(kind):
    X, arm, _ = normal_columns(2000, 4)
    is_high = 1.0 * (X["x0"] > 0)
    y, truth = {
        "no events in control": (arm * is_high, is_high),
        "decided by a column": (is_high, 0),
        "decided by arm": (1.0 * arm, 1),
    }[kind]
    assert np.abs(effects_of(X, y, arm) - truth).mean() < 0.05


def test_with_strong_signals_the_dense_term_is_least_squares():
    X, _, rng = normal_columns(4000, 6)
    X = (X.add(X["x0"], axis=0) > 0).astype(int)
    y = rng.normal(X @ rng.normal(size=6), 0.1)
    regression, _ = regression_of(X, y)
    ridge = RidgeTerm(regression, trends_of(regression, range(6)))
    ridge.refit(ridge_prior(1))
    slopes = [np.diff(term.factors[0][0].values)[0] for term in ridge.terms()]
    assert_allclose(slopes, sm.OLS(y, sm.add_constant(X)).fit().params[1:], atol=0.02)


def test_the_dense_term_keeps_next_to_nothing_of_noise():
    X, _, rng = normal_columns(4000, 40)
    regression, _ = regression_of(X, rng.normal(size=4000))
    ridge = RidgeTerm(regression, trends_of(regression, range(40)))
    ridge.refit(ridge_prior(1))
    assert ridge.size < 0.2 * np.sqrt(40)  # least squares would keep the root of 40


@pytest.mark.slow
def test_many_noisy_signs_of_one_trait_are_pooled():
    X, arm, rng = normal_columns(6000, 60)
    trait = rng.normal(size=6000)
    X = X.add(0.4 * trait, axis=0)
    effects = effects_of(X, rng.normal(0.15 * arm * trait), arm)
    assert np.corrcoef(effects, trait)[0, 1] > 0.85


def linked_model(link, rng):
    """Return a model of two features with 3 and 4 bins, and its effects on their grid."""
    a, b, c, d = (rng.normal(size=size) for size in (3, 3, 4, 4))

    def sum_of(constant, *lookups):
        return TermSum(np.array([constant]), tuple(Term.product([each]) for each in lookups))

    score = sum_of(-1.0, Lookup(0, b), Lookup(1, c))
    model = EffectModel(sum_of(0.1, Lookup(0, a)), Linked(link, score, sum_of(2.0, Lookup(1, d))))
    growth = np.exp(np.add.outer(b, c) - 1)
    slope = growth if link == "log" else growth / (1 + growth) ** 2
    return model, 0.1 + a[:, None] + slope * (2 + d)


@pytest.mark.parametrize("link", ["logit", "log"])
@given(seeds)
def test_a_linked_models_effects_and_profiles_equal_those_on_the_grid(link, seed):
    rng = np.random.default_rng(seed)
    model, grid = linked_model(link, rng)
    assert_allclose(model.predict(np.indices((3, 4)).reshape(2, -1), 12)[:, 0], grid.ravel())

    shares = {0: rng.dirichlet(np.ones(3)), 1: rng.dirichlet(np.ones(4))}
    found = {profile.features: profile.effects for profile in profiles(model, shares, 0)}
    assert_allclose(found[0,], grid @ shares[1], atol=np.ptp(grid) / 500)
    assert_allclose(found[1,], shares[0] @ grid, atol=np.ptp(grid) / 500)


def test_a_linked_models_importances_are_sobols_total_variances():
    rng = np.random.default_rng(0)
    model, grid = linked_model("logit", rng)
    bins = np.array([rng.integers(size, size=100_000) for size in grid.shape])
    expected = [grid.var(axis=axis).mean() for axis in range(2)]
    assert_allclose(importances(model, bins), expected, rtol=0.03)
