"""Further outcomes: a measured cost, guardrails, and what the analysis says of them."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.model_selection import cross_val_score

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    MultiArmPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    allocate,
    analyze,
    apply_policy,
    estimate_effects,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.evaluation import policy_value
from tests.deployment.back_ends import in_sqlite

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_shrinkpolicy.exceptions.FewRowsWarning")

# By plan: the effect on the outcome, what is paid, and the effect on complaints.
LIFT, PAID, HARM = np.array([[6.0, 5.0, 4.0, 1.0], [1.0, 3.0, 1.0, 2.0], [0.4, 0.0, 0.0, 0.0]])


@cache
def trial(n_rows=4000):
    rng = np.random.default_rng(0)
    plan, arm = np.arange(n_rows) % 4, rng.integers(2, size=n_rows)
    data = pd.DataFrame({"plan": np.array(list("abcd"))[plan], "arm": arm})
    data["before"] = rng.normal(size=n_rows)
    data["y"] = rng.normal(10 + data["before"] + arm * LIFT[plan])
    data["paid"] = arm * PAID[plan] * rng.uniform(0.5, 1.5, n_rows)
    data["complained"] = rng.random(n_rows) < 0.1 + arm * HARM[plan]
    data["block"], data["shop"] = (
        rng.integers(3, size=n_rows),
        2 * rng.integers(40, size=n_rows) + arm,
    )
    data["weight"] = rng.uniform(0.5, 2, n_rows)
    return data


def fit(policy, **design):
    data = trial()
    metrics = data[["paid", "complained"]]
    return policy.fit(data[["plan"]], data["y"], data["arm"], metrics=metrics, **design)


def by_plan(policy):
    return policy.predict(pd.DataFrame({"plan": list("abcd")})).tolist()


@pytest.mark.parametrize("greater_is_better", [True, False])
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"strata": "block"},
        {"cluster": "shop"},
        {"covariates": "before", "survey_weight": "weight"},
    ],
    ids=str,
)
def test_a_measured_cost_equals_an_outcome_that_was_netted_by_hand(design, greater_is_better):
    data = trial()
    design = {argument: data[name] for argument, name in design.items()}
    rule = ShrinkagePolicy(3, greater_is_better=greater_is_better)
    net = data["y"] + (-1 if greater_is_better else 1) * data["paid"]
    expected = clone(rule).fit(data[["plan"]], net, data["arm"], **design)
    found = fit(rule.set_params(cost="paid"), **design)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-9)


def test_batches_and_an_engine_carry_the_metrics():
    data = trial()
    expected = fit(CESPolicy(cost="paid")).summary()
    roles = {"outcome": "y", "treatment": "arm", "by": "plan", "metrics": ["complained", "paid"]}
    effects = estimate_effects(pl.from_pandas(data).lazy(), **roles)
    batches = CESPolicy(cost="paid")
    for rows in data[:1000], data[1000:]:
        batches.partial_fit(rows[["plan"]], rows["y"], rows["arm"], metrics=rows["paid"])
    for policy in batches, CESPolicy(cost="paid").fit_effects(effects):
        pd.testing.assert_frame_equal(policy.summary(), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", [CESPolicy, SegmentPolicy])
def test_scores_are_net_of_a_cost_that_is_named_in_x(kind):
    data = trial()
    X = data[["plan", "arm", "paid"]]
    policy = kind(cost="paid").fit(X, data["y"], "arm", metrics=["paid"])
    truth = 10 + np.maximum(LIFT - PAID, 0).mean()
    assert policy.score(X, data["y"]) == pytest.approx(truth, abs=0.1)
    assert policy_value(policy, X, data["y"]).value == pytest.approx(policy.score(X, data["y"]))
    named = {"treatment": "arm", "metrics": "paid"}
    assert_allclose(cross_val_score(policy, X, data["y"], cv=2, params=named), truth, atol=0.2)
    with pytest.raises(ValueError, match="lack the metric 'paid'"):
        policy.score(X.drop(columns="paid"), data["y"])


def limited(kind, **limits):
    return {
        "groups": EWMPolicy(HierarchicalPolicy(cost="paid"), **limits),
        "arms": MultiArmPolicy(CESPolicy(), cost="paid", **limits),
        "segments": SegmentPolicy(cost="paid", **limits),
        "model": SegmentPolicy(max_segments=None, cost="paid", **limits),
    }[kind]


each_kind = pytest.mark.parametrize("kind", ["groups", "arms", "segments", "model"])


@each_kind
@pytest.mark.parametrize(
    ("limits", "best"),
    [
        ({}, [1, 1, 1, 0]),
        ({"max_spend": 0.6}, [1, 0, 1, 0]),
        ({"guardrails": {"complained": 0.05}}, [0, 1, 1, 0]),
        ({"budget": 0.3, "guardrails": {"complained": 0.05}}, [0, 0, 1, 0]),
        ({"guardrails": {"paid": (1.5, None)}}, [1, 1, 1, 1]),
    ],
    ids=str,
)
def test_the_best_plans_within_the_limits_are_treated(kind, limits, best, tmp_path):
    policy = fit(limited(kind, **limits))
    assert by_plan(policy) == best
    assert policy.spending_.loc["max_spend", "used"] == pytest.approx(PAID @ best / 4, abs=0.06)
    for moments in True, False:
        save_policy(policy, tmp_path / "p.json", moments=moments)
        loaded = load_policy(tmp_path / "p.json")
        assert by_plan(loaded) == best
    new = pa.table({"row": range(4), "plan": list("abcd")})
    assert in_sqlite(loaded, new, None) == best
    assert apply_policy(policy, pl.from_arrow(new).lazy()).collect()["decision"].to_list() == best


@each_kind
@pytest.mark.parametrize("guardrail", [-0.2, (0.5, None)])
def test_limits_that_nothing_can_meet_are_refused(kind, guardrail):
    with pytest.raises(ValueError, match="no decisions keep all the limits"):
        fit(limited(kind, guardrails={"complained": guardrail}))


@pytest.mark.parametrize(
    ("guardrails", "cause"),
    [
        ({"left": 0.1}, r"lack the metric 'left'. They have \['paid', 'complained'\]"),
        ([0.1], "must be a dict"),
        ({"paid": (2, 1)}, "lowest value above its highest"),
        ({"paid": (None, None)}, "must be a number, or a pair"),
        ({"budget": 1}, "names of metrics"),
    ],
)
def test_a_faulty_guardrail_is_named(guardrails, cause):
    for kind in "groups", "segments":
        with pytest.raises(ValueError, match=cause):
            fit(limited(kind, guardrails=guardrails))


def test_faulty_metrics_are_named():
    data = trial()
    rows = data[["plan"]], data["y"], data["arm"]
    with pytest.raises(ValueError, match="'paid' has missing or infinite values"):
        CESPolicy().fit(*rows, metrics=data["paid"].mask(data["arm"] == 0))
    with pytest.raises(ValueError, match="whose columns have distinct names"):
        CESPolicy().fit(*rows, metrics=data[["paid"]].to_numpy())
    with pytest.raises(ValueError, match="these effects hold none"):
        CESPolicy(cost="paid").fit_effects(GroupEffects.from_estimates([1, 2], 1))


def test_metrics_that_nothing_refers_to_change_no_fit():
    data = trial()
    plain = SegmentPolicy().fit(data[["plan"]], data["y"], data["arm"])
    pd.testing.assert_frame_equal(fit(SegmentPolicy()).summary(), plain.summary())


def test_the_model_fills_a_budget_even_if_it_ranks_everyone_alike():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(6000, 2)), rng.integers(2, size=3000)
    policy = SegmentPolicy(max_segments=None, budget=0.2).fit(X[:3000], 1.0 * arm, arm)
    assert 0.19 < policy.predict(X[:3000]).mean() <= 0.2
    assert policy.predict(X[3000:]).mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "segments"])
def test_the_analysis_measures_each_metric_under_the_policy(kind):
    data = trial()
    rows = data[["plan"]], data["y"], data["arm"]
    policy = limited(kind, guardrails={"complained": 0.05})
    analysis = analyze(policy, *rows, metrics=data[["paid", "complained"]], population=10**6)
    table = analysis.metrics
    assert_allclose(table["control_mean"], data.loc[data["arm"] == 0, table.index].mean())
    assert_array_equal(table["lower"] < [1, 0], table["upper"] > [1, 0])
    assert_allclose(table["change"], [1, 0], atol=0.03)
    # half the people could be picked at random, and they would gain half of 2.25
    assert analysis.gain.over_random.value == pytest.approx(1.25 - 1.125, abs=0.2)

    words = " ".join(str(analysis).split())
    assert "The limit, that it may rise by at most 0.05, is shown to hold" in words
    assert "Of 1,000,000 people, about 500,000 are treated" in words
    assert json.loads(json.dumps(analysis.to_dict()))["metrics"][0]["metric"] == "paid"


@pytest.mark.slow
def test_a_metric_is_measured_in_every_one_of_the_rows_that_the_search_merges():
    data = trial()
    is_high = data["y"] - data["before"] > 11.5  # so that there are only 16 distinct rows
    rows = data[["plan"]], is_high, data["arm"]
    analysis = analyze(SegmentPolicy(cost=0.6), *rows, metrics=data["complained"])
    _, change, lower, upper = analysis.metrics.loc["complained"]
    assert lower < 0.1 < upper < change + 0.03


def test_the_scorecard_has_the_relative_the_adjusted_and_the_metrics_lifts():
    data = trial()
    design = {"covariates": data["before"], "metrics": data["complained"]}
    row = analyze(CESPolicy(), data[["plan"]], data["y"], data["arm"], **design).scorecard.loc[1]
    means = data.groupby("arm")[["y", "complained"]].mean()
    ratios = means.loc[1] / means.loc[0] - 1
    assert_allclose(row[["relative_lift", "complained_relative_lift"]], ratios)
    errors = data.groupby("arm")["y"].sem() / means["y"]
    half_width = 1.96 * (1 + ratios["y"]) * np.hypot(*errors)  # by the delta method
    width = row["relative_lift_upper"] - row["relative_lift_lower"]
    assert width == pytest.approx(2 * half_width, rel=0.02)

    centred = data["before"] - data["before"].mean()
    terms = np.column_stack([np.ones(len(data)), data["arm"], centred, data["arm"] * centred])
    assert row["adjusted_lift"] == pytest.approx(np.linalg.lstsq(terms, data["y"])[0][1])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit --by", "segment --using"])
def test_the_command_takes_a_cost_column_and_a_guardrail(run, command):
    trial().to_csv("a.csv", index=False)
    flags = "--cost-column paid --guardrail complained=0.05 --population 1000 --out p.json"
    result = run(f"{command} plan --outcome y --treatment arm a.csv {flags} --report r.html")
    assert "The mean of “paid” over everyone changes by" in result.words
    assert by_plan(load_policy("p.json")) == [0, 1, 1, 0]
    refused = run(f"{command} paid --outcome y --treatment arm a.csv {flags}")
    assert "'paid' is a metric" in refused.refusal()


@pytest.mark.slow
def test_the_report_uses_one_unit_and_keeps_arguments_for_its_last_answer(tmp_path):
    data = trial()
    metrics = data[["paid"]] / 1000
    analysis = analyze(
        SegmentPolicy(cost="paid"), data[["plan"]], data["y"] / 1000, data["arm"], metrics=metrics
    )
    write_report(analysis, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Held-out gain per 1,000 people" in page
    assert "The cost is the treatment's effect on “paid”" in page
    assert "costs 0" not in page
    before, after = str(analysis).split("What next?")
    assert "planned_split" in after
    assert "Pass " not in before


@pytest.mark.slow
def test_the_notebook_lists_the_segments_and_each_effect_names_its_arm():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"plan": rng.choice(["free", "pro"], 3000)})
    arm = rng.choice(["none", "call", "<mail>"], 3000)
    effect = np.where(X["plan"] == "pro", 2, -2) * (arm == "call") - 1 * (arm == "<mail>")
    page = analyze(SegmentPolicy(control="none"), X, rng.normal(effect), arm)._repr_html_()
    assert "plan = free" in page
    assert "“call”: " in page
    assert "“&lt;mail&gt;”: -" in page


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "segments"])
def test_a_floor_on_a_losing_treatment_is_not_met_by_treating_everyone(kind):
    data = trial()
    floor = {"guardrails": {"paid": (0.2, None)}}
    policy = SegmentPolicy(cost=20, **floor)
    if kind == "groups":
        policy = EWMPolicy(CESPolicy(cost=20), **floor)
    rows = data[["plan"]], data["y"], data["arm"]
    analysis = analyze(policy, *rows, metrics=data["paid"], require_evidence=True)
    assert 0 < analysis.policy.predict(rows[0]).mean() < 0.6
    words = " ".join(str(analysis).split())
    assert "must rise by at least 0.2" in words
    assert "pays on average" not in words


def harmful_by_mail(n_rows=8000):
    """The offer gains 3 from everyone, and 4 by mail, where it adds 0.2 to the complaints."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"mail": rng.random(n_rows) < 0.5, "age": rng.integers(18, 80, n_rows)})
    arm = rng.integers(2, size=n_rows)
    complained = pd.Series(rng.random(n_rows) < 0.2 * arm * X["mail"], name="complained")
    return X, rng.normal(arm * (3 + X["mail"] + X["age"] / 50)), arm, complained


@pytest.mark.parametrize("max_segments", [None, 8])
@pytest.mark.parametrize("n_treated", [2000, 8000])
def test_allocate_keeps_a_guardrail_whatever_budget_was_fitted(max_segments, n_treated):
    X, y, arm, complained = harmful_by_mail()
    policy = SegmentPolicy(max_segments=max_segments, budget=0.3, guardrails={"complained": 0.02})
    policy.fit(X, y, arm, metrics=complained)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        treated = allocate(policy, X, n_treated=n_treated)
    # The segments were cut for the fitted budget, so only the model can fill a larger cap.
    assert min(n_treated, 2000 if max_segments else 3500) <= treated.sum() <= n_treated
    if max_segments is None or not caught:  # a segment's people are tied, so it may warn instead
        assert 0.2 * (treated * X["mail"]).mean() < 0.024
    with pytest.warns(UserWarning, match="leaves out the policy's guardrails"):
        to_sql(policy, output="effect")


def test_a_model_warns_if_too_few_distinct_rows_leave_its_budget_unused():
    X, y, arm, _ = harmful_by_mail()
    with pytest.warns(UserWarning, match="allocate"):
        SegmentPolicy(max_segments=None, budget=0.15).fit(X[["mail"]], y, arm)
