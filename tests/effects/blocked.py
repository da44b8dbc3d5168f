"""Experiments whose arms were assigned within strata."""

import numpy as np
import pandas as pd

N_GROUPS = 3


def assign_within(rng, stratum, share):
    """Treat each stratum's ``share`` of its units, but never all of them or none."""
    size = np.bincount(stratum)
    order = np.lexsort((rng.random(len(stratum)), stratum))
    rank = np.empty(len(stratum))
    rank[order] = np.arange(len(stratum)) - np.repeat(np.cumsum(size) - size, size)
    return (rank < np.clip(np.round(size * share), 1, size - 1)[stratum]) * 1


def blocked(sizes, shares=0.5, *, people=None, nested=True, seed=0):
    """Draw strata with so many units, each a person or else a cluster of a range of ``people``.

    The strata predict the outcome, and so does their split. Group g has the effect g − 1.
    """
    rng = np.random.RandomState(seed)  # whose draws numpy promises never to change
    shares = np.resize(shares, len(sizes))
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    arm = assign_within(rng, stratum, shares)
    level = (2 * rng.normal(size=len(sizes)) + 4 * shares)[stratum]

    unit = np.arange(len(stratum))
    if people is not None:
        level += rng.normal(size=len(unit)) / 2
        unit = np.repeat(unit, rng.randint(*people, size=len(unit)))
    group = stratum[unit] % N_GROUPS if nested else rng.randint(N_GROUPS, size=len(unit))
    y = level[unit] + group + (group - 1) * arm[unit]
    y += rng.normal(size=len(unit)) * (1 + arm[unit] / 2)
    return pd.DataFrame({"g": group, "block": stratum[unit], "unit": unit, "t": arm[unit], "y": y})
