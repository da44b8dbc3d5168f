"""A policy is scored on its own logs, as far as they can tell."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy import CESPolicy, MultiArmPolicy, apply_policy
from sklearn_shrinkpolicy.evaluation import policy_value
from sklearn_shrinkpolicy.exceptions import DesignWarning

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
    with pytest.warns(DesignWarning, match=r"arm 1 was never given to 7\d% .* decides on 0"):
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
