import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    ShuffleSplit,
    StratifiedKFold,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
)
from sklearn_shrinkpolicy.evaluation import compare_policies, policy_value, welfare_scorer
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from tests.helpers import ignoring, rows, trial, xy

DATA = trial(1200)
X, Y = xy(DATA)


class Foreign(BaseEstimator):
    """Stands for another library's policy: it treats one site, and has only ``predict``."""

    def __init__(self, site="c", labels=(0, 1)):
        self.site, self.labels = site, labels

    def fit(self, X, y, treatment=None):
        return self

    def predict(self, X):
        return np.where(X["site"] == self.site, self.labels[1], self.labels[0])


def test_one_group_by_hand():
    data = rows({"a": ([0, 2] * 5, [3, 9] * 5)})
    result = policy_value(CESPolicy(cost=1).fit(*data), *data, confidence=0.9)
    assert (result.value, result.std_error) == pytest.approx((5, 1))
    assert result.confidence_interval == pytest.approx((5 - 1.644854, 5 + 1.644854))
    assert (result.gain_over_all.value, result.gain_over_all.std_error) == (0, 0)
    assert (result.gain_over_none.value, result.gain_over_none.std_error**2) == pytest.approx(
        (4, 1 + 1 / 9)
    )


@pytest.mark.parametrize(
    "kind", ["large groups", "thin groups", "propensity", "cluster", "survey_weight"]
)
@pytest.mark.slow
def test_intervals_cover(kind):
    rng, n_groups = np.random.default_rng(0), 200 if kind == "thin groups" else 6
    baseline, effect = rng.normal(size=n_groups), rng.normal(size=n_groups)
    policy = CESPolicy().fit_effects(
        GroupEffects.from_estimates(effect + rng.normal(size=n_groups), 1)
    )
    gain = np.mean(effect * policy.decisions_)
    truth, covered = [baseline.mean() + gain, gain - effect.mean(), gain], []
    for _ in range(800):
        group, block = rng.integers(n_groups, size=1000), rng.choice([-1, 1], 1000)
        design = {
            "propensity": 0.5 + 0.25 * block * (kind == "propensity"),
            "cluster": rng.integers(100, size=1000),
            "survey_weight": rng.uniform(0.2, 3, 1000),
        }
        arm = rng.random(1000) < design["propensity"]
        y = baseline[group] + arm * effect[group] + block + rng.normal(size=1000)
        y += rng.normal(size=100)[design["cluster"]] * (kind == "cluster")
        result = policy_value(
            policy, group[:, None], y, arm, **{k: v for k, v in design.items() if k == kind}
        )
        ends = np.array(
            [
                each.confidence_interval
                for each in (result, result.gain_over_all, result.gain_over_none)
            ]
        )
        covered.append((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


def test_a_frequency_weight_is_the_row_repeated():
    policy, counts = CESPolicy().fit(X, Y), np.arange(len(X)) % 3
    weighted = policy_value(policy, X, Y, sample_weight=counts)
    repeated = policy_value(policy, *xy(DATA.loc[DATA.index.repeat(counts)]))
    assert weighted.confidence_interval == pytest.approx(repeated.confidence_interval)


@pytest.mark.filterwarnings("ignore:The current default behavior:FutureWarning")
def test_our_policies_are_valued_as_they_score():
    pipeline = make_pipeline(KBinsDiscretizer(), ShrinkagePolicy(cost=0.2, randomization=0.3))
    search = GridSearchCV(pipeline, {"shrinkagepolicy__kappa": [0.1]}).fit(DATA[["z"]], Y)
    expected = search.score(DATA[["z"]], Y)
    assert policy_value(search, DATA[["z"]], Y).value == pytest.approx(expected)
    assert welfare_scorer(search, DATA[["z"]], Y) == pytest.approx(expected)


def test_the_scorer_needs_only_predict():
    ours = CESPolicy(cost=0.7).fit(X, Y)
    assert ours.decisions_.tolist() == [0, 0, 0, 0, 1, 1]
    assert welfare_scorer.with_options(cost=0.7)(Foreign(), X, Y) == pytest.approx(ours.score(X, Y))
    named = np.where(DATA["t"], "ad", "no")
    assert welfare_scorer(Foreign(labels=("no", "ad")), X, DATA["y"], named) == pytest.approx(
        welfare_scorer(Foreign(), X, Y)
    )
    with pytest.raises(ValueError, match="must answer in the treatment's labels"):
        welfare_scorer(Foreign(), X, DATA["y"], named)
    with pytest.raises(ValueError, match="Pass control="):
        policy_value(Foreign(labels=("no", "ad")), X, DATA["y"], named)


def test_the_scorer_is_routed_the_treatment():
    folds = KFold(3, shuffle=True, random_state=0)
    expected = cross_val_score(CESPolicy(), X, Y, cv=folds)
    assert_allclose(cross_val_score(CESPolicy(), X, Y, cv=folds, scoring=welfare_scorer), expected)
    with config_context(enable_metadata_routing=True):
        params = {"treatment": DATA["t"]}
        routed = cross_val_score(
            CESPolicy(), X, DATA["y"], cv=folds, scoring=welfare_scorer, params=params
        )
    assert_allclose(routed, expected)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, np.asarray])
def test_a_comparison_uses_the_same_stratified_folds(container):
    policies = {"pooling": PoolingPolicy(), "ces": CESPolicy(), "twin": CESPolicy()}
    result = compare_policies(policies, container(X), container(Y), baseline="ces")
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, DATA["t"]))
    assert_allclose(result.scores["ces"], cross_val_score(CESPolicy(), X, Y, cv=folds))
    table = result.table
    assert table.index.tolist() == [*policies, "treat all", "treat none"]
    assert table.loc["twin", ["difference", "difference_std_error"]].tolist() == [0, 0]
    assert table.loc["pooling", "upper"] < 0
    whole = policy_value(CESPolicy().fit(X, Y), X, Y)
    assert table.loc["ces", "std_error"] == pytest.approx(whole.std_error, rel=0.1)


def test_other_policies_are_compared_on_our_terms():
    table = compare_policies({"ours": CESPolicy(cost=0.7), "theirs": Foreign()}, X, Y).table
    alone = compare_policies([Foreign()], X, Y, cost=0.7).table
    assert table.loc["theirs", "value"] == pytest.approx(alone["value"].iloc[0])
    with pytest.raises(ValueError, match="differ in cost"):
        compare_policies([CESPolicy(cost=1), PoolingPolicy()], X, Y)


def test_clusters_stay_whole():
    seen = []

    class Spy(Foreign):
        def fit(self, X, y, treatment, cluster):
            seen.append(cluster)
            return self

    cluster = np.arange(1200) // 20
    compare_policies([Spy()], X, Y, cluster=cluster)
    assert [set(np.bincount(each)) - {0} for each in seen] == [{20}] * 5
    with pytest.raises(ValueError, match="each row once at most"):
        compare_policies([Foreign()], X, Y, cv=ShuffleSplit(random_state=0))


def test_several_arms_are_compared(hillstrom):
    policy = MultiArmPolicy(control="No E-Mail")
    policies = {"shrinkage": policy, "ces": clone(policy).set_params(estimator=CESPolicy())}
    table = compare_policies(
        policies, hillstrom[["mens", "womens"]], hillstrom[["visit", "treatment"]]
    ).table
    means = hillstrom.groupby("treatment")["visit"].mean()
    assert_allclose(
        table.loc[["all get Mens E-Mail", "treat none"], "value"], means.iloc[:2], atol=1e-3
    )


@pytest.mark.parametrize(
    "wrap", [lambda rule: rule, make_pipeline, lambda rule: EWMPolicy(rule, budget=0.5)]
)
def test_terms_given_to_the_comparison_reach_the_fit(wrap):
    y = Y.assign(t=Y["t"].map({0: "off", 1: "on"}), y=Y["y"].where(Y.index > 5))
    terms = {"cost": 0.4, "control": "off", "greater_is_better": False, "missing": "drop"}
    plain = wrap(CESPolicy())
    passed = compare_policies({"rule": plain}, X, y, **terms)
    own = compare_policies({"rule": wrap(CESPolicy(**terms))}, X, y)
    pd.testing.assert_frame_equal(passed.table, own.table)
    assert repr(plain) == repr(wrap(CESPolicy()))


def test_costs_that_conflict_or_could_be_misread_are_refused():
    with pytest.raises(ValueError, match=r"has cost=1, but cost=2"):
        compare_policies([CESPolicy(cost=1)], X, Y, cost=2)
    with pytest.raises(ValueError, match="one number"):
        compare_policies([CESPolicy()], X[["age"]], Y, cost={0: 0, 1: 2})
    with pytest.raises(ValueError, match="cost per group"):
        compare_policies([CESPolicy(cost={0: 1.5, 1: 0.1}), Foreign()], X[["age"]], Y)


def test_a_frozen_policy_keeps_its_cost_and_direction():
    policy = CESPolicy(cost=0.5, greater_is_better=False).fit(X, Y)
    assert policy_value(FrozenEstimator(policy), X, Y) == policy_value(policy, X, Y)


@ignoring(FewRowsWarning)
def test_an_interval_of_no_width_is_not_given_in_silence():
    data = rows({"a": ([0] * 50, [0] * 45 + [1] * 5)})
    nobody = CESPolicy().fit(*rows({"a": ([1, 2], [0, 1])}))
    with pytest.warns(UserWarning, match="variance is borrowed"):
        policy_value(nobody, *data)
