"""Time and memory, as ratios to peers in the same run.

    python benchmarks/speed.py [PART ...]

Needs the benchmark extra. The part parquet writes about 3 GB to the temporary folder.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from files import measure, write_parquet
from grid_trial import BY, KINDS, experiment
from scipy.optimize import minimize_scalar
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor
from timing import peak_memory, race, show

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    PoolingPolicy,
    SegmentPolicy,
    ShrinkagePolicy,
    survival_outcome,
)
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.regret import shrinkage_weights


def fitter(data):
    return partial(ShrinkagePolicy().fit, data[BY], data["y"], data["t"])


def against_groupby(kind, n_rows):
    data = experiment(n_rows, kind=kind)
    frame, fit, y = pl.from_pandas(data), fitter(data), pl.col("y")
    policy, X = fit(), data[BY]
    groups = partial(data.groupby, [*BY, "t"], observed=True)
    runners = {
        "pandas": lambda: groups()["y"].agg(["size", "mean", "var"]),
        "fit": fit,
        "predict": lambda: policy.predict(X),
        "score": lambda: policy.score(X, data["y"], data["t"]),
        "Polars": lambda: frame.group_by([*BY, "t"]).agg(pl.len(), m=y.mean(), v=y.var()),
    }
    seconds = race(runners, 7)
    return {"columns": kind, "pandas, seconds": seconds["pandas"]} | {
        name: seconds[name] / seconds["pandas"] for name in list(runners)[1:]
    }


def fit(scale):
    """Time over that of pandas' groupby: 10 million rows, 3 columns, 1,000 groups"""
    return [against_groupby(kind, 10**7 // scale) for kind in KINDS]


def strata(scale):
    """With strata: 10 million rows of 1,000 groups and 30 strata, and then matched pairs"""
    data = experiment(10**7 // scale)
    data["day"] = np.random.default_rng(0).integers(30, size=len(data))
    groups = partial(data.groupby, [*BY, "day", "t"], observed=True)
    runners = {
        "pandas": lambda: groups()["y"].agg(["size", "mean", "var"]),
        "fit": partial(fitter(data), strata=data["day"]),
    }
    seconds = race(runners, 5)
    records = [{"design": "30 strata", "over pandas": seconds["fit"] / seconds["pandas"]}]
    for n_pairs in 250_000 // scale, 10**6 // scale:
        row = np.arange(2 * n_pairs)
        paired = data[: len(row)].assign(t=row % 2, day=row // 2)
        fit = partial(fitter(paired), strata=paired["day"])
        figures = {"seconds": race({"fit": fit}, 1)["fit"], "peak, MB": peak_memory(fit) / 1e6}
        records.append({"design": f"{n_pairs:,} pairs", **figures})
    return records


def tree(scale):
    """Against DRPolicyTree with constant nuisance models: a million rows"""
    from econml.policy import DRPolicyTree
    from sklearn.dummy import DummyClassifier, DummyRegressor

    data = experiment(10**7 // min(scale * 10, 100))
    peer = DRPolicyTree(model_regression=DummyRegressor(), model_propensity=DummyClassifier())
    y, t, X = data["y"].to_numpy(), data["t"].to_numpy(), data[BY].to_numpy(float)
    seconds = race({"fit": fitter(data), "tree": lambda: peer.fit(y, t, X=X)}, 3)
    return [seconds | {"times faster": seconds["tree"] / seconds["fit"]}]


def memory(scale):
    """Peak extra memory of fit, by tracemalloc: 10 million rows of integers"""
    data = experiment(10**7 // scale)
    peak, size = peak_memory(fitter(data)), data.memory_usage().sum()
    return [{"input, MB": size / 1e6, "peak, MB": peak / 1e6, "ratio": peak / size}]


def nested_weight(own, total, size, kappa, **options):
    """The paper's definition, one search inside another. ``own`` and ``total`` are variances."""

    def smallest(function, high):
        return minimize_scalar(function, bounds=(0, high), method="bounded", options=options)

    def bound(w):
        std = np.sqrt((w**2 + 2 * w * (1 - w) / size) * own + (1 - w) ** 2 * total / size**2)
        bias = (1 - w) * kappa / std
        return -std * smallest(lambda t: -t * ndtr(bias - t), bias + 3).fun

    return smallest(bound, 1).x


def weights(scale):
    """Weights of a million groups, against nested minimize_scalar on 200 of them"""
    std_error = np.random.default_rng(0).uniform(0.5, 3, 10**6 // scale)
    ours, sample = partial(shrinkage_weights, std_error, 0.3), std_error[:200] ** 2
    peer = partial(nested_weight, total=std_error @ std_error, size=len(std_error), kappa=0.3)
    seconds = race({"ours": ours, "nested": lambda: list(map(peer, sample))}, 5)
    faster = (seconds["nested"] / len(sample)) / (seconds["ours"] / len(std_error))
    error = np.abs(ours()[:200] - [peer(own, xatol=1e-10) for own in sample]).max()
    return [{"seconds": seconds["ours"], "times faster per group": faster, "largest error": error}]


def scaling(scale):
    """Time of fit after a tenfold rise, over the time before"""
    rows, records = 10**7 // scale, []
    steps = {
        "1 to 10 million rows": ((rows // 10, (10, 10, 10)), (rows, (10, 10, 10))),
        "1,000 to 10,000 groups": ((rows, (10, 10, 10)), (rows, (100, 10, 10))),
        "10,000 to 100,000 groups": ((rows, (100, 10, 10)), (rows, (100, 100, 10))),
    }
    for name, cases in list(steps.items())[: 3 if scale == 1 else 1]:
        seconds = race({case: fitter(experiment(*case)) for case in cases}, 7)
        records.append({"step": name, "ratio": seconds[cases[1]] / seconds[cases[0]]})
    return records


def hierarchical(scale):
    """HierarchicalPolicy.fit_effects on three ordered columns, against ShrinkagePolicy's"""
    records, rng = [], np.random.default_rng(0)
    shapes = [(10, 10, 10), (100, 10, 10), (1000, 10, 10), (5000, 5, 4)]
    for shape in shapes[: 4 if scale == 1 else 1]:
        groups = np.indices(shape).reshape(3, -1).T
        truth = sum(rng.normal(0, 0.5, n)[codes] for n, codes in zip(shape, groups.T, strict=True))
        errors = rng.uniform(0.5, 2, len(groups))
        table = GroupEffects.from_estimates(
            rng.normal(truth, np.hypot(errors, 0.5)), errors, groups=groups
        )
        rules = {"ours": HierarchicalPolicy(), "shrinkage": ShrinkagePolicy()}
        seconds = race({name: partial(rule.fit_effects, table) for name, rule in rules.items()}, 3)
        record = {
            "levels": shape,
            "seconds": seconds["ours"],
            "ratio": seconds["ours"] / seconds["shrinkage"],
        }
        records.append(
            record | {"peak, MB": peak_memory(partial(rules["ours"].fit_effects, table)) / 1e6}
        )
    return records


def budget(scale):
    """A budget of 30%: time over that of the fit without it, and the gap to the fractional bound"""
    rng, records = np.random.default_rng(0), []
    sizes, spread = rng.lognormal(size=10_000 // scale), rng.normal(size=10_000 // scale)
    problems = {"JTPA, equal effects": (PoolingPolicy(cost=774), load_jtpa())}
    for name, effects in {"equal": 5 + 0 * spread, "varied": 5 + spread}.items():
        problems[f"10,000 groups, {name}"] = (
            CESPolicy(),
            GroupEffects.from_estimates(effects, 1, shares=sizes),
        )
    for name, (rule, table) in problems.items():
        capped = EWMPolicy(rule, budget=0.3)
        runners = {
            "free": partial(rule.fit_effects, table),
            "capped": partial(capped.fit_effects, table),
        }
        seconds, order = race(runners, 5), np.argsort(-rule.shrunk_cate_)
        gains = rule.shares_ * rule.shrunk_cate_
        bound = np.interp(0.3, np.cumsum(rule.shares_[order]), np.cumsum(gains[order]))
        gap = 1 - gains @ capped.decisions_ / bound
        records.append({"problem": name, "ratio": seconds["capped"] / seconds["free"], "gap": gap})
    return records


def survival(scale):
    """survival_outcome on a million rows, over statsmodels' Kaplan-Meier fit of each arm"""
    from statsmodels.duration.survfunc import SurvfuncRight

    rng = np.random.default_rng(0)
    lives, leaves = rng.exponential(10, (2, 10**6 // scale))
    arm = rng.integers(2, size=len(lives))
    records = []
    for name, digits in {"many ties": 1, "no ties": 12}.items():
        columns = np.minimum(lives, leaves).round(digits), lives <= leaves
        by_arm = [[column[arm == label] for column in columns] for label in (0, 1)]
        runners = {
            "ours": partial(survival_outcome, *columns, arm, horizon=10),
            "statsmodels": lambda by_arm=by_arm: [SurvfuncRight(*rows) for rows in by_arm],
        }
        seconds = race(runners, 5)
        records.append({"times": name, "ratio": seconds["ours"] / seconds["statsmodels"]})
    return records


def one_row(scale):
    """predict on one row of a pandas frame, over HistGradientBoostingRegressor on the same row"""
    rng = np.random.default_rng(0)
    n_rows = 50_000 // scale
    arm = rng.integers(2, size=n_rows)
    records = []
    for n_columns in 3, 10, 30:
        raw = pd.DataFrame(rng.normal(size=(n_rows, n_columns)).round(3)).add_prefix("x")
        outcome = rng.normal(arm * raw.sum(axis=1) / 2)
        cases = [
            ("ShrinkagePolicy", ShrinkagePolicy(), 1 * (raw.iloc[:, :3] > 0)),
            ("segments", SegmentPolicy(), raw),
            ("the model", SegmentPolicy(max_segments=None), raw),
        ]
        for name, policy, X in cases[n_columns > 3 :]:
            peer = HistGradientBoostingRegressor(early_stopping=False).fit(X, outcome)
            runners = {
                "ours": partial(policy.fit(X, outcome, arm).predict, X[:1]),
                "peer": partial(peer.predict, X[:1]),
            }
            seconds = race(runners, 500 // scale)
            ratio = seconds["ours"] / seconds["peer"]
            records.append({"policy": name, "columns": n_columns, "ratio": ratio})
    return records


def parquet(scale):
    """200 million rows of Parquet, each engine in a process of its own"""
    with tempfile.TemporaryDirectory() as folder:
        write_parquet(Path(folder), experiment(10**7 // scale), copies=20)
        return [measure(engine, folder) for engine in ("duckdb", "polars", "dask")]


def main():
    of_rows = (fit, strata, tree, memory, scaling, survival, one_row, parquet)
    parts = {part.__name__: part for part in (*of_rows, weights, hierarchical, budget)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    for name in options.parts or parts:
        show(
            name if options.quick else parts[name].__doc__, parts[name](50 if options.quick else 1)
        )


if __name__ == "__main__":
    main()
