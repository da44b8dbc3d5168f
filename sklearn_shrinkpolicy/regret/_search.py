"""Searches for bad effects where no certificate exists. They prove lower brackets at most."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from .._typing import Floats
from ._certificate import loss_slopes
from ._design import Design, losses
from ._eta import T_STAR_0


class Statistic(Protocol):
    """A linear rule: group k is treated if ``apply(estimates)[k]`` is at least its cost."""

    std: Floats

    def apply(self, x: Floats) -> Floats: ...

    def transpose(self, x: Floats) -> Floats: ...


class Shrunk:
    """The statistic w·θ̂ + (1 − w)·Ωθ̂."""

    def __init__(self, design: Design, weights: Floats) -> None:
        self._location, self._weights = design.location, weights
        self.std = design.spread.std(weights)

    def apply(self, x: Floats) -> Floats:
        return self._weights * x + (1 - self._weights) * self._location.apply(x)

    def transpose(self, x: Floats) -> Floats:
        return self._weights * x + self._location.transpose((1 - self._weights) * x)


def make_feasible(design: Design, gross: Floats, kappa: float) -> Floats:
    """Pull effects toward their location until none is further from it than κ."""
    fixed = design.location.fixed_part(gross)
    furthest = np.abs(gross - design.location.apply(gross)).max()
    return gross if furthest <= kappa else fixed + (gross - fixed) * kappa / furthest


def _patterns(design: Design) -> Floats:
    """Signs for the deviations: the large or the noisy groups on one side."""
    size = len(design)
    ranks = [
        np.argsort(np.argsort(key, kind="stable")) for key in (design.shares, design.std_error)
    ]
    ordered = [np.sign(rank - (size - 1) / 2) for rank in ranks]
    return np.array([*ordered, *(-signs for signs in ordered)])


def _centres(design: Design) -> Floats:
    """Mean effects to start from: regret arises near a cost, and their mean may be near none."""
    if np.ptp(design.cost) == 0:
        return design.cost[:1]
    common = np.quantile(
        design.cost, np.linspace(0.1, 0.9, 5), method="inverted_cdf", weights=design.shares
    )
    return np.unique(np.append(common, design.shares @ design.cost))


def search(
    design: Design, statistic: Statistic, kappa: float, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Climb the exact regret from several starts; return the best regret and its effects."""
    location, shares, cost = design.location, design.shares, design.cost
    scale = float(shares @ statistic.std + kappa) or 1.0
    std = np.maximum(statistic.std, 1e-9 * scale)

    def regret(gross: Floats) -> float:
        return float(shares @ losses(gross - cost, statistic.apply(gross) - cost, statistic.std))

    def objective(x: Floats, penalty: float) -> tuple[float, Floats]:
        gross = x * scale
        loss, by_effect, by_mean = loss_slopes(gross - cost, statistic.apply(gross) - cost, std)
        residual = x - location.apply(x)
        excess = residual - np.clip(residual, -kappa / scale, kappa / scale)
        pull = penalty * (excess - location.transpose(excess))
        slope = len(x) * (shares * by_effect + statistic.transpose(shares * by_mean))
        value = penalty * (excess @ excess) / 2 - len(x) * (shares @ loss) / scale
        return float(value), pull - slope

    def climb(gross: Floats, penalties: tuple[float, ...]) -> Floats:
        x = gross / scale
        for penalty in penalties:
            x = minimize(objective, x, (penalty,), "L-BFGS-B", True, options={"maxiter": 60}).x
        return x * scale

    typical = T_STAR_0 * float(shares @ statistic.std)

    def score(gross: Floats) -> float:
        return regret(make_feasible(design, gross, kappa))

    effort, centres = 40 if len(design) <= 200 else 4, _centres(design)
    starts = [
        centre + level + kappa * signs
        for centre in centres
        for signs in _patterns(design)
        for level in (0.0, typical, -typical - kappa)
    ]
    starts += [
        rng.choice(centres) + rng.normal(0, typical) + kappa * rng.choice([-1, 1], len(design))
        for _ in range(effort)
    ]
    rough = sorted((climb(start, (100.0,)) for start in starts), key=score, reverse=True)[:3]
    for _ in range(effort):
        # the local maxima differ in which groups lie above their location: move a few across
        crosses = rng.random(len(design)) < max(0.1, 2 / len(design))
        moved = (
            rng.normal(0, typical / 2)
            + rough[0]
            - 2 * crosses * (rough[0] - location.apply(rough[0]))
        )
        rough = sorted([*rough, climb(moved, (100.0,))], key=score, reverse=True)[:3]
    fine = [climb(gross, (1e3, 1e5)) for gross in rough]
    worst = make_feasible(design, max(starts + fine, key=score), kappa)
    return regret(worst), worst


def error_sampler(
    std_error: Floats, covariance: Floats | None, rng: np.random.Generator
) -> Callable[[int], Floats]:
    """Return a function that draws so many vectors of the estimates' errors."""
    if covariance is None:
        return lambda count: rng.standard_normal((count, len(std_error))) * std_error
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return lambda count: rng.standard_normal((count, len(std_error))) @ root


def simulate(
    design: Design,
    rule: Callable[[Floats], Floats],
    kappa: float,
    rng: np.random.Generator,
    effort: float,
) -> tuple[float, float, Floats]:
    """Estimate the regret of any rule at the worst of a family of effects.

    ``rule`` maps estimates of the shape (n_draws, K) to the statistics compared with cost.
    The worst case is picked on one set of draws and measured on another, so that picking it
    does not inflate the result. Returns the regret, its standard error and the effects.
    """
    sampler = error_sampler(design.std_error, design.covariance, rng)

    def draw(numbers: int) -> Floats:
        return sampler(max(int(effort * numbers) // len(design), 20))

    def regrets(gross: Floats, errors: Floats) -> Floats:
        statistic = rule(gross + errors) - design.cost
        return losses(gross - design.cost, statistic, design.noise) @ design.shares

    def rank(cases: list[Floats], numbers: int) -> list[Floats]:
        errors = draw(numbers)
        return sorted(cases, key=lambda gross: -regrets(gross, errors).mean())

    typical = float(design.shares @ design.std_error)
    # a deviation far above the noise is easy to detect, so smaller ones are tried too
    sizes = sorted({kappa, *(min(kappa, times * typical) for times in (0.3, 0.6, 1.0, 1.6))})
    patterns = _patterns(design)
    if np.ptp(design.shares) == np.ptp(design.std_error) == np.ptp(design.cost) == 0:
        patterns = patterns[:1]
    levels = [0.0, 0.1, 0.25, 0.5, 0.8, 1.3]
    if np.ptp(design.cost):  # with one cost the regret is even in the net effects
        levels += [-0.25, -0.8]
    cases = [
        make_feasible(design, centre + level * typical + reach * signs, kappa)
        for centre in _centres(design)
        for signs in patterns
        for reach in sizes
        for level in levels
    ]
    cases += [make_feasible(design, design.cost + T_STAR_0 * design.std_error, kappa)]
    finalists = rank(cases, 30_000)[:6]
    finalists += [
        make_feasible(design, finalists[0] + step * typical, kappa) for step in (-0.1, -0.04, 0.1)
    ]
    worst = rank(finalists, 200_000)[0]
    sample = regrets(worst, draw(1_000_000))
    return float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample))), worst
