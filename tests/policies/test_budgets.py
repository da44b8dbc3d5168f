from itertools import product

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy import EWMPolicy, GroupEffects, PoolingPolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.policies._fitted import _knapsack


def small_problem(rng, size):
    """Sizes and effects with ties, and sizes that differ by a few in a million."""
    sizes = [rng.integers(1, 9, size), 10**6 - rng.integers(3, size=size), rng.random(size)]
    effects = [rng.normal(size=size), rng.integers(-1, 4, size), np.ones(size)]
    return sizes[rng.integers(3)], effects[rng.integers(3)].astype(float)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_budget_equals_exhaustive_search(ordered, capfd):
    for seed in range(100 if ordered else 500):
        rng = np.random.default_rng(seed)
        groups = pd.DataFrame(product(range(rng.integers(2, 6)), range(2)), columns=["a", "b"])
        sizes, effects = small_problem(rng, len(groups))
        table = GroupEffects.from_estimates(effects, 1, groups=groups, shares=sizes)
        budget = rng.choice([0.5, 0.25, rng.random()])
        policy = EWMPolicy(budget=budget, monotone={"b": [0, 1]} if ordered else None)
        chosen = policy.fit_effects(table).decisions_
        options = np.array(list(product([0, 1], repeat=len(groups))))
        allowed = options @ table.shares <= budget + 1e-12
        allowed &= (options[:, ::2] <= options[:, 1::2]).all(axis=1) | (not ordered)
        assert (options[allowed] == chosen).all(axis=1).any()
        best = (options[allowed] @ (table.shares * effects)).max()
        assert chosen @ (table.shares * effects) == pytest.approx(best, rel=1e-10, abs=1e-13), seed
    assert capfd.readouterr().out == ""


def test_equal_effects_fill_the_budget_to_the_last_person():
    policy = EWMPolicy(PoolingPolicy(cost=774), budget=0.3).fit_effects(load_jtpa())
    assert policy.shares_ @ policy.decisions_ * 11_204 == pytest.approx(3361)


def test_a_choice_just_inside_the_budget_is_not_shut_out():
    effects = GroupEffects.from_estimates([6, 8, 7, 1], 1, shares=[999998, 999999, 999998, 999998])
    assert EWMPolicy(budget=0.5).fit_effects(effects).decisions_.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("constraint", [{"ignore": ["b"]}, {"monotone": {"b": [0, 1]}}])
def test_a_tiny_loss_is_not_a_tie(constraint):
    groups = pd.DataFrame({"a": [0, 1], "b": 0})
    effects = GroupEffects.from_estimates([1000, -0.01], 1, shares=[1e6, 1], groups=groups)
    assert EWMPolicy(**constraint).fit_effects(effects).decisions_.tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:These decisions are the best found")
@pytest.mark.parametrize("spread", [0, 1e-4, 1])
def test_ten_thousand_groups_come_close_to_the_fractional_bound(spread):
    rng = np.random.default_rng(0)
    effects = 1 + spread * rng.normal(size=10_000)
    table = GroupEffects.from_estimates(effects, 1, shares=rng.lognormal(size=10_000))
    chosen, order = EWMPolicy(budget=0.3).fit_effects(table).decisions_, np.argsort(-effects)
    gains = table.shares * effects
    bound = np.interp(0.3, np.cumsum(table.shares[order]), np.cumsum(gains[order]))
    assert table.shares @ chosen <= 0.3 + 1e-12
    assert gains @ chosen > 0.999 * bound


def test_a_search_cut_short_gives_a_true_gap(monkeypatch):
    rng = np.random.default_rng(0)
    table = GroupEffects.from_estimates(np.ones(14), 1, shares=rng.random(14))
    best = EWMPolicy(budget=0.4).fit_effects(table).decisions_ @ table.shares
    monkeypatch.setattr(_knapsack, "_MAX_STATES", 2)
    with pytest.warns(UserWarning, match="not proved") as caught:
        found = EWMPolicy(budget=0.4).fit_effects(table).decisions_ @ table.shares
    gap = float(str(caught[0].message).split("up to ")[1].split()[0])
    assert found < best <= found + 1.05 * gap
