"""Propensities, covariates, clusters and survey weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, ShrinkagePolicy, estimate_effects
from tests.helpers import trial, xy

ROLES = {"outcome": "y", "treatment": "t", "by": "g"}
TRUTH = np.array([-0.5, 0.0, 0.8])


def simulate(rng, kind, size=1800):
    """Return rows, and the arguments that describe their design."""
    data = pd.DataFrame({"g": rng.integers(0, 3, size), "z": rng.normal(size=size)})
    data["c"], data["w"] = rng.integers(0, 90, size), rng.uniform(0.3, 3, size)
    data["e"] = np.where(data["z"] > 0, 0.2, 0.6) if "propensity" in kind else 0.5
    data["t"] = (rng.random(size) < data["e"]).astype(int)
    shocks = rng.normal(size=(90, 2)) if "cluster" in kind else np.zeros((90, 2))
    if kind == "cluster assigned":
        data["t"] = data["c"] % 2
    data["y"] = 2 * data["z"] + data["t"] * TRUTH[data["g"]] + shocks[data["c"], data["t"]]
    data["y"] += rng.normal(size=size) * (1 + data["t"])
    names = {"propensity": "e", "covariates": "z", "cluster": "c", "survey_weight": "w"}
    return data, {name: column for name, column in names.items() if name in kind}


def dummies(data):
    groups = np.eye(3)[data["g"]]
    return np.column_stack([groups * data[["t"]].to_numpy(), groups])


def test_blocks_with_unequal_propensities_need_the_propensity():
    chance, baseline = np.repeat([0.1, 0.5], 5000), np.repeat([0, 10], 5000)
    rng = np.random.default_rng(0)
    arm = np.concatenate([np.arange(5000) < 500, np.arange(5000) < 2500]).astype(int)
    X, y = np.zeros((10_000, 1)), baseline + rng.normal(size=10_000)
    assert CESPolicy().fit(X, y, arm).cate_[0] > 4
    policy = CESPolicy().fit(X, y, arm, propensity=chance)
    assert abs(policy.cate_[0]) < 0.1
    assert policy.score(X, y, arm, propensity=chance) == pytest.approx(5, abs=0.1)


def test_one_chance_for_all_changes_nothing():
    X, y = xy(trial())
    plain, weighted = CESPolicy().fit(X, y), CESPolicy().fit(X, y, propensity=0.5)
    pd.testing.assert_frame_equal(plain.summary(), weighted.summary())


def test_the_chance_of_the_wrong_arm_is_noticed():
    data, _ = simulate(np.random.default_rng(0), "propensity")
    with pytest.warns(UserWarning, match="propensity does not fit"):
        estimate_effects(data.assign(e=1 - data["e"]), propensity="e", **ROLES)


def test_one_group_with_covariates_is_lins_regression():
    data, _ = simulate(np.random.default_rng(0), "covariates")
    data["y"] += data["t"] * data["w"]
    z, t = (data[["z", "w"]] - data[["z", "w"]].mean()).to_numpy(), data[["t"]].to_numpy()
    model = sm.OLS(data["y"].to_numpy(), np.hstack([t, t * 0 + 1, z, t * z])).fit(cov_type="HC2")
    effects = estimate_effects(data.assign(g=0), covariates=["z", "w"], **ROLES)
    assert_allclose(effects.estimate, model.params[0], rtol=1e-9)
    assert_allclose(effects.std_error, model.bse[0], rtol=3e-3)


def test_adjusted_errors_agree_with_statsmodels():
    data, _ = simulate(np.random.default_rng(0), "covariates")
    z, t = (data["z"] - data.groupby("g")["z"].transform("mean")).to_numpy(), data["t"].to_numpy()
    columns = np.column_stack([dummies(data), z * t, z * (1 - t)])
    model = sm.OLS(data["y"].to_numpy(), columns).fit(cov_type="HC2")
    effects = estimate_effects(
        data.assign(twin=2 * data["z"], one=1), covariates=["z", "twin", "one"], **ROLES
    )
    assert_allclose(effects.estimate, model.params[:3], rtol=1e-9)
    assert_allclose(effects.std_error, model.bse[:3], rtol=3e-3)


@pytest.mark.parametrize(
    "kind", ["cluster", "cluster assigned", "cluster survey_weight", "cluster covariates"]
)
def test_clustered_covariance_agrees_with_statsmodels(kind):
    data, design = simulate(np.random.default_rng(0), kind)
    columns, t = dummies(data), data["t"].to_numpy()
    if "covariates" in design:
        z = (data["z"] - data.groupby("g")["z"].transform("mean")).to_numpy()
        columns = np.column_stack([columns, z * t, z * (1 - t)])
    model = sm.WLS(data["y"].to_numpy(), columns, data["w"] if "survey" in kind else 1.0)
    model = model.fit(cov_type="cluster", cov_kwds={"groups": data["c"].to_numpy()})
    effects = estimate_effects(data, **ROLES, **design)
    assert_allclose(effects.estimate, model.params[:3], rtol=1e-9)
    assert_allclose(effects.std_error, model.bse[:3], rtol=0.01)
    assert_allclose(effects.covariance, model.cov_params()[:3, :3], rtol=0.05)


def test_clusters_of_one_row_give_the_plain_errors():
    X, y = xy(trial())
    clustered = CESPolicy().fit(X, y, cluster=np.arange(len(X)))
    assert_allclose(clustered.std_error_, CESPolicy().fit(X, y).std_error_)
    assert clustered.effects_.covariance is None


def test_an_arm_in_one_cluster_borrows_a_variance():
    data, _ = simulate(np.random.default_rng(0), "cluster assigned")
    data.loc[data["g"] == 2, "c"] = 100 + data["t"]
    errors = estimate_effects(data, cluster="c", **ROLES).std_error
    assert errors[2] > 3 * errors[:2].max()


def test_survey_errors_are_design_based_and_free_of_scale():
    data, _ = simulate(np.random.default_rng(0), "survey_weight")
    model = sm.WLS(data["y"].to_numpy(), dummies(data), data["w"]).fit(cov_type="HC1")
    effects = estimate_effects(data, survey_weight="w", **ROLES)
    assert_allclose(effects.estimate, model.params[:3])
    assert_allclose(effects.std_error, model.bse[:3], rtol=1e-3)
    assert_allclose(effects.shares, data.groupby("g")["w"].sum() / data["w"].sum())
    scaled = estimate_effects(data.assign(w=data["w"] * 1e6), survey_weight="w", **ROLES)
    pd.testing.assert_frame_equal(scaled.to_frame(), effects.to_frame())


@pytest.mark.parametrize(
    "kind",
    [
        "",
        "propensity",
        "covariates",
        "cluster",
        "cluster assigned",
        "survey_weight",
        "propensity covariates cluster",
    ],
)
@pytest.mark.slow
def test_intervals_cover(kind):
    rng, covered = np.random.default_rng(1), []
    for _ in range(500):
        data, design = simulate(rng, kind)
        effects = estimate_effects(data, **ROLES, **design)
        covered.append(np.abs(effects.estimate - TRUTH) <= 1.959964 * effects.std_error)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_doubly_robust_scores_remove_confounding():
    data, _ = simulate(np.random.default_rng(0), "propensity", 30_000)
    residual = data["y"] - 2 * data["z"]
    scores = residual * np.where(data["t"] == 1, 1 / data["e"], -1 / (1 - data["e"]))
    effects = GroupEffects.from_scores(scores, data[["g"]])
    assert (np.abs(effects.estimate - TRUTH) < 3 * effects.std_error).all()
    assert (estimate_effects(data, **ROLES).estimate < TRUTH - 1).all()


def test_an_outcome_model_is_cross_fitted():
    data, _ = simulate(np.random.default_rng(0), "")
    data["y"] += 4 * data["z"] ** 2
    linear = estimate_effects(data, covariates="z", outcome_model=LinearRegression(), **ROLES)
    # one neighbour reproduces its training rows: without cross-fitting the errors would vanish
    flexible = estimate_effects(data, covariates="z", outcome_model=KNeighborsRegressor(1), **ROLES)
    assert (flexible.std_error > 0.13).all()
    assert (flexible.std_error < linear.std_error / 2).all()
    assert (np.abs(flexible.estimate - TRUTH) < 3 * flexible.std_error).all()


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({}, {"propensity": 0}, "must be from 0 to 1, and above 0 for the arm"),
        (
            {},
            {"propensity": np.r_[1.1, np.full(599, 0.5)]},
            "must be from 0 to 1, and above 0 for the arm",
        ),
        (
            {},
            {"propensity": np.r_[np.nan, np.full(599, 0.5)]},
            "must be from 0 to 1, and above 0 for the arm",
        ),
        ({}, {"propensity": [0.5, 0.5]}, "propensity has 2"),
        ({}, {"propensity": {0: 0.5, 2: 0.5}}, "another label"),
        ({}, {"covariates": np.r_[np.nan, np.ones(599)]}, "covariates hold missing"),
        ({}, {"covariates": ["a", 1] * 300}, "covariates must hold numbers"),
        ({}, {"covariates": np.random.default_rng(0).normal(size=(600, 320))}, "too few rows"),
        ({}, {"cluster": np.arange(600) % 3}, "too few clusters"),
        (
            {},
            {"cluster": trial()["site"] + trial()["age"].astype(str)},
            "too few clusters in each group",
        ),
        ({}, {"cluster": [None, *range(599)]}, "cluster has missing"),
        ({}, {"survey_weight": -np.ones(600)}, "survey_weight must be finite and >= 0"),
        ({"variance": "pooled"}, {"cluster": np.arange(600)}, "cannot be combined"),
        ({"outcome_model": LinearRegression()}, {}, "Pass covariates="),
        ({"outcome_model": LogisticRegression()}, {}, "must be a scikit-learn regressor"),
    ],
)
def test_impossible_designs_are_named(parameters, arguments, message):
    with pytest.raises(ValueError, match=message):
        ShrinkagePolicy(**parameters).fit(*xy(trial()), **arguments)


def test_few_clusters_per_group_warn():
    with pytest.warns(UserWarning, match="an effective number of only [0-9] clusters"):
        CESPolicy().fit(*xy(trial()), cluster=np.arange(600) % 6)


@pytest.mark.slow
def test_intervals_cover_when_covariates_belong_to_clusters():
    rng, cluster, hits = np.random.default_rng(0), np.arange(900) // 15, []
    for _ in range(600):
        covariates = rng.normal(size=(60, 5))[cluster]
        y = covariates.sum(axis=1) + rng.normal(size=60)[cluster] + rng.normal(size=900)
        fit = CESPolicy().fit(
            np.zeros((900, 1)), y, cluster % 2, covariates=covariates, cluster=cluster
        )
        hits.append(abs(fit.cate_[0]) < 1.96 * fit.std_error_[0])
    assert 0.93 <= np.mean(hits) <= 0.97


def test_an_effect_that_varies_strongly_with_a_covariate_is_reported():
    data, _ = simulate(np.random.default_rng(0), "covariates")
    data["y"] += 3 * data["z"] * data["t"]
    with pytest.warns(UserWarning, match="too small for the population"):
        estimate_effects(data, covariates="z", **ROLES)


def test_the_average_of_clustered_scores_has_no_more_degrees_of_freedom_than_clusters():
    rng = np.random.default_rng(0)
    cluster = np.arange(2400) % 6
    scores = rng.normal(rng.normal(size=6)[cluster])
    average = GroupEffects.from_scores(
        scores, rng.integers(20, size=2400), cluster=cluster
    ).average()
    margin = average.confidence_interval[1] - average.value
    assert margin / average.std_error == pytest.approx(2.571, abs=0.001)  # Student's t with 5
