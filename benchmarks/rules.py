"""The rules that benchmarks/decisions.py compares. Each maps a trial to decisions."""

from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge, RidgeCV
from statsmodels.stats.meta_analysis import combine_effects

from sklearn_shrinkpolicy import (
    CESPolicy,
    HierarchicalPolicy,
    JamesSteinPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
)
from sklearn_shrinkpolicy.policies import fitted
from sklearn_shrinkpolicy.posterior import _apart, _scales
from sklearn_shrinkpolicy.regret._adaptive import effect_std


def ours(policy, trial):
    return policy.fit_effects(trial.effects(policy.variance)).predict(trial.population.groups)


def with_kappa_rule(multiple, floor, settings, trial):
    """Shrink with κ = max(multiple × the effects' spread, floor × the average standard error)."""
    pooled = PoolingPolicy(**settings)
    problem = fitted(pooled.fit_effects(trial.effects(pooled.variance))).problem()
    design = problem.design
    spread = effect_std(problem.gross[None], design)[0]
    kappa = max(multiple * spread, floor * design.shares @ design.std_error)
    return ours(ShrinkagePolicy(kappa, **settings), trial)


def empirical_bayes(variance, trial):
    """Treat by the posterior mean under normal random effects (Paule-Mandel, in statsmodels)."""
    table = trial.effects(variance).to_frame().dropna()
    unit = table["std_error"].mean()
    estimate, noise = table["estimate"] / unit, (table["std_error"] / unit) ** 2
    model = combine_effects(estimate.to_numpy(), noise.to_numpy(), method_re="pm")
    mean, prior = model.mean_effect_re, max(model.tau2, 0)
    posterior = mean + prior / (prior + noise) * (estimate - mean)
    everyone = trial.population.groups.set_index(list(table.index.names)).index
    return posterior.reindex(everyone).fillna(mean).to_numpy() >= 0


def _in_population_order(variance, trial):
    table = trial.effects(variance).to_frame()
    table = table.reindex(trial.population.groups.set_index(list(table.index.names)).index)
    unit = table["std_error"].mean()
    y, noise = table["estimate"].to_numpy() / unit, (table["std_error"].to_numpy() / unit) ** 2
    return y, np.maximum(noise, 1e-8), ~np.isnan(y)


def meta_regression(variance, trial):
    """Empirical Bayes about a regression on the main effects, with the variance by REML."""
    (y, noise, known), dummies = _in_population_order(variance, trial), trial.population.dummies
    if trial.population.groups.shape[1] == 1:  # its levels would fit every estimate
        dummies = np.ones((len(y), 1))
    _, values, directions = np.linalg.svd(dummies[known], full_matrices=False)
    X = dummies @ directions[values > 1e-8].T

    def regression(tau):
        w = 1 / (noise[known] + tau**2)
        gram = X[known].T * w @ X[known]
        line = X @ np.linalg.solve(gram, X[known].T @ (w * y[known]))
        return w @ (y - line)[known] ** 2 - np.log(w).sum() + np.linalg.slogdet(gram)[1], line

    tau = minimize_scalar(lambda t: regression(t)[0], bounds=(0, 2 * np.nanstd(y) + 1e-3)).x
    line = regression(tau)[1]
    return line + np.nan_to_num(tau**2 / (tau**2 + noise) * (y - line)) >= 0


def nonparametric(variance, trial):
    """The posterior mean under Kiefer and Wolfowitz's maximum-likelihood prior, found by EM."""
    y, noise, known = _in_population_order(variance, trial)
    grid, prior = np.linspace(np.nanmin(y), np.nanmax(y), 100), np.full(100, 0.01)
    misfit = np.nan_to_num((y[:, None] - grid) ** 2 / noise[:, None])
    likelihood = np.exp((misfit.min(axis=1, keepdims=True) - misfit) / 2)
    for _ in range(200):
        prior *= 1 / (likelihood[known] @ prior) @ likelihood[known] / known.sum()
    return likelihood @ (prior * grid) >= 0


def hierarchical(trial, **settings):
    """Also keep each group's chance of a positive effect on the trial, to check it."""
    policy = HierarchicalPolicy(**settings).fit_effects(trial.effects("moderated"))
    everyone = trial.population.groups
    if not settings:
        chances = policy.summary()["probability"]
        trial.chances = chances.reindex(everyone.set_index(list(everyone)).index).to_numpy()
    return policy.predict(everyone)


def with_prior(median, deviation, trial):
    with patch.multiple(_scales, MEDIAN=median, LOG_STD=deviation):
        return hierarchical(trial)


def priors():
    """The priors tried on the choosing data sets, and the settings of the two stronger rivals."""
    tried = [(1.5, 1.5), (2.7, 1.0), (2.7, 1.5), (4.0, 1.0), (5.0, 1.5)]
    rules = {f"hierarchical {prior}": partial(with_prior, *prior) for prior in tried}
    for rival, variance in product(
        (meta_regression, nonparametric), ("group", "pooled", "moderated")
    ):
        rules[f"{rival.__name__} {variance}"] = partial(rival, variance)
    return rules | {"empirical Bayes": partial(empirical_bayes, "pooled")}


def with_share_prior(probabilities, trial):
    with patch.object(_apart, "SHARE_PRIOR", np.array(probabilities)):
        return hierarchical(trial)


def share_priors():
    """Priors of the share of groups that stand apart: 0, 0.1%, 1%, 4% or 12%. The first is ours."""
    tried = [
        tuple(_apart.SHARE_PRIOR.tolist()),
        (0.2, 0.2, 0.2, 0.2, 0.2),
        (0.5, 0.05, 0.05, 0.2, 0.2),
        (0.8, 0.02, 0.02, 0.08, 0.08),
        (1.0, 1e-9, 1e-9, 1e-9, 1e-9),
    ]
    return {str(prior): partial(with_share_prior, prior) for prior in tried}


def doubly_robust(kind, settings, trial):
    """EconML, told that the chance of treatment is constant, with a ridge outcome model."""
    import econml.policy

    model = getattr(econml.policy, kind)(
        model_regression=Ridge(),
        model_propensity=DummyClassifier(),
        min_balancedness_tol=0.5,  # the default forbids splitting off a group under 5% of the rows
        random_state=0,
        **settings,
    )
    dummies = trial.population.dummies
    return model.fit(trial.outcome, trial.arm, X=dummies[trial.group]).predict(dummies)


def two_models(make, trial):
    dummies = trial.population.dummies
    control, treated = (
        make().fit(dummies[trial.group[rows]], trial.outcome[rows]).predict(dummies)
        for rows in (trial.arm == 0, trial.arm == 1)
    )
    return treated >= control


def candidates():
    """The settings tried on the choosing sets: ours, and each rival's."""
    rules = {}
    for location, variance in product(
        ("mean", "share_mean", "share_regression"), ("group", "pooled")
    ):
        settings = {"location": location, "variance": variance}
        for multiple, floor in product((0.75, 1, 1.5), (0.1, 0.25, 0.4)):
            name = f"shrinkage {location} {variance} x{multiple} floor {floor}"
            rules[name] = partial(with_kappa_rule, multiple, floor, settings)
    for variance in ("group", "pooled"):
        rules[f"linear {variance}"] = partial(
            ours, ShrinkagePolicy(method="linear", variance=variance)
        )
        rules[f"empirical Bayes {variance}"] = partial(empirical_bayes, variance)
    for depth, honest in product((1, 2, 4, None), (True, False)):
        settings = {"max_depth": depth, "honest": honest}
        rules[f"tree {settings}"] = partial(doubly_robust, "DRPolicyTree", settings)
    for depth in (2, 4, None):
        settings = {"max_depth": depth, "n_jobs": 1}
        rules[f"forest {settings}"] = partial(doubly_robust, "DRPolicyForest", settings)
    rules["two models, ridge"] = partial(two_models, RIDGE)
    rules["two models, boosting"] = partial(two_models, BOOSTING)
    return rules


RIDGE = partial(RidgeCV, alphas=np.logspace(-1, 4, 11))
BOOSTING = partial(HistGradientBoostingRegressor, max_iter=30, max_depth=3, random_state=0)


def chosen():
    """Our rules, and the setting of each rival that did best in choosing."""
    return {
        "hierarchical": hierarchical,
        "hierarchical, safeguard 2": partial(hierarchical, safeguard=2),
        "shrinkage, by share": partial(ours, ShrinkagePolicy(location="share_mean")),
        "shrinkage, defaults": partial(ours, ShrinkagePolicy()),
        "shrinkage, regression": partial(ours, ShrinkagePolicy(location="share_regression")),
        "CES": partial(ours, CESPolicy()),
        "pooling": partial(ours, PoolingPolicy()),
        "pooling, by share": partial(ours, PoolingPolicy(location="share_mean")),
        "James-Stein": partial(ours, JamesSteinPolicy()),
        "empirical Bayes": partial(empirical_bayes, "pooled"),
        "meta-regression": partial(meta_regression, "moderated"),
        "nonparametric": partial(nonparametric, "moderated"),
        "two models": partial(two_models, RIDGE),
        "DRPolicyTree": partial(
            doubly_robust, "DRPolicyTree", {"max_depth": None, "honest": False}
        ),
        # the usual depth, which did far better on Hillstrom and far worse on Thornton's villages
        "DRPolicyTree, depth 2": partial(
            doubly_robust, "DRPolicyTree", {"max_depth": 2, "honest": False}
        ),
        "DRPolicyForest": partial(
            doubly_robust, "DRPolicyForest", {"max_depth": None, "n_jobs": 1}
        ),
    }
