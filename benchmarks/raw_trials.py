"""Trials with raw columns, drawn from real experiments: with planted effects, or as they were."""

import itertools
import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeRegressor

CHOOSING = ("hillstrom", "gss_welfare", "job_corps")
OTHERS = ("oregon_medicaid", "social_pressure", "gusto_heart", "wisconsin_mail", "actg175_hiv")
SHAPES = ("linear", "tree", "boosted", "baseline")
# the shape, then the effects' mean and spread in standard errors of the overall effect
CASES = [
    (shape, mean, spread)
    for mean in (1, -2)
    for shape, spread in [("none", 0), *itertools.product(SHAPES, (2, 5))]
]


@dataclass
class RawTrial:
    """Rows to fit on, other rows to decide, and the worth of treating each, net of the cost."""

    raw: pd.DataFrame
    outcome: np.ndarray
    arm: np.ndarray
    new_raw: pd.DataFrame
    worth: np.ndarray
    cost: float = 0.0

    @property
    def y(self):
        """The outcome less what was paid, for the rivals that take no cost."""
        return self.outcome - self.cost * self.arm

    @cached_property
    def both(self):
        """All the rows, with each date as a number."""
        both = pd.concat([self.raw, self.new_raw], ignore_index=True)
        return both.astype(dict.fromkeys(both.select_dtypes("datetime"), "int64"))

    @cached_property
    def _numbers(self):
        both = pd.get_dummies(self.both, dtype=float)
        return np.split(scale(both.to_numpy(float)), [len(self.raw)])

    @property
    def X(self):
        """The rows to fit on as standardised numbers, with a column for each level."""
        return self._numbers[0]

    @property
    def new_X(self):
        return self._numbers[1]


@cache
def experiment(name):
    folder = Path(os.environ["SHRINKPOLICY_DATA"])
    if name == "hillstrom":
        data = pd.read_csv(folder / "hillstrom.csv").query("treatment != 'Mens E-Mail'")
        raw = data[["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]]
        y, arm = data["visit"].to_numpy(float), 1 * (data["treatment"] != "No E-Mail").to_numpy()
    else:
        raw = pd.read_csv(folder / "trials" / f"{name}.csv.gz")
        y, arm = raw.pop("y").to_numpy(float), raw.pop("t").to_numpy()
    X = pd.get_dummies(raw, dtype=float).to_numpy(float)
    X, chance = (X - X.mean(axis=0)) / X.std(axis=0), arm.mean()
    boosting = HistGradientBoostingRegressor(max_iter=60, max_depth=3, random_state=0)
    baseline = cross_val_predict(boosting, X, y, cv=KFold(3, shuffle=True, random_state=0))
    scores = (arm - chance) * (y - baseline) / (chance * (1 - chance))
    tree = DecisionTreeRegressor(max_depth=3, min_samples_leaf=0.03, random_state=0)
    models = {
        "linear": RidgeCV(),
        "tree": tree,
        "boosted": boosting.set_params(min_samples_leaf=len(y) // 50),
    }
    shapes = {shape: model.fit(X, scores).predict(X) for shape, model in models.items()}
    shapes = {k: (v - v.mean()) / v.std() for k, v in (shapes | {"baseline": baseline}).items()}
    return raw, y, arm, scores, shapes | {"none": 0 * y}


def draw_trial(name, case, draw):
    """A planted case, or "real": the rows as they were, at a cost of the average effect."""
    raw, y, arm, scores, shapes = experiment(name)
    number = len(CASES) if case == "real" else CASES.index(case)
    rng = np.random.default_rng([(CHOOSING + OTHERS).index(name), number, draw])
    size = min(3000 if case == "real" else 2000, 2 * len(y) // 3)
    train, new = np.split(rng.permutation(len(y)), [size])
    unit = y.std() / np.sqrt(size * arm.var())
    y = y / unit
    cost = scores.mean() / unit
    if case == "real":
        worth = scores / unit - cost
        new = new[:20_000]
    else:
        worth = case[1] + case[2] * shapes[case[0]]
        new = new[:3000]
        new_arm = rng.permutation(arm)
        y = y - cost * arm + new_arm * worth
        arm, cost = new_arm, 0.0
    return RawTrial(raw.iloc[train], y[train], arm[train], raw.iloc[new], worth[new], cost)
