"""Pick one column per row of a table, so that the picks sum to a target and gain the most.

A row is a group and a column is a grid point of its deviation d_k. The columns run from −n to
n, and the picks must sum to 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import Array, Floats


@dataclass(frozen=True)
class Relaxation:
    """An upper bound from one multiplier on the sum, and feasible picks close to it."""

    upper: float
    multiplier: float
    picks: Array  # (n_rows,), each from −n to n


def relax(gains: Floats) -> Relaxation:
    """Minimise the Lagrangian dual of a table (n_rows, 2n + 1), at a cost linear in its size."""
    n_rows, width = gains.shape
    half = width // 2
    # two sets of picks that are best at some multiplier, with sums below and above 0
    low = np.full(n_rows, -half)
    high = np.full(n_rows, half)
    if half == 0:
        return Relaxation(float(gains.sum()), 0.0, low)

    best = Relaxation(np.inf, 0.0, low)
    for _ in range(60):
        # the dual is convex and piecewise linear: try where its two outer tangents meet
        low_gain = _total(gains, low)
        multiplier = (_total(gains, high) - low_gain) / (high.sum() - low.sum())
        priced = _priced(gains, multiplier)
        picks = priced.argmax(axis=1) - half
        dual = _total(priced, picks)
        if dual < best.upper:
            best = Relaxation(float(dual), float(multiplier), picks)
        if picks.sum() == 0:
            return replace(best, picks=picks)
        if dual - (low_gain - multiplier * low.sum()) <= 1e-7 * abs(dual):
            break
        if picks.sum() < 0:
            low = picks
        else:
            high = picks
    return replace(best, picks=_balanced(low, high))


def _total(gains: Floats, picks: Array) -> float:
    return gains[np.arange(len(gains)), picks + gains.shape[1] // 2].sum()


def _priced(gains: Floats, multiplier: float) -> Floats:
    half = gains.shape[1] // 2
    return gains - multiplier * np.arange(-half, half + 1)


def _balanced(low: Array, high: Array) -> Array:
    """Move rows from their low to their high pick until the sum is 0; at most one stops between."""
    room = np.maximum(high - low, 0)
    room_before = np.cumsum(room) - room
    return low + np.clip(-low.sum() - room_before, 0, room)


class _States(NamedTuple):
    """The least ``shortfall`` with which each partial sum from ``start`` on can be reached."""

    shortfall: Floats
    start: int

    def extended(self, moves: Array, costs: Floats) -> "_States":
        """Add one row's moves, by a min-plus convolution."""
        span = int(moves[-1])
        length = len(self.shortfall) + span
        padded = np.full(length + span, np.inf)
        padded[span:length] = self.shortfall
        windows = sliding_window_view(padded, length)

        least = np.full(length, np.inf)
        batch = max(1, 100_000 // length)
        for first in range(0, len(moves), batch):
            shifted = windows[span - moves[first : first + batch]]
            shifted += costs[first : first + batch, None]
            np.minimum(least, shifted.min(axis=0), out=least)
        return _States(least, self.start)

    def trimmed(self, lowest: int, highest: int, slack: float) -> "_States | None":
        """Keep the run of sums in this range whose ends are within the slack, if there is one."""
        skipped = max(lowest - self.start, 0)
        within = self.shortfall[skipped : highest - self.start + 1] <= slack
        alive = skipped + np.flatnonzero(within)
        if alive.size == 0:
            return None
        return _States(self.shortfall[alive[0] : alive[-1] + 1].copy(), self.start + int(alive[0]))


class _RowMoves(NamedTuple):
    """A row's possible moves from its first allowed column, their costs, and the states before."""

    row: int
    moves: Array
    costs: Floats
    before: _States

    def best_move(self, target: int) -> int:
        """Return the move on the cheapest way to the partial sum ``target``."""
        origin = target - self.moves - self.before.start
        valid = (origin >= 0) & (origin < len(self.before.shortfall))
        totals = self.before.shortfall[origin[valid]] + self.costs[valid]
        return int(self.moves[valid][np.argmin(totals)])


def solve(
    gains: Floats, relaxation: Relaxation, threshold: float, budget: float
) -> tuple[Array | None, float]:
    """Return the best picks if they gain more than ``threshold``, and the work spent.

    Feasible picks gain the dual's value less each row's shortfall from its best priced column.
    So a dynamic programme over partial sums may drop every column and state whose shortfall
    exceeds ``upper − threshold``. Work above ``budget`` means that it gave up.
    """
    priced = _priced(gains, relaxation.multiplier)
    shortfall = priced.max(axis=1, keepdims=True) - priced
    slack = relaxation.upper - threshold
    allowed = shortfall <= max(slack, 0)

    # every row starts at its first allowed column, and the moves from there must make up the sum
    picks = allowed.argmax(axis=1) - gains.shape[1] // 2
    target = int(-picks.sum())
    steps, work = _forward_pass(shortfall, allowed, target, slack, budget)
    if steps is None:
        return None, work

    for step in reversed(steps):
        move = step.best_move(target)
        picks[step.row] += move
        target -= move
    return picks, work


def _forward_pass(
    shortfall: Floats, allowed: Array, target: int, slack: float, budget: float
) -> tuple[list[_RowMoves] | None, float]:
    """Go through the rows that can move, shortest reach first; None if the target is missed."""
    first = allowed.argmax(axis=1)
    reach = allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1) - first
    remaining = int(reach.sum())
    if not 0 <= target <= remaining:
        return None, 0.0

    states = _States(np.zeros(1), 0)
    steps = []
    work = 0.0
    for row in np.argsort(reach, kind="stable")[np.count_nonzero(reach == 0) :]:
        moves = np.flatnonzero(allowed[row, first[row] :])
        work += len(moves) * (len(states.shortfall) + int(reach[row]))
        if work > budget:
            return None, work
        steps.append(_RowMoves(row, moves, shortfall[row, first[row] + moves], states))
        remaining -= int(reach[row])
        alive = states.extended(moves, steps[-1].costs).trimmed(target - remaining, target, slack)
        if alive is None:
            return None, work
        states = alive
    return steps, work
