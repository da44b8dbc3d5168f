"""What each part of SegmentPolicy's effect model is worth: the same trials, with one part removed.

    python benchmarks/ablation.py

Needs the benchmark extra, and SHRINKPOLICY_DATA.
"""

import argparse
import warnings
from contextlib import ExitStack
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from raw_trials import RawTrial
from segments import noise_columns, ours
from suites import SUITES, share_lost
from timing import show

from sklearn_shrinkpolicy.segments._learn._tails import Cap


def nothing(*_):
    return None


# For each part, what stands in for some names within sklearn_shrinkpolicy.segments.
REMOVED = {
    "nothing": {},
    "the link": {"_learn._effects:find_scale": nothing},
    "the dense term": {"_learn._backfit:trends_of": lambda *_: []},
    "derived columns": {"_prepare:derived_features": lambda *_: []},
    "following the outcome": {"_learn._backfit:Backfit.add_slope": nothing},
    "products before tables": {"_learn._backfit:Backfit._add_rivals_of_mains": nothing},
    "tables over pairs": {"_learn._backfit:best_pair_table": nothing},
    "scales learned from other columns": {"_learn._backfit:_PRIOR_COLUMNS": 1e6},
    "cuts at jumps": {"_learn._learn:refine_cuts": lambda baseline, _: baseline},
    "the cap": {
        f"_learn.{module}:find_cap": lambda *_: Cap()
        for module in ("_outcome", "_baseline", "_link")
    },
}


def without(part):
    stack = ExitStack()
    for target, stand_in in REMOVED[part].items():
        module, path = target.split(":")
        owner = import_module(f"sklearn_shrinkpolicy.segments.{module}")
        *classes, name = path.split(".")
        stack.enter_context(
            patch.object(getattr(owner, *classes) if classes else owner, name, stand_in)
        )
    return stack


def other(kind, n_rows, seed):
    """Kinds that the suites lack. In "noise", all gain alike, and treating fewer is the loss."""
    rng = np.random.default_rng([seed, n_rows])
    X, y, arm = noise_columns(2 * n_rows, 50 if kind == "noise" else 6, rng)
    error = 2 / np.sqrt(n_rows)
    if kind == "cells":
        cell = X.groupby(["c2", "c5"]).ngroup()
        effect = 8 * error * rng.normal(size=25)[cell]
    elif kind == "follows":
        signals = rng.normal(size=(len(X), 12))
        X = X.join(pd.DataFrame(signals).add_prefix("s"))
        predicted = np.tanh(signals) @ rng.normal(size=12) / 2 + X["c0"] / 20 + X["c1"] - 3
        y = rng.normal(predicted)
        effect = 3 * error * predicted.to_numpy()
    elif kind == "jump":
        effect = 40 * error * np.sign(X["c0"].to_numpy() - 53.7)
    else:
        effect = np.full(len(X), 3 * error)
    y = y + arm * effect
    return RawTrial(X[:n_rows], y[:n_rows], arm[:n_rows], X[n_rows:], effect[n_rows:])


def lost(part, make, design, size, seed):
    trial = make(design, size, seed)
    with without(part), warnings.catch_warnings(action="ignore"):
        treated = ours(trial, max_segments=None)
    return 1 - treated.mean() if design == "noise" else share_lost(trial, treated)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    options = parser.parse_args()

    names = ("market, 10,000", "shop, 10,000", "literature, 4,000", "ACIC, noise 5")
    columns = {name: SUITES[name] for name in names}
    columns |= {kind: (other, [kind], 3000, 6) for kind in ("cells", "follows", "jump", "noise")}
    if options.quick:
        columns = {"cells": (other, ["cells"], 500, 1)}

    table = {}
    for name, (make, designs, size, n_trials) in columns.items():
        runs = [(make, design, size, seed) for design in designs for seed in range(n_trials)]
        shares = Parallel(options.jobs)(
            delayed(lost)(part, *run) for part in REMOVED for run in runs
        )
        table[name] = np.reshape(shares, (len(REMOVED), -1)).mean(axis=1).round(3)
    show("The share of the gain that is lost", pd.DataFrame({"removed": list(REMOVED)} | table))


if __name__ == "__main__":
    main()
