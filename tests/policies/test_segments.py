import json
import re
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sklearn_shrinkpolicy import (
    CESPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.evaluation import estimate_gain, gain_curve, policy_value
from sklearn_shrinkpolicy.exceptions import NewRowsWarning
from sklearn_shrinkpolicy.regret import regret_bound
from tests.helpers import ignoring, seeds


def people(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "plan": rng.choice(["basic", "pro", "team", "trial"], n),
            "spend": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(3, 1, n).round(2)),
            "joined": pd.Timestamp("2022") + pd.to_timedelta(rng.integers(1095, size=n), "D"),
            "mobile": rng.random(n) < 0.5,
        }
    )
    return X, rng.normal(X["age"] / 30), rng.integers(2, size=n)


def planted(chosen, n=2000):
    X, y, arm = people(n)
    return X, y + arm * np.where(chosen(X), 2, -2), arm


def older_on_small_plans(X):
    return (X["age"] > 50) & X["plan"].isin(["basic", "trial"])


@pytest.mark.parametrize(
    ("chosen", "rule"),
    [
        (older_on_small_plans, "age > 50 and plan in (basic, trial)"),
        (lambda X: X["joined"] >= "2024-01-01", "joined >= 2024-01-01"),
        (lambda X: X["spend"].isna(), "spend is missing"),
        (lambda X: ~(X["spend"] <= 20), "(spend > 20 or is missing)"),
        (lambda X: X["age"].between(31, 60), "30 < age <= 60"),
        (lambda X: X["mobile"], "mobile = True"),
    ],
)
def test_a_planted_rule_comes_back_in_words(chosen, rule):
    X, y, arm = planted(chosen)
    policy = SegmentPolicy().fit(X, y, arm)
    assert set(policy.rules_[0].split(" and ")) == set(rule.split(" and "))
    assert_array_equal(policy.predict(X), chosen(X))
    assert_array_equal(policy.apply(X) == 0, chosen(X))
    assert not {"std_error", "cate"} & set(policy.summary())
    assert X.columns[policy.feature_importances_.argmax()] in rule


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_first_threshold_is_exact_when_a_second_column_matters_too(seed):
    X, y, arm = people(seed=seed)
    policy = SegmentPolicy().fit(X, y + arm * np.where(older_on_small_plans(X), 2, -2), arm)
    assert_array_equal(policy.apply(X) == 0, older_on_small_plans(X))
    assert len(policy.rules_) == 3


def test_a_constant_effect_gives_one_segment():
    X, y, arm = people()
    summary = SegmentPolicy(cost=0.1, greater_is_better=False).fit(X, y - 0.5 * arm, arm).summary()
    assert summary.index.tolist() == ["everyone"]
    assert summary["shrunk_cate"].item() == pytest.approx(0.4, abs=0.1)


def test_missing_and_unseen_values_go_where_the_summary_says():
    X, y, arm = planted(older_on_small_plans)
    policy = SegmentPolicy().fit(X, y, arm)
    also = policy.summary()["also_holds"].to_numpy()
    new = X[:2].assign(age=[np.nan, 70], plan=["basic", "gold"])
    for stated, segment in zip(["missing age", "any other plan"], policy.apply(new), strict=True):
        assert stated in also[segment]
    with pytest.raises(ValueError, match="'age' held numbers"):
        policy.predict(X.assign(age="old"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*predicts the arm")  # as repeated rows may
@settings(max_examples=4)
@given(seeds)
def test_order_container_units_and_repeats_do_not_matter(seed):
    X, y, arm = people(500, seed)
    y, rng = y + arm * (X["age"] - 50) / 30, np.random.default_rng(seed)
    count = rng.integers(0, 3, 500)
    expected = SegmentPolicy().fit(X, y, arm, sample_weight=count)
    order = rng.permutation(np.repeat(np.arange(500), count))
    rows, y, arm = X.iloc[order].reset_index(drop=True), y.to_numpy()[order], arm[order]
    for table in (
        rows.astype({"spend": "float32", "plan": "category"}),
        rows.astype(object),
        pl.from_pandas(rows),
        pa.table(rows),
    ):
        found = SegmentPolicy().fit(table, 100 * y + 7, arm)
        assert found.rules_ == expected.rules_
        assert_allclose(found.decision_function(X) / 100, expected.decision_function(X), atol=1e-3)


def test_useless_and_suspect_columns_are_named():
    X, y, arm = people()
    X = X.assign(user=np.arange(2000), mail=[f"u{at}" for at in range(2000)], country="NL")
    with pytest.warns(
        UserWarning, match="'user' looks like an id.*'mail' looks.*'country' is constant"
    ):
        SegmentPolicy().fit(X, y, arm)
    with (
        pytest.warns(UserWarning, match="never given where opened = 1"),
        pytest.warns(UserWarning, match="'opened' predicts the arm"),
    ):
        SegmentPolicy().fit(pd.DataFrame({"opened": arm * (y > 2)}), y, arm)


def test_limits_are_refused():
    with pytest.raises(ValueError, match="at most 500"):
        SegmentPolicy().fit(np.zeros((4, 501)), [1, 2, 3, 4], [0, 1, 0, 1])
    rows = np.arange(20_004)
    with pytest.raises(ValueError, match="5,001 levels, and the limit is 5,000"):
        SegmentPolicy().fit((rows % 5001).astype(str)[:, None], rows, rows % 2)


@pytest.mark.parametrize(
    "column",
    [
        lambda high, u: pl.DataFrame(
            {"x": pd.to_timedelta((100 * (u + high)).round(3), "D").to_numpy()}
        ),
        lambda high, u: np.where(high, np.inf, (3 * u).round())[:, None],
        lambda high, u: np.where(high, -np.inf, 1.0)[:, None],
    ],
    ids=["durations in Polars", "infinity", "only infinity"],
)
@ignoring(NewRowsWarning)  # infinities lie outside any range
def test_durations_and_infinities_can_be_split_on(column):
    rng = np.random.default_rng(0)
    high, arm = rng.integers(2, size=(2, 800))
    X = column(high, rng.random(800))
    assert_array_equal(
        SegmentPolicy().fit(X, rng.normal(arm * (4 * high - 2)), arm).predict(X), high
    )


@ignoring(NewRowsWarning)
def test_dates_as_text_keep_their_order_of_day_and_month():
    X, y, arm = planted(lambda X: X["joined"] >= "2023-07-01", 800)
    policy = SegmentPolicy().fit(X["joined"].dt.strftime("%d/%m/%Y").to_frame(), y, arm)
    assert policy.predict(pd.DataFrame({"joined": ["02/11/2023", "11/02/2023", ""]}))[
        :2
    ].tolist() == [1, 0]
    with pytest.raises(ValueError, match="dates as text"):
        to_sql(policy)
    with pytest.raises(ValueError, match="too few clusters"):
        policy.fit(X, y, arm, cluster=arm)


def test_known_chances_remove_the_bias_of_blocks():
    rng, (X, y, _) = np.random.default_rng(1), people(4000)
    block = rng.integers(2, size=4000)
    arm = rng.random(4000) < (chance := np.where(block, 0.7, 0.2))
    found = [
        SegmentPolicy().fit(X, y + 3 * block, arm, propensity=p).decision_function(X).mean()
        for p in (None, chance)
    ]
    assert found == pytest.approx([1.5, 0], abs=0.2)


def test_the_noise_of_clusters_is_not_taken_for_segments():
    rng, cluster = np.random.default_rng(0), np.arange(3000) // 50
    X, y = rng.normal(size=(60, 4))[cluster], rng.normal(rng.normal(size=60)[cluster] + cluster % 2)
    (segment,) = SegmentPolicy().fit(X, y, cluster % 2, cluster=cluster).summary().itertuples()
    assert segment.decision == 1
    # 30 clusters in each arm, whose means have a standard deviation of 1
    assert segment.upper - segment.lower == pytest.approx(4.1 * np.sqrt(2 / 30), rel=0.25)
    with pytest.warns(UserWarning, match="pass cluster"):
        SegmentPolicy().fit(X, y, cluster % 2)


@pytest.mark.parametrize(
    "options", [{}, {"max_segments": None}, {"estimator": CESPolicy()}], ids=str
)
def test_several_arms_with_costs_are_decided_and_saved(options, tmp_path):
    X, y, _ = people(4000)
    arm = np.random.default_rng(1).choice(["none", "call", "mail"], 4000)
    y = y + (arm == "call") * 4 * (X["age"] > 50) + (arm == "mail") * 2 * X["mobile"]
    policy = SegmentPolicy(control="none", cost={"call": 1, "mail": 1}, **options).fit(X, y, arm)
    best = np.select([X["age"] > 50, X["mobile"]], ["call", "mail"], "none")
    assert np.mean(policy.predict(X) == best) > 0.97
    save_policy(policy, tmp_path / "p.json")
    loaded = load_policy(tmp_path / "p.json")
    assert_array_equal(loaded.decision_function(X), policy.decision_function(X))
    pd.testing.assert_frame_equal(loaded.summary(), policy.summary())
    assert loaded.score(X, y, arm) == policy_value(policy, X, y, arm).value


def test_overlapping_segments_in_a_file_are_refused(tmp_path):
    save_policy(SegmentPolicy().fit(*planted(lambda X: X["mobile"])), path := tmp_path / "p.json")
    saved = json.loads(path.read_text())
    saved["policy"]["segments"][0]["bins"][0][1] = [0, 1]
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="overlap or leave gaps"):
        load_policy(path)


@pytest.mark.slow
def test_an_estimator_gets_rows_that_did_not_find_the_segments():
    z = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X, y, arm = (
            rng.integers(4, size=(600, 3)),
            rng.integers(2, size=600),
            rng.integers(2, size=600),
        )
        policy = SegmentPolicy(ShrinkagePolicy(0.1)).fit(X, y, arm)
        z.append(policy.summary().eval("cate / std_error").iloc[0])
    assert abs(np.mean(z)) < 0.6
    errors, shares = policy.estimator_.std_error_, policy.estimator_.shares_
    assert policy.regret_bound_ == pytest.approx(
        regret_bound(policy.estimator_.weights_, errors, 0.1, shares=shares)
    )
    with pytest.raises(ValueError, match="go to SegmentPolicy itself"):
        SegmentPolicy(CESPolicy(cost=1)).fit(X, y, arm)


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_a_search_over_a_pipeline_by_either_route(routing):
    X, y, arm = planted(older_on_small_plans, 600)
    search = GridSearchCV(
        make_pipeline(SegmentPolicy()), {"segmentpolicy__max_segments": [1, 8]}, cv=2
    )
    with config_context(enable_metadata_routing=routing):
        search.fit(X, y, treatment=arm) if routing else search.fit(X, np.c_[y, arm])
    assert search.best_params_ == {"segmentpolicy__max_segments": 8}


def test_the_gain_curve_matches_a_hand_calculation():
    # a quarter gain 3 and the rest lose 1, after a cost of 1
    rng, group = np.random.default_rng(0), np.arange(8000)[:, None] % 4
    arm = rng.integers(2, size=8000)
    y = rng.normal(4 * arm * (group[:, 0] == 0))
    policy = CESPolicy(cost=1)
    for each in policy, FrozenEstimator(clone(policy).fit(group, y, arm)):
        table = gain_curve(each, group, y, arm).table
        truth = np.interp(table["share"], [0, 0.25, 1], [0, 0.75, 0])
        assert_allclose(table["gain"], truth, atol=0.07)
        assert (table["lower"] <= truth).mean() > 0.9 < (truth <= table["upper"]).mean()
    assert (table["upper"] - table["lower"]).iloc[-1] == pytest.approx(
        3.92 * (5 / 4000) ** 0.5, rel=0.1
    )
    priced = CESPolicy(cost={0: 3, 1: 1, 2: 1, 3: 1})
    table = gain_curve(priced, group, y, arm, along="spend").table
    assert table.loc[10, ["share", "spend", "gain"]].tolist() == pytest.approx(
        [0.25, 0.75, 0.25], abs=0.05
    )


@pytest.mark.slow
def test_the_report_gives_the_verdict_the_rules_and_the_curve(tmp_path):
    X, y, arm = planted(lambda X: X["plan"] == "pro", 600)
    X["plan"] = X["plan"].replace("pro", "<b>$pro$")
    policy = SegmentPolicy().fit(X, y, arm)
    write_report(policy, tmp_path / "r.html", X, y, arm)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert float(re.search(r"<dd>About (\S+)", page)[1]) == pytest.approx(0.5, abs=0.2)
    assert ("plan = &lt;b&gt;$pro$" in page, "<b>" in page, page.count("<svg")) == (True, False, 2)
    for call in partial(write_report, path=tmp_path / "r.html"), estimate_gain:
        with pytest.raises(ValueError, match="rows"):
            call(policy)


def test_a_row_of_totals_is_not_taken_for_an_arm():
    X, y, arm = people(300)
    arm = np.append(arm[:-1], arm[:-1].sum())
    for policy, columns in (SegmentPolicy(), X), (ShrinkagePolicy(), X[["plan"]]):
        with pytest.raises(ValueError, match=f"only one row has {arm[-1]}. If that is a row of"):
            policy.fit(columns, y, arm)
