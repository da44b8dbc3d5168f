"""Real experiments as populations, whose true group effects are therefore known."""

import os
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_shrinkpolicy import CESPolicy
from sklearn_shrinkpolicy.datasets._derive_jtpa import read_jtpa
from sklearn_shrinkpolicy.effects import with_variance

HETEROGENEITY = ("none", "main effects", "half", "full", "one apart")
# each trial's group columns, with the inner edges of their bins
TRIALS = {
    "gss_welfare": {
        "party_id": [1, 4],
        "conservatism": [3, 4],
        "black": None,
        "education_years": [12],
    },
    "oregon_medicaid": {"age": [30, 40, 50], "female": None, "prior_emergency_visit": None},
    "social_pressure": {
        "age": [35, 50, 65],
        "female": None,
        "voted_2004_primary": None,
        "household_size": [1, 2],
    },
    "gusto_heart": {"age": [55, 65, 75], "female": None, "anterior_infarct": None},
    "job_corps": {"age": [17, 19], "female": None, "black": None, "ever_worked": None},
    "wisconsin_mail": {"age": [30, 45, 60], "female": None, "voted_2008": None},
    "actg175_hiv": {
        "cd4_baseline": [290, 390],
        "prior_therapy_days": [0],
        "symptomatic": None,
        "age": [35],
    },
}


@dataclass(frozen=True)
class Population:
    """Groups with shares, control means and observed effects, and a pool of residuals per arm."""

    groups: pd.DataFrame
    shares: np.ndarray
    baselines: np.ndarray
    observed: np.ndarray
    treated_fraction: float
    residuals: np.ndarray  # sorted by group, then arm
    counts: np.ndarray  # of residuals, by group and arm

    @property
    def dummies(self):
        return pd.get_dummies(self.groups.astype(str), dtype=float).to_numpy()

    def overall_error(self, size):
        """The standard error of the overall effect: the unit of regret and of the mean effect."""
        cell = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        variances = np.bincount(cell, self.residuals**2).reshape(-1, 2) / self.counts
        arms = size * np.array([1 - self.treated_fraction, self.treated_fraction])
        return np.sqrt((self.shares @ variances / arms).sum())

    def effects(self, heterogeneity, mean, size):
        if heterogeneity == "one apart":  # a middling group, 4 of its errors to the other side
            odd = np.argsort(self.shares)[len(self.shares) // 2]
            gap = abs(mean) + 4 * self.overall_error(size) / np.sqrt(self.shares[odd])
            return mean - np.copysign(gap, mean) * (np.arange(len(self.shares)) == odd)
        deviation = self.observed - self.shares @ self.observed
        if heterogeneity == "main effects":
            root = np.sqrt(self.shares)
            slopes = np.linalg.lstsq(root[:, None] * self.dummies, root * deviation)[0]
            return mean + self.dummies @ slopes
        return mean + {"none": 0, "half": 0.5, "full": 1}[heterogeneity] * deviation

    def draw(self, effects, size, rng):
        """Return each row's group, arm and outcome in a new trial."""
        group = rng.choice(len(self.shares), size, p=self.shares)
        arm = (rng.random(size) < self.treated_fraction).astype(int)
        starts = (np.cumsum(self.counts) - self.counts.ravel()).reshape(-1, 2)
        noise = self.residuals[starts[group, arm] + rng.integers(self.counts[group, arm])]
        return group, arm, self.baselines[group] + arm * effects[group] + noise


@dataclass
class Trial:
    """One draw from a population."""

    population: Population
    group: np.ndarray
    arm: np.ndarray
    outcome: np.ndarray

    def effects(self, variance):
        return self._effects(variance)

    @cached_property
    def _effects(self):
        X = self.population.groups.iloc[self.group]
        effects = CESPolicy().fit(X, self.outcome, self.arm).effects_
        return cache(partial(with_variance, effects))


def from_rows(X, outcome, treated):
    """Keep the groups with two rows or more in each arm."""
    data = X.assign(y=outcome.astype(float), t=treated.astype(int)).dropna()
    by = list(X.columns)
    sizes = data.groupby(by)["t"]
    data = data[
        np.minimum(sizes.transform("sum"), sizes.transform("size") - sizes.transform("sum")) >= 2
    ]
    data = data.sort_values([*by, "t"], kind="stable")
    cells = data.groupby([*by, "t"])["y"]
    means, counts = cells.mean().unstack(), cells.size().unstack().to_numpy()
    return Population(
        means.index.to_frame(index=False),
        counts.sum(axis=1) / len(data),
        means[0].to_numpy(),
        (means[1] - means[0]).to_numpy(),
        data["t"].mean(),
        (data["y"] - cells.transform("mean")).to_numpy(),
        counts,
    )


def from_summary(names, sizes, baselines, effects, deviations):
    """For tables without rows: normal residuals, with half of each group treated."""
    normal = np.random.default_rng(0).normal(size=2000)
    normal = (normal - normal.mean()) / normal.std()
    residuals = (np.reshape(deviations, (-1, 1)) * normal).ravel()
    counts = np.full((len(names), 2), len(normal))
    groups = pd.DataFrame({"group": np.asarray(names)})
    return Population(groups, sizes / sizes.sum(), baselines, effects, 0.5, residuals, counts)


def asos_table(folder):
    """The last reading of the first variant of each experiment, for metric 1."""
    table = pd.read_csv(
        folder / "asos_digital_experiments_dataset.csv", dtype={"experiment_id": str}
    )
    table = table[table["metric_id"] == 1].sort_values(
        ["variant_id", "time_since_start"], ascending=[False, True]
    )
    return table.groupby("experiment_id").tail(1).sort_values("experiment_id")


@cache
def load(name):
    """Return a population by name."""
    if not os.environ.get("SHRINKPOLICY_DATA"):
        raise SystemExit("Set SHRINKPOLICY_DATA to the folder of real experiments.")
    folder = Path(os.environ["SHRINKPOLICY_DATA"])
    if name in TRIALS:
        data = pd.read_csv(folder / "trials" / f"{name}.csv.gz")
        X = {
            column: data[column] if edges is None else np.searchsorted(edges, data[column])
            for column, edges in TRIALS[name].items()
        }
        return from_rows(pd.DataFrame(X), data["y"], data["t"])
    if name == "jtpa":
        data = read_jtpa(folder / "jtpa.tab")
        return from_rows(data.iloc[:, :4], data["earnings"], data["assigned"])
    if name == "hillstrom":
        data = pd.read_csv(folder / "hillstrom.csv").query("treatment != 'Mens E-Mail'")
        X = data[["mens", "womens", "zip_code", "newbie"]]
        return from_rows(X, data["visit"], data["treatment"] == "Womens E-Mail")
    if name == "penn":
        data = pd.read_csv(folder / "penn_jae.dat", sep=r"\s+").query("tg in (0, 4)")
        X = data[["female", "black", "agelt35", "dep"]]
        return from_rows(X, -data["inuidur1"], data["tg"] == 4)
    if name == "thornton":
        data = pd.read_stata(folder / "thornton_hiv.dta").dropna(subset=["got", "any"])
        return from_rows(data[["villnum"]], data["got"], data["any"])
    if name == "schools":
        school, effect, error = pd.read_csv(folder / "eight_schools.csv").to_numpy().T
        # sizes at which an outcome deviation of 45 points gives the published errors
        sizes = (2 * 45 / error.astype(float)) ** 2
        return from_summary(school, sizes, np.zeros(8), effect.astype(float), np.full(16, 45.0))
    table = asos_table(folder).dropna()
    return from_summary(
        table["experiment_id"],
        (table["count_c"] + table["count_t"]).to_numpy(),
        table["mean_c"].to_numpy(),
        (table["mean_t"] - table["mean_c"]).to_numpy(),
        np.sqrt(table[["variance_c", "variance_t"]].to_numpy()),
    )
