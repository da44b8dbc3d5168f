"""The bracket on the least maximum regret of any rule."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

from sklearn_shrinkpolicy import GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.exceptions import InputWarning
from sklearn_shrinkpolicy.regret import max_regret, minimax_regret, shrinkage_weights
from sklearn_shrinkpolicy.regret._minimax import least_regret
from sklearn_shrinkpolicy.regret._priors import (
    _positive_given_others,
    balanced_signs_regrets,
    two_point_regret,
)
from tests.helpers import ignoring

ETA_0 = 0.169971207  # the paper's η(0)


def random_design(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 3, 4, 5, 8, 13, 24, 41])
    std_error = np.exp(rng.normal(rng.uniform(-5, 5), rng.choice([0, 0.3, 1.5]), size))
    return std_error, rng.dirichlet(np.full(size, rng.choice([0.5, 20])))


@pytest.mark.parametrize(("kappa", "least"), [(25, 50), (100, 52.9), (250, 102), (500, 164.5)])
def test_jtpa(kappa, least):
    jtpa = load_jtpa()
    bracket = minimax_regret(jtpa.std_error, kappa, shares=jtpa.shares)
    assert least <= bracket.lower < bracket.upper
    assert bracket.kind == ("exact" if kappa <= 100 else "simulated")


@pytest.mark.parametrize("seed", range(6))
def test_the_ends_meet_for_equal_effects_and_for_unlimited_ones(seed):
    std_error, shares = random_design(seed)
    for kappa, known in (
        (0, ETA_0 / np.sqrt((std_error**-2).sum())),
        (1.51 * std_error.max(), ETA_0 * shares @ std_error),
    ):
        bracket = minimax_regret(std_error, kappa, shares=shares)
        assert_allclose([bracket.lower, bracket.upper], known, rtol=1e-6)


def test_an_exact_estimate_of_a_common_effect_leaves_no_regret():
    assert minimax_regret([0, 1, 2], 0).lower == pytest.approx(0, abs=1e-9)
    assert minimax_regret([0, 0], 1).upper == pytest.approx(0, abs=1e-4)


def test_two_points_match_a_general_optimiser():
    std_error, shares = np.array([0.5, 1, 2, 4]), np.array([0.1, 0.5, 0.1, 0.3])
    found = minimize(
        lambda theta: -shares @ theta * norm.sf(np.linalg.norm(theta / std_error)),
        np.full(4, 0.3),
        constraints=[
            {"type": "ineq", "fun": lambda theta, s=sign: 0.1 + s * (theta - theta.mean())}
            for sign in (1, -1)
        ],
        tol=1e-12,
    )
    assert two_point_regret(std_error, shares, 0.1) == pytest.approx(-found.fun, rel=1e-6)


@pytest.mark.parametrize("size", [4, 5])
def test_balanced_signs_match_a_sum_over_every_pattern(size):
    rng = np.random.default_rng(0)
    patterns = np.array([signs for signs in product([1, -1], repeat=size) if abs(sum(signs)) <= 1])
    positive = rng.random(size)
    likelihood = np.where(patterns > 0, positive, 1 - positive)
    of_others = likelihood.prod(axis=1, keepdims=True) / likelihood
    expected = (of_others * (patterns > 0)).sum(axis=0) / of_others.sum(axis=0)
    assert_allclose(_positive_given_others(positive[:, None])[:, 0], expected)

    std_error, shares = np.linspace(1, 2, size), rng.dirichlet(np.ones(size))
    effects = patterns * 0.4 / (1 + size % 2 / size)
    assert np.abs(effects - effects.mean(axis=1, keepdims=True)).max() == pytest.approx(0.4)
    truth = effects[rng.integers(len(effects), size=200_000)]
    posterior_sums = np.exp(rng.normal(truth, std_error) / std_error**2 @ effects.T) @ effects
    regret = (np.abs(truth) * (posterior_sums * truth < 0)).mean(axis=0) @ shares
    simulated = balanced_signs_regrets(std_error, shares, 0.4, 5000, rng).mean()
    assert simulated == pytest.approx(regret, rel=0.01)


@pytest.mark.parametrize(
    "seeds",
    [[0, 1, 1004, 1142], pytest.param(range(4, 200), marks=pytest.mark.slow)],
    ids=["few", "many"],
)
@ignoring(InputWarning)  # among equal estimates, a row can pass for the total by chance
def test_the_lower_end_rises_with_kappa_and_stays_below_every_proved_bound(seeds):
    for seed in seeds:
        std_error, shares = random_design(seed)
        kappas = np.median(std_error) * np.array([0.02, 0.1, 0.3, 0.5, 0.6, 0.7, 1, 3])
        lower = [least_regret(std_error, shares, kappa, 0)[0] for kappa in kappas]
        assert (np.diff(lower) >= -1e-7 * lower[0]).all()

        at = seed % len(kappas)
        kappa = kappas[at]
        effects = GroupEffects.from_estimates(0 * std_error, std_error, shares=shares)
        linear = ShrinkagePolicy(kappa, method="linear").fit_effects(effects).regret_bound_
        papers = max_regret(shrinkage_weights(std_error, kappa), std_error, kappa, shares=shares)
        assert lower[at] <= min(linear, papers.upper) * (1 + 1e-7)
