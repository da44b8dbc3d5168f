"""The analysis follows a design that is stated, and finds one that is not."""

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy import CESPolicy, SegmentPolicy, analyze
from sklearn_shrinkpolicy.exceptions import DesignWarning, FewRowsWarning
from tests.effects.blocked import blocked
from tests.effects.test_strata import PAIRED_CLUSTERS, PAIRS, effects_of
from tests.helpers import ignoring

pytestmark = ignoring(FewRowsWarning)
ROLES = "trial.csv --outcome y --treatment t"


def ramp_up(n=4000, splits=(0.2, 0.5), seed=0):
    """The split changes as the base rate rises. The effect is −0.02, and the rows are shuffled."""
    rng = np.random.default_rng(seed)
    hours = rng.integers(20 * 24, size=n)
    phase = hours * len(splits) // (20 * 24)
    arm = 1 * (rng.random(n) < np.array(splits)[phase])
    data = {
        "entered": pd.Timestamp("2025-03-01") + pd.to_timedelta(hours, "h"),
        "plan": rng.choice(["a", "b", "c"], n),
        "t": arm,
        "y": 1 * (rng.random(n) < 0.1 + 0.4 * phase / len(splits) - 0.02 * arm),
    }
    return pd.DataFrame(data)


def failures(data, policy=None, **design):
    policy = CESPolicy() if policy is None else policy
    checks = analyze(policy, data[["plan"]], data["y"], data["t"], **design).checks
    return checks["message"][~checks["passed"]].to_dict()


@pytest.mark.parametrize("policy", [CESPolicy(), SegmentPolicy()], ids=str)
def test_a_stated_ramp_up_raises_no_alarm(policy):
    data = ramp_up(20_000, (0.01, 0.05, 0.2, 0.5))
    lost = (data["entered"] > "2025-03-15") & (np.arange(20_000) % 3 == 0)
    data = data.assign(y=data["y"].mask(lost)).sort_values("entered")
    assert not failures(data, policy.set_params(missing="drop"), strata=data["entered"])


@pytest.mark.parametrize("design", [PAIRS, PAIRED_CLUSTERS])
def test_the_scorecard_has_the_interval_of_the_design(design):
    data = blocked(**design)
    cluster = data["unit"] if "people" in design else None
    analysis = analyze(
        CESPolicy(), data[["g"]], data[["y", "t"]], strata=data["block"], cluster=cluster
    )
    expected = effects_of(data.assign(g=0)).table().iloc[0]
    found = analysis.scorecard.iloc[1]
    assert [found["lift_lower"], found["lift_upper"]] == pytest.approx(expected[["lower", "upper"]])
    assert analysis.checks["passed"].all()


@ignoring(DesignWarning)
def test_strata_of_one_arm_are_counted_and_named():
    data = ramp_up(splits=(0, 0.2, 0.5, 0.5))
    analysis = analyze(CESPolicy(), data[["plan"]], data[["y", "t"]], strata=data["entered"])
    n_early = int((data["entered"] < "2025-03-06").sum())
    assert (analysis.rows["one_arm_strata"], analysis.rows["used"]) == (n_early, 4000 - n_early)
    assert "5 of the 20 strata" in analysis.checks["message"]["strata"]
    assert "2025-03-01" in analysis.checks["message"]["strata"]
    assert analysis.checks["passed"].all()

    data = ramp_up(splits=(0, 0.5, 1, 1))
    assert "most of the people" in failures(data, strata=data["entered"])["strata"]


def test_the_library_searches_the_index_the_covariates_and_the_order():
    data = ramp_up()
    assert not failures(data)
    assert "“entered” is from 2025-03" in failures(data.set_index("entered"))["sample_ratio"]
    in_order = data.sort_values("entered", ignore_index=True)
    assert "the row number is from" in failures(in_order)["sample_ratio"]
    week = data["entered"].dt.isocalendar()[["week"]].astype(str)
    assert "“week” is" in failures(data, covariates=week)["sample_ratio"]


@pytest.mark.parametrize(
    "by", ["t", "y", ["y", "t"], ["plan", "t"], ["plan", "y"], "spend"], ids=str
)
def test_rows_that_were_sorted_raise_no_alarm(by):
    data = ramp_up(splits=(0.5,))
    data["spend"] = data["t"] + np.random.default_rng(0).normal(size=4000)
    data["y"] = data["spend"] if by == "spend" else (data["spend"] > 0.5) * 1
    assert not failures(data.sort_values(by, kind="stable"))


@pytest.mark.parametrize("command", [f"fit {ROLES} --by plan", f"segment {ROLES} --using plan"])
def test_the_command_names_the_column_and_its_flag_mends_it(run, command):
    data = ramp_up(20_000)
    data.to_csv("trial.csv", index=False)
    assert "pass --strata entered" in run(command).words
    mended = run(f"{command} --strata entered --analysis analysis.json")
    assert "FAILED" not in mended.words
    lift = pd.read_json("analysis.json", typ="series")["scorecard"][1]["lift"]
    by_day = data.groupby(data["entered"].dt.date)
    means = data.pivot_table("y", data["entered"].dt.date, "t")
    assert lift == pytest.approx(np.average(means[1] - means[0], weights=by_day.size()))


@pytest.mark.parametrize(
    "column",
    [lambda day: day, lambda day: np.where(day > 10, "late", "early"), lambda day: day // 11],
    ids=["codes", "labels", "two waves"],
)
def test_the_command_searches_codes_and_labels(run, column, request):
    data = ramp_up()
    name = "wave" if "waves" in request.node.name else "k 7"
    data[name] = column(data.pop("entered").dt.day)
    data.to_csv("trial.csv", index=False)
    assert f"“{name}” is" in run(f"fit {ROLES} --by plan").words


@pytest.mark.slow
def test_the_command_reads_on_to_name_a_change_late_in_a_long_file(run, monkeypatch):
    monkeypatch.setattr("sklearn_shrinkpolicy.analysis._unstated._SAMPLED_ROWS", 2000)
    data = ramp_up(600_000, (0.2,) * 9 + (0.5,)).sort_values("entered")
    data.to_csv("trial.csv", index=False, date_format="%Y-%m-%d")
    assert "pass --strata entered" in run(f"fit {ROLES} --by plan").words


def test_columns_from_after_the_treatment_raise_no_alarm(run):
    data, rng = ramp_up(splits=(0.5,)), np.random.default_rng(1)
    responds = rng.random(4000) < 0.3 + 0.3 * data["t"]
    later = {
        "variant": np.where(data["t"], "new", "old"),
        "coupon": np.where(data["t"] & responds, "redeemed", "none"),
        "opened": np.where(responds, "yes", "no"),
        "x1": responds * 1,
        "x2": rng.poisson(2 + 2 * responds),
        "week4": rng.normal(responds),
        "rating": rng.integers(1, 5, 4000) + responds,
        "signed_on": data["entered"].where(responds),
    }
    data.assign(**later).to_csv("trial.csv", index=False)
    assert "FAILED" not in run(f"fit {ROLES} --by plan").words


def test_people_who_appear_once_in_each_arm_are_counted():
    data = ramp_up(splits=(0.5,)).rename_axis("user_id")
    again = data[:200].assign(t=1 - data["t"][:200])
    assert "200 values of “user_id” repeat" in failures(pd.concat([data, again]))["repeated_units"]


def test_an_arm_stored_as_a_factor_of_0_and_1_needs_no_control(run):
    data = ramp_up(splits=(0.5,))
    data.to_csv("trial.csv", index=False)
    data.assign(t=data["t"].astype(str).astype("category")).to_parquet("trial.parquet")
    tables = [
        run(f"fit trial.{kind} --outcome y --treatment t --by plan --format csv").table()
        for kind in ("csv", "parquet")
    ]
    pd.testing.assert_frame_equal(*tables)


def test_a_split_that_changes_within_a_day_is_not_hidden_by_the_strata(run):
    data = ramp_up(20_000, (0.1, 0.1, 0.5))  # at 8 in the morning of the 14th
    assert "from 2025-03-14" in failures(data, strata=data["entered"])["sample_ratio"]
    data.to_csv("trial.csv", index=False)
    words = run(f"fit {ROLES} --by plan --strata entered").words
    assert "from 2025-03-14" in words
    assert "with a column that numbers the periods" in words
    with pytest.warns(DesignWarning, match="one stratum"):
        CESPolicy().fit(data[["plan"]], data[["y", "t"]], strata=np.zeros(len(data)))


def test_no_column_is_offered_as_strata_that_could_not_be_them(run):
    data = ramp_up()
    data["timestamp"] = (data.pop("entered") - pd.Timestamp(0)).dt.total_seconds() + data.index
    data.to_csv("trial.csv", index=False)
    assert "with a column that numbers the periods" in run(f"fit {ROLES} --by plan").words
    blocked([2] * 48, people=(40, 60)).to_csv("trial.csv", index=False)
    words = run(f"fit {ROLES} --by g").words
    assert "--cluster" in words
    assert "--strata unit" not in words


def test_more_times_than_the_limit_on_levels_can_be_strata(run, monkeypatch):
    monkeypatch.setattr("sklearn_shrinkpolicy.io._labels.MAX_GROUPS", 100)
    data = ramp_up()
    data.to_csv("trial.csv", index=False)
    data.to_parquet("trial.parquet")
    expected = CESPolicy().fit(data[["plan"]], data[["y", "t"]], strata=data["entered"]).cate_
    for file in "trial.csv", "trial.parquet":
        line = f"fit {file} --outcome y --treatment t --by plan --strata entered --format csv"
        assert run(line).table()["cate"].to_numpy() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["strata", "propensity"])
def test_heavy_rows_in_small_levels_do_not_fail_the_balance(design):
    n_failed = 0
    for seed in range(12):
        data, rng = ramp_up(1500, (0.1, 0.2), seed), np.random.default_rng(seed + 100)
        data["plan"] = rng.integers(300, size=1500)
        is_late = data["entered"] >= "2025-03-11"
        stated = {design: is_late if design == "strata" else np.where(is_late, 0.2, 0.1)}
        n_failed += "balance" in failures(data, covariates=rng.normal(size=(1500, 5)), **stated)
    assert n_failed == 0


def test_hundreds_of_tiny_levels_do_not_fail_the_balance():
    data = ramp_up(splits=(0.5,)).assign(plan=np.arange(4000) // 3)
    assert not failures(data, covariates=np.random.default_rng(1).normal(size=4000))
