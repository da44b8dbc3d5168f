import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sklearn_shrinkpolicy.regret import eta, regret_bound, shrinkage_weights
from sklearn_shrinkpolicy.regret._linear import LinearRule
from tests.helpers import design, random_design, seeds


def bound_of(coefficients, group, errors, kappa):
    x = coefficients - np.eye(len(errors))[group]
    std = np.linalg.norm(coefficients * errors)
    return std * eta(kappa * np.abs(x - np.median(x)).sum() / std)


def matrix_of(operator, size):
    return np.column_stack([operator(column) for column in np.eye(size)])


@pytest.mark.parametrize(("kappa", "expected"), [(25, 57.79), (100, 87.23), (500, 177.69)])
def test_jtpa_bounds(kappa, expected):
    errors, shares = design("jtpa")
    assert shares @ LinearRule(errors, kappa).bounds(kappa) == pytest.approx(expected, abs=0.005)


@given(seeds)
def test_bounds_are_those_of_the_coefficients_and_never_above_the_papers(seed):
    rng = np.random.default_rng(seed)
    errors, shares, kappa = random_design(rng)
    errors, kappa = errors ** rng.choice([0, 1, 4]), kappa * rng.choice([0, 0.05, 1])
    rule, size = LinearRule(errors, kappa), len(errors)
    matrix = matrix_of(rule.apply, size)
    assert_allclose(matrix.sum(axis=1), 1)
    assert_allclose(np.diag(matrix), rule.weights)
    assert_allclose(matrix_of(rule.transpose, size), matrix.T, atol=1e-9)
    for true_kappa in (kappa, 0.7) if kappa else (0,):
        expected = [bound_of(row, k, errors, true_kappa) for k, row in enumerate(matrix)]
        assert_allclose(rule.bounds(true_kappa), expected, rtol=1e-7)
    papers = regret_bound(shrinkage_weights(errors, kappa), errors, kappa, shares=shares)
    assert shares @ rule.bounds(kappa) <= papers * (1 + 1e-8)


@pytest.mark.parametrize("kappa", [0.02, 0.15])
def test_agrees_with_a_general_optimiser(kappa):
    errors = np.array([0.4, 1.0, 1.3, 3.0])
    for group, ours in enumerate(LinearRule(errors, kappa).bounds(kappa)):

        def objective(free, group=group):
            return bound_of(np.append(free, 1 - free.sum()), group, errors, kappa)

        point = np.full(3, 0.25)
        for _ in range(4):  # restarts carry the simplex past the kinks
            point = minimize(objective, point, method="Nelder-Mead", tol=1e-8).x
        assert ours <= objective(point) * (1 + 1e-9)
        assert ours == pytest.approx(objective(point), rel=1e-4)


def test_at_kappa_zero_it_is_the_precision_weighted_mean():
    assert_allclose(LinearRule(np.array([1.0, 2.0]), 0).apply(np.array([5.0, 10.0])), [6, 6])


def test_an_exact_estimate_is_kept_and_leant_on():
    shrunk = LinearRule(np.array([0.0, 1.0, 1.0]), 0.001).apply(np.array([2.0, -5.0, 9.0]))
    assert shrunk[0] == 2
    assert_allclose(shrunk[1:], 2, atol=0.01)


def test_ten_thousand_groups_need_no_square_matrix():
    errors = np.random.default_rng(0).lognormal(0, 0.7, 10_000)
    tracemalloc.start()
    rule = LinearRule(errors, 0.1)
    shrunk = rule.apply(np.ones(10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 50
    assert_allclose(shrunk, 1)
