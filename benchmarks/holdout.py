"""The time that a holdout adds to apply_policy, over that of hashing the identifiers alone.

python benchmarks/holdout.py [--quick]
"""

import argparse
import hashlib
from functools import partial

import numpy as np
import pandas as pd
from timing import race, show

import sklearn_shrinkpolicy as sp


def hash_plainly(identifiers):
    return [hashlib.md5(str(identifier).encode()).digest() for identifier in identifiers.tolist()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    n_rows = 1000 if parser.parse_args().quick else 10**7
    sites = pd.Series([0, 1], name="site")
    policy = sp.CESPolicy().fit_effects(sp.GroupEffects.from_estimates([2, -1], 1, groups=sites))
    numbers = pd.Series(np.arange(n_rows))

    records = []
    for kind, identifiers in {"numbers": numbers, "text": "u" + numbers.astype(str)}.items():
        people = pd.DataFrame({"id": identifiers, "site": numbers % 2})
        runners = {
            "plain": partial(sp.apply_policy, policy, people),
            "holdout": partial(sp.apply_policy, policy, people, unit="id", holdout=0.1),
            "hash": partial(hash_plainly, identifiers),
        }
        seconds = race(runners, 1)
        added = seconds["holdout"] - seconds["plain"]
        records.append({"identifiers": kind, "added over hashlib": added / seconds["hash"]})
    show(f"A holdout on {n_rows:,} rows", records)


if __name__ == "__main__":
    main()
