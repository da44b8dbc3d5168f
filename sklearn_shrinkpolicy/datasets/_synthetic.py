"""A simulated experiment whose true effects are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import check_count, check_number


class SimulatedTrial(NamedTuple):
    """Rows ``X``, ``y`` and ``treatment``, and the true ``effects`` indexed by group."""

    X: pd.DataFrame
    y: pd.Series
    treatment: pd.Series
    effects: pd.Series


def make_experiment(
    n_samples: int = 2000,
    n_groups: int = 20,
    *,
    mean_effect: float = 0.0,
    kappa: float = 0.5,
    noise: float = 1.0,
    treated_fraction: float = 0.5,
    random_state: int | np.random.Generator | None = None,
) -> SimulatedTrial:
    """Simulate a randomised experiment with one column of groups.

    Parameters
    ----------
    n_samples : int, default=2000
        Rows, and groups. Each row is equally likely to be in any group.
    n_groups : int, default=20
        Rows, and groups. Each row is equally likely to be in any group.
    mean_effect : float, default=0.0
        The true effects are evenly spaced from ``mean_effect - kappa`` to
        ``mean_effect + kappa``, in a random order.
    kappa : float, default=0.5
        The true effects are evenly spaced from ``mean_effect - kappa`` to
        ``mean_effect + kappa``, in a random order.
    noise : float, default=1.0
        Standard deviation of the outcome within a group and arm. The groups' baselines have
        half of it.
    treated_fraction : float, default=0.5
        Each row's probability of treatment.
    random_state : int, Generator or None, default=None
        Seed.

    Returns
    -------
    X : DataFrame
        The column "group".
    y, treatment : Series
        The outcome, and the arm as 0 or 1.
    effects : Series
        Each group's true effect.

    See Also
    --------
    load_jtpa : The paper's job-training data.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, effects = make_experiment(100, 3, random_state=0)
    >>> sorted(effects)
    [-0.5, 0.0, 0.5]
    """
    n_samples = check_count("n_samples", n_samples)
    n_groups = check_count("n_groups", n_groups)
    kappa = check_number("kappa", kappa, 0)
    noise = check_number("noise", noise, 0)
    propensity = check_number("treated_fraction", treated_fraction, 0, 1, strict=True)

    rng = np.random.default_rng(random_state)
    deviations = np.linspace(-kappa, kappa, n_groups) if n_groups > 1 else np.zeros(1)
    effects = check_number("mean_effect", mean_effect) + rng.permutation(deviations)
    baselines = rng.normal(0, noise / 2, n_groups)

    group = rng.integers(n_groups, size=n_samples)
    treatment = (rng.random(n_samples) < propensity).astype(np.int64)
    outcome = baselines[group] + treatment * effects[group] + rng.normal(0, noise, n_samples)
    return SimulatedTrial(
        pd.DataFrame({"group": group}),
        pd.Series(outcome, name="outcome"),
        pd.Series(treatment, name="treatment"),
        pd.Series(effects, name="effect").rename_axis("group"),
    )


def example_trial(n_rows: int = 20_000) -> pd.DataFrame:
    """Return a simulated test of a discount, which pays on the plans below "pro" up to age 45."""
    rng = np.random.default_rng(0)
    age = rng.integers(18, 76, n_rows)
    plan = rng.choice(["free", "basic", "pro"], n_rows, p=[0.5, 0.3, 0.2])
    last_year = rng.gamma(2, 30 + 30 * (plan == "pro")).round(2)
    is_offered = rng.random(n_rows) < 0.5
    effect = np.where((age <= 45) & (plan != "pro"), 12, 1)
    spend = rng.gamma(12, (20 + 0.6 * last_year + is_offered * effect) / 12).round(2)
    return pd.DataFrame(
        {
            "age": age,
            "plan": plan,
            "region": rng.choice(["east", "north", "south", "west"], n_rows),
            "last_year": last_year,
            "offer": np.where(is_offered, "discount", "none"),
            "spend": spend,
        }
    )
