"""Four suites of simulated trials whose true effects are known.

"acic" takes the covariates and mean outcomes of the 2016 Atlantic Causal Inference Conference
competition (Dorie, Hill, Shalit, Scott and Cervone, 2019). "literature" has the designs of Athey
and Wager (2018), Athey and Imbens (2016) and Nie and Wager (2021), as R's grf collects them. "shop"
is an invented customer table. "market" has correlated columns, and effects that no rule on two or
three of them describes. Every arm is drawn with probability one half.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from raw_trials import RawTrial
from scipy.special import expit

N_NEW = 20_000  # rows to decide
ACIC_INSTANCES = (1, 4, 5, 6)
PAPERS = ("simple", "aw3", "ai2", "nw1", "nw2", "nw4")
SHOP_SHAPES = ("crossed", "areas", "tail", "rule", "band", "convert", "revenue")
MARKET_KINDS = (
    "index",
    "types",
    "ratio",
    "odds",
    "persuadable",
    "calendar",
    "baskets",
    "network",
)


def share_lost(trial, treated):
    """Return the part of perfect targeting's gain over the best single decision that is missed."""
    perfect = np.maximum(trial.worth, 0).mean()
    return (perfect - (trial.worth * treated).mean()) / (perfect - max(trial.worth.mean(), 0))


def _trial(table, y, arm, effect, cost):
    """The first rows, which have outcomes, are fitted on. The rest are to be decided."""
    n_rows = len(y)
    return RawTrial(table[:n_rows], y, arm, table[n_rows:], effect[n_rows:] - cost, cost)


def _additive(table, baseline, effect, cost, n_rows, rng, noise=1):
    arm = rng.integers(2, size=n_rows)
    y = rng.normal(baseline[:n_rows] + arm * effect[:n_rows], noise)
    return _trial(table, y, arm, effect, cost)


@cache
def _acic_table(name):
    return pd.read_csv(Path(os.environ["SHRINKPOLICY_DATA"]) / "acic2016" / f"{name}.csv.gz")


def acic(instance, noise, seed):
    """3,500 rows with this standard deviation of the noise. The cost is the mean effect."""
    rng = np.random.default_rng([instance, seed])
    order = rng.permutation(len(_acic_table("x")))
    table = _acic_table("x").iloc[order]
    untreated, treated = _acic_table(f"zymu_{instance}")[["mu0", "mu1"]].to_numpy()[order].T
    effect = treated - untreated
    return _additive(table, untreated, effect, effect.mean(), 3500, rng, noise)


def _positive(values):
    return np.maximum(values, 0)


def _paper_design(name, x):
    """Return the outcome without treatment, and the effect, from the columns ``x``."""
    if name == "simple":
        return x[1] + np.minimum(x[2], 0), _positive(x[0])
    if name == "aw3":
        return 2 * x[0] - 1, (1 + expit(20 * (x[:2] - 1 / 3))).prod(axis=0)
    if name == "ai2":
        return x[:2].sum(axis=0) / 2 + x[2:6].sum(axis=0), _positive(x[:2]).sum(axis=0)
    if name == "nw1":
        return np.sin(np.pi * x[0] * x[1]) + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2, x[0] + x[1]
    last_two = _positive(x[3] + x[4])
    if name == "nw2":
        return np.maximum(_positive(x[0] + x[1]), x[2]) + last_two, x[0] + np.logaddexp(0, x[1])
    first_three = _positive(x[:3].sum(axis=0))
    return first_three + last_two, first_three - last_two


def literature(name, n_rows, seed):
    """Effects with a standard deviation of 0.2, or 0.1 from 20,000 rows on, at their mean cost."""
    rng = np.random.default_rng([sum(name.encode()), n_rows, seed])
    draw = rng.uniform if name in ("aw3", "nw1") else rng.normal
    table = pd.DataFrame(draw(size=(n_rows + N_NEW, 10))).add_prefix("x")
    baseline, effect = _paper_design(name, table.to_numpy().T)
    effect = effect / effect.std() * (0.2 if n_rows < 20_000 else 0.1)
    return _additive(table, baseline / baseline.std(), effect, effect.mean(), n_rows, rng)


def _customers(size, rng):
    """Return the table, and the numbers behind its three columns of labels."""
    popularity = 1 / np.arange(20, 320)
    area = rng.choice(300, size, p=popularity / popularity.sum())
    plan = rng.integers(4, size=size)
    channel = rng.integers(5, size=size)
    columns = {
        "age": rng.integers(18, 85, size),
        "sex": rng.choice(["f", "m"], size),
        "plan": np.array(["free", "basic", "plus", "pro"])[plan],
        "channel": np.array(["ads", "mail", "search", "store", "friend"])[channel],
        "area": np.char.add("A", area.astype(str)),
        "spend": rng.lognormal(3, 1, size).round(2),
        "tenure": rng.exponential(24, size).round(),
        "visits": rng.poisson(3, size),
        "score": rng.normal(size=size),
        "app": rng.random(size) < 0.3,
    }
    return pd.DataFrame(columns), pd.DataFrame({"area": area, "plan": plan, "channel": channel})


def _shop_effect(shape, table, codes, rng):
    if shape == "areas":
        return rng.normal(0, 0.2, 300)[codes.area]
    if shape == "convert":
        return np.where(table.tenure < 12, 0.7, -0.2) * (codes.plan < 3).to_numpy()
    gains, gain, loss = {
        "crossed": ((codes.plan + codes.channel) % 2, 0.15, -0.15),
        "tail": (table.spend > table.spend.quantile(0.97), 0.9, -0.1),
        "rule": ((table.age > 40) & (table.visits >= 3) & (codes.plan >= 2), 0.35, -0.1),
        "band": ((table.sex == "f") == table.age.between(35, 65), 0.15, -0.15),
        "revenue": (table.app | (table.age < 30), 0.5, -0.25),
    }[shape]
    return np.where(gains, gain, loss)


def shop(shape, n_rows, seed):
    """In "convert" and "revenue" the effect is on the log odds of a rare purchase."""
    rng = np.random.default_rng([SHOP_SHAPES.index(shape), n_rows, seed])
    size = n_rows + N_NEW
    table, codes = _customers(size, rng)
    engagement = (np.log(table.spend) + 0.3 * codes.plan + 0.1 * table.visits - 3.75).to_numpy()
    effect = _shop_effect(shape, table, codes, rng)
    if shape not in ("convert", "revenue"):
        return _additive(table, 0.6 * engagement, effect, 0.0, n_rows, rng)

    log_odds = 0.6 * engagement - 3
    arm = rng.integers(2, size=size)
    y = 1.0 * (rng.random(size) < expit(log_odds + arm * effect))
    effect = expit(log_odds + effect) - expit(log_odds)
    if shape == "revenue":
        mean_order = 60 * np.exp(0.3 * engagement)
        y *= mean_order * rng.lognormal(-(1.3**2) / 2, 1.3, size)
        effect *= mean_order
    return _trial(table, y[:n_rows], arm[:n_rows], effect, 0.0)


def _standardised(values):
    return (values - values.mean()) / values.std()


def _numbered(columns):
    return pd.DataFrame(columns).add_prefix("x")


def _conversions(kind, traits, arm, rng):
    """Return the table, the yes/no outcome and the effect. The treatment lifts the log odds."""
    skewed = np.exp(traits[:, 10:20] / 1.5)
    table = _numbered(np.hstack([traits[:, :10], skewed]).round(2))
    linear = traits[:, :8] @ rng.normal(size=8)
    curved = traits[:, 0] * traits[:, 1] + np.abs(traits[:, 10:13]).sum(axis=1)
    risk = _standardised(linear + curved)
    if kind == "odds":  # a rare outcome, and a lift that varies with two columns
        log_odds = 1.2 * risk - 4
        lift = 0.35 + 0.25 * _standardised(traits[:, 2] + traits[:, 11])
    else:  # one lift for all, which moves those most whose outcome is least sure
        log_odds = 2 * risk - 0.5
        lift = 0.5
    is_yes = rng.random(len(arm)) < expit(log_odds + arm * lift)
    return table, 1.0 * is_yes, expit(log_odds + lift) - expit(log_odds)


def _index(traits, tastes, rng):
    """Thirty columns each matter a little."""
    return _numbered(traits), np.tanh(_standardised(traits @ rng.normal(size=30))), None


def _types(traits, tastes, rng):
    """Twenty columns are noisy signs of twelve kinds of customer."""
    customer_type = rng.integers(12, size=len(traits))
    centres = 0.9 * rng.normal(size=(12, 20))
    table = _numbered(centres[customer_type] + rng.normal(size=(len(traits), 20)))
    effects = rng.permutation(np.linspace(-1, 1, 12))
    return table, effects[customer_type], rng.normal(size=12)[customer_type]


def _ratio(traits, tastes, rng):
    """The effect follows the part of a credit limit that is in use."""
    limit = rng.lognormal(8, 1, len(traits))
    in_use = rng.beta(2, 3, len(traits))
    table = _numbered(traits[:, :10]).assign(limit=limit.round(), balance=np.rint(limit * in_use))
    return table, np.tanh(6 * (in_use - 0.4)), None


def _calendar(traits, tastes, rng):
    """A message works better at the weekend, and in the evening."""
    minutes = rng.integers(180 * 24 * 60, size=len(traits))
    sent = pd.Timestamp("2025-01-01") + pd.to_timedelta(minutes, "min")
    effect = np.add(sent.day_of_week >= 5, sent.hour >= 18, dtype=float)
    return _numbered(traits[:, :10]).assign(sent=sent), effect, None


def _baskets(traits, tastes, rng):
    """Past purchases of 120 products reflect four tastes."""
    draws = rng.random((len(traits), 120))
    appeal = 0.6 * (tastes @ rng.normal(size=(4, 120)))
    table = _numbered(1 * (draws < expit(appeal - 2.2)))
    return table, tastes[:, 0] + tastes[:, 1] / 2, tastes[:, 1] + tastes[:, 2]


def _network(traits, tastes, rng):
    """The effect is a random neural network with eight hidden units."""
    inputs = traits[:, :12]
    hidden = np.tanh(inputs @ rng.normal(size=(12, 8)) / 2 + rng.normal(size=8))
    return _numbered(inputs), hidden @ rng.normal(size=8), None


# Each returns the table, the effect, and the outcome without treatment if it has one of its own.
_MARKET_MAKERS = {
    "index": _index,
    "types": _types,
    "ratio": _ratio,
    "calendar": _calendar,
    "baskets": _baskets,
    "network": _network,
}


def market(kind, n_rows, seed):
    """Thirty traits share four hidden tastes. The yes/no designs are at their mean cost."""
    rng = np.random.default_rng([5, MARKET_KINDS.index(kind), n_rows, seed])
    size = n_rows + N_NEW
    arm = rng.integers(2, size=size)
    tastes = rng.normal(size=(size, 4))
    traits = tastes @ rng.normal(size=(4, 30)) / 2 + rng.normal(size=(size, 30))
    if kind not in _MARKET_MAKERS:
        table, y, effect = _conversions(kind, traits, arm, rng)
        return _trial(table, y[:n_rows], arm[:n_rows], effect, effect.mean())

    usual_baseline = traits[:, :6] @ rng.normal(size=6)
    table, effect, baseline = _MARKET_MAKERS[kind](traits, tastes, rng)
    baseline = _standardised(usual_baseline if baseline is None else baseline)
    effect_std = 12 / 1.9 / n_rows**0.4  # 0.16 at 10,000 rows
    effect = effect_std * _standardised(effect)
    y = rng.normal(0.7 * baseline + arm * effect)
    return _trial(table, y[:n_rows], arm[:n_rows], effect, 0.0)


# each suite's maker, its designs, the rows or the noise, and the trials of each design
SUITES = {
    "ACIC, noise 1": (acic, ACIC_INSTANCES, 1, 1),
    "ACIC, noise 5": (acic, ACIC_INSTANCES, 5, 1),
    "literature, 4,000": (literature, PAPERS, 4000, 3),
    "literature, 40,000": (literature, PAPERS, 40_000, 1),
    "shop, 10,000": (shop, SHOP_SHAPES, 10_000, 2),
    "shop, 100,000": (shop, SHOP_SHAPES, 100_000, 1),
    "market, 10,000": (market, MARKET_KINDS, 10_000, 2),
    "market, 100,000": (market, MARKET_KINDS, 100_000, 1),
}
