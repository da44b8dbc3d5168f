from itertools import product

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize_scalar

from sklearn_shrinkpolicy.regret import (
    _knapsack,
    expected_regret,
    max_regret,
    regret_bound,
    shrinkage_weights,
)
from tests.helpers import REFERENCE, case_id, design, feasible_effects, random_design, seeds


@pytest.mark.parametrize("rule", ["shrinkage", "ces", "pooling"])
@pytest.mark.parametrize("case", REFERENCE["designs"], ids=case_id)
def test_brackets_enclose_the_reference(case, rule):
    errors, shares = design(case["design"], case["K"])
    kappa, expected = case["kappa"], case["max_regret"][rule]
    weights = {"shrinkage": shrinkage_weights(errors, kappa), "ces": 1, "pooling": 0}[rule]
    result = max_regret(weights, errors, kappa, shares=shares)
    assert result.kind == "certified"
    assert result.upper >= expected * (1 - 5e-6)  # the reference has six digits
    assert result.upper <= result.lower * 1.001
    assert result.lower == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@given(seeds)
def test_no_feasible_effects_exceed_the_upper_bracket(seed):
    rng = np.random.default_rng(seed)
    errors, shares, kappa = random_design(rng)
    size = len(errors)
    weights = rng.random(size).round(rng.choice([0, 3]))
    options = {"shares": shares, "cost": rng.normal(0, rng.choice([0, 0.5]), size)}
    options["randomization"] = rng.choice([0, 0.3])
    # a loose tolerance makes the grid coarse, which is what tests the allowances
    loose = max_regret(weights, errors, kappa, rtol=rng.choice([1e-3, 0.03, 0.3]), **options)
    tight = max_regret(weights, errors, kappa, rtol=1e-5, **options)
    theta = feasible_effects(rng, size, kappa) - options["cost"]
    assert expected_regret(theta, weights, errors, **options).max() <= tight.upper
    assert tight.lower <= loose.upper

    gross = tight.theta + options["cost"]
    assert np.abs(gross - gross.mean()).max() <= kappa * (1 + 1e-9)
    assert expected_regret(tight.theta, weights, errors, **options) == pytest.approx(tight.lower)


@given(seeds)
def test_the_dynamic_programme_equals_exhaustive_search(seed):
    gains = np.random.default_rng(seed).random((5, 5)) ** 3
    feasible = [picks for picks in product(range(-2, 3), repeat=5) if sum(picks) == 0]
    best = gains[np.arange(5), np.array(feasible) + 2].sum(axis=1).max()
    relaxed = _knapsack.relax(gains)
    assert relaxed.picks.sum() == 0
    assert relaxed.upper >= best - 1e-12
    picks, _ = _knapsack.solve(gains, relaxed, best - 1e-9, np.inf)
    assert picks.sum() == 0
    assert gains[np.arange(5), picks + 2].sum() == pytest.approx(best)


@pytest.mark.parametrize(
    ("size", "kappa", "true", "upper"),
    [
        (4, 0, 0.085, 0.085),
        (4, 0.25, 0.107, 0.141),
        (4, 0.5, 0.157, 0.169),
        (4, 0.75, 0.170, 0.170),
        (20, 0, 0.038, 0.038),
        (20, 0.25, 0.101, 0.110),
        (20, 0.5, 0.155, 0.159),
        (20, 0.75, 0.170, 0.170),
        (100, 0, 0.017, 0.017),
        (100, 0.25, 0.101, 0.102),
        (100, 0.5, 0.154, 0.155),
        (100, 0.75, 0.170, 0.170),
    ],
)
def test_minima_over_the_weight_match_the_paper(size, kappa, true, upper):
    errors = np.ones(size)
    least = minimize_scalar(
        lambda w: max_regret(w, errors, kappa).lower, bounds=(0, 1), options={"xatol": 1e-3}
    )
    assert least.fun == pytest.approx(true, abs=1e-3)
    bound = regret_bound(shrinkage_weights(errors, kappa), errors, kappa)
    assert bound == pytest.approx(upper, abs=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    result = max_regret(0.309525, np.full(5, unit), 0.25 * unit)
    assert result.lower / unit == pytest.approx(0.0936198, rel=1e-4)


def test_extreme_designs_are_certified():
    assert max_regret(1, [0, 0], 1).upper == 0
    assert max_regret(1, [1, 2], 1e6).lower == pytest.approx(1.5 * 0.16997120748)
    assert max_regret(0, np.ones(10), 1000).upper == pytest.approx(500, rel=1e-3)
    assert max_regret([1, 0.3, 0.3], [0, 1, 1], 0.3).kind == "certified"


def test_a_bracket_that_cannot_close_says_so():
    with pytest.warns(UserWarning, match="Both brackets hold"):
        result = max_regret(0.5, [1e-6, 1e-6, 2e-6], 1.0)
    assert result.kind == "searched"
    assert result.lower <= result.upper


@pytest.mark.parametrize("location", ["share_mean", "regression", "matrix"])
@pytest.mark.slow
def test_other_locations_are_searched_under_the_bound(location):
    rng = np.random.default_rng(0)
    errors, shares, z = rng.uniform(0.5, 2, 8), rng.dirichlet(np.ones(8)), np.arange(8.0)
    columns = np.column_stack([np.ones(8), z])
    omega = {
        "share_mean": np.tile(shares, (8, 1)),
        "regression": columns @ np.linalg.pinv(columns),
        "matrix": rng.dirichlet(np.ones(8), 8),
    }[location]
    options = {"shares": shares, "location": omega if location == "matrix" else location}
    options["regressors"] = z if location == "regression" else None
    result = max_regret(0.3, errors, 0.4, **options)
    assert result.kind == "searched"
    assert result.upper == regret_bound(0.3, errors, 0.4, **options)
    assert np.abs(result.theta - omega @ result.theta).max() <= 0.4 + 1e-9
    assert expected_regret(result.theta, 0.3, errors, **options) == pytest.approx(result.lower)
    theta = feasible_effects(rng, 8, 0.4, 50_000)
    theta = theta[np.abs(theta - theta @ omega.T).max(axis=1) <= 0.4]
    assert result.lower >= expected_regret(theta, 0.3, errors, **options).max()


def test_the_search_comes_close_to_a_certified_maximum():
    errors, shares = design("jtpa")
    nearly_plain = np.tile(1 + 1e-7 * np.linspace(-1, 1, 24), (24, 1)) / 24
    result = max_regret(
        shrinkage_weights(errors, 500), errors, 500, shares=shares, location=nearly_plain
    )
    assert result.kind == "searched"
    assert result.lower == pytest.approx(174.652, rel=0.01)
