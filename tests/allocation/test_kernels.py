from itertools import product

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy.allocation import Grid, Limits, Market, priority
from sklearn_shrinkpolicy.allocation._knapsack import pack
from sklearn_shrinkpolicy.allocation._problem import Loads, fractional_prices
from tests.helpers import seeds


def with_option_zero(values):
    return np.insert(values, 0, 0, axis=-1)


@given(seeds)
def test_the_knapsack_equals_exhaustive_search(seed):
    rng, items = np.random.default_rng(seed), np.arange(6)
    n_limits = rng.integers(1, 3)
    values = with_option_zero(rng.normal(0.5, 1, (6, 2)))
    loads = Loads(with_option_zero(rng.random((n_limits, 6, 2))), rng.uniform(0, 2.5, n_limits))

    def fits(choice):
        return (loads.amounts[:, items, choice].sum(axis=1) <= loads.limits + 1e-9).all()

    best = max(values[items, choice].sum() for choice in filter(fits, product(range(3), repeat=6)))
    packing = pack(values, loads)
    assert fits(packing.choice)
    assert values[items, packing.choice].sum() == pytest.approx(best)
    assert packing.gap == 0


def test_a_price_is_the_value_per_load_of_the_first_item_that_does_not_fit():
    values, amounts = with_option_zero([[6.0], [5], [4]]), with_option_zero([[[1.0], [2], [4]]])
    assert_allclose(fractional_prices(values, Loads(amounts, np.array([2.0]))), [2.5])
    assert_allclose(fractional_prices(values, Loads(amounts, np.array([7.0]))), [0])
    two_limits = Loads(np.vstack([amounts, amounts]), np.array([2.0, 9]))
    assert_allclose(fractional_prices(values, two_limits), [2.5, 0], atol=1e-9)


@given(seeds)
def test_an_ordered_grid_equals_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    effects, shares = rng.normal(size=6), rng.dirichlet(np.ones(6))
    allowed = [
        choice
        for choice in map(np.array, product([0, 1], repeat=6))
        if (np.diff(choice.reshape(2, 3)) >= 0).all() and shares @ choice <= 0.6
    ]
    loads = Limits(budget=0.6).loads(shares, np.zeros((6, 2)), {})
    found = Grid((2, 3)).best(np.arange(6), effects, shares, loads)
    assert_array_equal(found.choice, max(allowed, key=lambda choice: shares * effects @ choice))


def test_a_decision_forces_its_neighbours_along_the_order_only():
    grid = Grid((2, 3))
    assert np.flatnonzero(grid.forced_treated([1])).tolist() == [1, 2]
    assert np.flatnonzero(grid.forced_untreated([4])).tolist() == [3, 4]


def test_priority_changes_sign_where_the_budget_ends():
    net, shares = np.linspace(2, 1, 100)[:, None], np.full(100, 0.01)
    market = Market(net, np.ones((1, 100, 1)), shares)
    priced = market.priced(market.prices(np.array([0.305])))
    assert (priority(priced, shares) > 0).sum() == 30
    assert market.prices(np.array([1.01])) == 0
