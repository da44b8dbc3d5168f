import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklearn_shrinkpolicy.regret import (
    best_randomization,
    eta,
    expected_regret,
    regret_bound,
    shrinkage_weights,
)
from tests.helpers import REFERENCE, case_id, design, feasible_effects, random_design, seeds


def test_eta_matches_the_reference():
    assert_allclose(eta(REFERENCE["eta"]["a"]), REFERENCE["eta"]["eta"], rtol=1e-10)


def test_eta_is_sound_far_out():
    assert_allclose(eta([1e8, 1e200]), [1e8, 1e200], rtol=1e-6)
    assert_allclose(eta([-50, -1e9]), 0, atol=1e-300)


@pytest.mark.parametrize("case", REFERENCE["designs"], ids=case_id)
def test_weights_and_bound_match_the_reference(case):
    errors, shares = design(case["design"], case["K"])
    weights = shrinkage_weights(errors, case["kappa"])
    expected = np.repeat(case["weights"], case["K"] // len(case["weights"]))
    assert_allclose(weights, expected, atol=2e-6)
    bound = regret_bound(weights, errors, case["kappa"], shares=shares)
    assert bound == pytest.approx(case["bound"], rel=1e-5)


def psi(grid, omega, covariance, kappa, noise=0.0):
    """Each group's bound at each weight, from the full matrices."""
    values = []
    for w in grid:
        rule = np.diag(w) + (1 - w)[:, None] * omega
        std = np.sqrt(np.diag(rule @ covariance @ rule.T) + noise**2)
        values.append(std * eta((1 - w) * kappa / std))
    return np.array(values)


@given(seeds)
def test_no_weight_on_a_dense_grid_has_a_lower_bound(seed):
    rng = np.random.default_rng(seed)
    errors, _, kappa = random_design(rng, 6)
    size, noise = len(errors), rng.choice([0, 0.4])
    # general matrices make some estimates negatively correlated with their location
    omega = rng.normal(0, 1, (size, size)) if seed % 2 else np.full((size, size), 1 / size)
    kappa *= rng.choice([0.1, 1, 4])
    weights = shrinkage_weights(errors, kappa, location=omega, randomization=noise)
    grid = [weights, *np.linspace(0, 1, 201)[:, None] * np.ones(size)]
    values = psi(grid, omega, np.diag(errors**2), kappa, noise)
    assert (values[0] <= values[1:].min(axis=0) * (1 + 1e-9)).all()


def test_weight_reaches_one_at_the_stated_threshold():
    threshold = 0.751791524694 * (1 - 1 / 4)
    assert (shrinkage_weights(np.ones(4), threshold * 1.000001) == 1).all()
    assert (shrinkage_weights(np.ones(4), threshold * 0.999) < 1).all()


def test_at_kappa_zero_the_weight_minimises_the_variance():
    # with variances 1 and 9 the best mix is 0.9 and 0.1, and w + (1 - w)/2 = 0.9
    assert_allclose(shrinkage_weights([1, 3], 0), [0.8, 0])


def test_exact_and_lone_groups_are_not_shrunk():
    assert shrinkage_weights([0, 1, 1], 0.1)[0] == 1
    assert shrinkage_weights([2.0], 0).tolist() == [1]
    assert regret_bound(1, [0, 0], 1) == 0
    assert regret_bound(0, [0, 0], 1) == 1


@given(seeds)
def test_regret_never_exceeds_the_bound(seed):
    rng = np.random.default_rng(seed)
    errors, shares, kappa = random_design(rng)
    weights, theta = rng.random(len(errors)), feasible_effects(rng, len(errors), kappa)
    worst = expected_regret(theta, weights, errors, shares=shares).max()
    assert worst <= regret_bound(weights, errors, kappa, shares=shares)


def omega_of(location, shares, regressors):
    weights = shares if location.startswith("share") else np.ones(len(shares))
    z = np.ones((len(shares), 1))
    z = z if regressors is None else np.column_stack([z, regressors])
    return z @ np.linalg.pinv(z.T @ (weights[:, None] * z)) @ z.T * weights


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    "location", ["mean", "share_mean", "regression", "share_regression", "any"]
)
def test_closed_forms_agree_with_a_simulation(location, correlated, noise):
    rng = np.random.default_rng(1)
    errors, shares = rng.uniform(0.5, 2, 7), rng.dirichlet(np.ones(7))
    covariance = np.outer(errors, errors) * (0.4 * correlated + (1 - 0.4 * correlated) * np.eye(7))
    z = rng.normal(size=(7, 2))
    regressors = np.column_stack([z, z.sum(axis=1)]) if "regression" in location else None
    general = location == "any"
    omega = rng.dirichlet(np.ones(7), 7) if general else omega_of(location, shares, regressors)
    options = {
        "shares": shares,
        "location": omega if general else location,
        "regressors": regressors,
        "covariance": covariance if correlated else None,
        "randomization": noise,
    }
    theta, weights = rng.normal(0.2, 0.5, 7), rng.random(7)
    kappa = np.abs(theta - omega @ theta).max()

    estimates = rng.multivariate_normal(theta, covariance, 300_000)
    shrunk = weights * estimates + (1 - weights) * (estimates @ omega.T)
    shrunk += rng.normal(0, noise, shrunk.shape)
    regrets = (theta * ((theta >= 0).astype(int) - (shrunk >= 0))) @ shares
    exact = expected_regret(theta, weights, errors, **options)
    assert abs(exact - regrets.mean()) < 4 * regrets.std() / np.sqrt(len(regrets))

    bound, std = regret_bound(weights, errors, kappa, **options), shrunk.std(axis=0)
    assert bound == pytest.approx(shares @ (std * eta((1 - weights) * kappa / std)), rel=5e-3)
    assert bound == pytest.approx(psi([weights], omega, covariance, kappa, noise)[0] @ shares)
    assert exact < bound


def test_a_matrix_of_equal_entries_is_the_plain_rule():
    errors, _ = design("jtpa")
    matrix = shrinkage_weights(errors, 500, location=np.full((24, 24), 1 / 24))
    assert_allclose(matrix, REFERENCE["designs"][-2]["weights"], atol=2e-6)


def test_costs_by_group_are_not_shrunk():
    # the gross effects are 1 and 1, so pooling compares N(1, 1/2) with the costs 0 and 3
    expected = (1 * norm.cdf(-1 / 0.5**0.5) + 2 * norm.cdf(-2 / 0.5**0.5)) / 2
    assert expected_regret([1, -2], 0, [1, 1], cost=[0, 3]) == pytest.approx(expected)


def test_best_noise_beats_every_other_noise():
    errors = np.ones(8)
    best = best_randomization(0.1, errors, 2.0)
    others = [regret_bound(0.1, errors, 2.0, randomization=v) for v in np.linspace(0, 3, 61)]
    assert regret_bound(0.1, errors, 2.0, randomization=best) <= min(others) < others[0]
    assert not best_randomization(shrinkage_weights(errors, 0.3), errors, 0.3).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kappa": -1}, "kappa must be a finite number >= 0; got -1"),
        ({"std_error": [1, np.nan]}, r"std_error \(position 1\)"),
        ({"std_error": []}, "one value per group"),
        ({"weights": [0.5, 1.5]}, "weights .* <= 1; got 1.5"),
        ({"weights": [1, 1, 1]}, r"one value per group \(2\)"),
        ({"shares": [0, 0]}, "shares are all 0"),
        ({"location": "median"}, "location must be one of"),
        ({"location": "regression"}, "regressors go with"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"covariance": [[4, 0], [0, 1]]}, "square root"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        regret_bound(**{"weights": 0.5, "std_error": [1, 1], "kappa": 1} | changes)
