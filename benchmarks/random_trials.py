"""Experiments whose design is drawn at random, and whose true effects are known.

A seed picks one level of every factor, so nobody chooses the designs. Unless the effect "varies",
each treatment adds exactly its cost to everyone's outcome, and every policy truly gains 0.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

# A level that is listed twice is drawn twice as often.
FACTORS = {
    "rows": (400, 1500, 6000),
    "numbers": (2, 8, 25),  # numeric columns
    "stores": (4, 30, 300),  # levels of the one column of labels
    "explained": (0.0, 0.6, 0.9, 0.99),  # the columns' share of the outcome's latent variance
    "outcome": ("normal", "count", "yes/no", "rare", "revenue"),
    "treated": (0.5, 0.2, 0.9),  # the share that gets any treatment
    "effect": ("none", "constant", "spread", "varies"),  # "spread" also triples a normal noise
    "assignment": ("coin", "coin", "blocks", "ramp", "clusters"),
    "treatments": (1, 1, 1, 2),
    "covariates": (False, False, True),  # whether a policy on groups adjusts for the numbers
    "strata": ("none", "none", "stated", "matched"),  # see _assign_in_strata
}
COSTS = {"normal": 0.25, "count": 1.0, "yes/no": 0.1, "rare": 0.03, "revenue": 3.0}
N_NEW = 40_000  # people on whom the true gains are computed
BLOCK_SIZE = 20


@dataclass
class RandomTrial:
    """The rows of an experiment, and new people whose true effects are known.

    ``design`` holds the arguments of ``fit`` that say how the arms were assigned. ``net`` holds
    each new person's effect of each arm less its cost, shape (N_NEW, n_arms), the control first.
    """

    factors: dict
    X: pd.DataFrame
    y: np.ndarray
    arm: np.ndarray
    design: dict
    cost: float
    new: pd.DataFrame
    net: np.ndarray

    def true_gains(self, decisions):
        """Return what these arms gain over treating no one, and over the best treatment for all."""
        over_none = self.net[np.arange(N_NEW), decisions].mean()
        return over_none, over_none - self.net[:, 1:].mean(axis=0).max()


def draw_factors(seed, **fixed):
    """Return the level of each factor: the ``fixed`` one, or else one drawn by the seed."""
    rng = np.random.default_rng([1, seed])
    return {name: levels[rng.integers(len(levels))] for name, levels in FACTORS.items()} | fixed


def _assign(factors, rng):
    """Return each row's block, period or cluster, its chance of any treatment, and its arm."""
    n_rows, treated, kind = factors["rows"], factors["treated"], factors["assignment"]
    unit = np.arange(n_rows) * 4 // n_rows
    chance = np.full(n_rows, treated)
    lot = rng.random(n_rows)  # a row is treated if its lot is below its chance
    if kind == "ramp":
        chance = np.array([0.15, 0.3, 0.5, treated])[unit]
    elif kind == "blocks":
        unit = np.arange(n_rows) // BLOCK_SIZE
        of_block = treated + rng.choice([-0.25, 0, 0.25], unit[-1] + 1)
        chance = of_block.clip(0.1, 0.9)[unit]
        places = lot.reshape(-1, BLOCK_SIZE).argsort(axis=1).ravel()
        lot = (places + rng.random(unit[-1] + 1)[unit]) / BLOCK_SIZE
    elif kind == "clusters":
        unit = rng.integers(max(n_rows // 15, 60), size=n_rows)
        lot = rng.random(unit.max() + 1)[unit]
    arm = np.where(lot < chance, 1 + np.floor(lot / chance * factors["treatments"]), 0)
    return unit, chance, arm.astype(int)


def _assign_in_strata(factors, unit, arm, rng):
    """Return each row's stratum, the unit that has a level of the outcome, and the arm.

    "stated" gives the blocks or periods as strata, and draws clusters anew within blocks of ten.
    "matched" puts the rows or clusters in sets that hold each arm once, whatever the split was.
    """
    is_clustered = factors["assignment"] == "clusters"
    if factors["strata"] == "stated" and not is_clustered:
        return unit, unit, arm

    n_arms = 1 + factors["treatments"]
    arms_of_block = np.arange(n_arms)
    if factors["strata"] == "stated":
        n_treated = np.clip(round(10 * factors["treated"]), n_arms - 1, 9)
        arms_of_block = (1 + np.arange(10) % (n_arms - 1)) * (np.arange(10) < n_treated)
    member = unit if is_clustered else np.arange(len(arm))
    block = member // len(arms_of_block)
    arm = rng.permuted(np.tile(arms_of_block, (block.max() + 1, 1)), axis=1).ravel()[member]
    return block, unit if is_clustered else block, arm


def _design(factors, unit, chance, stratum):
    """Return the arguments of ``fit`` that state the assignment."""
    n_treatments = factors["treatments"]
    if stratum is not None:
        return {"strata": stratum} | (
            {"cluster": unit} if factors["assignment"] == "clusters" else {}
        )
    if factors["assignment"] == "coin":
        return {}
    if factors["assignment"] == "clusters":
        return {"cluster": unit}
    if n_treatments == 1:
        return {"propensity": chance}
    by_arm = [1 - chance] + [chance / n_treatments] * n_treatments
    return {"propensity": pd.DataFrame(np.column_stack(by_arm))}


def _outcome(factors, signal, effect, unit, arm, rng):
    """Draw outcomes that follow the columns' ``signal``, and whose mean rises by ``effect``."""
    n_rows = len(arm)
    has_units = factors["assignment"] != "coin"
    predictable = np.sqrt(factors["explained"]) * signal
    if factors["outcome"] == "normal":
        noise = rng.normal(size=n_rows) * np.where(
            (arm > 0) & (factors["effect"] == "spread"), 3, 1
        )
        noise += has_units * rng.normal(size=unit.max() + 1)[unit]
        return predictable + np.sqrt(1 - factors["explained"]) * noise + effect

    level = predictable + 0.5 * has_units * np.cos(unit)
    if factors["outcome"] == "count":
        return rng.poisson(np.exp(0.7 * level) + effect)
    if factors["outcome"] == "yes/no":
        return rng.random(n_rows) < 0.8 * expit(2 * level - 0.5) + effect
    if factors["outcome"] == "rare":
        return rng.random(n_rows) < 0.5 * expit(level - 3) + effect
    orders = (rng.random(n_rows) < expit(level - 1.5)) * rng.lognormal(3, 1.1, n_rows)
    return orders + 10 * (rng.random(n_rows) < effect / 10)  # the treatment adds small orders


def draw_trial(seed, **fixed):
    """Return the experiment of this seed, with any factors ``fixed`` at a given level."""
    factors = draw_factors(seed, **fixed)
    rng = np.random.default_rng([2, seed])
    n_rows, n_stores = factors["rows"], factors["stores"]
    numbers = rng.normal(size=(n_rows + N_NEW, factors["numbers"]))
    store = rng.integers(n_stores, size=n_rows + N_NEW)
    store_names = np.array([f"s{number}" for number in range(n_stores)], dtype=object)
    people = pd.DataFrame(numbers.round(2)).add_prefix("x").assign(store=store_names[store])
    of_numbers = numbers.sum(axis=1) / np.sqrt(factors["numbers"])
    signal = (of_numbers + rng.normal(size=n_stores)[store]) / np.sqrt(2)

    # If effects vary, half the people gain twice the cost from the first treatment, and the other
    # half gain that from any second one.
    cost = COSTS[factors["outcome"]] * (factors["effect"] != "none")
    is_responsive = numbers[:, 0] > 0 if rng.random() < 0.5 else store % 2 == 0
    multiples = np.column_stack([0 * store, 2 * is_responsive, 2 * ~is_responsive])
    if factors["effect"] != "varies":
        multiples[:, 1:] = 1
    effects = cost * multiples[:, : 1 + factors["treatments"]]

    unit, chance, arm = _assign(factors, rng)
    stratum = None
    if factors["strata"] != "none":
        stratum, unit, arm = _assign_in_strata(factors, unit, arm, rng)
    y = _outcome(factors, signal[:n_rows], effects[np.arange(n_rows), arm], unit, arm, rng)
    return RandomTrial(
        factors=factors,
        X=people[:n_rows],
        y=y.astype(float),
        arm=arm,
        design=_design(factors, unit, chance, stratum),
        cost=cost,
        new=people[n_rows:].reset_index(drop=True),
        net=effects[n_rows:] - cost * (np.arange(effects.shape[1]) > 0),
    )
