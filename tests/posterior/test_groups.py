from itertools import product

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from sklearn_shrinkpolicy.datasets import load_eight_schools
from sklearn_shrinkpolicy.posterior import GroupColumn, _apart, group_posterior
from sklearn_shrinkpolicy.posterior._correlated import Correlated
from sklearn_shrinkpolicy.posterior._given_scales import Dense, Independent
from sklearn_shrinkpolicy.posterior._terms import Layout
from tests.helpers import seeds


@pytest.fixture
def _no_group_stands_apart(monkeypatch):
    monkeypatch.setattr(_apart, "SHARES", 0 * _apart.SHARES)


def unit_of(errors):
    return (errors**-2.0).sum() ** -0.5


@pytest.mark.usefixtures("_no_group_stands_apart")
@pytest.mark.parametrize("stretch", [1, 5, 1000])
def test_eight_schools_match_quadrature(stretch):
    schools = load_eight_schools()
    y, errors = stretch * schools.estimate, schools.std_error
    log_tau = np.linspace(-10, 16, 4001)
    tau = np.exp(log_tau)[:, None]
    w = 1 / (tau**2 + errors**2)
    mass = w.sum(axis=1, keepdims=True)
    mu, pull = (w * y).sum(axis=1, keepdims=True) / mass, errors**2 * w
    log = (np.log(w) - w * (y - mu) ** 2).sum(axis=1) / 2 - np.log(mass[:, 0]) / 2
    log += norm.logpdf(log_tau, np.log(2.7 * unit_of(errors)), 1.5)
    chance = np.exp(log - logsumexp(log))
    mean, variance = y + pull * (mu - y), pull * tau**2 + pull**2 / mass
    std = np.sqrt(chance @ (variance + mean**2) - (chance @ mean) ** 2)

    found = group_posterior(y, errors, None, [GroupColumn(np.arange(8))], np.full(8, 5.0))
    assert_allclose((found.mean - chance @ mean) / std, 0, atol=0.005)
    assert_allclose(found.std, std, rtol=0.005)
    assert_allclose(found.probability, chance @ norm.sf(5, mean, variance**0.5), atol=0.002)


def sample_posterior(y, errors, a, b, rng, chains=400, steps=250):
    """Metropolis on the four variances, then normal draws of the effects, in plain matrices."""
    walk = np.minimum.outer(np.arange(4), np.arange(4))
    walk = (np.eye(4) - 0.25) @ walk @ (np.eye(4) - 0.25)
    kernels = [np.eye(12), a[:, None] == a, b[:, None] == b, walk[b][:, b] / walk.diagonal().mean()]
    noise, draws = np.diag(errors**2), []

    def state(x):
        total = (2.7 * unit_of(errors) * np.exp(1.5 * x[:, :1])) ** 2
        variances = total * x[:, 1:] ** 2 / (x[:, 1:] ** 2).sum(axis=1, keepdims=True)
        prior = 1e4 + np.tensordot(variances, kernels, 1)
        misfit = np.linalg.solve(prior + noise, y) @ y + np.linalg.slogdet(prior + noise)[1]
        return prior, -(misfit + (x**2).sum(axis=1)) / 2

    x = rng.normal(size=(chains, 5))
    level = state(x)[1]
    for step in range(steps):
        tried = x + 0.5 * rng.normal(size=x.shape)
        taken = np.log(rng.random(chains)) < (new := state(tried)[1]) - level
        x[taken], level[taken] = tried[taken], new[taken]
        if step >= 50 and step % 5 == 0:
            gain = noise @ np.linalg.inv(state(x)[0] + noise)
            root = np.linalg.cholesky(noise - gain @ noise)
            draws.append(y - gain @ y + (root @ rng.normal(size=(chains, 12, 1)))[..., 0])
    return np.concatenate(draws)


@pytest.mark.usefixtures("_no_group_stands_apart")
@pytest.mark.parametrize("signal", [0.5, 4])
def test_two_columns_match_a_plain_sampler(signal):
    rng, (a, b) = np.random.default_rng(0), np.array(list(product(range(3), range(4)))).T
    errors = rng.uniform(0.7, 1.5, 12)
    y = rng.normal(signal * (b - 1.5), errors)
    draws = sample_posterior(y, errors, a, b, rng)
    found = group_posterior(
        y, errors, None, [GroupColumn(a), GroupColumn(b, np.arange(4))], np.zeros(12)
    )
    assert_allclose((found.mean - draws.mean(axis=0)) / found.std, 0, atol=0.1)
    assert_allclose(found.std, draws.std(axis=0), rtol=0.06)
    assert_allclose(found.probability, (draws >= 0).mean(axis=0), atol=0.03)
    assert_allclose((found.surplus - np.maximum(draws, 0).mean(axis=0)) / found.std, 0, atol=0.1)


@given(seeds)
def test_the_linear_route_equals_plain_matrices(seed):
    rng = np.random.default_rng(seed)
    codes = [np.unique(rng.integers(n, size=30), return_inverse=True)[1] for n in (9, 4, 3)]
    factors = [
        GroupColumn(c, rng.permutation(c.max() + 1) - 1 if rng.random() < 0.5 else None)
        for c in codes
    ]
    terms = Layout(factors[: rng.integers(1, 4)], 30)
    noise = np.append([np.inf, 0], rng.lognormal(size=28))
    y, variances = np.append(0, rng.normal(size=29)), rng.lognormal(size=(3, terms.n_variances))
    quick, plain = Independent(terms, noise), Dense(terms, noise, None)
    quick.extra = plain.extra = rng.exponential(size=30)
    assert_allclose(quick.log_likelihood(variances, y), plain.log_likelihood(variances, y))
    for name, values in vars(quick.conditional(variances, y)).items():
        assert_allclose(values, getattr(plain.conditional(variances, y), name), atol=1e-8)


@given(seeds)
def test_the_diagonalised_route_equals_plain_matrices(seed):
    rng = np.random.default_rng(seed)
    codes = [np.unique(rng.integers(n, size=30), return_inverse=True)[1] for n in (9, 4, 3)]
    factors = [
        GroupColumn(c, rng.permutation(c.max() + 1) - 1 if rng.random() < 0.5 else None)
        for c in codes
    ]
    terms = Layout(factors[: rng.integers(1, 4)] if seed % 4 else [GroupColumn(np.arange(30))], 30)
    root = rng.normal(size=(30, 12))  # as from 12 clusters, so the covariance is singular
    covariance = root @ root.T
    noise = np.append(np.inf, covariance.diagonal()[1:])
    y, variances = np.append(0, rng.normal(size=29)), rng.lognormal(size=(3, terms.n_variances))
    quick, plain = Correlated(terms, noise, covariance), Dense(terms, noise, covariance)
    quick.extra = plain.extra = rng.exponential(size=30)
    assert_allclose(quick.log_likelihood(variances, y), plain.log_likelihood(variances, y))
    for name, values in vars(quick.conditional(variances, y)).items():
        assert_allclose(values, getattr(plain.conditional(variances, y), name), atol=1e-8)


def test_many_groups_reach_the_error_of_known_variances():
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(8000), 4)
    effects = rng.normal(0, 2, 2000)[a] + b + rng.normal(0, 0.5, 8000)
    factors = [GroupColumn(a, np.arange(2000)), GroupColumn(b)]
    found = group_posterior(rng.normal(effects), np.ones(8000), None, factors, np.zeros(8000))
    best = 0.2 + 0.8**2 / (1 / 4 + 4 / 1.25)
    assert np.mean((found.mean - effects) ** 2) == pytest.approx(best, rel=0.06)
    assert np.mean(found.std**2) == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize("model", [Independent, lambda *arguments: Dense(*arguments, None)])
def test_the_likelihood_is_the_normal_density_with_the_mean_integrated_out(model):
    rng, (a, b) = np.random.default_rng(0), np.array(list(product(range(4), range(3)))).T
    noise, y, variances = rng.lognormal(size=12), rng.normal(size=12), rng.lognormal(size=(4, 3))
    means = np.linspace(-15, 15, 3001)[:, None]

    def by_quadrature(own, of_a, of_b):
        covariance = np.diag(noise + own) + of_a * (a[:, None] == a) + of_b * (b[:, None] == b)
        return logsumexp(multivariate_normal.logpdf(y - means, cov=covariance))

    found = model(Layout([GroupColumn(a), GroupColumn(b)], 12), noise).log_likelihood(variances, y)
    assert_allclose(np.diff(found), np.diff([by_quadrature(*row) for row in variances]), atol=1e-8)


@given(seeds)
def test_the_rank_one_change_equals_a_refit_with_one_wider_group(seed):
    rng = np.random.default_rng(seed)
    root, y = rng.normal(size=(6, 8)), rng.normal(size=6)
    model = Dense(Layout([GroupColumn(np.arange(6) // 2)], 6), np.ones(6), root @ root.T)
    variances = rng.lognormal(size=(2, 2))
    before, log_before = model.conditional(variances, y), model.log_likelihood(variances, y)
    change = _apart.moved(before.score, before.precision, before.rest, 7.0)

    model.extra = 7.0 * (np.arange(6) == 4)
    after = model.conditional(variances, y)
    assert_allclose((before.mean + change.mean)[:, 4], after.mean[:, 4], atol=1e-9)
    assert_allclose((before.variance + change.variance)[:, 4], after.variance[:, 4])
    assert_allclose(log_before + change.log_likelihood[:, 4], model.log_likelihood(variances, y))


@pytest.mark.parametrize("distance", [0, 3, 5, 12])
def test_the_mixture_is_close_to_summing_over_every_groups_kind(distance):
    y = np.array([distance + 0.1, -0.8, -0.5, -0.1, 0.0, 0.3, 0.4, 0.9])
    kinds = np.array(list(product(range(3), repeat=8)))
    by_share = np.outer(_apart.SHARES, [-1, *_apart.WIDTH_PRIOR]) + np.eye(3)[0]
    of_kinds = _apart.SHARE_PRIOR @ by_share[:, kinds].prod(axis=2)
    log_tau = np.linspace(-5, 4, 60)[:, None]
    tau = np.exp(log_tau)[..., None]
    own = tau**2 + np.append(0, _apart.WIDTHS)[kinds] ** 2 * (1 + tau**2)
    w = 1 / (own + 1)
    mu = (w * y).sum(axis=2, keepdims=True) / w.sum(axis=2, keepdims=True)
    log = (np.log(w) - w * (y - mu) ** 2).sum(axis=2) / 2 - np.log(w.sum(axis=2)) / 2
    log += np.log(of_kinds) + norm.logpdf(log_tau, np.log(2.7 / np.sqrt(8)), 1.5)
    exact = np.tensordot(np.exp(log - logsumexp(log)), y + w * (mu - y), 2)

    found = group_posterior(y, np.ones(8), None, [GroupColumn(np.arange(8))], np.zeros(8))
    assert_allclose((found.mean - exact) / found.std, 0, atol=0.25)
