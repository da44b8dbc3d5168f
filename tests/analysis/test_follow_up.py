"""A policy in use is judged as it stands, from Python and from the command."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    MultiArmPolicy,
    SegmentPolicy,
    analyze,
    apply_policy,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.cli import main
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.evaluation import (
    compare_policies,
    estimate_gain,
    gain_curve,
    policy_value,
)
from sklearn_shrinkpolicy.exceptions import DesignWarning, NewRowsWarning

COST = 3
ARMS = np.array(["none", "<b>mail</b>", "call"], dtype=object)


def early(people):
    return 8.0 * (people["tenure"] < 18)


def late(people):
    return 8.0 * (people["tenure"] > 40)


def people_of(n_rows, seed):
    tenure = np.random.default_rng(seed).integers(60, size=n_rows)
    return pd.DataFrame({"tenure": tenure, "band": tenure // 6})


def with_outcomes(rows, effect, seed):
    """Add the revenue and a metric. A call, the third arm, raises revenue from a tenure of 42."""
    rng = np.random.default_rng(seed)
    is_treated = rows["assigned"].isin([1, ARMS[1]])
    is_called = (rows["assigned"] == ARMS[2]) * (rows["tenure"] >= 42)
    revenue = rng.normal(rows["tenure"] / 5 + is_treated * effect(rows) + 8 * is_called, 8)
    return rows.assign(revenue=revenue, left=(rng.random(len(rows)) < 0.02 + 0.1 * is_treated) * 1)


def trial_of(labels=(0, 1), seed=0):
    arms = np.random.default_rng(seed + 99).choice(labels, 6000)
    return with_outcomes(people_of(6000, seed).assign(assigned=arms), early, seed + 50)


def fitted(policy, column="tenure", labels=(0, 1), **design):
    trial = trial_of(labels)
    return policy.fit(trial[[column]], trial["revenue"], trial["assigned"], **design)


def logs_of(policy, effect=early, holdout=0.1, explore=0.1):
    people = people_of(12_000, seed=1).assign(id=range(12_000))
    logs = apply_policy(policy, people, unit="id", holdout=holdout, explore=explore)
    return with_outcomes(logs, effect, seed=2)


def judged(policy, logs, **arguments):
    return analyze(policy, logs, logs["revenue"], "assigned", refit=False, **arguments)


@pytest.fixture(scope="module")
def policy():
    return fitted(SegmentPolicy(cost=COST))


def test_an_unchanged_policy_is_kept_with_its_gain_and_its_metrics(policy):
    logs = logs_of(policy)
    analysis = judged(policy, logs, metrics=["left"], population=1000)
    assert analysis.needs_refit is False
    assert analysis.policy is policy
    assert analysis.checks["passed"].all()
    value = policy_value(policy, logs, logs["revenue"], "assigned")
    margin = 3 * value.gain_over_none.std_error
    assert analysis.gain.over_none.value == pytest.approx(0.3 * (8 - COST), abs=margin)
    assert analysis.gain.over_all.value == pytest.approx(value.gain_over_all.value)
    assert analysis.metrics["lower"]["left"] < 0.3 * 0.1 < analysis.metrics["upper"]["left"]
    assert analysis.scorecard["lift_lower"][1] < 0.3 * 8 < analysis.scorecard["lift_upper"][1]
    assert "refit" not in str(analysis).lower()


@pytest.mark.parametrize(
    ("make", "column"),
    [
        (SegmentPolicy(cost=COST), "tenure"),
        (SegmentPolicy(cost=COST, max_segments=None, budget=0.2), "tenure"),
        (CESPolicy(cost=COST), "band"),
        (EWMPolicy(CESPolicy(cost=COST), budget=0.15), "band"),
    ],
)
def test_a_refit_is_called_for_only_once_the_effect_has_moved(make, column):
    policy = fitted(make, column)
    assert judged(policy, logs_of(policy)).needs_refit is False
    analysis = judged(policy, logs_of(policy, late))
    treated = analysis.by_segment.query("decision == 1")
    assert analysis.needs_refit
    assert (treated["change"] == "fell").all()
    assert (treated["beaten_by"] == 0).any()
    assert analysis.gain.over_none.value < 0


def test_new_responders_inside_a_segment_are_found_by_a_refit(policy):
    logs = logs_of(policy, lambda rows: early(rows) + 14 * (rows["tenure"] > 52), explore=0.4)
    analysis = judged(policy, logs)
    assert analysis.by_segment["beaten_by"].isna().all()
    assert analysis.needs_refit
    assert "refitted on part of these rows beats it" in str(analysis)


def test_a_lower_outcome_may_be_the_better_one():
    trial = trial_of()
    policy = CESPolicy(cost=COST, greater_is_better=False)
    policy.fit(trial[["band"]], -trial["revenue"], trial["assigned"])
    logs = logs_of(policy)
    analysis = judged(policy, logs.assign(revenue=-logs["revenue"]))
    assert analysis.needs_refit is False
    lifts = logs.groupby(["band", "assigned"])["revenue"].mean().unstack() @ [-1, 1]
    assert analysis.by_segment["effect"].tolist() == pytest.approx((lifts - COST).tolist())


def test_a_broken_guardrail_calls_for_a_refit():
    trial = trial_of().assign(left=0.0)  # the harm only appears after the launch
    policy = EWMPolicy(CESPolicy(cost=COST), guardrails={"left": 0.005})
    policy.fit(trial[["band", "left"]], trial["revenue"], trial["assigned"], metrics="left")
    analysis = judged(policy, logs_of(policy))
    assert analysis.needs_refit
    assert "break its limit on “left”" in str(analysis)


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("explore", [0, 0.1])
def test_three_arms(is_stated, explore, tmp_path):
    policy = fitted(MultiArmPolicy(CESPolicy(), control="none", cost=COST), "band", ARMS)
    logs = logs_of(policy, explore=explore)
    analysis = judged(policy, logs if is_stated else logs.filter(regex="^(?!propensity)"))
    assert analysis.needs_refit is False
    assert analysis.checks["passed"].all()
    assert analysis.checks["tested"]["sample_ratio"] == is_stated
    assert analysis.gain.over_none.value == pytest.approx(0.6 * (8 - COST), abs=0.6)
    assert np.isnan(analysis.gain.over_all.value) == (explore == 0)
    json.dumps(analysis.to_dict(), allow_nan=False)
    write_report(analysis, tmp_path / "report.html")
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_logs_with_no_randomised_people_give_no_verdict(policy):
    analysis = judged(policy, logs_of(policy, holdout=0, explore=0))
    assert analysis.needs_refit is None
    assert not analysis.checks["passed"]["overlap"]
    assert np.isnan([analysis.gain.over_none.value, analysis.gain.over_all.value]).all()


def test_the_checks_find_another_policy_and_a_lost_holdout(policy):
    people = people_of(12_000, seed=1).assign(id=range(12_000))
    people["old"] = (people["tenure"] > 30) * 1
    arm = people["id"] % 2
    other = CESPolicy().fit(people[["old"]], (people["old"] - 0.5) * arm + people["band"] / 99, arm)
    logs = apply_policy(other, people, unit="id", holdout=0.1, explore=0.1)
    assert not judged(policy, with_outcomes(logs, early, 0)).checks["passed"]["assignment"]

    logs = logs_of(policy)
    is_lost = (logs["decision"] != logs["assigned"]) & (logs["id"] % 2 == 0)
    with pytest.warns(DesignWarning, match="does not fit the arms"):
        checks = judged(policy, logs[~is_lost]).checks["passed"]
    assert checks["assignment"]
    assert not checks["sample_ratio"]


def test_another_trial_serves_as_well(policy):
    analysis = judged(policy, trial_of(seed=1), planned_split=0.5)
    assert analysis.needs_refit is False
    assert "without regard to the policy" in analysis.checks["message"]["assignment"]


def test_the_rows_of_the_fit_are_known_again_after_saving(policy, tmp_path):
    save_policy(policy, tmp_path / "policy.json")
    with pytest.raises(ValueError, match="rows that the policy was fitted on"):
        judged(load_policy(tmp_path / "policy.json"), trial_of().sample(frac=1, random_state=0))


@pytest.mark.slow
def test_a_report_or_a_gain_on_new_rows_says_that_they_are_new(policy, tmp_path):
    later = with_outcomes(trial_of(), late, seed=7)  # the same people and arms, a month on
    rows = later[["tenure"]], later["revenue"], later["assigned"]
    with pytest.warns(NewRowsWarning, match="judges it as it stands"):
        write_report(policy, tmp_path / "report.html", *rows)
    assert "Refit the policy." in (tmp_path / "report.html").read_text()
    with pytest.warns(NewRowsWarning, match="fitted again"):
        estimate_gain(policy, *rows)


@pytest.mark.parametrize("moments", [True, False])
def test_the_command_gives_the_librarys_answers(policy, moments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_policy(policy, "policy.json", moments=moments)
    logs = logs_of(policy, late)
    logs.to_csv("logs.csv", index=False)
    flags = "--outcome revenue --metrics left --analysis a.json --report r.html --format csv"
    assert main(["evaluate", "policy.json", "logs.csv", *flags.split()]) == 0
    written = json.loads((tmp_path / "a.json").read_text())
    expected = judged(policy, logs, metrics=["left"]).to_dict()
    assert written["needs_refit"] is True
    assert written["gain"]["over_none"] == pytest.approx(expected["gain"]["over_none"])
    assert written["metrics"][0] == pytest.approx(expected["metrics"][0])
    assert capsys.readouterr().out.startswith("segment,decision,share")
    assert main(
        ["evaluate", "policy.json", "logs.csv", "--outcome=revenue", "--report=policy.json"]
    )


@pytest.mark.slow
def test_the_command_fits_on_each_arms_propensities_or_on_the_given_arms(tmp_path, capsys):
    logs = logs_of(fitted(MultiArmPolicy(CESPolicy()), "band", (0, 1, 2)), explore=0.3)
    by_arm = logs.filter(like="propensity")
    logs["given"] = by_arm.to_numpy()[np.arange(len(logs)), logs["assigned"]]
    logs.drop(columns="decision").to_csv(tmp_path / "logs.csv", index=False)
    command = f"fit {tmp_path / 'logs.csv'} --outcome revenue --treatment assigned --by band"
    tables = []
    for flags in ([], ["--propensity=given"]):
        assert main([*command.split(), "--multi-arm", *flags]) == 0
        tables.append(capsys.readouterr())
    assert tables[0] == tables[1]
    assert "FAILED" not in tables[0].err


def test_whole_logs_serve_every_function(policy):
    logs = logs_of(policy, late)
    rows = logs, logs["revenue"], "assigned"
    plain = logs[["tenure"]], logs["revenue"], logs["assigned"]
    stated = {"propensity": logs.filter(like="propensity")}
    scores = logs["tenure"].to_numpy(float)
    assert gain_curve(scores, *rows).area.value == gain_curve(scores, *plain, **stated).area.value
    assert policy_value(scores > 40, *rows).value == pytest.approx(
        policy_value(scores > 40, *plain, **stated).value, abs=0.2
    )

    rivals = {"live": FrozenEstimator(policy), "refitted": policy}
    with pytest.warns(NewRowsWarning, match="FrozenEstimator"):
        table = compare_policies(rivals, *rows, baseline="treat none").table
    assert table.loc["live", "upper"] < 0 < table.loc["refitted", "lower"]


def test_a_pipeline_is_judged_on_whole_logs():
    bins = KBinsDiscretizer(10, strategy="uniform", encode="ordinal")
    pipeline = make_pipeline(bins, CESPolicy(cost=COST))
    trial = trial_of()
    pipeline.fit(trial[["tenure"]], trial[["revenue", "assigned"]])
    logs = logs_of(fitted(CESPolicy(cost=COST), "band"))  # which decides alike
    assert judged(pipeline, logs).needs_refit is False


def test_people_with_several_rows_are_found_and_a_deciding_column_is_not(policy):
    logs = logs_of(policy)
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        checks = judged(policy, with_outcomes(logs.iloc[np.arange(12_000) // 4], early, 0)).checks
    assert "“id”" in checks["message"]["repeated_units"]
    with_fine_column = logs.assign(days=logs["tenure"] * 30 + logs["id"] % 30)
    assert judged(policy, with_fine_column).checks["passed"].all()


def test_a_budget_that_new_people_exceed_calls_for_a_refit():
    policy = fitted(EWMPolicy(CESPolicy(cost=COST), budget=0.35), "band")
    people = people_of(12_000, seed=1).assign(id=range(12_000)).query("tenure < 24")
    with pytest.warns(NewRowsWarning, match="the budget is"):
        logs = apply_policy(policy, people, unit="id", holdout=0.1, explore=0.1)
    analysis = judged(policy, with_outcomes(logs, early, 2))
    said = " ".join(str(analysis).split())
    assert analysis.needs_refit
    assert "its budget is 35.0%" in said
    assert "treating a random 7" in said  # as many as the policy treats


def test_a_group_that_is_treated_at_a_loss_to_offset_a_guardrail_is_no_reason_to_refit():
    def measured(rows):
        rng = np.random.default_rng(len(rows))
        y = rng.normal(rows["assigned"] * np.where(rows["g"], -0.3, 2))
        return rows.assign(revenue=y, m=rng.normal(rows["assigned"] * np.where(rows["g"], -1.2, 1)))

    trial = measured(pd.DataFrame({"g": np.arange(4000) % 2, "assigned": np.arange(4000) // 2 % 2}))
    policy = EWMPolicy(CESPolicy(), guardrails={"m": 0})
    policy.fit(trial[["g", "m"]], trial["revenue"], trial["assigned"], metrics="m")
    people = pd.DataFrame({"id": range(20_000), "g": np.arange(20_000) % 2})
    logs = measured(apply_policy(policy, people, unit="id", holdout=0.3))
    assert policy.decisions_.all()
    assert judged(policy, logs).needs_refit is False
    with pytest.raises(ValueError, match=r"metrics \['m'\], which the new rows lack"):
        judged(policy, logs.drop(columns="m"))


def test_a_large_holdout_that_changes_still_follows_the_policy(policy):
    logs = pd.concat([logs_of(policy, holdout=0.6)[:6000], logs_of(policy, holdout=0.05)[6000:]])
    assert "follow the policy" in judged(policy, logs).checks["message"]["assignment"]


def test_rounded_rows_are_known_again_and_a_new_trial_of_equal_size_is_not():
    trial = trial_of()
    policy = fitted(CESPolicy(), "band", propensity=0.5)
    with pytest.raises(ValueError, match="rows that the policy was fitted on"):
        judged(policy, trial.round(3))
    assert "look like the rows of a trial" in str(judged(policy, with_outcomes(trial, early, 7)))


def test_the_command_notices_the_trials_missing_code_and_ignores_other_propensities(run):
    trial = trial_of().assign(propensity_buy=57, propensity_churn=3)
    trial.to_csv("trial.csv", index=False)
    flags = "--outcome revenue --treatment assigned --by band --cost 3 --out policy.json"
    run(f"fit trial.csv {flags} --missing-codes=-999")
    logs = logs_of(load_policy("policy.json")).assign(propensity_buy=57)[:4000]
    logs.loc[::20, "revenue"] = -999
    pd.concat([logs, logs, logs]).to_csv("logs.csv", index=False)
    said = run("evaluate policy.json logs.csv --outcome revenue").words
    assert "which meant missing in the trial" in said
    assert "values of “id” repeat" in said
