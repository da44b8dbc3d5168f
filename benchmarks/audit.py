"""How often each policy's analysis makes a false statement, on experiments drawn at random.

    python benchmarks/audit.py [POLICY ...] [--trials N] [--again N] [--fix FACTOR=LEVEL ...]

It prints each rate overall, by factor, and for the worst pairs of factors. The worst of many cells
looks bad partly by chance, so those cells are run again on fresh seeds. Power and the share of fits
that warn stand beside the rates, since a method that never claims anything is never wrong.
"""

import argparse
import time
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from random_trials import COSTS, FACTORS, draw_trial
from scipy.stats import binom
from timing import show

import sklearn_shrinkpolicy as sp

# Each statement that may be false, and the rate at which it is allowed to be.
LEVELS = {
    "over none": 0.05,  # the lower bound on the gain over treating no one is too high
    "over all": 0.05,  # the same, over the best treatment for everyone
    "over random": 0.05,  # the same, over the best random choice within a budget
    "targeting": 0.05,  # targeting is said to help, where the effects do not vary
    "segment": 0.05,  # a segment's interval misses its true effect
    "lift": 0.05,  # the scorecard's interval misses the average effect
    "qini": 0.05,  # the Qini coefficient's interval misses 0, where the effects do not vary
}
BESIDE = ["power", "warns", "check fails", "refused"]
BUDGET = 0.3
FRESH_SEEDS = 1_000_000  # the first seed of the cells that are run again
ROUNDING = 1e-9


def segments(trial, **settings):
    return sp.SegmentPolicy(cost=trial.cost, **settings)


def on_groups(rule, trial, **limits):
    """Give a rule the trial's cost, and wrap it if there are several treatments or a limit."""
    if trial.factors["treatments"] > 1:
        return sp.MultiArmPolicy(rule, cost=trial.cost, **limits)
    rule = rule.set_params(cost=trial.cost)
    return sp.EWMPolicy(rule, **limits) if limits else rule


def true_kappa(trial):
    """Return a κ that holds: no store's effect is further than twice the cost from the mean."""
    has_gaps = trial.factors["effect"] == "varies"
    return COSTS[trial.factors["outcome"]] * (2 if has_gaps else 0.25)


POLICIES = {
    "segments": segments,
    "model": lambda trial: segments(trial, max_segments=None),
    "segments-budget": lambda trial: segments(trial, budget=BUDGET),
    "model-budget": lambda trial: segments(trial, max_segments=None, budget=BUDGET),
    "hierarchical": lambda trial: on_groups(sp.HierarchicalPolicy(), trial),
    "shrinkage": lambda trial: on_groups(sp.ShrinkagePolicy(true_kappa(trial)), trial),
    "ces": lambda trial: on_groups(sp.CESPolicy(), trial),
    "pooling": lambda trial: on_groups(sp.PoolingPolicy(), trial),
    "james-stein": lambda trial: on_groups(sp.JamesSteinPolicy(), trial),
    "budget": lambda trial: on_groups(sp.ShrinkagePolicy(), trial, budget=BUDGET),
}


def judge(name, seed, fixed):
    """Analyse one experiment. Return its factors, and which of the statements were false."""
    trial = draw_trial(seed, **fixed)
    policy = POLICIES[name](trial)
    columns, design = list(trial.X), trial.design
    if not isinstance(policy, sp.SegmentPolicy):
        columns = ["store"]
        if trial.factors["covariates"]:
            design = design | {"covariates": trial.X.drop(columns="store")}

    record = {"seed": seed, **trial.factors}
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            analysis = sp.analyze(policy, trial.X[columns], trial.y, trial.arm, **design)
        except ValueError:  # such as an arm with too few clusters; a refusal states nothing
            return record | {"refused": 1.0}
    record |= {"seconds": time.process_time() - start, "warns": bool(caught), "refused": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of unseen stores
        return record | statements(analysis, trial, trial.new[columns])


def statements(analysis, trial, new):
    """Compare an analysis with the truth. A statement that it did not make is left out."""
    gain = analysis.gain
    over_none, over_all = trial.true_gains(analysis.policy.predict(new))
    lifts = analysis.scorecard[["lift_lower", "lift_upper"]].to_numpy()[1:]
    varies = trial.factors["effect"] == "varies"
    record = {
        "over none": gain.over_none.lower > over_none + ROUNDING,
        "over all": gain.over_all.lower > over_all + ROUNDING,
        "power" if varies else "targeting": gain.targeting_helps,
        "lift": misses(*lifts.T, trial.net[:, 1:].mean(axis=0) + trial.cost),
        "check fails": not analysis.checks["passed"].all(),
    }
    if analysis.policy.get_params().get("budget"):
        of_random = BUDGET * max(trial.net.mean(axis=0).max(), 0)
        record["over random"] = gain.over_random.lower > over_none - of_random + ROUNDING
    if gain.over_all.value == gain.over_all.lower == 0 and trial.factors["treatments"] > 1:
        del record["over all"]  # the recommendation is set against itself, and not the true best
    if not varies and analysis.curve is not None:
        record["qini"] = misses(*analysis.curve.area.confidence_interval, 0)
    if isinstance(analysis.policy, sp.SegmentPolicy):
        summary = analysis.policy.summary()
        by_segment = pd.DataFrame(trial.net[:, 1:]).groupby(analysis.policy.apply(new)).mean()
        lower, upper = (summary.filter(regex=f"^{end}").to_numpy() for end in ("lower", "upper"))
        record["segment"] = misses(lower, upper, by_segment.reindex(range(len(lower))).to_numpy())
    return record


def misses(lower, upper, truth):
    """Return the share of the stated intervals that miss their true value."""
    is_stated = np.isfinite(np.add(lower, truth))
    is_missed = (lower > truth + ROUNDING) | (upper < truth - ROUNDING)
    return np.sum(is_missed) / np.sum(is_stated) if np.any(is_stated) else np.nan


def run(name, seeds, fixed, options):
    """Return a table with one row for each experiment."""
    remembered = delayed(Memory(options.cache, verbose=0).cache(judge))
    table = pd.DataFrame(Parallel(options.jobs)(remembered(name, seed, fixed) for seed in seeds))
    figures = [*LEVELS, *BESIDE, "seconds"]
    return table[["seed", *FACTORS]].join(table.reindex(columns=figures).astype(float))


def rates(table, **labels):
    """Return the labels, the number of experiments, and each rate among them in percent."""
    return {**labels, "trials": len(table), **(100 * table[[*LEVELS, *BESIDE]].mean()).round(1)}


def cells(table, n_factors):
    """Yield each combination of the levels of so many factors, with its experiments."""
    for factors in combinations(FACTORS, n_factors):
        for levels, experiments in table.groupby(list(factors)):
            yield (
                {
                    name: np.asarray(level).item()
                    for name, level in zip(factors, levels, strict=True)
                },
                experiments,
            )


def surprise(experiments):
    """Return the least binomial probability of so many false statements, were each level true."""
    probabilities = [
        binom.sf(np.floor(experiments[name].sum()) - 1, experiments[name].count(), level)
        for name, level in LEVELS.items()
    ]
    return min(probabilities)


def cell_text(levels):
    return " ".join(f"{factor}={level}" for factor, level in levels.items())


def audit(name, options):
    """Print one policy's tables, and return its experiments."""
    seeds = range(options.seed, options.seed + options.trials)
    table = run(name, seeds, options.fix, options)
    slowest = table["seconds"].max() / table["seconds"].median()
    show(f"{name}: the slowest took {slowest:.1f} times the median", [rates(table)])
    by_factor = [rates(part, cell=cell_text(levels)) for levels, part in cells(table, 1)]
    show(f"{name}, by factor", by_factor)

    by_pair = sorted(cells(table, 2), key=lambda cell: surprise(cell[1]))[: options.pairs or None]
    show(
        f"{name}, by pair of factors, the worst first",
        [rates(part, cell=cell_text(levels)) for levels, part in by_pair],
    )
    if options.again:
        again = []
        for number, (levels, _) in enumerate(by_pair[: options.cells], start=1):
            fresh = range(number * FRESH_SEEDS, number * FRESH_SEEDS + options.again)
            experiments = run(name, fresh, options.fix | levels, options)
            again.append(rates(experiments, cell=cell_text(levels)))
        show(f"{name}, the worst cells on fresh seeds", again)
    return table


def exceeded(table):
    """Name the statements that are false far too often for chance, at a level of one in 1,000."""
    return [
        name
        for name, level in LEVELS.items()
        if table[name].sum() > binom.isf(1e-3, table[name].count(), level)
    ]


def fixed_level(text):
    """Read FACTOR=LEVEL. The level need not be one that is drawn, as in rows=150000."""
    factor, _, level = text.partition("=")
    kind = type(FACTORS[factor][0])
    return factor, level == "True" if kind is bool else kind(level)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("policies", nargs="*", metavar="POLICY", help=f"any of {', '.join(POLICIES)}")
    add("--trials", type=int, default=300, help="experiments for each policy")
    add("--seed", type=int, default=0, help="of the first experiment")
    add("--fix", type=fixed_level, nargs="+", default=[], metavar="FACTOR=LEVEL")
    add("--pairs", type=int, default=10, help="pairs of levels to print; 0 prints them all")
    add("--cells", type=int, default=5, help="worst cells to run again")
    add("--again", type=int, default=100, help="fresh experiments for each of those cells")
    add("--save", type=Path, metavar="FOLDER", help="for a CSV file of each policy's experiments")
    add("--cache", metavar="FOLDER", help="keeps the results, so that a stopped run can go on")
    add("--jobs", type=int, default=-1)
    options = parser.parse_args()
    options.fix = dict(options.fix)

    failures = []
    for name in options.policies or POLICIES:
        table = audit(name, options)
        failures += [f"{name}: {statement}" for statement in exceeded(table)]
        if options.save:
            table.to_csv(options.save / f"{name}.csv", index=False)
    if failures:
        raise SystemExit(f"False far more often than stated: {'; '.join(failures)}.")


if __name__ == "__main__":
    main()
