"""A proved bracket on the maximum regret of fixed weights under the plain mean.

Write the gross effects as m + d_k with Σd_k = 0 and |d_k| ≤ κ. Group k's loss has one kink,
which is convex, and elsewhere a second derivative of at least −C. So it lies at most C·h²/8
above its chord between grid points h apart. Any feasible d is an average of feasible
neighbouring grid points, hence the maximum is at most the grid's maximum plus those
allowances. The same holds between the levels m tried, which are refined by branch and bound.
The proof takes floating-point rounding to be below ``_ROUNDING``.
"""

import heapq
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from .._typing import Array, Floats
from . import _knapsack
from ._design import Design, losses
from ._eta import density, worst_effect, worst_regret

_ROUNDING = 1e-11
_MAX_TABLE = 20_000_000
_MAX_STEPS = 2048
_MAX_LEVELS = 4000
_MAX_WORK = 5e9


@dataclass
class _Level:
    """One value of m: no grid point gives more than ``upper``; ``gross`` gives ``lower``."""

    mean: float
    upper: float
    lower: float
    gross: Floats
    solved: bool = False


class Certificate:
    """Brackets ``lower`` and ``upper``, and the gross effects ``worst`` that reach ``lower``."""

    def __init__(self, design: Design, weights: Floats, kappa: float, rtol: float) -> None:
        self._design, self._weights, self._kappa = design, weights, kappa
        self._std = design.spread.std(weights)
        self._bias = (1 - weights) * kappa
        self._caps = worst_regret(self._bias, self._std)
        self._levels: list[_Level] = []
        self._work = 0.0
        self.upper = float(design.shares @ self._caps)
        self.lower, self.worst = -1.0, design.cost

        peaks = worst_effect(self._bias, self._std)
        self._offer(self._feasible(design.cost + peaks))
        if self.upper > self.lower * (1 + rtol):
            # past these ends every group's loss falls as m moves on; equal costs mirror m
            high = float((design.cost + peaks).max() + kappa)
            mirrored = np.ptp(design.cost) == 0
            low = float(design.cost[0] if mirrored else (design.cost - peaks).min() - kappa)
            self._branch(np.linspace(low, high, 9), rtol)
            self._polish()
        self.upper = max(self.upper, self.lower) * (1 + _ROUNDING)

    def bad_cases(self) -> Floats:
        """Return the worst effects found, and those of each level that comes close."""
        close = [level.gross for level in self._levels if level.lower > 0.8 * self.lower]
        return np.array([self.worst, *close])

    def _feasible(self, gross: Floats) -> Floats:
        mean = gross.mean()
        furthest = np.abs(gross - mean).max()
        return gross if furthest <= self._kappa else mean + (gross - mean) * self._kappa / furthest

    def _offer(self, gross: Floats) -> float:
        regret = float(self._design.regret(gross, self._weights))
        if regret > self.lower:
            self.lower, self.worst = regret, gross
        return regret

    def _allowance(self, step: Floats, distance: Floats | float = 0.0) -> float:
        """Limit the excess over a chord along which the statistic's mean moves by ``step``.

        ``step`` holds the moves of the effect and of the statistic; the statistic's mean stays
        ``distance`` from 0. With z its z-score, −f'' = 2φ(z)·z' − θ·z·φ(z)·z'², and z < 0 only
        where |θ| is below the worst bias.
        """
        std = np.maximum(self._std, 1e-100 * self._caps.max())
        z, slope = distance / std, step[1] / std
        bend = np.maximum(z, 1) * density(np.maximum(z, 1))
        excess = (2 * density(z) * slope * step[0] + self._bias * bend * slope**2) / 8
        return float(self._design.shares @ np.minimum(excess, self._caps))

    def _grid_allowance(self, steps: int) -> float:
        moves = np.stack([np.ones_like(self._weights), self._weights])
        return self._allowance(moves * self._kappa / steps)

    def _gap_allowance(self, low: float, high: float) -> float:
        centre = np.abs((low + high) / 2 - self._design.cost)
        distance = np.maximum(centre - (high - low) / 2 - self._weights * self._kappa, 0)
        return self._allowance(np.full(2, high - low), distance)

    def _use_grid(self, steps: int) -> None:
        self._steps = steps if self._kappa > 0 else 0
        self._deviations = np.linspace(-self._kappa, self._kappa, 2 * self._steps + 1)

    def _gains(self, mean: float) -> Floats:
        net = mean - self._design.cost[:, None]
        statistic = net + self._weights[:, None] * self._deviations
        table = losses(net + self._deviations, statistic, self._std[:, None])
        return table * self._design.shares[:, None]

    def _gross(self, mean: float, picks: Array) -> Floats:
        return mean + self._deviations[picks + self._steps]

    def _visit(self, mean: float) -> _Level:
        relaxation = _knapsack.relax(self._gains(mean))
        gross = self._gross(mean, relaxation.picks)
        self._levels.append(_Level(mean, relaxation.upper, self._offer(gross), gross))
        return self._levels[-1]

    def _solve(self, level: _Level, threshold: float) -> None:
        level.solved = True
        gains = self._gains(level.mean)
        picks, work = _knapsack.solve(
            gains, _knapsack.relax(gains), threshold, _MAX_WORK - self._work
        )
        self._work += work
        if picks is not None:
            level.gross = self._gross(level.mean, picks)
            level.lower = self._offer(level.gross)
        if self._work <= _MAX_WORK:
            level.upper = min(level.upper, max(threshold, level.lower))

    def _branch(self, means: Floats, rtol: float) -> None:
        self._use_grid(2)
        for mean in means:  # a first lower bracket, which sets how fine the grid must be
            self._visit(mean)
        steps, most = 1, max(1, min(_MAX_STEPS, _MAX_TABLE // (2 * len(self._design))))
        while steps < most and self._grid_allowance(steps) > 0.5 * rtol * self.lower:
            steps = min(most, int(1.2 * steps) + 1)
        self._use_grid(steps)
        grid_allowance = self._grid_allowance(steps)

        gaps: list[tuple[float, int, float, _Level, _Level]] = []
        ticket = count()

        def push(left: _Level, right: _Level) -> None:
            allowance = self._gap_allowance(left.mean, right.mean)
            top = max(left.upper, right.upper) + allowance
            heapq.heappush(gaps, (-top, next(ticket), allowance, left, right))

        for left, right in pairwise([self._visit(mean) for mean in means]):
            push(left, right)
        while len(self._levels) < _MAX_LEVELS and self._work <= _MAX_WORK:
            key, _, allowance, left, right = gaps[0]
            # if the grid could not be made fine enough, stop where more levels no longer help
            goal = max(0.98 * rtol * self.lower, 1.1 * grid_allowance) + self.lower
            if min(grid_allowance - key, self.upper) <= goal:
                break
            heapq.heappop(gaps)
            level = left if left.upper >= right.upper else right
            if level.upper + allowance < -key:  # solved since this gap was queued
                push(left, right)
            elif (
                not level.solved
                and level.upper - level.lower > allowance
                and level.upper + grid_allowance > goal - 0.1 * rtol * self.lower
            ):
                self._solve(level, self.lower - allowance)
                push(left, right)
            else:
                middle = self._visit((left.mean + right.mean) / 2)
                push(left, middle)
                push(middle, right)
        self.upper = min(self.upper, grid_allowance - gaps[0][0])

    def _polish(self) -> None:
        """Climb from the best grid point: in m alone when there are many groups."""
        design, scale, start = self._design, self.upper, self.worst
        if not self._std.all():
            return
        size, mean = len(design), start.mean()
        free = size if size <= 30 and self._kappa > 0 else 0

        def unpack(x: Floats) -> tuple[float, Floats]:
            return mean + x[0] * scale, x[1:] * scale if free else start - mean

        def objective(x: Floats) -> tuple[float, Floats]:
            level, deviation = unpack(x)
            net = level - design.cost
            loss, by_effect, by_mean = loss_slopes(
                net + deviation, net + self._weights * deviation, self._std
            )
            by_deviation = design.shares * (by_effect + self._weights * by_mean)
            gradient = np.append(design.shares @ (by_effect + by_mean), by_deviation[:free])
            return -float(design.shares @ loss) / scale, -gradient

        sums = np.append(0.0, np.ones(free))
        result = minimize(
            objective,
            np.append(0.0, (start - mean)[:free] / scale),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] + [(-self._kappa / scale, self._kappa / scale)] * free,
            constraints=[{"type": "eq", "fun": sums.dot, "jac": lambda _: sums}] if free else [],
            options={"maxiter": 40, "ftol": 1e-12},
        )
        level, deviation = unpack(result.x)
        self._offer(self._feasible(level + deviation))


def loss_slopes(effect: Floats, mean: Floats, std: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``losses`` for a positive ``std``, and its slopes in ``effect`` and in ``mean``."""
    sign, z = np.sign(effect), mean / std
    wrong = ndtr(-sign * z)
    return np.abs(effect) * wrong, sign * wrong, -effect * density(z) / std
