"""The treatment and the design as names of X's columns, through scikit-learn's tools."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import (
    GridSearchCV,
    cross_val_predict,
    cross_validate,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

import sklearn_shrinkpolicy as sp
from sklearn_shrinkpolicy.evaluation import (
    ExperimentKFold,
    compare_policies,
    policy_value,
    welfare_scorer,
)
from sklearn_shrinkpolicy.exceptions import DesignWarning

RNG = np.random.default_rng(0)
N = 1800
X = pd.DataFrame({"site": RNG.integers(3, size=N)})
DESIGN = {
    "sample_weight": RNG.integers(1, 3, N),
    "survey_weight": RNG.uniform(1, 2, N),
    "propensity": RNG.uniform(0.3, 0.7, N),
    "covariates": RNG.normal(size=N),
    "cluster": RNG.integers(300, size=N),
}
ARM = 1 * (RNG.random(N) < DESIGN["propensity"])
Y = RNG.normal(ARM * (X["site"] - 0.8) + DESIGN["covariates"])
FRAME = X.assign(arm=ARM)
WHOLE = FRAME.assign(**DESIGN)
NAMES = {name: name for name in DESIGN}
POLICIES = {
    sp.ShrinkagePolicy(): {"kappa": [1.5, 3]},
    sp.CESPolicy(): {"variance": ["group", "pooled"]},
    sp.PoolingPolicy(): {"location": ["mean", "share_mean"]},
    sp.JamesSteinPolicy(): {"method": ["positive", "sure"]},
    sp.HierarchicalPolicy(): {"safeguard": [None, 2]},
    sp.EWMPolicy(): {"budget": [0.5, 0.9]},
    sp.MultiArmPolicy(): {"cost": [0, 0.5]},
    sp.SegmentPolicy(): {"max_segments": [1, 4]},
}


@pytest.mark.filterwarnings("ignore::sklearn_shrinkpolicy.exceptions.ShrinkPolicyWarning")
@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("policy", POLICIES, ids=repr)
def test_every_way_of_passing_the_treatment_gives_the_same_scores(policy, n_jobs):
    def scores(X, y, cv, **params):
        options = {"cv": cv, "n_jobs": n_jobs, "error_score": "raise"}
        search = GridSearchCV(policy, POLICIES[policy], refit=False, **options).fit(X, y, **params)
        folds = cross_validate(policy, X, y, params=params, **options)["test_score"]
        return [*search.cv_results_["mean_test_score"], *folds]

    by_name = scores(FRAME, Y, ExperimentKFold(2, treatment="arm"), treatment="arm")
    assert_allclose(scores(X, np.c_[Y, ARM], ExperimentKFold(2)), by_name)
    with config_context(enable_metadata_routing=True):
        assert_allclose(scores(X, Y, ExperimentKFold(2), treatment=ARM), by_name)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_whole_design_by_name_equals_its_values(container, tmp_path):
    by_value = sp.CESPolicy().fit(X, Y, ARM, **DESIGN)
    frame = container(WHOLE)
    sp.save_policy(sp.CESPolicy().fit(frame, Y, "arm", **NAMES), tmp_path / "policy.json")
    policy = sp.load_policy(tmp_path / "policy.json")
    pd.testing.assert_frame_equal(policy.summary(), by_value.summary())
    assert policy.feature_names_in_.tolist() == ["site"]
    assert_array_equal(policy.predict(frame), by_value.predict(X))

    weights = {name: DESIGN[name] for name in ("sample_weight", "survey_weight", "propensity")}
    expected = by_value.score(X, Y, ARM, **weights)
    assert policy.score(frame, Y) == pytest.approx(expected)
    assert welfare_scorer(policy, frame, Y) == pytest.approx(expected)
    clustered = policy_value(by_value, X, Y, ARM, cluster=DESIGN["cluster"], **weights)
    assert policy_value(policy, frame, Y).std_error == pytest.approx(clustered.std_error)


def test_batches_and_analyses_keep_the_names():
    policy = (
        sp.CESPolicy().partial_fit(FRAME[:900], Y[:900], "arm").partial_fit(FRAME[900:], Y[900:])
    )
    assert_allclose(policy.cate_, sp.CESPolicy().fit(X, Y, ARM).cate_)
    analysis = sp.analyze(sp.CESPolicy(), FRAME, Y, "arm")
    assert analysis.gain == sp.analyze(sp.CESPolicy(), X, Y, ARM).gain
    assert analysis.policy.score(FRAME, Y) == pytest.approx(policy.score(X, Y, ARM))


def test_a_pipeline_passes_named_columns_through():
    binner = KBinsDiscretizer(3, encode="ordinal", strategy="uniform")
    columns = make_column_transformer(
        (binner, ["site"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(columns.set_output(transform="pandas"), sp.CESPolicy())
    expected = sp.CESPolicy().fit(X, Y, ARM).score(X, Y, ARM)
    fitted = clone(pipeline).fit(FRAME, Y, cespolicy__treatment="arm")
    assert fitted.score(FRAME, Y) == pytest.approx(expected)
    assert policy_value(fitted, FRAME, Y).value == pytest.approx(expected)
    assert policy_value(fitted, FRAME, Y, "arm").value == pytest.approx(expected)
    folds = ExperimentKFold(treatment="arm")
    table = compare_policies([pipeline, sp.CESPolicy()], FRAME, Y, "arm", cv=folds).table
    assert table["difference"].iloc[1] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda policy: policy.fit(FRAME, Y, "Arm"), "treatment='Arm' must name.*mean 'arm'"),
        (lambda policy: policy.fit(FRAME.to_numpy(), Y, "arm"), "no column names.*set_output"),
        (lambda policy: policy.fit(FRAME[["arm"]], Y, "arm"), "none is left"),
        (lambda policy: policy.fit(FRAME, Y, "arm", covariates=["z"]), "no column 'z'"),
        (lambda policy: policy.fit(X, Y, ARM).score(X, Y), "missing. Keep it as a column of X"),
    ],
)
def test_mistakes_name_their_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call(sp.CESPolicy())


def test_held_out_effects_are_never_those_of_the_outcomes_ranks():
    y = np.c_[Y, ARM]
    effects = cross_val_predict(sp.CESPolicy(), X, method="decision_function", params={"y": y})
    assert np.abs(effects - (X["site"] - 0.8)).max() < 0.4
    with pytest.raises(AttributeError, match="replaces y by its ranks"):
        cross_val_predict(sp.CESPolicy(), X, y, method="decision_function")


def test_what_a_permutation_test_keeps():
    """Everyone gains 2. Only shuffling the outcome apart from the arm destroys that."""
    y = np.random.default_rng(1).normal(2 * ARM)
    options = {"cv": 2, "n_permutations": 3}
    _, kept, _ = permutation_test_score(sp.CESPolicy(), X, np.c_[y, ARM], **options)
    named = {"params": {"treatment": "arm"}}
    _, lost, _ = permutation_test_score(sp.CESPolicy(), FRAME, y, **named, **options)
    assert_allclose(kept, 2, atol=0.15)
    assert_allclose(lost, y.mean(), atol=0.15)


def test_a_named_column_that_is_dropped_or_not_repeated_is_not_lost_in_silence():
    frame = WHOLE[["site", "arm", "propensity", "cluster"]]
    names = {"propensity": "propensity", "cluster": "cluster"}
    policy = sp.CESPolicy().fit(frame, Y, "arm", **names)
    with pytest.warns(DesignWarning) as caught:
        policy_value(policy, FRAME, Y)
    assert {"propensity='propensity'", "cluster='cluster'"} <= {
        word.rstrip(",") for warning in caught for word in str(warning.message).split()
    }
    assert sp.analyze(policy, frame, Y).gain == sp.analyze(policy, frame, Y, "arm", **names).gain
