"""Outcomes for simulated trials: normal, rare and skewed."""

import os
from functools import cache

import numpy as np
import pandas as pd


@cache
def spend():
    return pd.read_csv(os.environ["SHRINKPOLICY_DATA"] + "/hillstrom.csv")["spend"].to_numpy()


def draw(outcome, size, rng):
    if outcome == "normal":
        return rng.normal(size=size)
    if outcome == "2% yes/no":
        return 1.0 * (rng.random(size) < 0.02)
    if outcome == "revenue":  # 3% buy, for a log-normal amount
        return (rng.random(size) < 0.03) * rng.lognormal(0, 1, size)
    return rng.choice(spend(), size)


def deviation(outcome):
    if outcome == "spend":
        return spend().std()
    revenue = np.sqrt(0.03 * np.e**2 - 0.03**2 * np.e)
    return {"normal": 1.0, "2% yes/no": np.sqrt(0.02 * 0.98), "revenue": revenue}[outcome]
