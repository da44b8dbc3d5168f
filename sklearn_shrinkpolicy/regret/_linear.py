"""The best linear rule: each group's minimax combination of all the estimates.

Θ(κ) is the set of effects θ that lie within κ of their mean m.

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
class _LeastFavourable:
    """The least favourable θ of each rule. Every field has the shape (n_rules,).

    The other groups have θ_j = clip(``slope``·σ_j², ``floor``, ``ceiling``). In order of σ, the
    first ``n_floor`` are at the floor, and those from ``n_below_ceiling`` on at the ceiling. The
    sums over those runs include the rule's own group at the value ``stray``, where it really is
    at the ceiling, so each formula corrects for that.
    """

    floor: Floats
    ceiling: Floats
    slope: Floats
    n_floor: Array
    n_below_ceiling: Array
    stray: Floats

    @property
    def n_between(self) -> Array:
        return self.n_below_ceiling - self.n_floor


class _RunSums:
    """Sums of values, which are in order of σ, over each of a profile's three runs."""

    def __init__(self, values: Floats) -> None:
        self._before = np.concatenate([[0.0], np.cumsum(values)])
        # summed backwards, so that a huge early term cannot swamp the later ones
        self._from = np.concatenate([np.cumsum(values[::-1])[::-1], [0.0]])
        self.total = self._before[-1]

    def at_floor(self, profile: _LeastFavourable) -> Floats:
        return self._before[profile.n_floor]

    def between(self, profile: _LeastFavourable) -> Floats:
        return self._before[profile.n_below_ceiling] - self._before[profile.n_floor]

    def at_ceiling(self, profile: _LeastFavourable) -> Floats:
        return self._from[profile.n_below_ceiling]


class LinearRule:
    """The best linear rules for some ``groups``, which are all the groups by default.

    ``kappa`` is one number, or one for each rule. ``weights`` is each rule's coefficient on its
    group's estimate, and ``std`` is the standard deviation of its combination. Both have the shape
    (n_rules,).
    """

    def __init__(
        self, std_error: Floats, kappa: float | Floats, groups: Array | None = None
    ) -> None:
        n_groups = len(std_error)
        self._groups = np.arange(n_groups) if groups is None else groups
        unit = float(np.median(std_error[std_error > 0])) if std_error.any() else 1.0
        # an exact estimate is taken as a very precise one, so that the others can lean on it
        self._variance = np.maximum(std_error / unit, 1e-5) ** 2
        self._order = np.argsort(self._variance)
        self._sorted = self._variance[self._order]
        self._variances = _RunSums(self._sorted)
        self._precisions = _RunSums(1 / self._sorted)

        # at a larger κ a group's own estimate alone is best, so only the other rules are solved
        kappas = np.broadcast_to(kappa, self._groups.shape) / unit
        largest_kappa = T_STAR_0 * (1 - 1 / n_groups) * (std_error[self._groups] / unit)
        self._solved = np.flatnonzero(kappas < largest_kappa)
        self._solved_groups = self._groups[self._solved]
        self._own_variance = self._variance[self._solved_groups]

        self._profile = self._least_favourable(kappas[self._solved], self._own_variance)
        self._total, norm = self._totals(self._profile, self._own_variance)
        self.weights = np.ones(len(self._groups))
        self.weights[self._solved] = self._profile.ceiling / self._own_variance / self._total
        self.std = std_error[self._groups].copy()
        self.std[self._solved] = unit * norm / self._total

    def bounds(self, kappa: float) -> Floats:
        """Return each rule's worst regret on Θ(κ), which need not be the κ it was made for.

        The worst bias is at most κ·Σ|x_j − c| for x = a − e_k and any c. If the rule's own κ is
        positive, the coefficient of the middle run is a median of x, which makes that exact.
        """
        profile = self._profile
        n_ceiling = len(self._sorted) - profile.n_below_ceiling
        # Σ|x_j − c| times the total, run by run; the middle run adds nothing
        distance = profile.floor * self._precisions.at_floor(profile)
        distance -= profile.slope * profile.n_floor
        distance += profile.slope * n_ceiling - profile.ceiling * self._precisions.at_ceiling(
            profile
        )
        distance += np.abs(profile.ceiling / self._own_variance - self._total - profile.slope)
        distance -= np.abs(profile.stray / self._own_variance - profile.slope)

        bias = np.zeros(len(self._groups))
        bias[self._solved] = kappa * distance / self._total
        return worst_regret(bias, self.std)

    def _make_profile(
        self, mean: Floats, kappa: Floats, slope: Floats, own_variance: Floats
    ) -> _LeastFavourable:
        floor = mean - kappa
        ceiling = mean + kappa
        return _LeastFavourable(
            floor,
            ceiling,
            slope,
            n_floor=np.searchsorted(self._sorted, floor / slope),
            n_below_ceiling=np.searchsorted(self._sorted, ceiling / slope),
            stray=np.clip(slope * own_variance, floor, ceiling),
        )

    def _balanced(self, mean: Floats, kappa: Floats, own_variance: Floats) -> _LeastFavourable:
        """Find the λ at which the effects average to ``mean``."""
        n_groups = len(self._sorted)
        low = np.maximum(mean - kappa / (n_groups - 1), 1e-30) / self._sorted[-1]
        high = (mean + kappa) / self._sorted[0]
        slope = np.clip(mean * n_groups / self._variances.total, low, high)
        for _ in range(200):
            profile = self._make_profile(mean, kappa, slope, own_variance)
            rate = self._variances.between(profile)
            # Σ(θ_j − mean), which must be 0
            excess = slope * rate - profile.n_between * mean + profile.ceiling - profile.stray
            excess += kappa * (n_groups - profile.n_below_ceiling - profile.n_floor)
            done = np.abs(excess) <= 1e-13 * n_groups * profile.ceiling
            done |= high <= low * (1 + 1e-14)
            if done.all():
                break
            low = np.where(excess < 0, slope, low)
            high = np.where(excess < 0, high, slope)

            # the sum is piecewise linear in λ: Newton ends exactly, and halving keeps it safe
            rate = rate - own_variance * (profile.stray == slope * own_variance)
            newton = slope - excess / np.maximum(rate, 1e-30)
            is_inside = (low < newton) & (newton < high)
            slope = np.where(done, slope, np.where(is_inside, newton, np.sqrt(low * high)))
        return profile

    def _totals(self, profile: _LeastFavourable, own_variance: Floats) -> tuple[Floats, Floats]:
        """Return Σθ_j/σ_j² and ‖θ/σ‖."""
        at_floor = self._precisions.at_floor(profile)
        at_ceiling = self._precisions.at_ceiling(profile)
        total = profile.floor * at_floor + profile.ceiling * at_ceiling
        total += (profile.ceiling - profile.stray) / own_variance
        total += profile.slope * profile.n_between

        square = profile.floor**2 * at_floor + profile.ceiling**2 * at_ceiling
        square += profile.slope**2 * self._variances.between(profile)
        square += (profile.ceiling**2 - profile.stray**2) / own_variance
        return total, np.sqrt(square)

    def _least_favourable(self, kappa: Floats, own_variance: Floats) -> _LeastFavourable:
        """Maximise θ_k·Φ(−‖θ/σ‖) over the mean m of the effects."""

        def falling(mean: Floats, kappa: Floats, own_variance: Floats) -> Floats:
            # minus the slope in m of log θ_k + log Φ(−‖θ/σ‖), a concave function
            total, norm = self._totals(self._balanced(mean, kappa, own_variance), own_variance)
            return np.log((mean + kappa) * total / (norm * mills(norm)))

        if len(kappa) == 0:
            return self._make_profile(kappa, kappa, kappa + 1, own_variance)
        low = np.maximum(kappa / (len(self._sorted) - 1), 1e-12 * np.sqrt(self._sorted[0]))
        bracket = (low, low + np.sqrt(own_variance))
        root = find_root(falling, bracket, args=(kappa, own_variance), tolerances=_TIGHT)
        # no sign change: the maximum is at the lower end, up to rounding
        return self._balanced(np.where(root.status == -1, low, root.x), kappa, own_variance)

    def apply(self, x: Floats) -> Floats:
        """Return each rule's combination of the estimates ``x``, which cover all the groups."""
        profile = self._profile
        by_precision = _RunSums(x[self._order] / self._sorted)
        total = profile.floor * by_precision.at_floor(profile)
        total += profile.ceiling * by_precision.at_ceiling(profile)
        total += profile.slope * _RunSums(x[self._order]).between(profile)
        total += (profile.ceiling - profile.stray) * x[self._solved_groups] / self._own_variance

        result = x[self._groups]
        result[self._solved] = total / self._total
        return result

    def transpose(self, x: Floats) -> Floats:
        """Apply the transposed matrix of coefficients; the rule must cover all groups."""
        profile = self._profile
        scaled = x[self._solved] / self._total

        def from_on(start: Array, values: Floats) -> Floats:
            """Add each rule's scaled value to all the groups from its ``start`` on."""
            steps = np.bincount(start, values * scaled, len(x) + 1)
            return np.cumsum(steps, dtype=float)[:-1]

        clipped = profile.floor @ scaled - from_on(profile.n_floor, profile.floor)
        clipped += from_on(profile.n_below_ceiling, profile.ceiling)
        between = from_on(profile.n_floor, profile.slope)
        between -= from_on(profile.n_below_ceiling, profile.slope)

        result = x.copy()
        result[self._solved] = (profile.ceiling - profile.stray) * scaled / self._own_variance
        result[self._order] += clipped / self._sorted + between
        return result
