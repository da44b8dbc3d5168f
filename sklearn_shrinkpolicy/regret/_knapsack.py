"""Pick one column per row of a table, so that the picks sum to a target and gain the most.

A row is a group and a column is a grid point of its deviation d_k. The columns run from −n to
n, and the picks must sum to 0.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import Array, Floats


@dataclass(frozen=True)
class Relaxation:
    """An upper limit from one multiplier on the sum, and feasible picks close to it."""

    upper: float
    multiplier: float
    picks: Array


def relax(gains: Floats) -> Relaxation:
    """Minimise the Lagrangian dual, at a cost linear in the table."""
    size, width = gains.shape
    rows, half = np.arange(size), width // 2
    steps = np.arange(-half, half + 1)
    low, high = np.full(size, -half), np.full(size, half)
    if half == 0:
        return Relaxation(float(gains.sum()), 0.0, low)
    upper, best = np.inf, 0.0
    for _ in range(60):
        # the dual is convex and piecewise linear: try where its two outer tangents meet
        at_low, at_high = gains[rows, low + half].sum(), gains[rows, high + half].sum()
        multiplier = (at_high - at_low) / (high.sum() - low.sum())
        priced = gains - multiplier * steps
        picks = priced.argmax(axis=1)
        value = priced[rows, picks].sum()
        picks -= half
        if value < upper:
            upper, best = value, multiplier
        if picks.sum() == 0:
            return Relaxation(float(upper), float(best), picks)
        if value - (at_low - multiplier * low.sum()) <= 1e-7 * abs(value):
            break
        low, high = (picks, high) if picks.sum() < 0 else (low, picks)
    # move rows from their low to their high pick until the sum is 0; at most one stops between
    room = np.maximum(high - low, 0)
    moved = np.clip(-low.sum() - (np.cumsum(room) - room), 0, room)
    return Relaxation(float(upper), float(best), low + moved)


def solve(
    gains: Floats, relaxation: Relaxation, threshold: float, budget: float
) -> tuple[Array | None, float]:
    """Return the best picks if they gain more than ``threshold``, and the work spent.

    Feasible picks gain the dual's value less each row's shortfall from its best priced column.
    So a dynamic programme over partial sums may drop every column and state whose shortfall
    exceeds ``upper − threshold``. Work above ``budget`` means that it gave up.
    """
    half = gains.shape[1] // 2
    priced = gains - relaxation.multiplier * np.arange(-half, half + 1)
    shortfall = priced.max(axis=1, keepdims=True) - priced
    slack = relaxation.upper - threshold
    allowed = shortfall <= max(slack, 0)
    first = allowed.argmax(axis=1)
    reach = 2 * half - allowed[:, ::-1].argmax(axis=1) - first
    order = np.argsort(reach, kind="stable")[np.count_nonzero(reach == 0) :]
    target = int((half - first).sum())
    remaining = int(reach.sum())
    if not 0 <= target <= remaining:
        return None, 0.0

    states: Floats = np.zeros(1)
    start, work, trail = 0, 0.0, []
    for row in order:  # sequential by nature; rows with one allowed column never come here
        span = int(reach[row])
        moves = np.flatnonzero(allowed[row, first[row] :])
        costs = shortfall[row, first[row] + moves]
        work += len(moves) * (len(states) + span)
        if work > budget:
            return None, work
        trail.append((row, moves, costs, states, start))
        states = _extend(states, moves, costs)
        remaining -= span
        lowest = max(target - remaining - start, 0)
        alive = lowest + np.flatnonzero(states[lowest : target - start + 1] <= slack)
        if alive.size == 0:
            return None, work
        states, start = states[alive[0] : alive[-1] + 1].copy(), start + int(alive[0])

    picks = first - half
    for row, moves, costs, states, start in reversed(trail):
        before = target - moves - start
        valid = (before >= 0) & (before < len(states))
        move = int(moves[valid][np.argmin(states[before[valid]] + costs[valid])])
        picks[row] += move
        target -= move
    return picks, work


def _extend(states: Floats, moves: Array, costs: Floats) -> Floats:
    """Min-plus convolution of the states with one row's moves."""
    span, length = int(moves[-1]), len(states) + int(moves[-1])
    padded = np.full(length + span, np.inf)
    padded[span : span + len(states)] = states
    windows = sliding_window_view(padded, length)
    result, batch = np.full(length, np.inf), max(1, 100_000 // length)
    for at in range(0, len(moves), batch):
        shifted = windows[span - moves[at : at + batch]]
        shifted += costs[at : at + batch, None]
        np.minimum(result, shifted.min(axis=0), out=result)
    return result
