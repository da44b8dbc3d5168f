"""Each check fails on its fault, names the place, and passes on clean trials."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone

from sklearn_shrinkpolicy import CESPolicy, MultiArmPolicy, SegmentPolicy, analyze
from sklearn_shrinkpolicy.exceptions import DesignWarning, FewRowsWarning
from sklearn_shrinkpolicy.moments import LevelSplit
from tests.helpers import ignoring, seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*(predicts the arm|lack an arm|does not fit)")
each_policy = pytest.mark.parametrize(
    "policy", [MultiArmPolicy(CESPolicy()), SegmentPolicy()], ids=repr
)


def visits(n_rows=12_000, n_arms=2):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"browser": rng.choice(["chrome", "firefox", "safari"], n_rows)})
    return X, rng.normal(size=n_rows), rng.integers(n_arms, size=n_rows), rng


def failed(*arguments, **options):
    checks = analyze(*arguments, **options).checks
    return checks["message"][~checks["passed"]].to_dict()


@given(seeds)
def test_the_split_is_tested_by_exact_binomial_tails(seed):
    counts = np.random.default_rng(seed).integers(1, 40, (3, 2))
    z = LevelSplit(2.0 * counts, 4.0 * counts).z_scores(np.array([0.3, 0.7]))
    sizes = counts.sum(axis=1)
    tails = stats.binom.cdf(counts[:, 0], sizes, 0.3), stats.binom.sf(counts[:, 0] - 1, sizes, 0.3)
    assert_allclose(stats.norm.sf(z[:, 0]), np.minimum(np.minimum(*tails), 0.5))


@each_policy
@pytest.mark.parametrize("n_arms", [2, 3])
def test_rows_lost_in_one_level_are_found_and_stand_first(policy, n_arms):
    X, y, arm, rng = visits(n_arms=n_arms)
    kept = ~((X["browser"] == "safari") & (arm == 1) & (rng.random(12_000) < 0.3))
    analysis = analyze(policy, X[kept], y[kept], arm[kept])
    assert analysis.checks["passed"].drop("sample_ratio").all()
    assert "“browser” is “safari”, the arm “1”" in analysis.checks["message"]["sample_ratio"]
    assert str(analysis).startswith("FAILED CHECKS\n  Sample ratio")


@pytest.mark.parametrize(
    "plan", [{"planned_split": 0.55}, {"planned_split": {0: 0.45}}, {"propensity": 0.55}]
)
def test_a_split_off_the_plan_is_found(plan):
    X, y, arm, _ = visits()
    assert list(failed(CESPolicy(), X, y, arm, **plan)) == ["sample_ratio"]
    assert not failed(CESPolicy(), X, y, arm, planned_split=0.5)


@each_policy
def test_survey_weights_that_differ_by_arm_are_held_to_each_other_and_not_to_the_plan(policy):
    X, y, arm, _ = visits(4000)
    weight = 1.0 + 2 * arm
    assert not failed(policy, X, y, arm, survey_weight=weight, planned_split=0.5)

    is_safari = X["browser"] == "safari"
    weight[is_safari] = 1
    share = arm[is_safari].mean()
    message = failed(policy, X, y, arm, survey_weight=weight, planned_split=0.5)["sample_ratio"]
    assert f"“safari”, the arm “1” has {share:.1%} of the weighted rows" in message


@each_policy
def test_a_covariate_that_the_treatment_moved_is_found(policy):
    X, y, arm, rng = visits(4000)
    covariates = pd.DataFrame({"age": rng.normal(size=4000), "opens": rng.normal(0.3 * arm)})
    assert "“opens”" in failed(policy, X, y, arm, covariates=covariates)["balance"]


@each_policy
def test_extreme_propensities_warn_and_a_ramp_up_does_not(policy):
    X, y, _, rng = visits(2000)
    extreme = np.clip(1 / (1 + np.exp(-3 * rng.normal(size=2000))), 0.005, 0.995)
    with pytest.warns(UserWarning, match="overlap is poor"):
        assert "overlap" in failed(policy, X, y, rng.binomial(1, extreme), propensity=extreme)
    ramp = np.where(X["browser"] == "safari", 0.05, 0.5)
    assert not failed(policy, X, y, rng.binomial(1, ramp), propensity=ramp)


@each_policy
def test_people_with_many_rows_need_clusters(policy):
    X, y, arm, _ = visits(4000)
    user = np.arange(4000) % 400
    X.index = pd.Index(user, name="user_id")
    assert "400 values of “user_id”" in failed(policy, X, y, arm[user])["repeated_units"]
    assert not failed(policy, X, y, arm[user], cluster=user)
    assert not failed(policy, X, y, arm)


@each_policy
@ignoring(FewRowsWarning)
def test_few_events_and_one_huge_outcome_are_found(policy):
    X, y, arm, _ = visits(4000)
    assert list(failed(policy, X, 1.0 * (y > 3.1), arm)) == ["few_events"]
    y[np.flatnonzero(arm)[0]] = 20_000
    assert (
        "about 20,000, carries most of the variance in the arm “1”"
        in failed(policy, X, y, arm)["outlier"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit --by", "segment --using"])
def test_the_command_searches_columns_that_no_flag_names(run, command):
    X, y, arm, _ = visits(4000)
    user = np.arange(4000) // 10
    X.assign(variant=np.take(["old", "new"], arm[user]), user_id=user, y=y, t=arm[user]).to_csv(
        "a.csv", index=False
    )
    line = f"{command} browser --outcome y --treatment t a.csv --analysis a.json"
    assert "“user_id” repeat" in run(line).err
    checks = pd.DataFrame(json.loads(Path("a.json").read_text("utf-8"))["checks"])
    assert "repeated_units" in set(checks["check"][~checks["passed"]])
    assert "FAILED" not in run(f"{line} --cluster user_id --planned-split 50%").err
    assert "90.0% was planned" in " ".join(
        run(f"{line} --planned-split 0=0.9 --planned-split 1=1/10").err.split()
    )


@each_policy
def test_outcomes_that_go_missing_in_one_arm_are_found(policy):
    X, y, arm, rng = visits(3000)
    is_lost = rng.random(3000) < 0.05
    policy = (
        clone(policy).set_params(missing="drop")
        if isinstance(policy, SegmentPolicy)
        else MultiArmPolicy(CESPolicy(missing="drop"))
    )
    assert not failed(policy, X, np.where(is_lost, np.nan, y), arm)
    with pytest.warns(DesignWarning, match="more often in one arm"):
        messages = failed(policy, X, np.where(is_lost & (arm == 1), np.nan, y), arm)
    assert f"0 of “0”, {(is_lost & (arm == 1)).sum()} of “1”" in messages["missing_outcomes"]


def test_rows_sorted_by_arm_are_no_repeated_units():
    X, y, arm, rng = visits(3000)
    X["city"] = rng.integers(30, size=3000)
    assert not failed(CESPolicy(), X[["city"]], y, np.sort(arm))


@pytest.mark.slow
def test_a_few_large_clusters_are_found():
    X, y, _, rng = visits(1200)
    X["city"] = rng.integers(12, size=1200)
    with pytest.warns(UserWarning, match="pass cluster"):
        checks = failed(SegmentPolicy(), X, y, X["city"] % 2)
    assert "12 values of “city”" in checks["repeated_units"]
