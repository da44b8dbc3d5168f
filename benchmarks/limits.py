"""Measured costs and guardrails: what is kept of the best gain, and whether the limits hold.

    python benchmarks/limits.py [PART ...] [--trials N] [--seed N]

The trial is of a promotion that takes a tenth off every order. That costs most for those who spend
most, and some of the people who get it unsubscribe.
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import linprog
from timing import race, show

import sklearn_shrinkpolicy as sp

N_NEW = 20_000
LIMITS = [
    {"discount": 1.0},
    {"unsubscribed": 0.002},
    {"discount": 1.5, "unsubscribed": 0.002},
]


class Promotion(NamedTuple):
    """A trial's rows, and ``new`` people with their true ``effects`` on each outcome."""

    X: pd.DataFrame
    revenue: np.ndarray
    arm: np.ndarray
    metrics: pd.DataFrame
    new: pd.DataFrame
    effects: pd.DataFrame

    def best_gain(self, limits):
        """Return the net gain of the best decisions, by someone who knows every true effect."""
        loads = self.effects[list(limits)].T / N_NEW
        net = self.effects["net"] / N_NEW
        return -linprog(-net, loads, list(limits.values()), bounds=(0, 1)).fun


def customers(size, rng):
    """Return people, with the treatment's effects on their revenue and on their unsubscribing."""
    people = pd.DataFrame({"spend": rng.lognormal(3.5, 0.7, size).round(2)})
    people["tenure"] = rng.exponential(24, size).round()
    people["age"] = rng.integers(18, 85, size)
    people["channel"] = rng.choice(["ads", "mail", "search", "store"], size)
    people["app"] = rng.random(size) < 0.3
    people["score"] = rng.normal(size=size)
    lift = np.where(people["tenure"] < 18, 11, 2) + np.where(people["app"], 4, 0)
    harm = np.where(people["channel"] == "mail", 0.032, 0.002) + 0.015 * (people["age"] > 65)
    return people, lift, harm


def promotion(n_rows, seed):
    rng = np.random.default_rng([n_rows, seed])
    X, lift, harm = customers(n_rows, rng)
    arm = rng.integers(2, size=n_rows)
    revenue = (X["spend"] + arm * lift).to_numpy() * rng.gamma(2, 0.5, n_rows)
    has_left = rng.random(n_rows) < 0.01 + arm * harm
    metrics = pd.DataFrame({"discount": arm * revenue / 10, "unsubscribed": has_left})

    new, lift, harm = customers(N_NEW, rng)
    discount = (new["spend"] + lift) / 10
    effects = pd.DataFrame({"net": lift - discount, "discount": discount, "unsubscribed": harm})
    return Promotion(X, revenue, arm, metrics, new, effects)


def within(limits):
    """Return the limits as a policy's arguments."""
    guardrails = {name: value for name, value in limits.items() if name != "discount"}
    return {"max_spend": limits.get("discount"), "guardrails": guardrails or None}


def _kept(n_rows, seed):
    trial = promotion(n_rows, seed)
    records = []
    for limits in LIMITS:
        best = trial.best_gain(limits)
        for name, max_segments in ("the model", None), ("segments", 8):
            policy = sp.SegmentPolicy(max_segments=max_segments, cost="discount", **within(limits))
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                policy.fit(trial.X, trial.revenue, trial.arm, metrics=trial.metrics)
                truth = policy.predict(trial.new) @ trial.effects / N_NEW
            labels = {"limits": " and ".join(limits), "policy": name}
            uses = {metric: truth[metric] / limit for metric, limit in limits.items()}
            records.append(labels | {"gain kept": truth["net"] / best} | uses)
    return records


def kept(options):
    """The share kept of the best gain, and each limit's true use over the limit"""
    n_rows = 2000 if options.quick else 50_000
    runs = Parallel(options.jobs)(delayed(_kept)(n_rows, seed) for seed in options.seeds)
    table = pd.DataFrame([record for run in runs for record in run])
    table["above 1.5"] = table[["discount", "unsubscribed"]].max(axis=1) > 1.5
    return table.groupby(["limits", "policy"], sort=False).mean().reset_index()


def _covered(n_rows, seed):
    """Analyse a policy of a kind, and with limits, that the seed draws."""
    trial = promotion(n_rows, seed)
    limits = [*LIMITS, {}][seed % 4]
    limits = {name: 2 * value for name, value in limits.items()}
    name = ("the model", "segments", "groups")[seed % 3]
    columns = ["channel", "app"] if name == "groups" else ["channel", "tenure", "spend"]
    policy = sp.SegmentPolicy(max_segments=None if name == "the model" else 8, cost="discount")
    if name == "groups":
        policy = sp.EWMPolicy(sp.HierarchicalPolicy(cost="discount"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = trial.X[columns], trial.revenue, trial.arm
        analysis = sp.analyze(policy.set_params(**within(limits)), *rows, metrics=trial.metrics)
        truth = analysis.policy.predict(trial.new[columns]) @ trial.effects / N_NEW

    means = trial.effects.mean()
    share = min([1, *(limit / means[metric] for metric, limit in limits.items())])
    over_random = truth["net"] - share * means["net"]
    table = analysis.metrics
    is_covered = truth[table.index].between(table["lower"], table["upper"])
    is_too_high = analysis.gain.over_random.lower > over_random + 1e-9  # both may be exactly 0
    return {"policy": name, **is_covered, "bound over random is too high": is_too_high}


def coverage(options):
    """How often the intervals of Analysis.metrics cover, on 4,000 rows"""
    seeds = range(options.seed, options.seed + 6 * options.trials)
    n_rows = 1000 if options.quick else 4000
    runs = Parallel(options.jobs)(
        delayed(_covered)(n_rows, seed) for seed in seeds[: 3 if options.quick else None]
    )
    return pd.DataFrame(runs).groupby("policy").mean().reset_index()


def speed(options):
    """A fit with two metrics over one with none; allocate over decision_function and a sort"""
    trial = promotion(2000 if options.quick else 50_000, 0)
    many = customers(1000 if options.quick else 10**7, np.random.default_rng(0))[0]
    rows = trial.X, trial.revenue, trial.arm
    records = []
    for name, max_segments in ("the model", None), ("segments", 8):
        plain = sp.SegmentPolicy(max_segments=max_segments)
        limited = sp.SegmentPolicy(max_segments=max_segments, cost="discount", **within(LIMITS[2]))
        runners = {
            "plain": partial(plain.fit, *rows),
            "metrics": partial(limited.fit, *rows, metrics=trial.metrics),
            "sort": lambda policy=plain: np.argsort(policy.decision_function(many)),
            "allocate": partial(sp.allocate, plain, many, n_treated=len(many) // 5),
        }
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            seconds = race(runners, 1 if options.quick else 3)
        ratios = {"fit": seconds["metrics"] / seconds["plain"]}
        records.append(
            {"policy": name, **ratios, "allocate": seconds["allocate"] / seconds["sort"]}
        )
    return records


def main():
    parts = {part.__name__: part for part in (kept, coverage, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--trials", type=int, default=20, help="coverage takes six times as many")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    options.seeds = range(options.seed, options.seed + (1 if options.quick else options.trials))
    for name in options.parts or parts:
        show(parts[name].__doc__, parts[name](options))


if __name__ == "__main__":
    main()
