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
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._typing import Array, Floats
from . import _knapsack
from ._design import Design, loss_slopes, losses
from ._eta import density, worst_effect, worst_regret

_ROUNDING = 1e-11
# Limits on memory and time. Past them the brackets still hold, but may not close.
_MAX_TABLE = 20_000_000  # groups times grid points
_MAX_STEPS = 2048  # grid points on each side of 0
_MAX_LEVELS = 4000
_MAX_WORK = 5e9  # additions in the dynamic programmes
_MAX_POLISHED = 30  # groups whose deviations a general solver still moves quickly


@dataclass
class _Level:
    """One value of the mean effect m, with bounds on the regret over the grid of deviations.

    No grid point has a regret above ``upper``, and the effects ``gross`` have the regret ``lower``.
    """

    mean: float
    upper: float
    lower: float
    gross: Floats
    solved: bool = False


class _Gap(NamedTuple):
    """The values of m between two levels. A heap pops the one with the highest upper bound."""

    minus_upper: float
    ticket: int  # breaks ties, since levels have no order
    allowance: float
    below: _Level
    above: _Level


class Certificate:
    """Proved bounds ``lower`` and ``upper`` on the maximum regret of fixed ``weights``.

    ``worst`` (n_groups,) holds gross effects at which the regret equals ``lower``.
    """

    def __init__(self, design: Design, weights: Floats, kappa: float, rtol: float) -> None:
        self._design = design
        self.weights = weights
        self._kappa = kappa
        self._std = design.shrunk_variance.std(weights)
        self._bias = (1 - weights) * kappa
        self._caps = worst_regret(self._bias, self._std)  # each group's own maximum
        self._levels: list[_Level] = []
        self._gaps: list[_Gap] = []
        self._tickets = count()
        self._work = 0.0

        self.upper = float(design.shares @ self._caps)  # the paper's bound
        self.lower = -1.0
        self.worst = design.cost

        peaks = worst_effect(self._bias, self._std)
        self._offer(self._feasible(design.cost + peaks))
        if self.upper > self.lower * (1 + rtol):
            self._branch(self._first_means(peaks), rtol)
            self._polish()
        self.upper = max(self.upper, self.lower) * (1 + _ROUNDING)

    def bad_cases(self) -> Floats:
        """Return the worst effects found, and those of each level that comes close."""
        close = [level.gross for level in self._levels if level.lower > 0.8 * self.lower]
        return np.array([self.worst, *close])

    def _first_means(self, peaks: Floats) -> Floats:
        """Span the values of m beyond which every group's loss only falls."""
        cost = self._design.cost
        high = float((cost + peaks).max() + self._kappa)
        is_mirrored = np.ptp(cost) == 0  # with one cost, the regret is even in m less that cost
        low = float(cost[0] if is_mirrored else (cost - peaks).min() - self._kappa)
        return np.linspace(low, high, 9)

    def _feasible(self, gross: Floats) -> Floats:
        """Pull the effects toward their mean until none is further from it than κ."""
        mean = gross.mean()
        furthest = np.abs(gross - mean).max()
        return gross if furthest <= self._kappa else mean + (gross - mean) * self._kappa / furthest

    def _offer(self, gross: Floats) -> float:
        """Return the regret at feasible effects, and keep them if they are the worst so far."""
        regret = float(self._design.regret(gross, self.weights))
        if regret > self.lower:
            self.lower = regret
            self.worst = gross
        return regret

    def _allowance(self, step: Floats, distance: Floats | float = 0.0) -> float:
        """Bound how far the regret can rise above its chord between two neighbouring points.

        ``step[0]`` is the change in each effect between the points, and ``step[1]`` the change in
        the mean of its shrunk estimate. That mean stays at least ``distance`` from the cost. With z
        the z-score of that mean, a group's loss f has −f'' = 2φ(z)·z' − θ·z·φ(z)·z'², and z < 0
        only where |θ| is below the worst bias.
        """
        std = np.maximum(self._std, 1e-100 * self._caps.max())
        z = distance / std
        slope = step[1] / std
        bend = np.maximum(z, 1) * density(np.maximum(z, 1))
        excess = (2 * density(z) * slope * step[0] + self._bias * bend * slope**2) / 8
        return float(self._design.shares @ np.minimum(excess, self._caps))

    def _grid_allowance(self, steps: int) -> float:
        """Bound the extra regret between grid points in d that are κ/``steps`` apart."""
        moves = np.stack([np.ones_like(self.weights), self.weights])
        return self._allowance(moves * self._kappa / steps)

    def _gap_allowance(self, low: float, high: float) -> float:
        """Bound the extra regret between two values of m."""
        centre = np.abs((low + high) / 2 - self._design.cost)
        distance = np.maximum(centre - (high - low) / 2 - self.weights * self._kappa, 0)
        return self._allowance(np.full(2, high - low), distance)

    def _use_grid(self, steps: int) -> None:
        self._steps = steps if self._kappa > 0 else 0
        self._deviations = np.linspace(-self._kappa, self._kappa, 2 * self._steps + 1)

    def _gains(self, mean: float) -> Floats:
        """Return each group's part of the regret, shape (n_groups, n_grid_points)."""
        net = mean - self._design.cost[:, None]
        statistic = net + self.weights[:, None] * self._deviations
        table = losses(net + self._deviations, statistic, self._std[:, None])
        return table * self._design.shares[:, None]

    def _gross(self, mean: float, picks: Array) -> Floats:
        return mean + self._deviations[picks + self._steps]

    def _visit(self, mean: float) -> _Level:
        """Bracket the grid's maximum at one m, quickly, by the Lagrangian relaxation."""
        relaxation = _knapsack.relax(self._gains(mean))
        gross = self._gross(mean, relaxation.picks)
        self._levels.append(_Level(mean, relaxation.upper, self._offer(gross), gross))
        return self._levels[-1]

    def _solve(self, level: _Level, threshold: float) -> None:
        """Find the grid's exact maximum at one m, or show that it is below ``threshold``."""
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

    def _choose_grid(self, means: Floats, rtol: float) -> float:
        """Use the coarsest grid in d that takes up half the tolerance; return its allowance."""
        self._use_grid(2)
        for mean in means:  # a first lower bracket, which sets how fine the grid must be
            self._visit(mean)

        most_steps = max(1, min(_MAX_STEPS, _MAX_TABLE // (2 * len(self._design))))
        steps = 1
        while steps < most_steps and self._grid_allowance(steps) > 0.5 * rtol * self.lower:
            steps = min(most_steps, int(1.2 * steps) + 1)
        self._use_grid(steps)
        return self._grid_allowance(steps)

    def _queue(self, below: _Level, above: _Level) -> None:
        allowance = self._gap_allowance(below.mean, above.mean)
        upper = max(below.upper, above.upper) + allowance
        heapq.heappush(self._gaps, _Gap(-upper, next(self._tickets), allowance, below, above))

    def _branch(self, means: Floats, rtol: float) -> None:
        """Narrow the gap with the highest upper bound, until that bound is near ``lower``."""
        grid_allowance = self._choose_grid(means, rtol)
        for below, above in pairwise([self._visit(mean) for mean in means]):
            self._queue(below, above)

        while len(self._levels) < _MAX_LEVELS and self._work <= _MAX_WORK:
            # if the grid could not be made fine enough, stop where more levels no longer help
            goal = max(0.98 * rtol * self.lower, 1.1 * grid_allowance) + self.lower
            if min(grid_allowance - self._gaps[0].minus_upper, self.upper) <= goal:
                break
            worth_solving = goal - 0.1 * rtol * self.lower - grid_allowance
            self._narrow(heapq.heappop(self._gaps), worth_solving)
        self.upper = min(self.upper, grid_allowance - self._gaps[0].minus_upper)

    def _narrow(self, gap: _Gap, worth_solving: float) -> None:
        """Tighten a gap's upper bound, by solving its higher end exactly or by halving the gap.

        The end is solved if its bounds are further apart than the gap's allowance.
        """
        level = gap.below if gap.below.upper >= gap.above.upper else gap.above
        is_loose = level.upper - level.lower > gap.allowance and level.upper > worth_solving
        if level.upper + gap.allowance < -gap.minus_upper:  # solved since this gap was queued
            self._queue(gap.below, gap.above)
        elif is_loose and not level.solved:
            self._solve(level, self.lower - gap.allowance)
            self._queue(gap.below, gap.above)
        else:
            middle = self._visit((gap.below.mean + gap.above.mean) / 2)
            self._queue(gap.below, middle)
            self._queue(middle, gap.above)

    def _polish(self) -> None:
        """Climb from the best grid point: in m alone when there are many groups."""
        if self._std.all():
            climb = _Climb(self._design, self.weights, self._kappa, self.worst, self.upper)
            self._offer(self._feasible(climb.summit()))


class _Climb:
    """A local search from the effects ``start``.

    Its variables, in units of ``scale``, are the move of m and then any free deviations d.
    """

    def __init__(
        self, design: Design, weights: Floats, kappa: float, start: Floats, scale: float
    ) -> None:
        self._design = design
        self.weights = weights
        self._kappa = kappa
        self._scale = scale
        self._std = design.shrunk_variance.std(weights)
        self._mean = start.mean()
        self._deviations = start - self._mean
        self._n_free = len(design) if len(design) <= _MAX_POLISHED and kappa > 0 else 0

    def summit(self) -> Floats:
        """Return the gross effects at which the search ends."""
        reach = self._kappa / self._scale
        summed = np.append(0.0, np.ones(self._n_free))
        sum_is_zero = {"type": "eq", "fun": summed.dot, "jac": lambda _: summed}
        result = minimize(
            self._objective,
            np.append(0.0, self._deviations[: self._n_free] / self._scale),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] + [(-reach, reach)] * self._n_free,
            constraints=[sum_is_zero] if self._n_free else [],
            options={"maxiter": 40, "ftol": 1e-12},
        )
        mean, deviations = self._unpack(result.x)
        return mean + deviations

    def _unpack(self, x: Floats) -> tuple[float, Floats]:
        deviations = x[1:] * self._scale if self._n_free else self._deviations
        return self._mean + x[0] * self._scale, deviations

    def _objective(self, x: Floats) -> tuple[float, Floats]:
        """Return minus the regret, and its gradient."""
        shares = self._design.shares
        mean, deviations = self._unpack(x)
        net = mean - self._design.cost
        slopes = loss_slopes(net + deviations, net + self.weights * deviations, self._std)

        by_common_mean = shares @ (slopes.by_effect + slopes.by_mean)
        by_deviation = shares * (slopes.by_effect + self.weights * slopes.by_mean)
        gradient = np.append(by_common_mean, by_deviation[: self._n_free])
        return -float(shares @ slopes.loss) / self._scale, -gradient
