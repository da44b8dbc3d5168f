"""The analysis, against pandas and hand calculations."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    analyze,
    apply_policy,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.evaluation import estimate_gain, gain_curve


def regions(effects, n_rows=4000, seed=0, share=0.5):
    rng = np.random.default_rng(seed)
    region, arm = rng.integers(len(effects), size=n_rows), 1 * (rng.random(n_rows) < share)
    return pd.DataFrame({"region": region}), rng.normal(arm * np.take(effects, region)), arm


def words(analysis):
    return " ".join(str(analysis).split())


@pytest.mark.parametrize("policy", [MultiArmPolicy(), SegmentPolicy()], ids=repr)
def test_the_scorecard_is_that_of_pandas_on_hillstrom(hillstrom, policy):
    policy.set_params(control="No E-Mail")
    y, arm = hillstrom["spend"], hillstrom["treatment"]
    scorecard = analyze(policy, hillstrom[["channel", "newbie"]], y, arm).scorecard
    expected = y.groupby(arm).agg(["size", "mean", "sem"]).loc[scorecard.index]
    assert_allclose(scorecard[["n", "mean"]], expected[["size", "mean"]])
    lift = expected["mean"][1:] - expected["mean"].iloc[0]
    margin = 1.96 * np.hypot(expected["sem"][1:], expected["sem"].iloc[0])
    assert_allclose(scorecard.iloc[1:, 2:5].T, [lift, lift - margin, lift + margin], rtol=1e-4)


@pytest.mark.slow
def test_the_scorecard_is_that_of_pandas_on_jtpa_and_penn(jtpa_rows, penn):
    for policy, X, y, arm in (
        (CESPolicy(), jtpa_rows[["sex"]], jtpa_rows["earnings"], jtpa_rows["assigned"]),
        (
            MultiArmPolicy(CESPolicy(greater_is_better=False)),
            penn[["female"]],
            penn["inuidur1"],
            penn["tg"],
        ),
    ):
        scorecard = analyze(policy, X, y, arm).scorecard
        expected = y.groupby(arm).agg(["size", "mean"])
        assert_allclose(scorecard[["n", "mean"]], expected)
        assert_allclose(scorecard["lift"].iloc[1:], (expected["mean"] - expected["mean"][0])[1:])


@pytest.mark.parametrize(
    "policy",
    [
        ShrinkagePolicy(2),
        CESPolicy(),
        HierarchicalPolicy(),
        EWMPolicy(CESPolicy(), budget=0.5),
        MultiArmPolicy(HierarchicalPolicy()),
        SegmentPolicy(),
        SegmentPolicy(CESPolicy()),
        SegmentPolicy(max_segments=None),
        make_pipeline(KBinsDiscretizer(2, encode="ordinal", strategy="uniform"), CESPolicy()),
    ],
    ids=repr,
)
def test_every_policy_gets_the_gains_of_a_hand_calculation(policy, tmp_path):
    X, y, arm = regions([1, -2], 2000)
    analysis = analyze(policy, X, y, arm)
    assert_array_equal(analysis.policy.predict(X), X["region"] == 0)
    gain = analysis.gain
    assert (gain.over_none.value, gain.over_all.value) == pytest.approx((0.5, 1), abs=0.1)
    assert analysis.checks["passed"].all()
    assert analysis.rows_needed is None
    assert analysis.curve.area.value == pytest.approx(3 / 8, abs=0.05)

    assert max(map(len, str(analysis).splitlines())) <= 100
    assert re.search("should we do.*gain.*trust.*next", words(analysis))
    assert json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["gain"]["over_all"][
        "lower"
    ] == pytest.approx(gain.over_all.lower)
    write_report(analysis, tmp_path / "r.html")
    assert "Qini coefficient" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(("effect", "arm"), [(0.08, 1), (-0.08, 0)])
def test_evidence_can_be_required_and_the_single_decision_is_a_policy_like_any(
    effect, arm, tmp_path
):
    X, y, treated = regions([effect] * 20, seed=1)
    default = analyze(CESPolicy(), X, y, treated)
    assert 0 < default.policy.predict(X).mean() < 1
    assert "require_evidence=True" in words(default)

    analysis = analyze(CESPolicy(), X, y, treated, require_evidence=True)
    save_policy(analysis.policy, tmp_path / "p.json")
    loaded = load_policy(tmp_path / "p.json")
    assert set(loaded.predict(X.assign(region=X["region"] + 10))) == {arm}
    assert to_sql(loaded) == str(arm)
    own, other = (analysis.gain.over_none, analysis.gain.over_all)[:: 1 - 2 * arm]
    assert (own.value, own.lower) == (0, 0)
    assert other.value == pytest.approx(abs(analysis.scorecard["lift"][1]), abs=0.01)


@pytest.mark.slow
def test_required_evidence_keeps_a_policy_that_has_it_and_respects_a_budget():
    X, y, arm = regions([1, -1])
    assert isinstance(analyze(CESPolicy(), X, y, arm, require_evidence=True).policy, CESPolicy)
    X, y, arm = regions([0.01] * 10, seed=3)
    policy = EWMPolicy(CESPolicy(), budget=0.3)
    at_a_loss = analyze(policy, X, y - 0.1 * arm, arm, require_evidence=True)
    assert not at_a_loss.policy.predict(X).any()
    at_a_profit = analyze(policy, X, y + 0.3 * arm, arm, require_evidence=True)
    assert 0.15 < at_a_profit.policy.predict(X).mean() <= 0.3
    assert "do not show that targeting beats treating a random 30%" in words(at_a_profit)


def test_a_budget_that_treats_no_one_claims_no_gain():
    X, rng = (
        pd.DataFrame({"plan": np.repeat(list("abc"), [903, 1050, 1047])}),
        np.random.default_rng(0),
    )
    arm = rng.integers(2, size=3000)
    with pytest.warns(UserWarning, match="no one is treated"):
        analysis = analyze(
            SegmentPolicy(budget=0.3), X, rng.normal(arm * np.where(X["plan"] == "a", 1, 0.2)), arm
        )
    assert (analysis.gain.over_none.value, analysis.gain.over_none.lower) == (0, 0)


def test_the_gains_count_people_whose_groups_lack_an_arm():
    rng = np.random.default_rng(0)
    shop, arm = (
        np.append(rng.integers(6, size=3000), 100 + np.arange(2000)),
        rng.integers(2, size=5000),
    )
    effect = np.where(shop < 100, 0.3, -0.9)
    analysis = analyze(ShrinkagePolicy(), shop[:, None], rng.normal(arm * effect), arm)
    assert analysis.gain.over_none.value == pytest.approx(effect.mean(), abs=0.06)
    assert "treating no one did better" in words(analysis)
    assert "40% of people are in groups that lack an arm" in words(analysis)


def test_the_confirming_trial_has_the_size_of_the_textbook_formula():
    X, y, arm = regions([0.12, -0.12], 1500, seed=2)
    analysis = analyze(CESPolicy(), X, y, arm)
    smaller = min(analysis.gain.over_all.value, analysis.gain.over_none.value)
    # half the people are decided differently, and each has a variance of 4
    assert analysis.rows_needed == pytest.approx(2 * (2.8 / smaller) ** 2, rel=0.1)


def test_covariates_reduce_the_variance_of_the_scoring():
    X, y, arm = regions([0.3, -0.3])
    before = np.random.default_rng(1).normal(size=4000)
    given = estimate_gain(CESPolicy(), X, y + 5 * before, arm, covariates=before).over_none
    by_hand = estimate_gain(CESPolicy(), X, y, arm).over_none
    assert given.value - given.lower == pytest.approx(by_hand.value - by_hand.lower, rel=0.1)
    areas = [
        gain_curve(CESPolicy(), X, outcome, arm, **design).area.std_error
        for outcome, design in [(y + 5 * before, {"covariates": before}), (y, {})]
    ]
    assert areas[0] == pytest.approx(areas[1], rel=0.05)


def test_a_table_of_estimates_has_a_lift_and_no_checks():
    effects = GroupEffects.from_estimates([-0.03, 0.01], [0.003, 0.004], shares=[1, 3])
    analysis = analyze(CESPolicy(greater_is_better=False).fit_effects(effects))
    margin = stats.norm.ppf(0.975) * np.hypot(0.003 / 4, 0.003)
    assert_allclose(analysis.scorecard.iloc[1, 2:5], [0, -margin, margin], atol=1e-12)
    assert analysis.checks.empty
    assert re.search(r"Over no one About 7\.5 per 1,000 people.*is a reduction in", words(analysis))


def test_the_rows_add_up():
    X, y, _ = regions([1, 1], 6000)
    y[:510] = np.nan
    weights = np.where(np.arange(6000) < 5970, 1, 0)
    policy = PoolingPolicy(control="none", treated="mail", missing="drop")
    analysis = analyze(policy, X, y, np.tile(["none", "mail", "call"], 2000), sample_weight=weights)
    assert analysis.rows == {
        "read": 6000,
        "used": 3640,
        "missing": 510,
        "other_arms": 1820,
        "zero_weight": 30,
    }
    assert "Give everyone “mail”" in words(analysis)


@pytest.mark.parametrize(
    ("policy", "rows", "options", "message"),
    [
        (Ridge(), True, {}, "this package's policies"),
        (SegmentPolicy(), False, {}, "Pass X, y and treatment"),
        (CESPolicy(), True, {"planned_split": 50}, "planned_split"),
        (CESPolicy(), True, {"planned_split": {"a": 0.5}}, "the arms are"),
        (CESPolicy(), True, {"planned_split": {0: 0.5, 1: 0.3}}, "sum to 1"),
    ],
)
def test_unusable_arguments_are_refused(policy, rows, options, message):
    with pytest.raises(ValueError, match=message):
        analyze(policy, *(regions([1, 1], 100) if rows else ()), **options)


def test_a_notebook_shows_labels_as_text():
    X, y, arm = regions([1, -1], 500)
    X["region"] = X["region"].map({0: "<b>north", 1: "south"})
    analysis = analyze(SegmentPolicy(control="<i>off"), X, y, np.where(arm, "on", "<i>off"))
    for page, label in (
        (analysis._repr_html_(), "&lt;i&gt;off"),
        (analysis.policy._repr_mimebundle_()["text/html"], "&lt;b&gt;north"),
    ):
        assert label in page
        assert not re.search("<b>north|<i>off", page)
    assert "sk-top-container" in analysis.policy._repr_html_()
    assert "shrunk_cate" not in SegmentPolicy()._repr_html_()
    with config_context(display="text"):
        assert not hasattr(analysis.policy, "_repr_html_")


@pytest.mark.parametrize(
    "policy",
    [
        EWMPolicy(CESPolicy(), budget=0.3),
        SegmentPolicy(budget=0.3),
        MultiArmPolicy(cost=0.1, max_spend=0.03),
    ],
    ids=repr,
)
@pytest.mark.parametrize("decide", [lambda policy, X: policy.predict(X), apply_policy])
def test_new_rows_past_a_limit_get_a_warning(policy, decide):
    X, y, arm = regions([2, -1, -1, -1])
    decide(policy.fit(X, y, arm), X)  # which would raise if it warned
    decide(policy, X[X["region"] == 0][:1])
    with pytest.warns(UserWarning, match="budget is 30.0%|max_spend is 0.03"):
        decide(policy, X[X["region"] < 2])
