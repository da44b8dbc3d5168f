"""The paper's JTPA results, and other real experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, cross_val_score

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
)
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.exceptions import DesignWarning, FewRowsWarning
from tests.helpers import JTPA, REFERENCE, RULES, case_id, ignoring, untreated

FOLDS = KFold(5, shuffle=True, random_state=0)
POLICIES = {
    "ces": CESPolicy(cost=774),
    "pooling": PoolingPolicy(cost=774),
    "shrinkage_500": ShrinkagePolicy(500, cost=774),
    "shrinkage_1000": ShrinkagePolicy(1000, cost=774),
    "james_stein_positive": JamesSteinPolicy(cost=774),
    "james_stein_sure": JamesSteinPolicy(method="sure", cost=774),
    "ewm_constrained": EWMPolicy(
        CESPolicy(cost=774), ignore=["race"], monotone={"sex": ["male", "female"]}
    ),
}


@pytest.fixture(params=["rows", "bundled table"])
def fit(request):
    if request.param == "bundled table":
        return lambda policy: policy.fit_effects(load_jtpa())
    data = request.getfixturevalue("jtpa_rows")
    return lambda policy: policy.fit(data.iloc[:, :4], data["earnings"], data["assigned"])


def test_estimates_match_the_reference(fit):
    table = fit(CESPolicy(cost=774)).summary()
    assert table["cate"].mean() == pytest.approx(540.93, abs=0.005)
    for column in ("n_treated", "n_control", "cate", "std_error"):
        assert_allclose(table[column], JTPA[column], rtol=1e-8)


@pytest.mark.parametrize("name", JTPA["untreated"])
def test_decisions_match_the_paper(fit, name):
    assert untreated(fit(POLICIES[name])) == JTPA["untreated"][name]


@pytest.mark.parametrize("case", REFERENCE["designs"][-4:], ids=case_id)
def test_weights_bounds_and_worst_cases_match_the_reference(fit, case):
    policy = fit(ShrinkagePolicy(case["kappa"], cost=774))
    assert_allclose(policy.weights_, case["weights"], atol=1e-5)
    assert policy.regret_bound_ == pytest.approx(case["bound"], rel=1e-5)
    found = {
        name: fit(POLICIES[name]).max_regret(case["kappa"]).lower for name in ("ces", "pooling")
    }
    found["shrinkage"] = policy.max_regret().lower
    assert found == pytest.approx(case["max_regret"], rel=1e-3)


def test_training_score_is_the_papers_empirical_welfare(jtpa_rows):
    X, y = jtpa_rows.iloc[:, :4], jtpa_rows[["earnings", "assigned"]]
    policy, table = ShrinkagePolicy(500, cost=774).fit(X, y), load_jtpa(as_frame=True)
    chosen = np.where(policy.decisions_, table["mean_treated"] - 774, table["mean_control"])
    expected = np.average(chosen, weights=table["n_treated"] + table["n_control"])
    assert policy.score(X, y) == pytest.approx(expected)


def assert_cross_validates(policy, X, y, low, high):
    scores = cross_val_score(policy, X, y, cv=FOLDS, error_score="raise")
    assert ((low < scores) & (scores < high)).all()


HILLSTROM = ["mens", "womens", "zip_code", "newbie", "channel"]
PENN = ["female", "black", "agelt35", "dep"]


@pytest.mark.parametrize("rule", RULES)
@ignoring(FewRowsWarning)
def test_hillstrom_has_named_arms_and_a_rare_outcome(hillstrom, rule):
    policy = rule(control="No E-Mail", treated="Mens E-Mail")
    X, y = hillstrom[HILLSTROM], hillstrom[["conversion", "treatment"]]
    assert set(policy.fit(X, y).predict(X)) <= {"No E-Mail", "Mens E-Mail"}
    assert (policy.std_error_ > 0).all()
    assert_cross_validates(policy, X, y, 0.005, 0.02)


@pytest.mark.parametrize("rule", RULES)
def test_pennsylvania_prefers_lower_outcomes(penn, rule):
    policy = rule(control=0, treated=4, greater_is_better=False)
    assert_cross_validates(policy, penn[PENN], penn[["inuidur1", "tg"]], -15, -11)


@pytest.mark.filterwarnings("ignore:Small groups are merged")  # chances did differ by village
@pytest.mark.filterwarnings("ignore:Missing values leave no row")
@pytest.mark.parametrize("rule", RULES)
@ignoring(DesignWarning, FewRowsWarning)
def test_thornton_has_missing_values_and_villages_lacking_an_arm(thornton, rule):
    X, y = thornton[["villnum"]], thornton[["got", "any"]]
    table = rule(missing="drop").fit(X, y).summary()
    assert table["cate"][table.index.notna()].isna().sum() == 12
    assert_cross_validates(rule(missing="drop"), X, y, 0.7, 0.9)


@ignoring(FewRowsWarning)
def test_all_arms_of_hillstrom_and_pennsylvania(hillstrom, penn):
    X, y = hillstrom[["mens", "womens"]], hillstrom[["visit", "treatment"]]
    policy = MultiArmPolicy(CESPolicy(), control="No E-Mail").fit(X, y)
    best = (
        hillstrom.groupby(["mens", "womens", "treatment"])["visit"].mean().unstack().idxmax(axis=1)
    )
    assert_array_equal(policy.predict(policy.groups_), best)
    assert_cross_validates(MultiArmPolicy(control="No E-Mail"), hillstrom[HILLSTROM], y, 0.16, 0.2)

    policy = MultiArmPolicy(ShrinkagePolicy(greater_is_better=False))
    X, y = penn[PENN], penn[["inuidur1", "tg"]]
    assert policy.fit(X, y).arms_ == tuple(range(7))
    assert_cross_validates(policy, X, y, -15, -11)
