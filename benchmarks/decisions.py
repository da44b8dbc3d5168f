"""Regret of our rules and of their peers, on trials drawn from real experiments.

    python benchmarks/decisions.py choose   # every candidate, on the two choosing sets
    python benchmarks/decisions.py report   # the chosen settings, on all six

Needs the benchmark extra, and SHRINKPOLICY_DATA. All rules see the same seeded trials.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from econml.policy import DRPolicyForest, DRPolicyTree
from joblib import Parallel, delayed
from populations import HETEROGENEITY, Trial, load
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge, RidgeCV
from statsmodels.stats.meta_analysis import combine_effects

from sklearn_shrinkpolicy import CESPolicy, JamesSteinPolicy, PoolingPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.policies import fitted
from sklearn_shrinkpolicy.regret._adaptive import effect_spread

CHOOSING = ("hillstrom", "thornton")
REPORTING = ("jtpa", "penn", "asos", "schools")
MEAN_EFFECTS = (0.0, 1.0, -2.0)  # in standard errors of the overall effect
SIZES = (1500, 6000)


def ours(policy, trial):
    return policy.fit_effects(trial.effects(policy.variance)).predict(trial.population.groups)


def with_kappa_rule(multiple, floor, settings, trial):
    """Shrink with κ = max(multiple × the effects' spread, floor × the average standard error)."""
    pooled = PoolingPolicy(**settings)
    problem = fitted(pooled.fit_effects(trial.effects(pooled.variance))).problem()
    design = problem.design
    spread = effect_spread(problem.gross[None], design)[0]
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


def doubly_robust(kind, settings, trial):
    """EconML, told that the chance of treatment is constant, with a ridge outcome model."""
    model = kind(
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
        rules[f"tree {settings}"] = partial(doubly_robust, DRPolicyTree, settings)
    for depth in (2, 4, None):
        settings = {"max_depth": depth, "n_jobs": 1}
        rules[f"forest {settings}"] = partial(doubly_robust, DRPolicyForest, settings)
    rules["two models, ridge"] = partial(two_models, RIDGE)
    rules["two models, boosting"] = partial(two_models, BOOSTING)
    return rules


RIDGE = partial(RidgeCV, alphas=np.logspace(-1, 4, 11))
BOOSTING = partial(HistGradientBoostingRegressor, max_iter=30, max_depth=3, random_state=0)


def chosen():
    """Our recommendation and defaults, and the setting of each rival that did best in choosing."""
    return {
        "recommended": partial(ours, ShrinkagePolicy(location="share_mean")),
        "shrinkage, defaults": partial(ours, ShrinkagePolicy()),
        "shrinkage, regression": partial(ours, ShrinkagePolicy(location="share_regression")),
        "CES": partial(ours, CESPolicy()),
        "pooling": partial(ours, PoolingPolicy()),
        "pooling, by share": partial(ours, PoolingPolicy(location="share_mean")),
        "James-Stein": partial(ours, JamesSteinPolicy()),
        "empirical Bayes": partial(empirical_bayes, "pooled"),
        "two models": partial(two_models, RIDGE),
        "DRPolicyTree": partial(doubly_robust, DRPolicyTree, {"max_depth": None, "honest": False}),
        # the usual depth, which did far better on Hillstrom and far worse on Thornton's villages
        "DRPolicyTree, depth 2": partial(
            doubly_robust, DRPolicyTree, {"max_depth": 2, "honest": False}
        ),
        "DRPolicyForest": partial(doubly_robust, DRPolicyForest, {"max_depth": None, "n_jobs": 1}),
    }


def run_case(rules, name, heterogeneity, mean, size, draws):
    """Return each rule's regret in each draw, in standard errors of the overall effect."""
    population, records = load(name), []
    unit = population.overall_error(size)
    effects = population.effects(heterogeneity, mean * unit)
    case = [(CHOOSING + REPORTING).index(name), HETEROGENEITY.index(heterogeneity)]
    for draw in range(draws):
        rng = np.random.default_rng([*case, MEAN_EFFECTS.index(mean), size, draw])
        trial = Trial(population, *population.draw(effects, size, rng))
        with warnings.catch_warnings(action="ignore"):  # thin groups are part of the test
            lost = {
                rule: effects * ((effects >= 0) - 1.0 * decide(trial))
                for rule, decide in rules().items()
            }
        labels = {
            "data": name,
            "heterogeneity": heterogeneity,
            "mean": mean,
            "size": size,
            "draw": draw,
        }
        records.append(
            labels | {rule: population.shares @ loss / unit for rule, loss in lost.items()}
        )
    return pd.DataFrame(records).set_index(list(labels))


def summarise(regret, against=None):
    """Mean regret over the cases, and the worst case's, each with its simulation error."""

    def mean_and_error(table):
        cases = table.groupby(level=["data", "heterogeneity", "mean", "size"])
        return cases.mean(), cases.sem()

    means, errors = mean_and_error(regret)
    table = pd.DataFrame({"mean": means.mean(), "error": np.sqrt((errors**2).sum()) / len(means)})
    table["worst"] = means.max()
    table["worst error"] = [errors[rule][means[rule].idxmax()] for rule in means]
    if against:
        gaps, errors = mean_and_error(regret.sub(regret[against], axis=0))
        table["gap"], table["gap error"] = gaps.mean(), np.sqrt((errors**2).sum()) / len(gaps)
    return table.sort_values("mean")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["choose", "report"])
    parser.add_argument("--draws", type=int, help="trials per case: 12 to choose, 25 to report")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", help="write every trial's regret to this CSV file")
    parser.add_argument("--quick", action="store_true", help="few cases, to check that it runs")
    options = parser.parse_args()
    choosing = options.stage == "choose"
    names = CHOOSING if choosing else CHOOSING + REPORTING
    cases = product(names, HETEROGENEITY, MEAN_EFFECTS, SIZES)
    rules, draws = candidates if choosing else chosen, options.draws or (12 if choosing else 25)
    if options.quick:
        cases, draws = product(names, ["full"], MEAN_EFFECTS[:1], SIZES[:1]), 2
    regret = pd.concat(
        Parallel(options.jobs)(delayed(run_case)(rules, *case, draws) for case in cases)
    )
    if options.save:
        regret.to_csv(options.save)

    def show(title, table):
        print(f"\n{title}\n{table.round(3).to_string()}")

    if choosing:
        show("Choosing sets", summarise(regret).join(regret.groupby(level="data").mean().T))
        return
    held_out = regret.loc[list(REPORTING)]
    show(
        "Data not chosen on; gap is the paired excess over ours", summarise(held_out, "recommended")
    )
    show("Choosing sets", summarise(regret.loc[list(CHOOSING)], "recommended"))
    show("Mean regret by data set", regret.groupby(level="data").mean().T)
    show(
        "By heterogeneity, on data not chosen on", held_out.groupby(level="heterogeneity").mean().T
    )


if __name__ == "__main__":
    main()
