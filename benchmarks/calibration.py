"""Each level that the package states, beside the one measured in trials simulated from rows.

    python benchmarks/calibration.py [bounds] [intervals] [comparisons] [kappa]

Needs SHRINKPOLICY_DATA, for Hillstrom's spend. Arms are assigned by a coin, and the outcome is
drawn apart from the arm unless a design says otherwise.
"""

import argparse
import warnings
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from outcomes import deviation, draw, spend
from timing import show

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.evaluation import (
    compare_policies,
    kappa_test,
    policy_value,
)
from sklearn_shrinkpolicy.policies import fitted

OUTCOMES = ("normal", "2% yes/no", "spend")
TREATED = (0.5, 0.1, 0.9)


def run(function, designs, trials):
    def quietly(seed, design):
        with warnings.catch_warnings(action="ignore"):
            return function(*design, trials, np.random.default_rng(seed))

    found = Parallel(-1)(delayed(quietly)(*each) for each in enumerate(designs))
    return [record for records in found for record in records]


def packed(group, y, arm, cluster=None):
    """Return the arguments of fit. Zeros are counted, not listed, which is the same and faster."""
    if cluster is not None or y.all():
        return {"X": group, "y": y, "treatment": arm, "cluster": cluster}
    cell = 2 * group[:, 0] + arm
    zeros, kept = np.bincount(cell[y == 0]), y != 0
    cell = np.append(np.arange(len(zeros)), cell[kept])
    weight, y = np.append(zeros, np.ones(kept.sum())), np.append(0.0 * zeros, y[kept])
    return {"X": cell[:, None] // 2, "y": y, "treatment": cell % 2, "sample_weight": weight}


def worst_regret(shrunk, pull, kappa, error):
    """Return the largest regret over a family of true effects within κ of their mean.

    An added effect θ moves no variance, so it moves a fit's shrunk estimates by ``pull(θ)``. The
    worst effects are picked on one half of the trials and measured on the other, and back.
    """
    signs = np.resize([1.0, -1.0], shrunk.shape[1])
    levels = np.append(np.geomspace(0.02, 2, 30), 0) * error
    found = []
    for spread in 0 * signs, min(kappa, error) * signs:
        moved = shrunk + pull(spread)
        for level in (*levels, *-levels):
            effects = spread + level
            found.append(((effects >= 0) - 1.0 * (moved + level >= 0)) @ effects / len(effects))
    halves = np.array([[each[::2].mean(), each[1::2].mean()] for each in found])
    return (halves[halves[:, 0].argmax(), 1] + halves[halves[:, 1].argmax(), 0]) / 2


def one_bound(outcome, treated, n_groups, size, cluster_size, trials, rng):
    group = np.repeat(np.arange(n_groups), size)[:, None]
    error = deviation(outcome) / np.sqrt(size * treated * (1 - treated))
    rules = {"small": (0.05 * error, "bound"), "linear": (0.05 * error, "linear")}
    rules["large"] = 10 * error, "bound"
    variances = ("group",) if cluster_size else ("group", "moderated")
    fits = {key: [] for key in product(variances, rules)}
    for done in range(4 * trials):
        # a design in which every fit warns has no level to keep, and needs no more trials
        quiet = not all(each[-1] for found in fits.values() for each in found[:50])
        if done >= (
            4 * trials if outcome == "revenue" else trials if quiet else max(trials // 5, 2)
        ):
            break
        y, arm, cluster = draw(outcome, len(group), rng), rng.random(len(group)) < treated, None
        if cluster_size:
            cluster = np.arange(len(group)) // cluster_size
            arm = np.resize(rng.permutation(cluster[-1] + 1), len(group))[cluster] % 2 == 1
            y = y + rng.normal(0, deviation(outcome) / np.sqrt(cluster_size), len(group))[cluster]
        effects = CESPolicy().fit(**packed(group, y, arm, cluster)).effects_
        for variance in variances:
            effects = CESPolicy(variance=variance).fit_effects(effects).effects_
            for name, (kappa, method) in rules.items():
                policy = ShrinkagePolicy(kappa, method=method).fit_effects(effects)
                warned = fitted(policy).warning is not None
                fits[variance, name].append(
                    (policy.shrunk_cate_, policy.weights_, policy.regret_bound_, warned)
                )
    record = {"outcome": outcome, "treated": treated, "groups": n_groups, "rows": size}
    record["cluster"] = cluster_size
    for (variance, name), found in fits.items():
        shrunk, weights, bound, warned = map(np.array, zip(*found, strict=True))
        # the deviations average 0, so they leave the plain mean, and nearly the linear rule's
        regret = worst_regret(shrunk, weights.__mul__, rules[name][0], error)
        record[f"{variance[:3]} {name}"] = f"{regret / bound.mean():.2f} ({warned.mean():.0%})"
    return [record]


def bounds(trials):
    """Worst regret over the mean stated bound, and in brackets the fits that warn"""
    designs = [("revenue", 0.9, 10, 2000, 0)]
    for outcome, treated in product(OUTCOMES, TREATED):
        sizes = (40, 200, 1000) if outcome == "normal" else (200, 2000, 20_000)
        designs += [(outcome, treated, 20, size, 0) for size in sizes]
    designs += [("normal", 0.5, 20, 20 * clusters, 20) for clusters in (6, 40)]
    return run(one_bound, designs, trials)


def cluster_trial(n_clusters, spread, rng):
    """Clusters of about 50 rows, of log-normal sizes, assigned whole and in turn."""
    sizes = np.maximum(1, (50 * rng.lognormal(-(spread**2) / 2, spread, n_clusters)).astype(int))
    cluster = np.repeat(np.arange(n_clusters), sizes)
    y = 0.5 * rng.normal(size=n_clusters)[cluster] + rng.normal(size=len(cluster))
    return y, cluster % 2, cluster


def coverage(ends, errors):
    """Return the misses above and below the truth, and the width over the true variance's."""
    low, high = np.transpose(ends)
    width = np.mean(high - low) / (2 * 1.96 * np.std(errors))
    return f"{np.mean(low > 0):.1%} + {np.mean(high < 0):.1%}, {width:.2f}"


def one_interval(outcome, treated, size, lift, trials, rng):
    policy = CESPolicy().fit_effects(GroupEffects.from_estimates([-1.0, 1, -1, 1], 1.0))
    mean = {"2% yes/no": 0.02, "spend": spend().mean()}.get(outcome, 0.0)
    found = {"gain": [], "value": []}
    for _ in range(trials):
        if outcome == "clusters":
            y, arm, cluster = cluster_trial(size, treated, rng)
        else:
            y, arm, cluster = draw(outcome, size, rng), rng.random(size) < treated, None
            y = y + (arm & (rng.random(size) < lift)) * draw(outcome, size, rng)
        group = rng.integers(4, size=(len(y), 1))
        result = policy_value(policy, **packed(group, y, arm, cluster))
        gain = mean * lift / 2
        for name, each, truth in (
            ("gain", result.gain_over_none, gain),
            ("value", result, mean + gain),
        ):
            found[name].append(np.array([*each.confidence_interval, each.value]) - truth)
    record = {"outcome": outcome, "treated": treated, "rows": size, "lift": lift}
    return [record | {k: coverage(np.array(v)[:, :2], np.array(v)[:, 2]) for k, v in found.items()}]


def intervals(trials):
    """policy_value: 95% intervals above + below the truth, and their width over the ideal one.
    For clusters, "treated" is the spread of their log sizes and "rows" their number"""
    sizes = {"normal": (200, 2000), "2% yes/no": (1000, 10_000), "spend": (2000, 10_000, 100_000)}
    designs = [(o, t, size, 0) for o, t in product(OUTCOMES, TREATED) for size in sizes[o]]
    designs += [(o, t, 10_000, 1) for o, t in product(OUTCOMES[1:], TREATED[1:])]
    designs += [
        ("clusters", spread, size, 0) for size, spread in ((6, 0), (20, 0), (20, 1), (60, 1))
    ]
    return run(one_interval, designs, 2 * trials)


def one_comparison(outcome, treated, size, trials, rng):
    found = []
    for _ in range(trials):
        if outcome == "clusters":
            y, arm, cluster = cluster_trial(size, treated, rng)
        else:
            y, arm, cluster = draw(outcome, size, rng), rng.random(size) < treated, None
        group = rng.integers(4, size=(len(y), 1))
        rules = {"ces": CESPolicy()}
        table = compare_policies(rules, group, y, arm, cluster=cluster, baseline="treat none").table
        found.append(table.loc["ces", ["lower", "upper", "difference"]].to_numpy(float))
    result = coverage(np.array(found)[:, :2], np.array(found)[:, 2])
    return [{"outcome": outcome, "treated": treated, "rows": size, "gain": result}]


def comparisons(trials):
    """compare_policies, CES against treating no one with no effect: as for policy_value"""
    designs = [("normal", 0.5, 2000), ("normal", 0.9, 2000), ("2% yes/no", 0.9, 2000)]
    designs += [("spend", 0.9, 10_000), ("clusters", 0, 30), ("clusters", 1, 60)]
    return run(one_comparison, designs, trials // 2)


def one_test(outcome, treated, size, tiny, trials, rng):
    group = np.repeat(np.arange(11), [size] * 10 + [tiny])[:, None]
    error = deviation(outcome) / np.sqrt(size * treated * (1 - treated))
    found = []
    for _ in range(trials):
        y, arm = draw(outcome, len(group), rng), rng.random(len(group)) < treated
        arm[10 * size :] = np.arange(tiny) % 2
        found.append([])
        for spread in 0, 1.5 * error:
            effects = spread * np.append(np.resize([1, -1], 10), 0)
            table = CESPolicy().fit(group, y + arm * effects[group[:, 0]], arm).effects_
            found[-1].append(kappa_test(table, 0, studentized=True).reject)
    rates = np.mean(found, axis=0)
    record = {"outcome": outcome, "treated": treated, "rows": size, "rows of the 11th": tiny}
    return [record | {"size": f"{rates[0]:.1%}", "power": f"{rates[1]:.1%}"}]


def kappa(trials):
    """The studentised test of κ = 0 in ten groups: its size, and its power at ±1.5 errors"""
    designs = [("normal", 0.5, 500, 0), ("normal", 0.5, 500, 6), ("normal", 0.1, 100, 0)]
    designs += [("2% yes/no", 0.1, 1000, 6), ("spend", 0.1, 1000, 6), ("spend", 0.5, 5000, 6)]
    return run(one_test, designs, trials)


def main():
    parts = {part.__name__: part for part in (bounds, intervals, comparisons, kappa)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--trials", type=int, default=1000, help="for each design")
    options = parser.parse_args()
    for name in options.parts or parts:
        show(parts[name].__doc__, parts[name](options.trials))


if __name__ == "__main__":
    main()
