"""The regret of rules whose weights depend on the estimates, by simulation."""

from collections.abc import Callable

import numpy as np

from .._typing import Floats
from ._design import Design, losses
from ._eta import T_STAR_0
from ._search import make_feasible, sign_patterns, starting_centres

# A deviation far above the noise is easy to detect, so these smaller ones are tried beside κ. They
# are in average standard errors.
_REACHES = (0.3, 0.6, 1.0, 1.6)
_STEPS = (0.2, 0.2, 0.1, 0.05)  # of the climb from the worst candidate, as parts of its reach


def noise_sampler(
    std_error: Floats, covariance: Floats | None, rng: np.random.Generator
) -> Callable[[int], Floats]:
    """Return a function that draws the estimates' noise, shape (n_draws, K)."""
    if covariance is None:
        return lambda n_draws: rng.standard_normal((n_draws, len(std_error))) * std_error
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return lambda n_draws: rng.standard_normal((n_draws, len(std_error))) @ root


class Simulation:
    """A search by simulation for the effects at which a rule's regret is highest.

    ``rule`` maps estimates (n_draws, K) to the statistics that are compared with the cost.

    The worst case is picked on one set of draws and measured on another, so that picking it
    does not inflate the result. ``effort`` scales the numbers of draws.
    """

    def __init__(
        self,
        design: Design,
        rule: Callable[[Floats], Floats],
        rng: np.random.Generator,
        effort: float,
    ) -> None:
        self._design = design
        self._rule = rule
        self._effort = effort
        self._sampler = noise_sampler(design.std_error, design.covariance, rng)
        self._average_std_error = float(design.shares @ design.std_error)

    def worst_case(self, kappa: float) -> Floats:
        """Return the worst of a family of gross effects, shape (K,)."""
        finalists = self._ranked(self._candidates(kappa), n_numbers=30_000)[:6]
        return self._climbed(self._ranked(finalists, n_numbers=200_000)[0], kappa)

    def _climbed(self, gross: Floats, kappa: float) -> Floats:
        """Shift and stretch the effects in ever smaller steps, and keep each move that adds regret.

        The worst case may lie between two candidates. Without this search, a κ whose candidates
        happen to lie near it could show more regret than a larger κ, although the larger κ allows
        the same effects.
        """
        noise = self._draw(n_numbers=150_000)
        worst = self._regrets(gross, noise).mean()
        for step in _STEPS:
            for stretch, shift in (step, 0), (-step, 0), (0, step / 2), (0, -step / 2):
                deviations = gross - self._design.location.fixed_part(gross)
                moved: Floats = gross + stretch * deviations + shift * self._average_std_error
                moved = make_feasible(self._design, moved, kappa)
                regret = self._regrets(moved, noise).mean()
                if regret > worst:
                    gross = moved
                    worst = regret
        return gross

    def measure(self, gross: Floats) -> tuple[float, float]:
        """Return the regret at these effects, and its standard error."""
        regrets = self._regrets(gross, self._draw(n_numbers=1_000_000))
        return float(regrets.mean()), float(regrets.std(ddof=1) / np.sqrt(len(regrets)))

    def _candidates(self, kappa: float) -> list[Floats]:
        design = self._design
        unit = self._average_std_error
        reaches = sorted({kappa, *(min(kappa, times * unit) for times in _REACHES)})
        patterns = sign_patterns(design)
        if np.ptp(design.shares) == np.ptp(design.std_error) == np.ptp(design.cost) == 0:
            patterns = patterns[:1]
        levels = [0.0, 0.1, 0.25, 0.5, 0.8, 1.3]
        if np.ptp(design.cost):  # with one cost the regret is even in the net effects
            levels += [-0.25, -0.8]

        candidates = [
            centre + level * unit + reach * signs
            for centre in starting_centres(design)
            for signs in patterns
            for reach in reaches
            for level in levels
        ]
        candidates.append(design.cost + T_STAR_0 * design.std_error)  # the worst case of CES
        return [make_feasible(design, gross, kappa) for gross in candidates]

    def _draw(self, n_numbers: int) -> Floats:
        return self._sampler(max(int(self._effort * n_numbers) // len(self._design), 20))

    def _regrets(self, gross: Floats, noise: Floats) -> Floats:
        """Return the regret in each draw, shape (n_draws,)."""
        design = self._design
        statistic = self._rule(gross + noise) - design.cost
        return losses(gross - design.cost, statistic, design.noise) @ design.shares

    def _ranked(self, cases: list[Floats], n_numbers: int) -> list[Floats]:
        noise = self._draw(n_numbers)
        return sorted(cases, key=lambda gross: -self._regrets(gross, noise).mean())
