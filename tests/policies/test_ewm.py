from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_array_equal

from sklearn_shrinkpolicy import CESPolicy, EWMPolicy, GroupEffects, PoolingPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.exceptions import NewRowsWarning, SettingWarning
from tests.helpers import ignoring, seeds

FULL = pd.DataFrame(product(range(3), "xy", range(2)), columns=["a", "b", "c"])
JTPA = load_jtpa()


def forbidden(groups, ignore, monotone):
    """Mark each pair (i, j) where treating i and not j breaks a constraint."""
    implies = np.ones((len(groups), len(groups)), dtype=bool)
    for column in groups.columns.difference(ignore):
        values = groups[column]
        if column in monotone:
            ranks = values.map(monotone[column].index).to_numpy(int)
            implies &= ranks[:, None] <= ranks
        else:
            implies &= values.to_numpy()[:, None] == values.to_numpy()
    return implies


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No value of column")
@given(seeds)
@ignoring(NewRowsWarning)
def test_equals_exhaustive_search_and_binds_unseen_groups(seed):
    rng = np.random.default_rng(seed)
    groups = FULL.sample(rng.integers(3, 11), random_state=seed % 1000).sort_index()
    effects = GroupEffects.from_estimates(
        rng.normal(size=len(groups)), 1, groups=groups, shares=rng.random(len(groups))
    )
    ignore = [["c"], []][rng.integers(2)]
    monotone = {k: v for k, v in {"a": [2, 0, 1], "b": ["y", "x"]}.items() if rng.random() < 0.7}
    budget = [None, rng.random()][rng.integers(2)]
    policy = EWMPolicy(ignore=ignore, monotone=monotone, budget=budget).fit_effects(effects)

    options = np.array(list(product([0, 1], repeat=len(groups))))
    broken = ((options @ forbidden(groups, ignore, monotone)) * (1 - options)).any(axis=1)
    allowed = options[~broken & (options @ effects.shares <= (budget or 2))]
    assert_array_equal(
        policy.decisions_, allowed[np.argmax(allowed @ (effects.shares * effects.estimate))]
    )

    everywhere = policy.predict(FULL)
    assert_array_equal(everywhere[groups.index], policy.decisions_)
    assert everywhere @ forbidden(FULL, ignore, monotone) @ (1 - everywhere) == 0


def test_without_constraints_it_is_its_inner_policy():
    inner = ShrinkagePolicy(500, cost=774)
    found = EWMPolicy(inner).fit_effects(JTPA).summary()
    assert not hasattr(inner, "decisions_")
    pd.testing.assert_frame_equal(found, inner.fit_effects(JTPA).summary())


@ignoring(NewRowsWarning)
def test_an_unseen_level_of_an_ignored_column_changes_nothing():
    policy = EWMPolicy(CESPolicy(cost=774), ignore="race").fit_effects(JTPA)
    mixed = pd.concat([JTPA.groups, JTPA.groups.assign(race="new")])
    assert_array_equal(policy.predict(mixed), np.tile(policy.decisions_, 2))


def test_a_budget_may_be_met_exactly_and_a_tie_treats():
    effects = GroupEffects.from_estimates([3, 2, 1, 0, *[-1] * 6], 1)
    assert EWMPolicy(budget=0.3).fit_effects(effects).decisions_.tolist() == [1] * 3 + [0] * 7
    assert EWMPolicy(budget=0.9).fit_effects(effects).decisions_.tolist() == [1] * 4 + [0] * 6
    assert not EWMPolicy(budget=0).fit_effects(effects).decisions_.any()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ignore": ["rase"]}, "Did you mean 'race'"),
        ({"monotone": {"sex": ["Male", "female"]}}, "lists 'Male', which the data lacks"),
        ({"monotone": {"sex": "male"}}, "two or more distinct levels"),
        ({"monotone": ["sex"]}, "monotone must be a dict"),
        ({"monotone": {"sex": ["male", "female"]}, "ignore": ["sex"]}, "in both"),
        ({"budget": 30}, "budget must be None or a share"),
        ({"estimator": "ces"}, "estimator must be"),
        ({"estimator": ShrinkagePolicy(randomization=1)}, "Random decisions"),
    ],
)
def test_bad_constraints_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        EWMPolicy(**parameters).fit_effects(JTPA)


@pytest.mark.parametrize("constraint", [{"ignore": ["sex"]}, {"monotone": {"sex": ["m", "f"]}}])
@ignoring(NewRowsWarning)
def test_an_unseen_group_pays_its_own_cost_where_no_constraint_binds(constraint):
    groups = pd.DataFrame(product("abcd", "fm"), columns=["site", "sex"])
    costs = pd.Series([1, 1, 1, 1, 100, 100, 1, 1], pd.MultiIndex.from_frame(groups))
    effects = GroupEffects.from_estimates([2] * 4, 1, groups=groups[:4])
    policy = EWMPolicy(CESPolicy(cost=costs), **constraint).fit_effects(effects)
    assert policy.predict(groups).tolist() == [1, 1, 1, 1, 0, 0, 1, 1]


@pytest.mark.slow
@ignoring(NewRowsWarning, SettingWarning)
@given(seeds)
def test_unseen_groups_obey_the_constraints_whatever_their_costs_and_locations(seed):
    rng = np.random.default_rng(seed)
    seen = FULL.iloc[np.sort(rng.permutation(12)[: rng.integers(6, 10)])]
    costs = pd.Series(rng.normal(size=12), pd.MultiIndex.from_frame(FULL))
    inner = PoolingPolicy(location="regression", cost=costs if seed % 2 else 0.0)
    ignore, monotone = ["b"] * rng.integers(2), {"a": [2, 0, 1]} if seed % 3 else {"c": [0, 1]}
    effects = GroupEffects.from_estimates(rng.normal(size=len(seen)), 1, groups=seen)
    policy = EWMPolicy(inner, ignore=ignore, monotone=monotone).fit_effects(effects)
    treated = policy.predict(FULL).astype(bool)
    assert not (forbidden(FULL, ignore, monotone) & np.outer(treated, ~treated)).any()
    assert [policy.predict(FULL[at : at + 1])[0] for at in range(12)] == treated.tolist()


def test_an_unseen_group_follows_its_regression_location():
    groups = pd.DataFrame(product("ab", "xy", "fm"), columns=["site", "age", "sex"])
    additive = 2 - 4 * (groups["site"] == "b") - 1 * (groups["age"] == "y") + 0.0
    effects = GroupEffects.from_estimates(additive[:6], 1, groups=groups[:6])
    policy = EWMPolicy(PoolingPolicy(location="regression"), ignore=["sex"]).fit_effects(effects)
    assert policy.predict(groups).tolist() == (additive > 0).tolist()
