import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from sklearn_shrinkpolicy import CESPolicy, JamesSteinPolicy, PoolingPolicy, ShrinkagePolicy

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
JTPA = REFERENCE["jtpa"]
RULES = [ShrinkagePolicy, CESPolicy, PoolingPolicy, JamesSteinPolicy]
seeds = st.integers(0, 2**32 - 1)


def design(name, size=24):
    """Standard errors and shares of one of the paper's designs."""
    if name == "balanced":
        return np.ones(size), np.ones(size) / size
    if name == "unbalanced":
        return np.repeat([1, 2**0.5], size // 2), np.repeat([4, 2], size // 2) / (3 * size)
    counts = np.add(JTPA["n_treated"], JTPA["n_control"])
    return np.array(JTPA["std_error"]), counts / counts.sum()


def case_id(case):
    return f"{case['design']}-{case['K']}-{case['kappa']}"


def random_design(rng, largest=12):
    size = rng.integers(2, largest + 1)
    return rng.lognormal(0, 0.5, size), rng.dirichlet(np.full(size, 2.0)), rng.uniform(0, 1.2)


def feasible_effects(rng, size, kappa, count=2000):
    """Effects within kappa of their mean, many of them on the boundary."""
    deviations = rng.normal(0, 2, (count, size))
    for _ in range(30):
        deviations = np.clip(deviations - deviations.mean(axis=1, keepdims=True), -1, 1)
    deviations -= deviations.mean(axis=1, keepdims=True)
    deviations /= np.maximum(np.abs(deviations).max(axis=1, keepdims=True), 1)
    return rng.normal(0, 0.7, (count, 1)) + kappa * deviations


def untreated(policy):
    """The paper's numbers of the groups left untreated."""
    return (np.flatnonzero(policy.decisions_ == 0) + 1).tolist()


def trial(n=600, seed=0):
    """Six groups on two columns, with effects of both signs."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"site": rng.choice(["a", "b", "c"], n), "age": rng.integers(0, 2, n)})
    data["t"], data["z"] = rng.integers(0, 2, n), rng.normal(size=n)
    effect = data["site"].map({"a": -1.0, "b": 0.2, "c": 1.0}).astype(float) + 0.3 * data["age"]
    data["y"] = data["age"] + data["t"] * effect + data["z"] + rng.normal(size=n)
    return data


def xy(data):
    return data[["site", "age"]], data[["y", "t"]]


def rows(cells):
    """X, y and treatment from {group: (control outcomes, treated outcomes)}."""
    found = [
        (group, value, arm)
        for group, arms in cells.items()
        for arm, values in enumerate(arms)
        for value in values
    ]
    data = pd.DataFrame(found, columns=["g", "y", "t"])
    return data[["g"]], data["y"], data["t"]


def ignoring(*categories):
    """Mark a test whose input gives these warnings of ours on purpose."""
    return pytest.mark.filterwarnings(
        *(f"ignore::{category.__module__}.{category.__name__}" for category in categories)
    )
