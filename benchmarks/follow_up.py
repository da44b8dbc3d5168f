"""A policy on its own logs: whether its intervals cover, and when it is told to refit.

python benchmarks/follow_up.py [coverage] [verdict] [--trials N] [--rows N] [--quick]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import show

import sklearn_shrinkpolicy as sp
from sklearn_shrinkpolicy.evaluation import policy_value

LOTTERIES = {"holdout": (0.1, 0), "exploration": (0, 0.1), "both": (0.1, 0.1)}
COST = 3


def covers(n_arms, lottery, n_rows, seed):
    """Draw a design and a policy at random, and tell which intervals hold their true value."""
    rng = np.random.default_rng(seed)
    n_sites = rng.integers(3, 13)
    shares = rng.dirichlet(np.full(n_sites, 5))
    effects = np.insert(rng.normal(0, 2, (n_sites, n_arms - 1)), 0, 0, axis=1)
    means = rng.normal(20, 4, (n_sites, 1)) + effects
    decisions = rng.permutation(np.arange(n_sites) % n_arms)

    site, arm = np.tile(np.indices(means.shape).reshape(2, -1), 20)
    taught = rng.normal(arm == decisions[site], 0.01) - 0.5 * (arm > 0)
    policy = sp.MultiArmPolicy(sp.CESPolicy()).fit(pd.DataFrame({"site": site}), taught, arm)

    holdout, explore = LOTTERIES[lottery]
    people = pd.DataFrame({"id": range(n_rows), "site": rng.choice(n_sites, n_rows, p=shares)})
    logs = sp.apply_policy(
        policy, people, unit="id", holdout=holdout, explore=explore, salt=str(seed)
    )
    expected = means[logs["site"], logs["assigned"]]
    outcome = rng.gamma(4, expected / 4) if seed % 2 else rng.normal(expected, 10)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        value = policy_value(policy, logs, outcome, "assigned")

    welfare = shares @ means[np.arange(n_sites), decisions]
    over_none, *over_treatments = welfare - shares @ means
    truths = {
        "value": (value, welfare),
        "over no one": (value.gain_over_none, over_none),
        "over everyone": (value.gain_over_all, min(over_treatments)),
    }
    return {
        name: estimate.confidence_interval[0] < truth < estimate.confidence_interval[1]
        for name, (estimate, truth) in truths.items()
        if not np.isnan(estimate.value)
    }


def coverage(options):
    records = []
    for cell, (n_arms, lottery) in enumerate(product((2, 3), LOTTERIES)):
        seeds = range(cell * options.trials, (cell + 1) * options.trials)
        trials = (delayed(covers)(n_arms, lottery, options.rows, seed) for seed in seeds)
        covered = pd.DataFrame(Parallel(options.jobs)(trials), dtype=float).mean()
        records.append({"arms": n_arms, "logs": lottery, **(100 * covered).round(1)})
    show(f"The coverage of 95% intervals, on {options.rows:,} rows", records)


def verdicts(max_segments, n_rows, seed):
    """Fit a policy, and judge it on a month like the trial and on one in which the effect moved."""
    rng = np.random.default_rng(seed)

    def revenue(responds, arm):
        return rng.normal(20 + 8 * responds * arm, 10)

    trial = pd.DataFrame({"tenure": rng.integers(60, size=8000)})
    arm = rng.integers(2, size=len(trial))
    policy = sp.SegmentPolicy(cost=COST, max_segments=max_segments)
    policy.fit(trial, revenue(trial["tenure"] < 18, arm), arm)

    people = pd.DataFrame({"id": range(n_rows), "tenure": rng.integers(60, size=n_rows)})
    logs = sp.apply_policy(policy, people, unit="id", holdout=0.1, explore=0.1, salt=str(seed))
    record = {}
    for month, responds in {"unchanged": logs["tenure"] < 18, "moved": logs["tenure"] > 40}.items():
        outcome = revenue(responds, logs["assigned"])
        analysis = sp.analyze(policy, logs, outcome, "assigned", refit=False)
        record[f"{month}: told to refit"] = analysis.needs_refit
        record[f"{month}: a segment changed"] = (analysis.by_segment["change"] != "").any()
    return record | {"a check fails": not analysis.checks["passed"].all()}


def verdict(options):
    records = []
    for name, max_segments in {"segments": 8, "model": None}.items():
        trials = (delayed(verdicts)(max_segments, options.rows, s) for s in range(options.trials))
        rates = pd.DataFrame(Parallel(options.jobs)(trials), dtype=float).mean()
        records.append({"policy": name, **(100 * rates).round(1)})
    show(f"Percent of {options.trials} trials, with {options.rows:,} rows of logs", records)


def main():
    parts = {"coverage": coverage, "verdict": verdict}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    if options.quick:
        vars(options).update(trials=1, rows=2000, jobs=1)
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
