"""Pseudo-observations, against statsmodels' Kaplan-Meier curve."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from sklearn_shrinkpolicy import survival_outcome
from tests.helpers import seeds

each_target = pytest.mark.parametrize("target", ["restricted_mean", "survival"])


def censored(n_rows=600, seed=0, digits=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"plan": rng.choice(["a", "b"], n_rows), "age": rng.uniform(18, 80, n_rows)})
    arm = rng.integers(2, size=n_rows)
    lives = rng.exponential(10 * np.where(arm & (X["plan"] == "a"), 2.5, 1))
    leaves = rng.exponential(np.where(arm, 10, 30))
    return X, np.minimum(lives, leaves).round(digits), lives <= leaves, arm


def kaplan_meier(time, event, horizon, target):
    curve = SurvfuncRight(time, event)
    times = curve.surv_times[curve.surv_times <= horizon]
    heights = np.append(1, curve.surv_prob[: len(times)])
    return heights[-1] if target == "survival" else heights @ np.diff([0, *times, horizon])


@each_target
@given(seeds)
def test_each_arms_mean_is_its_kaplan_meier_value_with_ties(target, seed):
    _, time, event, arm = censored(seed=seed)
    outcome = survival_outcome(time, event, arm, horizon=8, target=target)
    for rows in arm == 0, arm == 1:
        assert outcome[rows].mean() == pytest.approx(
            kaplan_meier(time[rows], event[rows], 8, target)
        )


@each_target
def test_they_are_close_to_the_exact_jackknife(target):
    _, time, event, _ = censored(500, digits=1)
    without = [
        kaplan_meier(np.delete(time, i), np.delete(event, i), 12, target) for i in range(500)
    ]
    exact = 500 * kaplan_meier(time, event, 12, target) - 499 * np.array(without)
    outcome = survival_outcome(time, event, np.zeros(500), horizon=12, target=target)
    assert outcome.std() == pytest.approx(exact.std(), rel=0.01)
    assert_allclose(outcome, exact, atol=0.03 * exact.std())


@given(seeds)
def test_without_censoring_they_are_the_times_and_weights_are_repeats(seed):
    _, time, event, arm = censored(200, seed)
    assert_allclose(
        survival_outcome(time, time >= 0, arm, horizon=5), np.minimum(time, 5), atol=1e-9
    )
    count = np.random.default_rng(seed).integers(1, 4, 200)
    weighted = survival_outcome(time, event, arm, horizon=5, sample_weight=count)
    repeated = survival_outcome(
        time.repeat(count), event.repeat(count), arm.repeat(count), horizon=5
    )
    assert_allclose(weighted.repeat(count), repeated, atol=1e-9)


def test_a_series_keeps_its_index_and_missing_rows_stay_missing():
    time = pd.Series([2, np.nan, 9, 3, 8, 7], list("abcdef"), name="days")
    outcome = survival_outcome(time, [1, 1, 1, 1, 0, None], [0, 0, 0, 1, 1, 1], horizon=6)
    assert outcome.dropna().to_dict() == pytest.approx({"a": 2, "c": 6, "d": 3, "e": 6})
    assert outcome.name == "restricted mean of days up to 6"


@pytest.mark.parametrize(
    ("time", "event", "horizon", "message"),
    [
        ([1, -2, 3, 4], [1, 1, 1, 1], 1, "negative"),
        ([1, 2, 3, 4], [1, 2, 1, 2], 1, "status"),
        ([1, 2.5, 3, 4], [1, 0, 1, 0], 3, "arm 'a'. The largest one allowed is 2.5"),
        ([1, 2, 3], [1, 1, 1], 1, "one value for each row"),
    ],
)
def test_impossible_input_is_refused(time, event, horizon, message):
    with pytest.raises(ValueError, match=message):
        survival_outcome(time, event, list("aabb"), horizon=horizon)


def test_censoring_that_depends_on_a_column_is_named():
    X, time, event, arm = censored(3000)
    survival_outcome(time, event, arm, horizon=10, X=X)  # which would raise if it warned
    end = np.where(X["age"] > 60, np.random.default_rng(1).exponential(10, 3000), np.inf)
    with pytest.warns(UserWarning, match="Censoring depends on the column 'age'"):
        survival_outcome(np.minimum(time, end), event & (time <= end), arm, horizon=10, X=X)


@pytest.mark.parametrize("command", ["fit --by", "segment --using"])
def test_the_command_names_the_estimand_and_the_censoring(run, command):
    X, time, event, arm = censored(3000)
    X.assign(months=time, died=np.where(event, "yes", "no"), t=arm).to_csv("a.csv", index=False)
    line = f"{command} plan --outcome months --treatment t --cost 1 --out p.json a.csv --event died"
    text = " ".join(run(f"{line} --horizon 12").err.split())
    share = np.mean((~event & (time < 12))[arm == 1])
    assert "restricted mean of months up to 12" in text
    assert f"{share:.0%} of “1”" in text
    assert f"{kaplan_meier(time[arm == 0], event[arm == 0], 12, 'mean'):.2f}" in text
    assert (run("predict p.json a.csv").table()["decision"] == (X["plan"] == "a")).all()
    assert "--horizon" in run(line).refusal()


def test_the_command_fails_checks_on_few_events_and_uneven_censoring(run):
    X, time, event, arm = censored(3000)
    X.assign(months=time, died=event & (np.arange(3000) < 15), t=arm).to_csv("a.csv", index=False)
    line = "--outcome months --treatment t --event died --horizon"
    assert "Few events The arm" in run(f"fit a.csv --by plan {line} 12").words
    assert "is part of the outcome" in run(f"segment a.csv --using died {line} 12").refusal()

    leaves = (X["plan"] == "a") & (np.arange(3000) % 2 == 0)
    X.assign(months=np.where(leaves, time / 9, time), died=event & ~leaves, t=arm).to_csv("a.csv")
    words = run(f"fit a.csv --by plan {line} 12").words
    assert "FAILED CHECKS Censoring Censoring depends on the column “plan”" in words


@pytest.mark.parametrize(
    ("target", "expected"),
    [("restricted_mean", [1, 2, 3, 4, 2, 5, 8, 8]), ("survival", [0, 0, 0, 0, 0, 0, 1, 1])],
)
def test_a_curve_that_has_reached_zero_is_known_beyond_its_end(target, expected):
    time, arm = [1, 2, 3, 4, 2, 5, 9, 12], [0] * 4 + [1] * 4
    outcome = survival_outcome(time, [1, 1, 1, 1, 1, 1, 0, 0], arm, horizon=8, target=target)
    assert_allclose(outcome, expected, atol=1e-12)
    with pytest.raises(ValueError, match="beyond the follow-up of the arm 0"):
        survival_outcome([1, 2, 4, 4, 2, 5, 9, 12], [1, 1, 1, 0, 1, 1, 0, 0], arm, horizon=8)
