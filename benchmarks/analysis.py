"""What the analysis, censored outcomes and the Qini coefficient state, against simulated truth.

python benchmarks/analysis.py [checks] [unstated] [power] [survival] [qini]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

from sklearn_shrinkpolicy import CESPolicy, analyze, survival_outcome
from sklearn_shrinkpolicy.analysis import Context, overall_table, run_checks, trial_of_rows
from sklearn_shrinkpolicy.evaluation import Experiment, estimate_gain, gain_curve, policy_value
from sklearn_shrinkpolicy.moments import RowDesign
from sklearn_shrinkpolicy.policies import fitted


def rates(one_trial, designs, n_trials, options):
    """Return the mean of each figure that a trial gives, for each design."""

    def quietly(design, draw):
        with warnings.catch_warnings(action="ignore"):
            return one_trial(np.random.default_rng([designs.index(design), draw]), *design)

    records = []
    for design in designs:
        draws = range(2 if options.quick else n_trials)
        results = pd.DataFrame(
            Parallel(options.jobs)(delayed(quietly)(design, draw) for draw in draws)
        )
        records.append(
            {"design": ", ".join(map(str, design)), "trials": len(draws), **results.mean().round(4)}
        )
    return records


def one_set_of_checks(rng, kind, columns):
    """The checks alone, as ``analyze`` runs them for given groups or for raw columns."""
    n_rows = 15_000 if kind == "lost rows" else 8000
    X = pd.DataFrame({"browser": np.arange(n_rows) % 3, "age": rng.integers(18, 80, n_rows) // 10})
    if kind == "many levels":
        X["age"] = rng.zipf(1.3, n_rows).clip(max=300).astype(str)
    propensity = {"unequal arms": 0.1, "ramp-up": np.where(X["browser"], 0.5, 0.05)}.get(kind, 0.5)
    arm = 1 * (rng.random(n_rows) < propensity)
    y = (rng.random(n_rows) < 0.02) * rng.lognormal(0, kind == "revenue", n_rows)
    y = y if kind in ("rare outcome", "revenue") else rng.normal(size=n_rows)
    design = (
        {"propensity": propensity}
        if kind == "ramp-up"
        else {"covariates": rng.lognormal(size=n_rows)}
    )
    experiment = Experiment.of(X, y, arm, RowDesign(**design))
    if kind == "lost rows":
        experiment = experiment.take(
            np.flatnonzero((X["browser"] > 0) | (arm == 0) | (rng.random(n_rows) > 0.2))
        )

    trial = trial_of_rows(fitted(experiment.fit(CESPolicy())), experiment, columns == "raw")
    context = Context(planned_split=None if kind in ("ramp-up", "lost rows") else propensity)
    checks = run_checks(trial, overall_table(trial.moments, (0, 1)), context)
    return {"a check fails": not checks["passed"].all()}


def checks(options):
    """Clean trials, and one that loses a fifth of an arm in a level of 5,000 rows"""
    kinds = "rare outcome", "revenue", "unequal arms", "ramp-up", "many levels", "lost rows"
    return rates(one_set_of_checks, list(product(kinds, ("groups", "raw"))), 100, options)


def one_unstated_design(rng, late_split, shown_by):
    """The split starts at 20%. The dates are the index, a covariate, or only the rows' order."""
    day = rng.integers(20, size=4000)
    day = np.sort(day) if shown_by == "order" else day
    arm = 1 * (rng.random(4000) < np.where(day < 10, 0.2, late_split))
    y = 1 * (rng.random(4000) < 0.1 + 0.005 * day)
    X = pd.DataFrame({"plan": rng.integers(3, size=4000)})
    if shown_by == "index":
        X.index = pd.Timestamp("2025-03-01") + pd.to_timedelta(day, "D")
    design = RowDesign(covariates=day if shown_by == "covariate" else None)
    experiment = Experiment.of(X, y, arm, design)

    trial = trial_of_rows(fitted(experiment.fit(CESPolicy())), experiment, has_raw_columns=False)
    checks = run_checks(trial, overall_table(trial.moments, (0, 1)), Context())
    return {"a check fails": not checks["passed"].all()}


def unstated(options):
    """A split that changes from 20% to 50% with no word of it, and one that stays at 20%"""
    designs = product((0.5, 0.2), ("index", "covariate", "order"))
    return rates(one_unstated_design, list(designs), 500, options)


def regions(rng, n_rows, size):
    X, arm = rng.integers(4, size=(n_rows, 1)), rng.integers(2, size=n_rows)
    effect = np.where(X[:, 0] < 2, size, -size)
    return X, rng.normal(arm * effect), arm


def one_power(rng, kind):
    X, y, arm = regions(rng, 4000, 0.13)
    if kind == "covariate":
        before = rng.normal(size=4000)
        y = y + 5 * before
        residual = y - np.polyval(np.polyfit(before, y, 1), before)
        return {
            "power": estimate_gain(CESPolicy(), X, y, arm, covariates=before).targeting_helps,
            "by hand": estimate_gain(CESPolicy(), X, residual, arm).targeting_helps,
        }
    policy = CESPolicy().fit(*regions(rng, 2000, 0.13))
    analysis = analyze(policy)
    if (
        analysis.rows_needed is None
        or analysis.rows_needed > 200_000
        or policy.decisions_.tolist() != [1, 1, 0, 0]
    ):
        return {}
    gain = min(analysis.gain.over_all.value, analysis.gain.over_none.value)
    value = policy_value(policy, *regions(rng, analysis.rows_needed, 2 * gain))
    return {"power": value.gain_over_all.confidence_interval[0] > 0}


def power(options):
    """With a covariate, and in a confirming trial of the suggested size"""
    return rates(one_power, [("covariate",), ("confirming trial",)], 300, options)


def one_survival(rng, target, leaving):
    """Treatment does nothing. The arms leave at these rates, and the event has a rate near 0.1."""
    X, arm = rng.integers(4, size=(3000, 1)), rng.integers(2, size=3000)
    lives = rng.exponential(8 + X[:, 0])
    ends = rng.exponential(1 / np.take(leaving, arm))
    columns = np.minimum(lives, ends), lives <= ends, arm
    y = survival_outcome(*columns, horizon=10, target=target)
    policy = CESPolicy().fit(X, y, arm)
    naive = CESPolicy().fit(X, np.minimum(columns[0], 10), arm)

    # a fixed policy on held-out rows, whose outcome is computed with the others or alone
    fixed = CESPolicy().fit(X[:2400], y[:2400], arm[:2400])
    alone = survival_outcome(*(column[2400:] for column in columns), horizon=10, target=target)
    together, apart = (
        policy_value(fixed, X[2400:], outcome, arm[2400:]).gain_over_none
        for outcome in (y[2400:], alone)
    )
    return {
        "censored": np.mean(lives > ends),
        "covers": np.mean(np.abs(policy.cate_) < 1.96 * policy.std_error_),
        "observed times cover": np.mean(np.abs(naive.cate_) < 1.96 * naive.std_error_),
        "claims a gain": estimate_gain(policy).targeting_helps,
        "once less apart, in standard errors": (together.value - apart.value)
        / (apart.std_error or 1),
    }


def survival(options):
    """Censoring that differs by arm, with no effect"""
    designs = list(product(("restricted_mean", "survival"), [(0.027, 0.07), (0.07, 0.16)]))
    return rates(one_survival, designs, 200, options)


def one_area(rng, kind, n_rows):
    """A uniform score, and an effect of ``size`` times it, whose area is size/12."""
    score, arm = rng.random(n_rows), 1 * (rng.random(n_rows) < (0.9 if "holdout" in kind else 0.5))
    size = 0.02 if "rare" in kind else 1
    y = (
        1.0 * (rng.random(n_rows) < 0.02 + size * arm * score)
        if "rare" in kind
        else rng.normal(arm * score)
    )
    lower, upper = gain_curve(score, np.zeros((n_rows, 1)), y, arm).area.confidence_interval
    return {"covers": lower <= size / 12 <= upper}


def qini(options):
    """95% intervals of the area"""
    designs = [
        ("normal", 2000),
        ("10% holdout", 2000),
        ("rare", 8000),
        ("rare, 10% holdout", 8000),
        ("rare, 10% holdout", 40_000),
    ]
    return rates(one_area, designs, 800, options)


def main():
    parts = {part.__name__: part for part in (checks, unstated, power, survival, qini)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    options = parser.parse_args()
    for name in options.parts or parts:
        show(parts[name].__doc__, parts[name](options))


if __name__ == "__main__":
    main()
