"""SegmentPolicy against its peers, on raw columns.

    python benchmarks/segments.py [PART ...]

Needs the benchmark extra, and SHRINKPOLICY_DATA. All rules see the same seeded trials. Our
settings were chosen on seeds from 1 on, and among the real experiments on the first three.
"""

import argparse
import itertools
import re
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from raw_trials import CASES, CHOOSING, OTHERS, draw_trial
from suites import SHOP_SHAPES, SUITES, share_lost, shop
from threadpoolctl import threadpool_limits
from timing import peak_memory, race, show
from uplift_rivals import RIVALS, STRONGEST, r_learner

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.analysis import analyze


def ours(trial, **settings):
    policy = SegmentPolicy(cost=trial.cost, **settings)
    return policy.fit(trial.raw, trial.outcome, trial.arm).predict(trial.new_raw)


OURS = {"the model": partial(ours, max_segments=None), "segments": ours}
FORESTS = ("Bayesian causal forest", "grf")
FOREST_ROWS = 10_000  # beyond these, a forest takes many minutes for one trial


def chosen(rivals, options):
    remembered = Memory(options.cache, verbose=0).cache(rivals_decisions, ignore=["trial"])
    names = [name for name in rivals if re.search(options.rivals, name)]
    return OURS | {name: partial(rival, name, remembered) for name in names}


def rival(name, decide, trial):
    return decide(name, trial.y, trial)


def rivals_decisions(name, outcomes, trial):
    """The ``outcomes`` tell one trial from another in the cache."""
    return RIVALS[name](trial)


def decisions(trial, rules):
    with warnings.catch_warnings(action="ignore"):
        return {name: 1.0 * decide(trial) for name, decide in rules.items()}


def one_design(make, design, size, seed, rules):
    trial = make(design, size, seed)
    if len(trial.y) > FOREST_ROWS:
        rules = {name: rule for name, rule in rules.items() if name not in FORESTS}
    return {name: share_lost(trial, treated) for name, treated in decisions(trial, rules).items()}


def suites(options):
    """The share of the attainable gain that is lost"""
    rules = chosen(STRONGEST, options)
    records = []
    for name, (make, designs, size, n_trials) in list(SUITES.items())[
        : 1 if options.quick else None
    ]:
        seeds = range(options.seed * n_trials, (options.seed + 1) * n_trials)
        runs = list(itertools.product(designs[: 1 if options.quick else None], [size], seeds))
        lost = Parallel(options.jobs)(delayed(one_design)(make, *run, rules) for run in runs)
        by_design = pd.DataFrame(lost).groupby(np.array(runs)[:, 0], sort=False).mean()
        by_design.loc["mean"] = by_design.mean()
        records.append(by_design.round(3).reset_index(names="design").assign(suite=name))
    return pd.concat(records)


def million(options):
    """The same, with a million rows of the shop"""
    size = 2000 if options.quick else 1_000_000
    shapes = SHOP_SHAPES[:1] if options.quick else SHOP_SHAPES
    runs = (delayed(one_design)(shop, shape, size, options.seed, OURS) for shape in shapes)
    return pd.DataFrame(Parallel(options.jobs)(runs), shapes).reset_index(names="design")


def one_trial(name, case, draw, rules):
    """Return each rule's regret if effects are planted, or else its gain over a coin."""
    trial = draw_trial(name, case, draw)
    rival, sign = (0.5, -1) if case == "real" else (trial.worth > 0, 1)
    results = {
        rule: sign * np.mean(trial.worth * (rival - treated))
        for rule, treated in decisions(trial, rules).items()
    }
    return {"data": name, "shape": case if case == "real" else case[0]} | results


def compare(cases, draws, options):
    runs = list(itertools.product(CHOOSING + OTHERS, cases, range(draws)))
    runs = runs[-1:] if options.quick else runs
    rules = chosen(RIVALS, options)
    table = pd.DataFrame(Parallel(options.jobs)(delayed(one_trial)(*run, rules) for run in runs))
    table, columns = table.set_index(["data", "shape"]), {}
    for label, names in {"all": CHOOSING + OTHERS, "not chosen on": OTHERS}.items():
        part = table[table.index.isin(names, "data")]
        columns[label] = part.mean()
        columns[f"{label}, paired error"] = part.sub(part["the model"], axis=0).sem()
    by = [table.groupby(level=level, sort=False).mean().T for level in ("data", "shape")]
    return pd.concat([pd.DataFrame(columns), *by], axis=1).round(3).reset_index(names="rule")


def planted(options):
    """Regret with planted effects, in standard errors of the overall effect"""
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
    for design in designs:
        found = Parallel(options.jobs)(delayed(one_null)(*design, draw) for draw in range(draws))
        records.append({"design": design[0], "columns": design[1], **pd.DataFrame(found).mean()})
    return records


def beside_a_busy_process(run):
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            run()
        finally:
            busy.kill()


def speed(options):
    """The shop's "band": ratios of time, and of memory to the input's"""
    size = 200 if options.quick else 100_000
    trials = [shop("band", n_rows, 0) for n_rows in (size, 10 * size, 100 * size)]
    small, large, huge = (
        partial(SegmentPolicy().fit, each.raw, each.y, each.arm) for each in trials
    )
    with_verdict = partial(verdict, trials[1])
    with threadpool_limits(1):
        seconds = race(
            {"alone": small, "rival": partial(r_learner, trials[0])}, 1 if options.quick else 3
        )
    seconds |= race({"beside": partial(beside_a_busy_process, small)}, 1 if options.quick else 3)
    seconds |= race({"large": large, "verdict": with_verdict, "huge": huge}, 1)
    n_bytes = trials[1].raw.memory_usage(deep=True).sum() + 2 * trials[1].y.nbytes
    ratios = {
        "the R-learner over a fit, 100,000 rows": seconds["rival"] / seconds["alone"],
        "beside a busy process over alone": seconds["beside"] / seconds["alone"],
        "with the verdict over a fit, a million rows": seconds["verdict"] / seconds["large"],
        "its memory over the input's": peak_memory(with_verdict) / n_bytes,
        "ten million rows over one million": seconds["huge"] / seconds["large"],
    }
    return pd.Series(ratios | seconds, name="value").reset_index()


def limits(options):
    """Seconds for a fit on 100,000 rows, at each limit"""
    rng = np.random.default_rng(0)
    n_rows, n_levels, n_columns = (2000, 50, 5) if options.quick else (100_000, 5000, 500)
    records = []
    for width, n_arms in (n_columns, 2), (5, 20), (n_columns, 20):
        X, y, _ = noise_columns(n_rows, width, rng)
        X["c2"] = rng.integers(n_levels, size=n_rows).astype(str)
        arm = rng.integers(n_arms, size=n_rows)
        fit = partial(SegmentPolicy().fit, X, y + (arm == 1) * (X["c0"] > 50) * X["c1"], arm)
        records.append(
            {"columns": width, "levels": n_levels, "arms": n_arms} | race({"seconds": fit}, 1)
        )
    return records


def verdict(trial):
    return analyze(SegmentPolicy(), trial.raw, trial.y, trial.arm)


def main():
    parts = {part.__name__: part for part in (suites, million, planted, real, null, speed, limits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--draws", type=int, default=1, help="trials for each planted case")
    parser.add_argument("--seed", type=int, default=0, help="of the suites; 0 is for reporting")
    parser.add_argument(
        "--rivals", default="", metavar="PATTERN", help="of their names; they are slow"
    )
    parser.add_argument("--cache", metavar="FOLDER", help="keeps the rivals' decisions")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    options = parser.parse_args()
    for name in options.parts or parts:
        show(parts[name].__doc__, parts[name](options))


if __name__ == "__main__":
    main()
