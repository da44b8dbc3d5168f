"""The certified maximum regret against random search, and what refined weights gain and cost.

python benchmarks/worst_case.py
"""

import argparse
from itertools import product

import numpy as np
from timing import race, show

from sklearn_shrinkpolicy.regret import (
    expected_regret,
    max_regret,
    refined_weights,
    shrinkage_weights,
)

KAPPAS = (0.1, 0.25, 0.5)


def design(size):
    """Unequal groups, with errors that follow their sizes and average 1."""
    shares = np.random.default_rng(size).lognormal(0, 0.8, size)
    return shares**-0.5 / np.mean(shares**-0.5), shares / shares.sum()


def random_search(weights, std_error, kappa, shares, draws):
    """Draw uniform effects and corners in equal parts, each moved to lie within κ of its mean."""
    rng, best, batch = np.random.default_rng(0), 0.0, max(100_000 // len(weights), 2)
    for _ in range(0, draws, batch):
        spread = rng.uniform(-1, 1, (batch, len(weights)))
        spread[::2] = np.sign(spread[::2])
        spread -= spread.mean(axis=1, keepdims=True)
        spread *= kappa / np.abs(spread).max(axis=1, keepdims=True, initial=1e-12)
        theta = spread + rng.uniform(0, 1, (batch, 1))
        best = max(best, expected_regret(theta, weights, std_error, shares=shares).max())
    return best


def certify(size, draws, kappa=0.25):
    std_error, shares = design(size)
    weights, found = shrinkage_weights(std_error, kappa), []
    result = max_regret(weights, std_error, kappa, shares=shares)
    seconds = race(
        {
            "ours": lambda: max_regret(weights, std_error, kappa, shares=shares),
            "search": lambda: found.append(random_search(weights, std_error, kappa, shares, draws)),
        },
        repeats=1,
    )
    return {
        "groups": size,
        "lower": result.lower,
        "upper": result.upper,
        "search found": found[0],
        "seconds": seconds["ours"],
        "time / search": seconds["ours"] / seconds["search"],
    }


def refine(size, kappa, repeats):
    std_error, shares = design(size)
    weights = shrinkage_weights(std_error, kappa)
    runners = {
        "paper": lambda: max_regret(weights, std_error, kappa, shares=shares),
        "refined": lambda: refined_weights(std_error, kappa, shares=shares).max_regret,
    }
    paper, refined = (run().lower for run in runners.values())
    seconds = race(runners, repeats)
    return {
        "groups": size,
        "kappa": kappa,
        "paper": paper,
        "refined": refined,
        "gain %": 100 * (1 - refined / paper),
        "seconds": seconds["refined"],
        "time / max_regret": seconds["refined"] / seconds["paper"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    sizes, draws = ((6,), 1000) if quick else ((24, 100, 1000), 1_000_000)
    show(f"Certifying, against {draws:,} random effects", [certify(size, draws) for size in sizes])
    cases = product((6,) if quick else (24, 100, 500), KAPPAS)
    show("Refined weights", [refine(*case, 1 if quick else 5) for case in cases])


if __name__ == "__main__":
    main()
