import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    HierarchicalPolicy,
    MultiArmPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    save_policy,
)
from sklearn_shrinkpolicy.exceptions import KappaWarning
from tests.helpers import RULES, ignoring, trial

DATA = trial(1500).assign(arm=lambda data: np.where(data["t"] == 1, "ad", "none"))
FOLDS = KFold(3, shuffle=True, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore:The current default behavior:FutureWarning")


@pytest.fixture(params=["two-column y", "routed treatment"])
def way(request):
    """The target, and the metadata to route."""
    routed = request.param == "routed treatment"
    with config_context(enable_metadata_routing=routed):
        yield (DATA["y"], {"treatment": DATA["arm"]}) if routed else (DATA[["y", "arm"]], {})


def hand_loop(policy, X, **metadata):
    scores, predictions = [], np.empty(len(X), dtype=object)
    for train, test in FOLDS.split(X):
        fitted = clone(policy).fit(
            X.iloc[train],
            DATA[["y", "arm"]].iloc[train],
            **{k: v[train] for k, v in metadata.items()},
        )
        held_out = {k: v[test] for k, v in metadata.items() if k not in ("covariates", "cluster")}
        scores.append(fitted.score(X.iloc[test], DATA[["y", "arm"]].iloc[test], **held_out))
        predictions[test] = fitted.predict(X.iloc[test])
    return scores, predictions


MIXED = ColumnTransformer(
    [("bins", KBinsDiscretizer(3), ["z"]), ("sites", OneHotEncoder(), ["site"])]
)
FRONTS = {
    "bare": (None, ["site", "age"]),
    "bins": (KBinsDiscretizer(), ["z"]),
    "one-hot": (OneHotEncoder(), ["site", "age"]),
    "columns": (MIXED, ["site", "z"]),
}


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("rule", RULES)
def test_cross_validation_equals_a_hand_written_loop(way, rule, front):
    (y, params), (transformer, columns) = way, FRONTS[front]
    X, policy = DATA[columns], rule(control="none")
    policy = policy if transformer is None else make_pipeline(transformer, policy)
    scores, predictions = hand_loop(policy, X)
    found = cross_validate(policy, X, y, params=params, cv=FOLDS, error_score="raise")
    assert_allclose(found["test_score"], scores)
    assert_array_equal(cross_val_predict(policy, X, y, params=params, cv=FOLDS), predictions)


@ignoring(KappaWarning)
@pytest.mark.slow
def test_parallel_and_nested_searches(way):
    (y, params), X, kappas = way, DATA[["site", "age"]], [0.0, 5.0]
    pipeline = make_pipeline(OneHotEncoder(), ShrinkagePolicy(control="none"))
    search = GridSearchCV(pipeline, {"shrinkagepolicy__kappa": kappas}, cv=FOLDS, n_jobs=2)
    search.fit(X, y, **params)
    expected = [np.mean(hand_loop(ShrinkagePolicy(k, control="none"), X)[0]) for k in kappas]
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    assert search.best_params_ == {"shrinkagepolicy__kappa": 5.0}
    nested = cross_validate(search, X, y, params=params, cv=FOLDS, error_score="raise")
    assert nested["test_score"].mean() == pytest.approx(expected[1])


def test_the_design_is_routed_like_the_treatment():
    rng, X, policy = (
        np.random.default_rng(0),
        DATA[["site", "age"]],
        ShrinkagePolicy(control="none"),
    )
    metadata = {
        "propensity": rng.uniform(0.4, 0.6, len(X)),
        "covariates": DATA[["z"]].to_numpy(),
        "cluster": rng.integers(0, 200, len(X)),
        "survey_weight": rng.uniform(1, 2, len(X)),
        "sample_weight": rng.integers(1, 3, len(X)),
    }
    params = metadata | {"treatment": DATA["arm"]}
    with config_context(enable_metadata_routing=True):
        found = cross_validate(policy, X, DATA["y"], params=params, cv=FOLDS, error_score="raise")
    assert_allclose(found["test_score"], hand_loop(policy, X, **metadata)[0])


def test_without_routing_the_score_error_shows_both_ways():
    X, params = DATA[["site"]], {"treatment": DATA["t"]}
    with pytest.raises(ValueError, match=r"two columns.*enable_metadata_routing"):
        cross_validate(ShrinkagePolicy(), X, DATA["y"], params=params, error_score="raise")


@pytest.mark.parametrize("rule", RULES)
def test_a_pickle_decides_alike_and_holds_no_rows(rule):
    data = trial(50_000)
    policy = rule().fit(data[["site", "age"]], data[["y", "t"]])
    stored = pickle.dumps(policy)
    assert len(stored) < 10_000
    pd.testing.assert_frame_equal(pickle.loads(stored).summary(), policy.summary())


@pytest.mark.parametrize(
    "policy",
    [
        ShrinkagePolicy(1.0),
        HierarchicalPolicy(),
        EWMPolicy(budget=0.6),
        MultiArmPolicy(CESPolicy()),
        SegmentPolicy(CESPolicy()),
    ],
    ids=repr,
)
def test_changing_public_arrays_changes_nothing_else(policy, tmp_path):
    rng = np.random.default_rng(0)
    X, arm = rng.integers(4, size=(4000, 1)), rng.integers(2, size=4000)
    policy.fit(X, rng.normal(arm * (X[:, 0] - 1.5) / 2), arm)
    save_policy(policy, tmp_path / "before.json")

    def spoil(holder):
        for name, value in vars(holder).items():
            if isinstance(value, np.ndarray):
                value[:] = 0
            elif name in ("effects_", "estimator_"):
                spoil(value)
            elif name == "estimators_":
                spoil(value[1])

    spoil(policy)
    save_policy(policy, tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()
    assert policy.predict([[0], [3]]).tolist() == [0, 1]
