import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy, EWMPolicy, MultiArmPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.evaluation import policy_value
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from tests.helpers import RULES, ignoring, trial, xy

MEANS = pd.DataFrame({"none": [0, 0, 0], "call": [5, -1, 2], "mail": [3, -2, 4]}, list("abc"))
DATA = MEANS.stack().rename_axis(["g", "arm"]).reset_index(name="y")
DATA = pd.concat([DATA.assign(y=DATA["y"] + noise) for noise in (-1, 1) * 5], ignore_index=True)
X, Y = DATA[["g"]], DATA[["y", "arm"]]
GROUPS = pd.DataFrame({"g": list("abc")})


def test_each_group_gets_its_best_arm_net_of_cost():
    policy = MultiArmPolicy(CESPolicy(), control="none").fit(X, Y)
    assert policy.predict(GROUPS).tolist() == ["call", "none", "mail"]
    assert policy.score(X, Y) == pytest.approx((5 + 0 + 4) / 3)
    policy.set_params(cost={"call": 3, "mail": {"a": 0, "b": 0, "c": 5}}).fit(X, Y)
    assert policy.predict(GROUPS).tolist() == ["mail", "none", "none"]
    assert policy.score(X, Y) == pytest.approx(1)
    assert_allclose(policy.decision_function(GROUPS), [[0, 2, 3], [0, -4, -2], [0, -1, -1]])
    assert policy.summary().query("decision == 1").index.tolist() == [("a", "mail")]
    assert not hasattr(policy, "regret_bound_")


@pytest.mark.parametrize("rule", RULES)
def test_two_arms_give_the_rule_itself(rule):
    X, y = xy(trial())
    multi, single = MultiArmPolicy(rule(), cost=0.3).fit(X, y), rule(cost=0.3).fit(X, y)
    pd.testing.assert_frame_equal(multi.summary().droplevel("arm"), single.summary())
    assert multi.score(X, y) == single.score(X, y)


def test_an_ignored_column_does_not_pick_the_arm():
    policy = MultiArmPolicy(EWMPolicy(ignore=["g"]), control="none", cost=0.5).fit(X, Y)
    assert policy.predict(GROUPS).tolist() == ["call"] * 3


def test_chances_per_arm():
    rng, block = np.random.default_rng(0), np.repeat([0, 1], 15_000)
    chances = pd.DataFrame(np.array([[0.6, 0.3, 0.1], [0.2, 0.2, 0.6]])[block], columns=list("cab"))
    arm = np.array(list("cab"))[(rng.random((30_000, 1)) > chances.cumsum(axis=1)).sum(axis=1)]
    X, y = np.zeros((30_000, 1)), 3 * block + (arm == "a") + rng.normal(size=30_000)
    policy = MultiArmPolicy(control="c")
    assert policy.fit(X, y, arm).predict([[0]]).tolist() == ["b"]
    assert_allclose(
        policy.fit(X, y, arm, propensity=chances).decision_function([[0]]), [[0, 1, 0]], atol=0.1
    )
    with pytest.raises(ValueError, match="one column of propensities per arm"):
        policy.fit(X, y, arm, propensity=chances["a"])


def test_scored_rows_must_hold_every_arm_that_is_assigned():
    policy, kept = MultiArmPolicy(CESPolicy(), control="none").fit(X, Y), DATA["arm"] != "mail"
    with pytest.raises(ValueError, match=r"assigns the arms \['mail'\]"):
        policy.score(X[kept], Y[kept])
    assert policy.fit(X[kept], Y[kept]).score(X, Y) == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"control": None}, "control arm is unclear"),
        ({"estimator": CESPolicy(cost=1)}, "inner estimator sets cost"),
        ({"estimator": EWMPolicy(CESPolicy(control="none"))}, "inner estimator sets cost"),
        ({"estimator": EWMPolicy(budget=0.5)}, "would not hold"),
        ({"estimator": ShrinkagePolicy(randomization=1)}, "would not hold"),
        ({"cost": {"call": 1}}, "no entry for the arm 'mail'"),
        ({"cost": {"none": 1, "call": 1, "mail": 1}}, "control's own must be 0"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        MultiArmPolicy(**{"control": "none"} | parameters).fit(X, Y)


@ignoring(FewRowsWarning)
def test_an_arm_that_never_meets_the_control_in_a_group_is_reported():
    groups, arms = [["a"]] * 4 + [["b"]] * 4, [0, 0, 1, 1, 1, 1, 2, 2]
    with pytest.warns(UserWarning, match="No group has both arms.* for 2 against the control"):
        MultiArmPolicy().fit(groups, [0, 1, 0, 1, 10, 11, 10, 11], arms)


def test_known_chances_restore_the_shares_when_an_arm_is_left_out():
    arms = np.repeat([0, 1, 2, 0, 1, 2], [45, 45, 10, 10, 10, 80])
    groups = np.repeat([0, 1], 100)
    chances = np.array([[0.45, 0.45, 0.1], [0.1, 0.1, 0.8]])[groups]
    y = 10.0 * groups + np.resize([0.1, -0.1], 200)
    policy = CESPolicy(treated=1).fit(groups[:, None], y, arms, propensity=chances)
    assert_allclose(policy.shares_, 0.5)
    value = policy_value(policy, groups[:, None], y, arms, propensity=chances)
    # the baselines 0 and 10 have a standard deviation of 5
    assert_allclose([value.value, value.std_error], [5, 5 / 200**0.5], rtol=0.01)
