"""Regret of our rules and of their peers, on trials drawn from real experiments.

    python benchmarks/decisions.py choose   # the shrinkage rule's and the peers' settings
    python benchmarks/decisions.py priors   # the hierarchical prior, on six of the data sets
    python benchmarks/decisions.py apart    # its weight on groups that stand apart, on those six
    python benchmarks/decisions.py report   # the chosen settings, on all thirteen

Needs the benchmark extra, and SHRINKPOLICY_DATA. All rules see the same seeded trials.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from populations import HETEROGENEITY, TRIALS, Trial, load
from rules import candidates, chosen, priors, share_priors

CHOOSING = ("hillstrom", "thornton", "jtpa", "penn", "asos", "schools")
MEAN_EFFECTS = (0.0, 1.0, -2.0, 5.0)  # in standard errors of the overall effect
SIZES = (1500, 6000)
STAGES = {
    "choose": (candidates, CHOOSING[:2], 12),
    "priors": (priors, CHOOSING, 4),
    "apart": (share_priors, CHOOSING, 2),
    "report": (chosen, (*CHOOSING, *TRIALS), 10),
}
SURE = (0.6, 0.8, 0.95)
CASE = ["data", "heterogeneity", "mean", "size"]


def run_case(rules, name, heterogeneity, mean, size, draws, slow_draws):
    """Return each rule's regret in each draw, in standard errors of the overall effect.

    Also count the hierarchical rule's decisions that are about as sure as ``SURE``, and the right.
    """
    population, records, calls = load(name), [], np.zeros((2, len(SURE)))
    unit = population.overall_error(size)
    effects = population.effects(heterogeneity, mean * unit, size)
    case = [(*CHOOSING, *TRIALS).index(name), HETEROGENEITY.index(heterogeneity)]
    for draw in range(draws):
        rng = np.random.default_rng([*case, MEAN_EFFECTS.index(mean), size, draw])
        trial = Trial(population, *population.draw(effects, size, rng))
        with warnings.catch_warnings(action="ignore"):  # thin groups are part of the test
            lost = {
                rule: effects * ((effects >= 0) - 1.0 * decide(trial))
                for rule, decide in rules().items()
                if draw < slow_draws or not rule.startswith("DRPolicy")
            }
        labels = dict(zip([*CASE, "draw"], (name, heterogeneity, mean, size, draw), strict=True))
        records.append(
            labels | {rule: population.shares @ loss / unit for rule, loss in lost.items()}
        )
        chances = getattr(trial, "chances", np.nan * effects)
        near = np.abs(np.maximum(chances, 1 - chances) - np.c_[list(SURE)]) < 0.025
        near &= effects != 0  # no decision is wrong there
        calls += near.sum(axis=1), near @ (1.0 * ((chances >= 0.5) == (effects > 0)))
    return pd.DataFrame(records).set_index(list(labels)), calls


def summarise(regret):
    """Mean regret over the cases, the worst case's, and the paired excess over the first rule."""
    cases, gaps = (
        table.groupby(level=CASE) for table in (regret, regret.sub(regret.iloc[:, 0], axis=0))
    )
    table = {"mean": cases.mean().mean(), "worst": cases.mean().max(), "gap": gaps.mean().mean()}
    # with one draw, the gap itself stands in for its error, which overstates that
    table["gap error"] = np.sqrt((gaps.sem().fillna(gaps.mean()) ** 2).sum()) / gaps.ngroups
    by_data = cases.mean().groupby(level="data", sort=False).mean().T
    return pd.DataFrame(table).join(by_data).sort_values("mean")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=STAGES)
    parser.add_argument("--draws", type=int, help="trials per case: 12, 4, 2 or 10 by default")
    parser.add_argument("--slow-draws", type=int, default=1, help="of them, for EconML to report")
    parser.add_argument("--data", nargs="+", help="some of the stage's data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", help="write every trial's regret to this CSV file")
    parser.add_argument("--quick", action="store_true", help="few cases, to check that it runs")
    options = parser.parse_args()
    rules, names, draws = STAGES[options.stage]
    names, draws = options.data or names, options.draws or draws
    cases = list(product(names, HETEROGENEITY, MEAN_EFFECTS, SIZES))
    if options.stage in ("choose", "priors"):
        cases = [case for case in cases if case[1] != "one apart" and case[2] != 5]
    if options.quick:
        cases, draws = product({names[0], names[-1]}, ["full"], MEAN_EFFECTS[:1], SIZES[:1]), 2
    regrets, calls = zip(
        *Parallel(options.jobs)(
            delayed(run_case)(rules, *case, draws, options.slow_draws) for case in cases
        ),
        strict=True,
    )
    regret = pd.concat(regrets)
    if options.save:
        regret.to_csv(options.save)

    def show(title, table):
        print(f"\n{title}\n{table.round(3).to_string()}")

    for title, query in {
        "Choosing data, basic cases": (
            "data in @CHOOSING and mean != 5 and heterogeneity != 'one apart'"
        ),
        "Choosing data, all cases": "data in @CHOOSING",
        "Other data, all cases": "data not in @CHOOSING",
    }.items():
        if len(part := regret.query(query)):
            show(title, summarise(part))
    if options.stage in ("apart", "report"):
        for level in "heterogeneity", "mean":
            show(f"By {level}", regret.groupby(level=level).mean().T)
    if options.stage == "report":
        called, right = sum(calls)
        show("How sure", pd.DataFrame({"called": called, "right": right / called.clip(1)}, SURE))


if __name__ == "__main__":
    main()
