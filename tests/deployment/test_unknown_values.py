"""What a SegmentPolicy does with a level or a blank that its trial never had."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sklearn_shrinkpolicy import (
    CESPolicy,
    SegmentPolicy,
    apply_policy,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.exceptions import NewRowsWarning, SettingWarning
from tests.helpers import ignoring

PLANS = [f"plan{number:02}" for number in range(12)]
NEW = pd.DataFrame({"plan": ["plan01", "plan00", "gold", None, "plan01"], "age": [60] * 4 + [None]})
each_kind = pytest.mark.parametrize("max_segments", [8, None])


def trial():
    """The treatment helps those over 30, unless they are on the first plan."""
    rng, n_rows = np.random.default_rng(0), 4000
    X = pd.DataFrame({"plan": rng.choice(PLANS, n_rows), "age": rng.integers(18, 80, n_rows)})
    arm = rng.integers(2, size=n_rows)
    is_helped = (X["plan"] != PLANS[0]) & (X["age"] > 30)
    return X, rng.normal(arm * np.where(is_helped, 2, -2)), arm


@each_kind
@ignoring(NewRowsWarning)
def test_unknown_values_can_get_the_control(max_segments, tmp_path):
    policy = SegmentPolicy(max_segments=max_segments).fit(*trial())
    assert policy.predict(NEW).tolist() == [1, 0, 1, 1, 1]

    save_policy(policy.set_params(handle_unknown="control"), tmp_path / "p.json")
    for each in policy, load_policy(tmp_path / "p.json"):
        assert each.predict(NEW).tolist() == [1, 0, 0, 0, 0]
        assert each.apply(NEW).tolist()[2:] == [-1] * 3
        assert each.decision_function(NEW).tolist()[2:] == [-np.inf] * 3
        assert set(each.summary()["also_holds"]) == {""}
    lazy = apply_policy(policy, pl.from_pandas(NEW).lazy(), segment="segment").collect()
    assert lazy["segment"].to_list() == policy.apply(NEW).tolist()


@each_kind
@pytest.mark.parametrize(
    ("row", "cause"), [(2, "'plan' has the level 'gold'"), (4, "'age' has a blank")]
)
def test_unknown_values_can_be_refused(max_segments, row, cause):
    policy = SegmentPolicy(max_segments=max_segments, handle_unknown="error").fit(*trial())
    assert policy.predict(NEW[:2]).tolist() == [1, 0]
    with pytest.raises(ValueError, match=f"{cause}, which was not seen in fit"):
        policy.predict(NEW.iloc[[0, row]])


def test_a_blank_that_the_trial_had_is_decided_by_its_rows():
    X, y, arm = trial()
    policy = SegmentPolicy(handle_unknown="error").fit(X.replace("plan05", None), y, arm)
    assert policy.predict(NEW.iloc[[3]]).tolist() == [1]


@pytest.mark.parametrize(
    ("handle_unknown", "words", "sql"),
    [("pool", "plan != plan00", "IN ('plan00')"), ("control", "plan in (plan01,", "IN ('plan01',")],
)
def test_words_and_sql_list_the_same_levels(handle_unknown, words, sql):
    policy = SegmentPolicy(handle_unknown=handle_unknown).fit(*trial())
    assert words in policy.rules_[0]
    assert sql in " ".join(to_sql(policy).split()).replace("( ", "(")


def test_rows_in_no_segment_are_scored_as_untreated():
    X, y, arm = trial()
    policy = SegmentPolicy(handle_unknown="control").fit(X, y, arm)
    with pytest.warns(NewRowsWarning):
        assert policy.score(X.assign(plan="gold"), y, arm) == pytest.approx(y[arm == 0].mean())


@pytest.mark.slow
def test_the_command_takes_the_setting(run):
    X, y, arm = trial()
    X.assign(y=y, t=arm).to_csv("a.csv", index=False)
    NEW.to_csv("b.csv")
    fit = "segment a.csv --outcome y --treatment t --using plan age --out p.json --format table"
    assert "pass --handle-unknown control" in run(fit).words
    assert "--handle-unknown" not in run(fit, "--handle-unknown", "control").words
    decided = run("predict p.json b.csv --segment rule").table()
    assert decided["decision"].tolist() == [1, 0, 0, 0, 0]
    assert decided["rule"].isna().tolist() == [False, False, True, True, True]


def test_a_ratio_to_zero_is_unknown_if_the_trial_had_none():
    rng, n_rows = np.random.default_rng(0), 2000
    X = pd.DataFrame({"limit": rng.lognormal(8, 1, n_rows).round()})
    X["used"] = (X["limit"] * rng.uniform(0.1, 0.8, n_rows)).round()
    arm = rng.integers(2, size=n_rows)
    y = rng.normal(arm * np.sign(X["used"] / X["limit"] - 0.4), 0.3)
    policy = SegmentPolicy(handle_unknown="control").fit(X, y, arm)
    new = pd.DataFrame({"limit": [3000, 0, 3000], "used": [2000, 2000, 600]})
    assert policy.apply(new).tolist() == [0, -1, 1]


def test_the_setting_of_an_inner_estimator_is_not_passed_over_in_silence():
    with pytest.warns(SettingWarning, match="set it on SegmentPolicy itself"):
        SegmentPolicy(CESPolicy(handle_unknown="control")).fit(*trial())
