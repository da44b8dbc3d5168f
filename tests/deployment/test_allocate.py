"""Hard caps on a given list, and the score in SQL."""

import sqlite3
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    MultiArmPolicy,
    SegmentPolicy,
    allocate,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.allocation import Candidates, CappedList, Caps, Market
from tests.helpers import seeds

each_kind = pytest.mark.parametrize("kind", ["groups", "arms", "segments", "model"])


@cache
def fitted(kind):
    rng, n_rows = np.random.default_rng(0), 3000
    X = pd.DataFrame({"age": rng.integers(10, size=n_rows), "plan": rng.choice(["a", "b"], n_rows)})
    arm = rng.integers(2 if kind in ("groups", "segments") else 3, size=n_rows)
    y = rng.normal((arm == 1) * (X["age"] / 3 - 0.5) + (arm == 2) * 2 * (X["plan"] == "a"), 0.3)
    policy = {
        "groups": CESPolicy(cost=0.1),
        "arms": MultiArmPolicy(cost={1: 0.1, 2: 0.3}),
        "segments": SegmentPolicy(cost=0.1),
        "model": SegmentPolicy(max_segments=None, cost={1: 0.1, 2: 0.3}),
    }[kind]
    return policy.fit(X, y, arm), X[:500]


def best_effects(policy, X):
    effects = policy.decision_function(X)
    return effects if effects.ndim == 1 else effects[:, 1:].max(axis=1)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    net = rng.normal(0.5, 1, (60, rng.integers(1, 4)))
    return net, rng.uniform(0.1, 2, net.shape), int(rng.integers(1, 40)), rng.uniform(1, 30)


def most_that_can_be_gained(net, loads, most):
    one_arm_each = np.kron(np.eye(len(net)), np.ones(net.shape[1]))
    matrix = np.vstack([np.reshape(loads, (len(most), -1)), one_arm_each])
    return -linprog(-net.ravel(), matrix, [*most, *np.ones(len(net))]).fun


def total(values, arms):
    return np.insert(values, 0, 0, axis=1)[np.arange(len(arms)), arms].sum()


@pytest.mark.slow
@given(seeds)
def test_caps_are_kept_and_little_is_lost_to_a_linear_programme(seed):
    net, spend, n_treated, total_spend = random_problem(seed)
    capped = CappedList(Candidates(net, np.ones(60)), np.asarray, np.asarray)
    for caps in (n_treated, None), (None, total_spend), (n_treated, total_spend):
        arms = capped.arms(Caps(*caps), spend)
        most = [caps[0] or 60, caps[1] or 1e6]
        assert np.count_nonzero(arms) <= most[0]
        assert total(spend, arms) <= most[1]
        best = most_that_can_be_gained(net, [np.ones(net.shape), spend], most)
        n_split = (
            0 if caps[1] is None else 2 - (caps[0] is None)
        )  # people whom the programme splits
        assert total(net, arms) >= best - n_split * net.max() - 1e-9


@given(seeds)
def test_prices_keep_two_limits_and_lose_little(seed):
    net, spend, n_treated, total_spend = random_problem(seed)
    loads, most = np.array([np.ones(net.shape), spend]), np.array([n_treated + 0.5, total_spend])
    market = Market(net, loads, np.ones(60))
    prices = market.prices(most)
    arms = np.insert(market.priced(prices), 0, 0, axis=1).argmax(axis=1)
    assert (market.use(prices) <= most).all()
    assert total(net, arms) >= most_that_can_be_gained(net, loads, most) - 3 * net.max()


@each_kind
def test_exactly_the_best_so_many_are_treated_in_any_row_order(kind):
    policy, X = fitted(kind)
    arms = pd.Series(allocate(policy, X, n_treated=123))
    effects = best_effects(policy, X)
    assert np.count_nonzero(arms) == 123
    assert effects[arms > 0].min() >= effects[arms == 0].max()
    assert_array_equal(arms[arms > 0], policy.predict(X)[arms > 0])
    shuffled = X.sample(frac=1, random_state=1)
    assert_array_equal(allocate(policy, shuffled, n_treated=123), arms[shuffled.index])
    assert np.count_nonzero(allocate(policy, pl.from_pandas(X), n_treated=123)) == 123
    assert_array_equal(allocate(policy, X, n_treated=10**6), policy.predict(X))


@each_kind
def test_a_spending_cap_is_filled_to_within_one_cost(kind):
    spend = np.take([0, 0.1, 0.3], allocate(*fitted(kind), total_spend=20)).sum()
    assert 19.7 < spend <= 20 + 1e-9


def test_what_cannot_be_allocated_is_refused():
    policy, X = fitted("groups")
    with pytest.raises(ValueError, match="Give n_treated, total_spend or both"):
        allocate(policy, X)
    ordered = EWMPolicy(ignore=["plan"]).fit_effects(policy.effects_)
    with pytest.raises(ValueError, match="could violate ignore and monotone"):
        allocate(ordered, X, n_treated=5)
    with pytest.raises(ValueError, match="caps the cost, which is 0"):
        allocate(CESPolicy().fit_effects(policy.effects_), X, total_spend=5)


def test_the_command_treats_the_same_people_in_any_row_order(run):
    policy, X = fitted("segments")
    save_policy(policy, "p.json")
    treated = []
    for seed in range(2):
        X.sample(frac=1, random_state=seed).to_csv("a.csv", index_label="id")
        table = run("predict p.json a.csv --n-treated 77").table()
        treated.append(set(table["id"][table["decision"] == 1]))
    assert treated[0] == treated[1]
    assert len(treated[0]) == 77


@each_kind
def test_the_sql_gives_the_score(kind):
    policy, X = fitted(kind)
    link = sqlite3.connect(":memory:")
    X.to_sql("t", link)
    scores = link.execute(f"SELECT {to_sql(policy, dialect='sqlite', output='effect')} FROM t")
    assert_allclose(np.ravel(scores.fetchall()), best_effects(policy, X), atol=1e-12)
    link.close()


def test_one_unaffordable_person_does_not_block_cheaper_ones():
    effects = GroupEffects.from_estimates([1100, 6], 1, groups=pd.Series(["a", "b"], name="g"))
    policy = CESPolicy(cost={"a": 100, "b": 1}).fit_effects(effects)
    people = pd.DataFrame({"g": ["a"] * 2 + ["b"] * 50})
    for cap, expected in (50, [0, 50]), (120, [1, 20]):
        treated = pd.Series(allocate(policy, people, total_spend=cap)).groupby(people["g"]).sum()
        assert treated.tolist() == expected


@pytest.mark.parametrize(
    ("guardrail", "n_treated", "expected"),
    [
        (0.3, 100, [100, 0]),
        (0.3, 900, [300, 0]),
        (0.7, 900, [500, 200]),
        ((0.2, None), 300, [300, 0]),
    ],
)
def test_a_guardrail_splits_the_group_at_its_margin(guardrail, n_treated, expected):
    group, arm = np.tile(np.indices((2, 2)).reshape(2, -1), 200)
    y = np.random.default_rng(0).normal(arm * (2 - group), 0.1)
    policy = EWMPolicy(CESPolicy(), guardrails={"harm": guardrail})
    policy.fit(pd.DataFrame({"g": group}), y, arm, metrics=pd.Series(arm, name="harm"))
    people = pd.DataFrame({"g": np.arange(1000) % 2})
    arms = pd.Series(allocate(policy, people, n_treated=n_treated))
    assert arms.groupby(people["g"]).sum().tolist() == expected
    assert_array_equal(allocate(policy, people[::-1], n_treated=n_treated), arms[::-1])
