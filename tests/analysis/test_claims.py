"""The fit and the checks say what is wrong, and claim only what they tested."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

from sklearn_shrinkpolicy import (
    CESPolicy,
    GroupEffects,
    MultiArmPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    analyze,
    survival_outcome,
)
from sklearn_shrinkpolicy.analysis._balance_check import z_scores_of_means
from sklearn_shrinkpolicy.analysis._repeats import find_repeats
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.exceptions import (
    DesignWarning,
    FewRowsWarning,
    InputWarning,
    KappaWarning,
    SettingWarning,
)
from sklearn_shrinkpolicy.moments import Units
from tests.helpers import ignoring, seeds

ROLES = "a.csv --outcome y --treatment t"


def groups(n_rows=4000, n_groups=4, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.integers(n_groups, size=n_rows)
    return pd.DataFrame({"group": group}), group, rng.integers(2, size=n_rows), rng


def words(analysis):
    return " ".join(str(analysis).split())


@pytest.mark.parametrize(("sign", "given"), [(1, "treatment"), (-1, "control")])
def test_a_small_group_with_the_wrong_arm_is_named_and_the_remedy_works(sign, given):
    X, _, arm, rng = groups(10_000)
    X["allergic"] = rng.random(10_000) < 0.015
    y = rng.normal(sign * arm * (0.2 - 3 * X["allergic"]))
    with pytest.warns(SettingWarning, match=f"allergic = True .* get the {given}") as caught:
        SegmentPolicy().fit(X, y, arm)
    min_share = float(re.search(r"min_share=([\d.]+)", str(caught[0].message))[1])
    treated = SegmentPolicy(min_share=min_share).fit(X, y, arm).predict(X)
    assert (treated == X["allergic"] ^ (sign > 0)).all()


def test_the_remedy_names_max_segments_if_that_binds_too():
    X, group, arm, rng = groups(10_000)
    X["allergic"] = rng.random(10_000) < 0.01
    y = rng.normal(arm * (np.where(group > 0, 0.5, -1) - 3 * X["allergic"]))
    for min_share, remedy in (0.02, r"min_share=0.00\d and max_segments=\d"), (0.001, "max_seg"):
        with pytest.warns(SettingWarning, match=f"Pass {remedy}"):
            SegmentPolicy(max_segments=2, min_share=min_share).fit(X, y, arm)


@ignoring(FewRowsWarning, InputWarning)
@pytest.mark.parametrize("policy", [CESPolicy(), SegmentPolicy(max_segments=1)], ids=repr)
def test_a_single_decision_among_eight_clusters_gets_students_bound(policy):
    rng, cluster = np.random.default_rng(0), np.arange(400) // 50
    y = rng.normal(rng.normal(size=8)[cluster] + 3 * (cluster % 2))
    gain = analyze(policy, np.zeros((400, 1)), y, cluster % 2, cluster=cluster).gain.over_none
    means = y.reshape(8, 50).mean(axis=1)
    test = stats.ttest_ind(means[1::2], means[::2], alternative="greater")
    assert gain.lower == pytest.approx(test.confidence_interval().low, abs=0.01)


def test_missing_outcomes_that_follow_the_design_raise_no_alarm():
    X, group, _, rng = groups(6000, 2)
    propensity = np.where(group, 0.9, 0.3)
    y = np.where(rng.random(6000) < 0.3 * group, np.nan, rng.normal(size=6000))
    CESPolicy(missing="drop").fit(X, y, rng.random(6000) < propensity, propensity=propensity)

    cluster = np.arange(6000) // 100
    y = np.where(rng.random(6000) < rng.beta(0.5, 2, 60)[cluster], np.nan, rng.normal(size=6000))
    CESPolicy(missing="drop").fit(X, y, cluster % 2, cluster=cluster)
    y[(cluster % 2 == 1) & (rng.random(6000) < 0.5)] = np.nan
    with pytest.warns(DesignWarning, match="more often in one arm"):
        CESPolicy(missing="drop").fit(X, y, cluster % 2, cluster=cluster)


def test_the_command_names_a_small_harmed_group_with_its_own_flags(run):
    X, _, arm, rng = groups(5000)
    X["allergic"] = 1 * (rng.random(5000) < 0.012)
    X.assign(t=arm, y=rng.normal(arm * (0.3 - 4 * X["allergic"]))).to_csv("a.csv", index=False)
    said = run(f"segment {ROLES} --using allergic").words
    assert re.search(r"Exception People with allergic = 1 .* --min-share 0.00\d", said)
    assert "min_share" not in said


@pytest.mark.parametrize("location", ["mean", "share_mean"])
def test_fit_warns_of_a_rejected_kappa_and_takes_the_one_that_it_offers(location):
    effects = GroupEffects.from_estimates([-1, -1, 1, 1], 0.1, shares=[1, 2, 2, 1])
    with pytest.warns(KappaWarning) as caught:
        ShrinkagePolicy(0.05, location=location).fit_effects(effects)
    offered = float(re.search(r"kappa of ([\d.]+)", str(caught[0].message))[1])
    # Šidák's z for four groups is 2.491, and a large group's distance has 11/18 of the variance
    margin = 0.2491 if location == "mean" else 0.2491 * np.sqrt(11 / 18)
    assert offered == pytest.approx(1 - margin, abs=1e-3)
    ShrinkagePolicy(offered, location=location).fit_effects(effects)


def test_a_rejected_kappa_is_noticed_within_wrappers_and_batches():
    X, group, arm, rng = groups()
    y = rng.normal(arm * (group - 1.5))
    for fit in MultiArmPolicy(ShrinkagePolicy(0.01)).fit, ShrinkagePolicy(0.01).partial_fit:
        with pytest.warns(KappaWarning):
            fit(X, y, arm)


@pytest.mark.slow
def test_a_true_kappa_is_rejected_at_no_more_than_the_stated_level(recwarn):
    rng = np.random.default_rng(0)
    for _ in range(300):
        std_error = rng.lognormal(0, 0.5, 8)
        estimates = rng.normal(np.resize([0.5, -0.5], 8), std_error)
        ShrinkagePolicy(0.5).fit_effects(GroupEffects.from_estimates(estimates, std_error))
    assert sum(warning.category is KappaWarning for warning in recwarn) <= 15


@pytest.mark.slow
def test_a_simulated_maximum_regret_does_not_fall_as_kappa_grows():
    policy = ShrinkagePolicy(cost=774).fit_effects(load_jtpa())
    assert policy.max_regret(2000).lower > policy.max_regret(1000).lower - 1


@pytest.mark.parametrize("policy", [CESPolicy(missing="drop"), SegmentPolicy(missing="drop")])
def test_fit_counts_the_people_who_lack_an_outcome(policy):
    X = pd.DataFrame({"group": np.arange(12) // 6})
    y, arm = np.tile([0, 1, np.nan], 4), np.arange(12) // 3 % 2
    policy.fit(X, y, arm, sample_weight=np.full(12, 500))
    with pytest.warns(DesignWarning, match="400 of “0”, 1,000 of “1”"):
        policy.fit(X, y, arm, sample_weight=np.where(np.isnan(y) & (arm == 0), 200, 500))


@given(seeds)
def test_balance_within_a_level_is_the_more_cautious_of_two_z_tests(seed):
    rng = np.random.default_rng(seed)
    level, arm = np.arange(90) % 2, 1 * (np.arange(90) % 3 == 0)
    values = rng.normal(5 * level, 1 + arm)
    units = Units(arm, 2, np.ones(90), np.ones(90), None)
    z = z_scores_of_means(units, level, np.array([values, values, values**2])[..., None])

    values, arm = values[level == 1], arm[level == 1]
    products = (arm - arm.mean()) * (values - values.mean())
    by_correlation = stats.pearsonr(arm, values).statistic * np.sqrt(45)
    robust = products.sum() / np.linalg.norm(products)
    assert z[1, 0] == pytest.approx(min(abs(by_correlation), abs(robust)))


@pytest.mark.parametrize("n_groups", [4, 40])
@pytest.mark.parametrize("cluster", [None, np.arange(4000) // 2], ids=["rows", "clusters"])
@ignoring(FewRowsWarning)
def test_a_covariate_that_moves_in_opposite_ways_is_found(n_groups, cluster):
    X, group, arm, rng = groups(n_groups=n_groups)
    visits = pd.Series(rng.normal(arm * np.where(group % 2, 1, -1)), name="visits")
    checks = analyze(
        CESPolicy(), X, rng.normal(visits), arm, covariates=visits, cluster=cluster
    ).checks
    assert "differs between the arms where “group” is" in checks["message"]["balance"]


def test_a_covariate_that_moves_only_within_crossed_groups_is_found():
    X, group, arm, rng = groups(n_groups=2)
    X["side"] = rng.integers(2, size=4000)
    visits = rng.normal(arm * np.where(group == X["side"], 0.5, -0.5))
    checks = analyze(CESPolicy(), X, rng.normal(visits), arm, covariates=visits).checks
    assert "where the group is (" in checks["message"]["balance"]


def test_raw_columns_are_compared_within_ranges_and_a_mismatch_gets_both_ends():
    _, hour, _, rng = groups(3000, 24)
    arm = 1 * (rng.random(3000) < np.where((hour < 3) | (hour > 21), 0.15, 0.5))
    visits = rng.normal((arm - 0.5) * np.where(hour < 12, 1, -1))
    X = pd.DataFrame({"hour": hour, "visits": visits})
    with pytest.warns(DesignWarning, match="predicts the arm"):
        checks = analyze(SegmentPolicy(max_segments=1), X, rng.normal(size=3000), arm).checks
    assert re.match("Where “hour” is from (0 to 2|22 to 23),", checks["message"]["sample_ratio"])
    assert "“visits” differs between the arms where “hour” is from" in checks["message"]["balance"]


def test_what_was_not_tested_is_not_said_to_pass():
    X, _, _, rng = groups(1000)
    arm, y = 1 * (np.arange(1000) < 400), rng.normal(size=1000)
    analysis = analyze(CESPolicy(), X, y, arm)
    assert analysis.checks["passed"].all()
    assert "Passed: outlier. Not tested: sample ratio, balance, overlap, repeated" in words(
        analysis
    )
    assert "60.0% in “0”, 40.0% in “1”, and was not tested" in words(analysis)
    assert "Passed: sample ratio" in words(analyze(CESPolicy(), X, y, arm, planned_split=0.4))


@pytest.mark.parametrize(("name", "crossing"), [("visitor", 150), ("user_id", 700)])
def test_people_who_changed_arm_are_counted(name, crossing):
    user = np.arange(6000) // 6
    arm = (user + ((user < crossing) & (np.arange(6000) % 6 > 2))) % 2
    assert find_repeats([(name, user)], arm) == [(name, 1000, 6000, crossing)]


def test_a_split_that_changes_by_the_hour_is_no_identifier():
    hour = np.arange(20_000) // 4
    arm = 1 * (np.random.default_rng(0).random(20_000) < np.where(hour < 2500, 0.05, 0.5))
    assert not find_repeats([("hour", hour)], arm)


@pytest.mark.parametrize("target", ["restricted_mean", "survival"])
@pytest.mark.parametrize("mean_life", [800, 60])
@ignoring(FewRowsWarning)
def test_the_events_behind_a_survival_outcome_are_counted(mean_life, target):
    X, _, arm, rng = groups(600, 2)
    life, end = rng.exponential(mean_life, 600), rng.uniform(6, 30, 600)
    y = survival_outcome(np.minimum(life, end), life <= end, arm, horizon=12, target=target)
    passed, message, tested = analyze(CESPolicy(), X, y, arm).checks.loc["few_events"]
    events = np.bincount(arm, life <= np.minimum(end, 12)).min()
    assert (passed, tested) == (events >= 10, True)
    assert 0.7 * events - 1 <= int(re.search(r"(\d+) events", message)[1]) <= events


@pytest.fixture
def trial_with_flags(run):
    X, _, arm, rng = groups(1000, 2)
    life, end = rng.exponential(10 + 10 * arm), rng.exponential(30, 1000)
    flags = {"CNSR": (life > end) * rng.integers(1, 3, 1000), "died": 1 * (life <= end)}
    flags["censored"] = 1 - flags["died"]
    X.assign(t=arm, y=np.minimum(life, end), **flags).to_csv("a.csv", index=False)
    return lambda flag: run(f"fit {ROLES} --by group --horizon 12 --format csv {flag}")


def test_a_censoring_flag_gives_the_result_of_the_event(trial_with_flags):
    by_event, by_censoring = map(trial_with_flags, ["--event died", "--censored CNSR"])
    assert by_event.out == by_censoring.out
    assert by_event.table()["cate"].min() > 0
    assert "name suggests" not in by_event.err + by_censoring.err


@pytest.mark.parametrize(
    ("flag", "remedy"), [("--event censored", "--censored"), ("--censored died", "--event")]
)
def test_a_flag_whose_name_contradicts_its_role_is_questioned(trial_with_flags, flag, remedy):
    assert f"give it as {remedy}" in trial_with_flags(flag).words


@pytest.mark.parametrize(
    ("argument", "name", "kind"),
    [
        ("mean_treated", "sum_t", "sums"),
        ("mean_control", "TotalRevenue", "sums"),
        ("var_treated", "sum_squares_t", "sums of squares"),
        ("var_control", "sumsq", "sums of squares"),
        ("var_control", "avg_spend", "means"),
    ],
)
def test_sums_are_not_taken_for_means_and_variances(argument, name, kind):
    columns = {"n": [400, 300], "mean": [10.5, 10.1], "var": [25.0, 24.0]}
    table = {
        f"{part}_{arm}": pd.Series(values, name=f"{part}_total_spend")
        for part, values in columns.items()
        for arm in ("treated", "control")
    }
    GroupEffects.from_moments(**table)
    with pytest.warns(InputWarning, match=f"its name suggests {kind}[.]"):
        GroupEffects.from_moments(**table | {argument: table[argument].rename(name)})


def test_a_summary_gets_advice_that_it_can_follow(run):
    counts = {"nt": [800, 900, 700], "et": [80, 85, 66], "nc": [200, 900, 700], "ec": [16, 72, 57]}
    pd.DataFrame({"trial": list("abc"), **counts}).to_csv("a.csv", index=False)
    said = run("fit-summary a.csv --by trial --treated-counts nt et --control-counts nc ec").words
    assert "fit on their estimates and standard errors" in said
    assert not re.search("--propensity|--cluster|--planned-split", said)


def test_one_segment_has_no_ranking_and_a_long_label_keeps_its_space():
    X, _, arm, rng = groups(3000, 1)
    X["score"] = np.arange(3000) % 2
    y = np.where(rng.random(3000) < 0.2 * arm, np.nan, rng.normal(arm))
    with pytest.warns(DesignWarning):
        analysis = analyze(SegmentPolicy(max_segments=1, missing="drop"), X[["score"]], y, arm)
    assert analysis.curve.area.confidence_interval == (0, 0)
    assert "Ranking" not in str(analysis)
    assert "Missing outcomes Rows lack" in str(analysis)


@pytest.mark.parametrize(
    ("z", "words"), [(1.5, "close call"), (1.8, "picked the direction"), (2.1, "It beats")]
)
def test_a_single_decision_is_said_to_win_only_on_a_two_sided_test(z, words):
    policy = CESPolicy().fit_effects(GroupEffects.from_estimates([z], 1.0))
    assert words in " ".join(str(analyze(policy)).split())
