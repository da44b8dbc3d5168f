"""Searches for bad effects where no certificate exists. They prove lower brackets at most."""

from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from .._typing import Floats
from ._design import Design, loss_slopes, losses
from ._eta import T_STAR_0

_LOOSE_PENALTIES = (100.0,)
_STRICT_PENALTIES = (1e3, 1e5)


class Statistic(Protocol):
    """A linear rule: group k is treated if ``apply(estimates)[k]`` is at least its cost."""

    std: Floats

    def apply(self, x: Floats) -> Floats: ...

    def transpose(self, x: Floats) -> Floats: ...


class Shrunk:
    """The statistic w·θ̂ + (1 − w)·Ωθ̂."""

    def __init__(self, design: Design, weights: Floats) -> None:
        self._location = design.location
        self._weights = weights
        self.std = design.shrunk_variance.std(weights)

    def apply(self, x: Floats) -> Floats:
        return self._weights * x + (1 - self._weights) * self._location.apply(x)

    def transpose(self, x: Floats) -> Floats:
        return self._weights * x + self._location.transpose((1 - self._weights) * x)


def make_feasible(design: Design, gross: Floats, kappa: float) -> Floats:
    """Pull effects toward their location until none is further from it than κ."""
    fixed = design.location.fixed_part(gross)
    furthest = np.abs(gross - design.location.apply(gross)).max()
    return gross if furthest <= kappa else fixed + (gross - fixed) * kappa / furthest


def sign_patterns(design: Design) -> Floats:
    """Return signs for the deviations, shape (4, K): the large or the noisy groups on one side."""
    size = len(design)
    ranks = [
        np.argsort(np.argsort(key, kind="stable")) for key in (design.shares, design.std_error)
    ]
    ordered = [np.sign(rank - (size - 1) / 2) for rank in ranks]
    return np.array([*ordered, *(-signs for signs in ordered)])


def starting_centres(design: Design) -> Floats:
    """Return the mean effects at which searches start.

    Regret arises where effects are near their cost. The mean of unequal costs may be near none of
    them, so several quantiles of the costs are tried as well.
    """
    if np.ptp(design.cost) == 0:
        return design.cost[:1]
    common = np.quantile(
        design.cost, np.linspace(0.1, 0.9, 5), method="inverted_cdf", weights=design.shares
    )
    return np.unique(np.append(common, design.shares @ design.cost))


class WorstCaseSearch:
    """Climbs the exact regret of a linear rule from several starts.

    The limit κ is a quadratic penalty, which is raised as the search settles.
    """

    def __init__(self, design: Design, statistic: Statistic, kappa: float) -> None:
        self._design = design
        self._statistic = statistic
        self._kappa = kappa
        average_std = float(design.shares @ statistic.std)
        self._scale = average_std + kappa or 1.0
        self._positive_std = np.maximum(statistic.std, 1e-9 * self._scale)
        self._typical_effect = T_STAR_0 * average_std  # the worst one, were there no bias

    def regret(self, gross: Floats) -> float:
        """Return the exact regret at these effects."""
        cost = self._design.cost
        by_group = losses(gross - cost, self._statistic.apply(gross) - cost, self._statistic.std)
        return float(self._design.shares @ by_group)

    def worst_case(self, rng: np.random.Generator) -> Floats:
        """Return the feasible gross effects with the highest regret found, shape (K,)."""
        n_random = 40 if len(self._design) <= 200 else 4
        starts = self._starts(n_random, rng)
        leaders = self._best_three([self._climb(start, _LOOSE_PENALTIES) for start in starts])
        for _ in range(n_random):
            rival = self._climb(self._perturbed(leaders[0], rng), _LOOSE_PENALTIES)
            leaders = self._best_three([*leaders, rival])

        finished = [self._climb(gross, _STRICT_PENALTIES) for gross in leaders]
        worst = max(starts + finished, key=self._feasible_regret)
        return make_feasible(self._design, worst, self._kappa)

    def _starts(self, n_random: int, rng: np.random.Generator) -> list[Floats]:
        centres = starting_centres(self._design)
        starts = [
            centre + level + self._kappa * signs
            for centre in centres
            for signs in sign_patterns(self._design)
            for level in (0.0, self._typical_effect, -self._typical_effect - self._kappa)
        ]
        for _ in range(n_random):
            mean = rng.choice(centres) + rng.normal(0, self._typical_effect)
            starts.append(mean + self._kappa * rng.choice([-1, 1], len(self._design)))
        return starts

    def _perturbed(self, gross: Floats, rng: np.random.Generator) -> Floats:
        """Reflect a few groups' effects about their location, and shift all the effects at random.

        The local maxima differ in which groups lie above their location.
        """
        crosses = rng.random(len(gross)) < max(0.1, 2 / len(gross))
        deviations = gross - self._design.location.apply(gross)
        return rng.normal(0, self._typical_effect / 2) + gross - 2 * crosses * deviations

    def _feasible_regret(self, gross: Floats) -> float:
        return self.regret(make_feasible(self._design, gross, self._kappa))

    def _best_three(self, cases: list[Floats]) -> list[Floats]:
        return sorted(cases, key=self._feasible_regret, reverse=True)[:3]

    def _climb(self, gross: Floats, penalties: tuple[float, ...]) -> Floats:
        x = gross / self._scale
        for penalty in penalties:
            options = {"maxiter": 60}
            x = minimize(self._objective, x, (penalty,), "L-BFGS-B", jac=True, options=options).x
        return x * self._scale

    def _objective(self, x: Floats, penalty: float) -> tuple[float, Floats]:
        """Return the penalty less K times the regret, and its gradient, in units of the scale."""
        design = self._design
        gross = x * self._scale
        expected = self._statistic.apply(gross)
        slopes = loss_slopes(gross - design.cost, expected - design.cost, self._positive_std)
        regret = len(x) * (design.shares @ slopes.loss) / self._scale
        through_statistic = self._statistic.transpose(design.shares * slopes.by_mean)
        regret_slope = len(x) * (design.shares * slopes.by_effect + through_statistic)

        reach = self._kappa / self._scale
        deviations = x - design.location.apply(x)
        excess = deviations - np.clip(deviations, -reach, reach)
        penalty_slope = penalty * (excess - design.location.transpose(excess))
        return float(penalty * (excess @ excess) / 2 - regret), penalty_slope - regret_slope
