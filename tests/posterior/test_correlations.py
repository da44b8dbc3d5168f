import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy.posterior import shrink_correlations
from tests.helpers import seeds


def sample_covariance(truth, n_draws, rng):
    return np.cov(rng.multivariate_normal(np.zeros(len(truth)), truth, n_draws).T)


@given(seeds, st.integers(2, 12), st.integers(3, 40))
def test_it_is_a_covariance_with_the_same_variances_and_mean_correlation(seed, n_groups, n_draws):
    rng = np.random.default_rng(seed)
    covariance = np.cov(
        rng.normal(size=(n_groups, n_groups)) @ rng.normal(size=(n_groups, n_draws))
    )
    shrunk = shrink_correlations(covariance, np.full(n_groups, n_draws - 1))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_array_equal(np.diag(shrunk), np.diag(covariance))
    assert_allclose((shrunk / scale).mean(), (covariance / scale).mean(), atol=1e-12)
    assert np.linalg.eigvalsh(shrunk / scale).min() > -1e-9


def test_noise_about_one_correlation_is_removed():
    truth = 0.3 + 0.7 * np.eye(60)
    covariance = sample_covariance(truth, 30, np.random.default_rng(0))
    shrunk = shrink_correlations(covariance, np.full(60, 29))
    # The sample's rank is 29, so it takes 31 combinations as exact. The truth's least is 0.7.
    assert np.linalg.eigvalsh(covariance).min() < 1e-9
    assert np.linalg.eigvalsh(shrunk).min() > 0.25


def test_groups_that_share_clusters_only_in_pairs_keep_their_correlations():
    rng = np.random.default_rng(0)
    is_same_region = np.kron(np.eye(20), np.ones((2, 2)))
    truth = 0.7 * is_same_region + 0.3 * np.eye(40)
    covariance = sample_covariance(truth, 21, rng) * is_same_region
    assert_allclose(shrink_correlations(covariance, np.full(40, 20)), covariance, atol=0.06)


def test_a_group_with_no_estimate_changes_nothing():
    covariance = sample_covariance(0.3 + 0.7 * np.eye(5), 30, np.random.default_rng(0))
    padded = shrink_correlations(np.pad(covariance, (0, 1)), np.append(np.full(5, 29), np.nan))
    assert_array_equal(padded, np.pad(shrink_correlations(covariance, np.full(5, 29)), (0, 1)))
