"""Whether standard errors and intervals hold when the arms were assigned within strata.

    python benchmarks/strata.py [--trials N] [--scale TIMES]

Each trial draws its own numbers of strata and groups, its splits, and how much the strata predict.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special  # a ufunc that a script imports by name cannot be sent to a worker
from timing import show

from sklearn_shrinkpolicy import estimate_effects

# The range of the number of strata, and of the units in each. A unit is a person or a cluster.
DESIGNS = {
    "large blocks": ((20, 80), (12, 60)),
    "small blocks": ((100, 400), (2, 7)),
    "pairs": ((120, 600), (2, 3)),
    "clusters in blocks": ((20, 50), (4, 12)),
    "paired clusters": ((60, 150), (2, 3)),
    "ramp-up": ((8, 30), (100, 400)),
}


def assign(rng, design, stratum):
    """Return each stratum's planned split, and each unit's arm."""
    sizes = np.bincount(stratum)
    splits = rng.choice([0.25, 0.5, 0.75], len(sizes))
    if design == "ramp-up":
        splits = np.sort(rng.choice([0.05, 0.1, 0.2, 0.5], len(sizes)))
        return splits, rng.random(len(stratum)) < splits[stratum]
    rank = pd.Series(rng.random(len(stratum))).groupby(stratum).rank().to_numpy()
    return splits, rank <= np.clip(np.round(sizes * splits), 1, sizes - 1)[stratum]


def one_trial(design, strata_are, seed, scale):
    """Return each group's error, its standard error, and whether its interval covers."""
    rng = np.random.default_rng([list(DESIGNS).index(design), strata_are == "nested", seed])
    n_strata, sizes = DESIGNS[design]
    n_strata = scale * rng.integers(*n_strata)
    stratum = np.repeat(np.arange(n_strata), rng.integers(*sizes, n_strata))
    splits, arm = assign(rng, design, stratum)
    level = rng.uniform(0, 2) * (rng.normal(size=n_strata) + 2 * splits)[stratum]

    unit = np.arange(len(stratum))
    if "clusters" in design:
        level += rng.uniform(0, 1) * rng.normal(size=len(unit))
        unit = np.repeat(unit, rng.integers(5, 25, len(unit)))
    n_groups = rng.integers(2, 7)
    group = stratum[unit] % n_groups
    if strata_are == "crossing":
        group = rng.integers(n_groups, size=len(unit))

    effects = rng.uniform(-0.1, 0.1, n_groups)
    if rng.random() < 0.3:
        chance = 0.1 + 0.6 * special.expit(level[unit]) + effects[group] * arm[unit]
        y = rng.random(len(unit)) < chance
    else:
        effects *= 10
        noise = rng.normal(size=len(unit)) * (1 + rng.uniform(0, 1) * arm[unit])
        y = level[unit] + group + effects[group] * arm[unit] + noise
    data = pd.DataFrame({"g": group, "s": stratum[unit], "c": unit, "t": arm[unit], "y": 1.0 * y})
    stated = {"strata": "s", "cluster": "c" if "clusters" in design else None}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = estimate_effects(data, outcome="y", treatment="t", by="g", **stated).table()

    unit_of_error = np.sqrt(len(data) / n_groups) / data["y"].std()  # puts trials on one scale
    return pd.DataFrame(
        {
            "error": (table["effect"] - effects) * unit_of_error,
            "std_error": table["std_error"] * unit_of_error,
            "covers": (table["lower"] < effects) & (effects < table["upper"]),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500, help="for each design")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of strata")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    options = parser.parse_args()

    records = []
    for design, strata_are in product(DESIGNS, ("nested", "crossing")):
        seeds = range(2 if options.quick else options.trials)
        trials = (delayed(one_trial)(design, strata_are, seed, options.scale) for seed in seeds)
        groups = pd.concat(Parallel(options.jobs)(trials))
        squares = (groups[["std_error", "error"]] ** 2).mean()
        figures = {
            "groups": len(groups),
            "cover, %": 100 * groups["covers"].mean(),
            "stated over true error": np.sqrt(squares["std_error"] / squares["error"]),
        }
        records.append({"design": design, "strata": strata_are, **figures})
    show("The groups' 95% intervals, and their standard errors in root mean square", records)


if __name__ == "__main__":
    main()
