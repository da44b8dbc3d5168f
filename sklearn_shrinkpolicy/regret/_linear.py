"""The best linear rule: each group's best combination of all the estimates, under Θ(κ).

Group k's coefficients are proportional to θ_j/σ_j² at the θ that maximises θ_k·Φ(−‖θ/σ‖).
There θ_k = m + κ and every other θ_j = clip(λσ_j², m − κ, m + κ). Sorted by σ, the others form
three runs (at the floor, between, at the ceiling), so prefix sums replace the K×K matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root

from .._typing import Array, Floats
from ._eta import T_STAR_0, mills, worst_regret

_TIGHT = {"xrtol": 1e-12, "fatol": 1e-12}


@dataclass(frozen=True)
class _Profile:
    """The least favourable θ of each rule; ``stray`` is the clip formula at the own group."""

    floor: Floats
    ceiling: Floats
    slope: Floats
    n_floor: Array
    n_below_ceiling: Array
    stray: Floats


def _prefix(values: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(values)])


class LinearRule:
    """The rules of ``groups`` (all by default), each for its own κ if ``kappa`` is an array.

    ``weights`` is the coefficient on the group's own estimate, and ``std`` the standard
    deviation of its combination.
    """

    def __init__(
        self, std_error: Floats, kappa: float | Floats, groups: Array | None = None
    ) -> None:
        size = len(std_error)
        self._groups = np.arange(size) if groups is None else groups
        unit = float(np.median(std_error[std_error > 0])) if std_error.any() else 1.0
        # an exact estimate is taken as a very precise one, so that the others can lean on it
        self._variance = np.maximum(std_error / unit, 1e-5) ** 2
        self._order = np.argsort(self._variance)
        self._sorted = self._variance[self._order]
        self._sum = _prefix(self._sorted)
        self._precisions = self._sums(1 / self._variance)

        kappas = np.broadcast_to(kappa, self._groups.shape) / unit
        own_error = std_error[self._groups] / unit
        self._moved = np.flatnonzero(kappas < T_STAR_0 * (1 - 1 / size) * own_error)
        self._own = self._groups[self._moved]
        kappas, variance = kappas[self._moved], self._variance[self._own]

        self._profile = profile = self._least_favourable(kappas, variance)
        self._total, norm = self._totals(profile, variance)
        self.weights, self.std = np.ones(len(self._groups)), std_error[self._groups].copy()
        self.weights[self._moved] = profile.ceiling / variance / self._total
        self.std[self._moved] = unit * norm / self._total

    def bounds(self, kappa: float) -> Floats:
        """Return each rule's worst regret on Θ(κ), which need not be the κ it was made for.

        The worst bias is at most κ·Σ|x_j − c| for x = a − e_k and any c. If the rule's own κ is
        positive, the coefficient of the middle run is a median of x, which makes that exact.
        """
        at, variance = self._profile, self._variance[self._own]
        below, above = self._precisions[0][at.n_floor], self._precisions[1][at.n_below_ceiling]
        spread = at.floor * below - at.slope * at.n_floor
        spread += at.slope * (len(self._sorted) - at.n_below_ceiling) - at.ceiling * above
        spread += np.abs(at.ceiling / variance - self._total - at.slope)
        spread -= np.abs(at.stray / variance - at.slope)
        bias = np.zeros(len(self._groups))
        bias[self._moved] = kappa * spread / self._total
        return worst_regret(bias, self.std)

    def _sums(self, values: Floats) -> tuple[Floats, Floats]:
        """Sums over the first i groups by σ, and over the rest.

        The second runs backwards, so that a huge early term cannot swamp it.
        """
        ordered = values[self._order]
        return _prefix(ordered), _prefix(ordered[::-1])[::-1]

    def _at(self, mean: Floats, kappa: Floats, slope: Floats, variance: Floats) -> _Profile:
        floor, ceiling = mean - kappa, mean + kappa
        return _Profile(
            floor,
            ceiling,
            slope,
            np.searchsorted(self._sorted, floor / slope),
            np.searchsorted(self._sorted, ceiling / slope),
            np.clip(slope * variance, floor, ceiling),
        )

    def _balanced(self, mean: Floats, kappa: Floats, variance: Floats) -> _Profile:
        """Find the λ at which the effects average to ``mean``."""
        size = len(self._sorted)
        low = np.maximum(mean - kappa / (size - 1), 1e-30) / self._sorted[-1]
        high = (mean + kappa) / self._sorted[0]
        slope = np.clip(mean * size / self._sum[-1], low, high)
        for _ in range(200):
            at = self._at(mean, kappa, slope, variance)
            rate = self._sum[at.n_below_ceiling] - self._sum[at.n_floor]
            between = at.n_below_ceiling - at.n_floor
            excess = slope * rate - between * mean + at.ceiling - at.stray
            excess += kappa * (size - at.n_below_ceiling - at.n_floor)
            done = (np.abs(excess) <= 1e-13 * size * at.ceiling) | (high <= low * (1 + 1e-14))
            if done.all():
                break
            low, high = np.where(excess < 0, slope, low), np.where(excess < 0, high, slope)
            # the sum is piecewise linear in λ: Newton ends exactly, and halving keeps it safe
            rate = rate - variance * (at.stray == slope * variance)
            newton = slope - excess / np.maximum(rate, 1e-30)
            step = np.where((low < newton) & (newton < high), newton, np.sqrt(low * high))
            slope = np.where(done, slope, step)
        return at

    def _totals(self, at: _Profile, variance: Floats) -> tuple[Floats, Floats]:
        """Return Σθ_j/σ_j² and ‖θ/σ‖."""
        below, above = self._precisions[0][at.n_floor], self._precisions[1][at.n_below_ceiling]
        total = at.floor * below + at.ceiling * above + (at.ceiling - at.stray) / variance
        total += at.slope * (at.n_below_ceiling - at.n_floor)
        square = at.floor**2 * below + at.ceiling**2 * above
        square += at.slope**2 * (self._sum[at.n_below_ceiling] - self._sum[at.n_floor])
        return total, np.sqrt(square + (at.ceiling**2 - at.stray**2) / variance)

    def _least_favourable(self, kappa: Floats, variance: Floats) -> _Profile:
        def falling(mean: Floats, kappa: Floats, variance: Floats) -> Floats:
            # minus the slope in m of log θ_k + log Φ(−‖θ/σ‖), a concave function
            total, norm = self._totals(self._balanced(mean, kappa, variance), variance)
            return np.log((mean + kappa) * total / (norm * mills(norm)))

        if len(kappa) == 0:
            return self._at(kappa, kappa, kappa + 1, variance)
        std = np.sqrt(variance)
        low = np.maximum(kappa / (len(self._sorted) - 1), 1e-12 * np.sqrt(self._sorted[0]))
        root = find_root(falling, (low, low + std), args=(kappa, variance), tolerances=_TIGHT)
        # no sign change: the maximum is at the lower end, up to rounding
        return self._balanced(np.where(root.status == -1, low, root.x), kappa, variance)

    def apply(self, x: Floats) -> Floats:
        """Return each rule's combination of the estimates ``x``."""
        at, (before, after) = self._profile, self._sums(x / self._variance)
        plain = _prefix(x[self._order])
        total = at.floor * before[at.n_floor] + at.ceiling * after[at.n_below_ceiling]
        total += at.slope * (plain[at.n_below_ceiling] - plain[at.n_floor])
        total += (at.ceiling - at.stray) * x[self._own] / self._variance[self._own]
        result = x[self._groups]
        result[self._moved] = total / self._total
        return result

    def transpose(self, x: Floats) -> Floats:
        """Apply the transposed matrix of coefficients; the rule must cover all groups."""
        at, size, scaled = self._profile, len(x), x[self._moved] / self._total

        def from_on(start: Array, values: Floats) -> Floats:
            return np.cumsum(np.bincount(start, values * scaled, size + 1), dtype=float)[:size]

        clipped = at.floor @ scaled - from_on(at.n_floor, at.floor)
        clipped += from_on(at.n_below_ceiling, at.ceiling)
        between = from_on(at.n_floor, at.slope) - from_on(at.n_below_ceiling, at.slope)
        result = x.copy()
        result[self._moved] = (at.ceiling - at.stray) * scaled / self._variance[self._own]
        result[self._order] += clipped / self._sorted + between
        return result
