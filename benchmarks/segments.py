"""SegmentPolicy against its peers, on raw columns.

    python benchmarks/segments.py [planted] [real] [null] [speed]

Needs the benchmark extra, and SHRINKPOLICY_DATA. All rules see the same seeded trials. Figures are
in standard errors of the overall effect.
"""

import argparse
import importlib.util
import itertools
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from raw_trials import CASES, CHOOSING, OTHERS, draw_trial
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from timing import peak_memory, race, show

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.evaluation import estimate_gain

RIDGE = partial(RidgeCV, alphas=np.logspace(0, 6, 13))


def ours(trial, **settings):
    return SegmentPolicy(**settings).fit(trial.raw, trial.y, trial.arm).predict(trial.new_raw)


def causal_forest(**settings):
    from econml.dml import CausalForestDML

    return CausalForestDML(
        model_y=RIDGE(),
        model_t=DummyClassifier(),
        discrete_treatment=True,
        random_state=0,
        **settings,
    )


def forest(trial):
    model = causal_forest(min_samples_leaf=25, n_jobs=1, inference=False)
    return model.fit(trial.y, trial.arm, X=trial.X, inference=None).effect(trial.new_X) >= 0


def doubly_robust(trial, tree):
    from econml.dr import DRLearner
    from econml.policy import DRPolicyTree

    known = {"model_regression": RIDGE(), "model_propensity": DummyClassifier(), "random_state": 0}
    if tree:
        model = DRPolicyTree(max_depth=2, honest=False, min_samples_leaf=40, **known)
        return model.fit(trial.y, trial.arm, X=trial.X).predict(trial.new_X)
    model = DRLearner(model_final=RIDGE(), **known)
    return model.fit(trial.y, trial.arm, X=trial.X).effect(trial.new_X) >= 0


def bayesian_forest(trial):
    from stochtree import BCFModel

    model, settings = (
        BCFModel(),
        {"propensity_covariate": "none", "random_seed": 0, "num_threads": 1},
    )
    model.sample(
        trial.X,
        trial.arm.astype(float),
        trial.y,
        X_test=trial.new_X,
        Z_test=np.ones(len(trial.new_X)),
        general_params=settings,
    )
    return model.tau_hat_test.mean(axis=-1) >= 0


def two_ridges(trial):
    control, treated = (
        RIDGE().fit(trial.X[rows], trial.y[rows]).predict(trial.new_X)
        for rows in (trial.arm == 0, trial.arm == 1)
    )
    return treated >= control


def one_boosted(trial):
    model = HistGradientBoostingRegressor(
        max_iter=100, learning_rate=0.05, max_depth=4, random_state=0
    )
    model.fit(np.c_[trial.X, trial.arm], trial.y)
    control, treated = (
        model.predict(np.insert(trial.new_X, trial.X.shape[1], arm, 1)) for arm in (0, 1)
    )
    return (
        treated - control >= 0
        if (treated != control).any()
        else 0 * treated + (np.cov(trial.y, trial.arm)[0, 1] >= 0)
    )


def optimal_tree(trial):
    from pystreed import STreeDPrescriptivePolicyGenerator

    chance, baseline = trial.arm.mean(), cross_val_predict(RIDGE(), trial.X, trial.y)
    target = np.c_[trial.arm, trial.y, np.where(trial.arm, chance, 1 - chance), baseline, baseline]
    cuts = np.quantile(trial.X, np.arange(1, 6) / 6, axis=0)
    old, new = (1 * (X[:, None] > cuts).reshape(len(X), -1) for X in (trial.X, trial.new_X))
    model = STreeDPrescriptivePolicyGenerator(max_depth=2, min_leaf_node_size=40)
    return model.fit(old, target).predict(new)


RULES = {
    "the model": partial(ours, max_segments=None),
    "segments": ours,
    "Bayesian causal forest": bayesian_forest,
    "CausalForestDML": forest,
    "DRLearner": partial(doubly_robust, tree=False),
    "DRPolicyTree": partial(doubly_robust, tree=True),
    "two ridges": two_ridges,
    "one boosted model": one_boosted,
    "one decision for all": lambda trial: np.cov(trial.y, trial.arm)[0, 1] >= 0,
}
if importlib.util.find_spec("pystreed"):
    RULES["optimal tree"] = optimal_tree


def one_trial(name, case, draw, rules):
    """Return each rule's regret if effects are planted, or else its gain over a coin."""
    trial = draw_trial(name, case, draw)
    with warnings.catch_warnings(action="ignore"):
        decided = {rule: 1.0 * decide(trial) for rule, decide in RULES.items() if rule in rules}
    rival, sign = (0.5, -1) if case == "real" else (trial.worth > 0, 1)
    found = {rule: sign * np.mean(trial.worth * (rival - d)) for rule, d in decided.items()}
    return {"data": name, "shape": case if case == "real" else case[0]} | found


def compare(cases, draws, options):
    runs = list(itertools.product(CHOOSING + OTHERS, cases, range(draws)))
    runs = runs[:: len(runs) // 2 + 1] if options.quick else runs
    rules = list(RULES)[: 2 if options.ours else None]
    table = pd.DataFrame(Parallel(options.jobs)(delayed(one_trial)(*run, rules) for run in runs))
    table, columns = table.set_index(["data", "shape"]), {}
    for label, names in {"all": CHOOSING + OTHERS, "not chosen on": OTHERS}.items():
        part = table[table.index.isin(names, "data")]
        columns[label] = part.mean()
        columns[f"{label}, paired error"] = part.sub(part["the model"], axis=0).sem()
    by = [table.groupby(level=level, sort=False).mean().T for level in ("data", "shape")]
    return pd.concat([pd.DataFrame(columns), *by], axis=1).round(3).reset_index(names="rule")


def planted(options):
    """Regret with planted effects"""
    return compare(CASES, options.draws, options)


def real(options):
    """Gain over a coin, with real outcomes"""
    return compare(["real"], 8 * options.draws, options)


def noise_columns(n_rows, n_columns, rng):
    """Numbers, yes/no columns and text. The first two predict the outcome."""
    kinds = [
        partial(rng.normal, 50, 10),
        partial(rng.integers, 0, 2),
        partial(rng.choice, list("abcde")),
    ]
    X = pd.DataFrame({f"c{at}": kinds[at % 3](n_rows) for at in range(n_columns)})
    return X, rng.normal(X["c0"] / 20 + X["c1"]), rng.integers(2, size=n_rows)


def one_null(design, n_columns, draw):
    X, y, arm = noise_columns(2000, n_columns, np.random.default_rng([n_columns, draw]))
    error = 2 / np.sqrt(len(y))
    if design == "no effect":
        return {"claims a gain": estimate_gain(SegmentPolicy(), X, y, arm).targeting_helps}
    if design == "one threshold":
        rules = SegmentPolicy().fit(X, y + arm * 10 * error * np.sign(X["c0"] - 55), arm).rules_
        return {
            "that column alone": set(re.findall(r"c\d+", str(rules))) == {"c0"} and len(rules) <= 4
        }
    policy = SegmentPolicy().fit(X, y + arm * 4 * error * (design == "average of 4 errors"), arm)
    return {"one decision": np.ptp(policy.decisions_) == 0, "one segment": len(policy.rules_) == 1}


def null(options):
    """2,000 rows whose columns are mostly noise: the share of fits"""
    designs = itertools.product(["average of 4 errors", "average of 0", "one threshold"], (5, 50))
    records, draws = [], 1 if options.quick else 50 * options.draws
    for design in [*designs, ("no effect", 5)]:
        found = Parallel(options.jobs)(delayed(one_null)(*design, draw) for draw in range(draws))
        records.append({"design": design[0], "columns": design[1], **pd.DataFrame(found).mean()})
    return records


def speed(options):
    """20 columns of numbers: time against CausalForestDML, and as the rows grow"""
    rng, size = np.random.default_rng(0), 500 if options.quick else 100_000
    X, arm = rng.normal(size=(10 * size, 20)), rng.integers(2, size=10 * size)
    y = rng.normal(X[:, 0] + 0.1 * arm * (X[:, 1] + np.sign(X[:, 2])))
    large = partial(SegmentPolicy().fit, X, y, arm)
    X, y, arm = X[:size], y[:size], arm[:size]
    runners = {"fit": partial(SegmentPolicy().fit, X, y, arm), "tenfold": large}
    seconds = race(runners | {"forest": partial(causal_forest(n_jobs=1).fit, y, arm, X=X)}, 1)
    ratios = {
        "times faster": seconds["forest"] / seconds["fit"],
        "tenfold rows": seconds["tenfold"] / seconds["fit"],
    }
    return [
        seconds
        | ratios
        | {"peak over input": peak_memory(large) / (10 * (X.nbytes + y.nbytes + arm.nbytes))}
    ]


def main():
    parts = {part.__name__: part for part in (planted, real, null, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--draws", type=int, default=1, help="trials for each planted case")
    parser.add_argument("--ours", action="store_true", help="leave out the peers, which are slow")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    options = parser.parse_args()
    for name in options.parts or parts:
        show(parts[name].__doc__, parts[name](options))


if __name__ == "__main__":
    main()
