"""A policy is scored on its own logs, as far as they can tell."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy import (
    CESPolicy,
    MultiArmPolicy,
    SegmentPolicy,
    analyze,
    apply_policy,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy.evaluation import compare_policies, estimate_gain, policy_value
from sklearn_shrinkpolicy.exceptions import DesignWarning, InputWarning

EFFECTS = np.array([[0, 4, 1], [0, -2, 3], [0, -1, -2], [0, -3, -1]])  # by site and arm


def fitted_policy(n_arms, sign=1):
    site, arm = np.tile(np.indices((4, n_arms)).reshape(2, -1), 50)
    y = np.random.default_rng(0).normal(sign * EFFECTS[site, arm], 0.1)
    policy = CESPolicy() if n_arms == 2 else MultiArmPolicy(CESPolicy())
    return policy.fit(pd.DataFrame({"site": site}), y, arm)


def logs_of(policy, seed=0, n_rows=4000, **shares):
    """Return the arguments of policy_value, and the propensities."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n_rows), "site": rng.integers(4, size=n_rows)})
    logs = apply_policy(policy, people, unit="id", salt=str(seed), **shares)
    y = rng.normal(5 * logs["site"] + EFFECTS[logs["site"], logs["assigned"]], 3)
    return (policy, logs[["site"]], y, logs["assigned"]), logs.filter(like="propensity")


@pytest.mark.parametrize("given", ["by arm", "of treatment", "not", "with clusters"])
def test_a_holdout_alone_says_nothing_about_treating_everyone(given):
    rows, by_arm = logs_of(fitted_policy(2), holdout=0.2)
    design = {
        "by arm": {"propensity": by_arm},
        "of treatment": {"propensity": by_arm["propensity_1"]},
        "not": {},
        "with clusters": {"cluster": np.arange(len(by_arm))},
    }
    with pytest.warns(DesignWarning, match=r"arm 1 was never given to 7\d% .* gives the arm 0"):
        value = policy_value(*rows, **design[given])
    assert np.isnan([value.gain_over_all.value, *value.gain_over_all.confidence_interval]).all()
    assert value.gain_over_none.value == pytest.approx(4 / 4, abs=0.2)


def test_a_policy_that_treats_those_never_treated_has_no_value():
    (_, *rows), propensity = logs_of(fitted_policy(2), holdout=0.2)
    with pytest.warns(DesignWarning, match="never given"):
        value = policy_value(fitted_policy(2, sign=-1), *rows, propensity=propensity)
    assert np.isnan([value.value, value.gain_over_none.value]).all()


def test_an_arm_with_a_propensity_of_0_cannot_have_been_given():
    (policy, X, y, arm), propensity = logs_of(fitted_policy(2), holdout=0.2)
    with pytest.raises(ValueError, match="above 0 for the arm that each row was given"):
        policy_value(policy, X, y, 1 - arm, propensity=propensity)


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("explore", [0, 0.1])
def test_the_given_arms_probability_says_as_much_as_every_arms(n_arms, explore):
    rows, by_arm = logs_of(fitted_policy(n_arms), holdout=0.1, explore=explore)
    of_given_arm = by_arm.to_numpy()[np.arange(len(by_arm)), rows[3]]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = policy_value(*rows, propensity=of_given_arm)
        expected = policy_value(*rows, propensity=by_arm)
    assert any("so it is read as" in str(w.message) for w in caught) == (n_arms == 2)
    assert found.gain_over_none.value == pytest.approx(expected.gain_over_none.value)
    assert found.gain_over_all.value == pytest.approx(expected.gain_over_all.value, nan_ok=True)
    assert np.isnan(found.gain_over_all.value) == (explore == 0)


@pytest.mark.filterwarnings("ignore::sklearn_shrinkpolicy.exceptions.DesignWarning")
def test_three_arms_with_a_holdout_alone_need_no_propensities():
    rows, _ = logs_of(fitted_policy(3), n_rows=20_000, holdout=0.2)
    assert policy_value(*rows).gain_over_none.value == pytest.approx((4 + 3) / 4, abs=0.15)


@pytest.mark.filterwarnings("ignore::sklearn_shrinkpolicy.exceptions.DesignWarning")
def test_periods_with_different_holdouts_are_not_confounded():
    policy = fitted_policy(2)
    (_, X, y, arm), _ = logs_of(policy, n_rows=10_000, holdout=0.1)
    (_, X_2, y_2, arm_2), _ = logs_of(policy, seed=1, n_rows=10_000, holdout=0.6)
    rows = pd.concat([X, X_2]), np.append(y, y_2 + 30), np.append(arm, arm_2)
    value = policy_value(policy, *rows, strata=np.repeat([0, 1], 10_000))
    lower, upper = value.gain_over_none.confidence_interval
    assert lower < 1 < upper < lower + 1.5


def test_what_apply_policy_returns_can_be_scored_as_it_is():
    (policy, X, y, arm), by_arm = logs_of(fitted_policy(2), holdout=0.1, explore=0.1)
    logs = X.join(by_arm).assign(assigned=arm, id=7)
    assert policy_value(policy, logs, y, "assigned") == policy_value(
        policy, X, y, arm, propensity=by_arm
    )


def test_score_is_the_value_or_nan():
    (policy, *rows), propensity = logs_of(fitted_policy(2), holdout=0.2)
    with pytest.warns(DesignWarning, match="never given"):
        value = policy_value(policy, *rows, propensity=propensity).value
    assert policy.score(*rows, propensity=propensity) == pytest.approx(value)
    with pytest.warns(DesignWarning, match="cannot score it"):
        assert np.isnan(fitted_policy(2, sign=-1).score(*rows, propensity=propensity))


def raw_logs(n_rows=8000):
    """Return the logs of a policy that treats nine in ten of those with a tenure under 18."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"tenure": rng.integers(60, size=n_rows), "plan": rng.choice(["a", "b"], n_rows)}
    )
    propensity = 0.9 * (X["tenure"] < 18)
    arm = (rng.random(n_rows) < propensity) * 1
    return X, rng.normal(X["tenure"] / 5 + 8 * arm, 5), arm, propensity


@pytest.mark.slow
@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize(
    ("policy", "who"), [(SegmentPolicy(), "where tenure > 1[78]"), (CESPolicy(), "in the group")]
)
def test_a_fit_says_who_was_never_treated_and_its_analysis_claims_nothing(policy, who, is_stated):
    X, y, arm, propensity = raw_logs()
    design = {"propensity": propensity} if is_stated else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        analysis = analyze(policy, X, y, arm, require_evidence=True, **design)
        gain = estimate_gain(policy, X, y, arm, **design)
    said = f"The arm 1 was never given {who}.* \\((6[89]|7[012])% of the people"
    assert any(re.search(said, str(warning.message)) for warning in caught)
    assert re.search(said, analysis.checks["message"]["overlap"])
    assert np.isnan([analysis.gain.over_none.lower, gain.over_none.lower]).all()
    assert "cannot say whom to treat" in str(analysis)
    assert sum(analysis.rows.values()) == 2 * len(y)


def test_another_policys_logs_cannot_score_a_wider_rule():
    X, y, arm, _ = raw_logs()
    with pytest.warns(DesignWarning, match="never given|predicts the arm|Small groups"):
        assert np.isnan(policy_value(X["tenure"] < 30, X, y, arm).value)


def test_a_comparison_on_logs_leaves_out_only_what_they_cannot_tell():
    X, y, arm, propensity = raw_logs()
    rules = {"narrow": X["tenure"] < 9, "wide": X["tenure"] < 30}
    with pytest.warns(DesignWarning, match=r"\['wide', 'treat all'\] would give"):
        table = compare_policies(rules, X, y, arm, propensity=propensity).table
    assert table.loc["treat none", "lower"] < -8 * 9 / 60 < table.loc["treat none", "upper"]
    assert table["value"].isna().tolist() == [False, True, True, False]


@pytest.mark.parametrize("explore", [0, 0.1])
def test_the_trial_and_the_logs_are_fitted_together_with_the_period_as_strata(explore):
    (_, X, y, arm), propensity = logs_of(fitted_policy(2), holdout=0.1, explore=explore)
    (_, X_0, y_0, arm_0), _ = logs_of(fitted_policy(2), seed=1, explore=1)
    rows = pd.concat([X_0, X]), np.append(y_0, y + 30), np.append(arm_0, arm)
    period = np.repeat([0, 1], 4000)
    propensity = np.append(np.full(4000, 0.5), propensity["propensity_1"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        refit = CESPolicy().fit(*rows, strata=period, propensity=propensity)
    assert (np.abs(refit.cate_ - EFFECTS[:, 1]) < 3 * refit.std_error_).all()
    assert len(caught) == (explore == 0)  # that rows are left out
    with pytest.warns(DesignWarning, match="split between the arms differs by group"):
        CESPolicy().fit(*rows, strata=period)


def test_a_cost_is_not_taken_from_another_outcome_in_silence(tmp_path):
    (_, X, y, arm), _ = logs_of(fitted_policy(2), explore=1)
    save_policy(CESPolicy(cost=1).fit(X, pd.Series(y, name="margin"), arm), tmp_path / "p.json")
    policy = load_policy(tmp_path / "p.json")
    left = pd.Series(y, name="left")
    for score in (policy.score, partial(policy_value, policy)):
        with pytest.warns(InputWarning, match="fitted on the outcome 'margin'"):
            score(X, left, arm)
    assert policy_value(policy, X, left, arm, cost=0).value > policy.score(X, y, arm)


@pytest.mark.slow
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("shares", [(0.1, 0), (0, 0.1), (0.1, 0.1)])
def test_the_intervals_cover(n_arms, shares):
    policy = fitted_policy(n_arms)
    truth = EFFECTS[:, :n_arms].max(axis=1).mean()
    covered = []
    for seed in range(150):
        rows, propensity = logs_of(policy, seed, holdout=shares[0], explore=shares[1])
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            value = policy_value(*rows, propensity=propensity)
        lower, upper = value.gain_over_none.confidence_interval
        covered.append(lower < truth < upper)
    assert 0.9 <= np.mean(covered) < 0.995


def test_a_column_that_fits_both_readings_gets_a_warning():
    rng = np.random.default_rng(0)
    decision = rng.random(5000) < 0.9
    arm = decision ^ (rng.random(5000) < 0.1)
    of_given_arm = np.where(arm == decision, 0.9, 0.1)
    with pytest.warns(InputWarning, match="would also fit"):
        policy_value(decision, None, rng.normal(size=5000), arm, propensity=of_given_arm)


def test_with_three_arms_the_fit_names_the_arm_that_was_never_given():
    (_, X, y, arm), _ = logs_of(fitted_policy(3), explore=1)
    arm = arm.mask((X["site"] == 3) & (arm == 2), 1)
    propensity = np.where(X[["site"]] == 3, [1 / 3, 2 / 3, 0], 1 / 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        MultiArmPolicy(CESPolicy()).fit(X, y, arm, propensity=propensity)
    said = " ".join(str(warning.message) for warning in caught)
    assert re.findall(r"The arm (\d) was never given in the group 3", said) == ["2"]
