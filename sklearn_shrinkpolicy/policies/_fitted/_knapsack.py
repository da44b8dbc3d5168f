"""The best choice of one option per item, under limits on the summed loads.

With a price λ on each load, every item has a best option, and any other costs a penalty. A
choice is then worth exactly (the bound) − (its penalties) − λ·(its unused limits). So only items
with a small penalty can change, and dynamic programming goes through those, cheapest first. The
work is capped by counts, never by time, so every machine gives the same answer.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..._checks import warn
from ..._typing import Array, Floats

_MAX_STATES = 1 << 15  # partial choices kept at once
_MAX_WORK = 3_000_000  # partial choices formed in all
_SLACK = 1e-12  # for rounding, as a part of the largest total


@dataclass(frozen=True)
class Packing:
    """Each item's option; the ``gap`` that a better choice could still gain; each load's price."""

    choice: Array
    gap: float
    prices: Floats


def pack(values: Floats, loads: Floats, limits: Floats) -> Packing:
    """Maximise the sum of ``values[item, option]`` with each ``loads[limit]`` summed in its limit.

    Option 0 has no value and no load, so it always fits. A value of −inf bars an option.
    """
    items, scale = np.arange(len(values)), np.abs(loads).max(axis=2).sum(axis=1)
    scale = np.where(scale > 0, scale, 1)
    loads = loads / scale[:, None, None]
    limits = np.array(
        [_reachable(*each) for each in zip(loads, limits / scale + _SLACK, strict=True)]
    )
    prices = fractional_prices(values, loads, limits)
    reduced = values - np.tensordot(prices, loads, 1)
    start = _fill(reduced, loads, limits, _SLACK * values.max(axis=1))
    penalty = np.maximum(reduced[items, start][:, None] - reduced, 0)
    step = loads - loads[:, items, start][..., None]
    slack = limits - loads[:, items, start].sum(axis=1)
    bound = values[items, start].sum() + prices @ slack
    tolerance = _SLACK * values.max(axis=1).sum()

    # the loss of a choice is how far it falls short of the bound
    best, loss = 0 * start, bound
    penalty[items, start] = np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.nan_to_num(penalty / np.abs(step).sum(axis=0), nan=np.inf, posinf=np.inf)
    rate, least = rates.min(axis=1), penalty.min(axis=1)
    penalty[items, start] = 0
    order = _mixed(rate, step.sum(axis=(0, 2)), tolerance)
    later_rate = np.append(np.minimum.accumulate(rate[order][::-1])[::-1], np.inf)

    paid, room = np.zeros(1), slack[None, :]
    trail: list[tuple[int, Array, Array]] = []
    unproved, work, found = np.inf, 0, None
    for at in range(len(order) + 1):
        losses = np.where((room >= 0).all(axis=1), paid + room @ prices, np.inf)
        if losses.min() < loss - tolerance / 2:
            loss, found = float(losses.min()), (len(trail), int(losses.argmin()))
        # moving a unit of load costs at least the lowest rate still to come
        price = min(later_rate[at], 1e200)
        floor = paid + np.maximum(-room, 0).sum(axis=1) * price
        if len(prices) == 1:
            floor += np.maximum(room[:, 0], 0) * min(price, prices[0])
        alive = np.flatnonzero(floor < loss - tolerance)
        if at == len(order) or not len(alive):
            break
        if least[order[at]] >= loss:
            continue
        width = _MAX_STATES if work < _MAX_WORK else 64
        if len(alive) > width or work > 2 * _MAX_WORK:
            promise = np.argsort((floor + np.abs(room) @ prices)[alive], kind="stable")
            width *= work <= 2 * _MAX_WORK
            unproved = min(unproved, floor[alive[promise[width:]]].min())
            if not len(alive := alive[promise[:width]]):
                break
        options = np.flatnonzero(penalty[order[at]] < loss)
        parent, option = np.tile(alive, len(options)), np.repeat(options, len(alive))
        paid = paid[parent] + penalty[order[at], option]
        room = room[parent] - step[:, order[at], option].T
        kept = _undominated(paid + room @ prices, room, tolerance / len(order))
        paid, room, work = paid[kept], room[kept], work + len(parent) + 1000
        trail.append((order[at], parent[kept], option[kept]))

    if found is not None:
        best, state = start.copy(), found[1]
        for item, parent, option in reversed(trail[: found[0]]):
            best[item], state = option[state], parent[state]
    best = _treat_ties(best, values, loads, limits)
    return Packing(best, float(max(loss - unproved, 0)), prices / scale)


def _fill(reduced: Floats, loads: Floats, limits: Floats, tolerance: Floats) -> Array:
    """Give each item its best option; among equally good ones, the heavier while they fit."""
    items, size = np.arange(len(reduced)), loads.sum(axis=0)
    equal = reduced >= (reduced.max(axis=1) - tolerance)[:, None]
    light, heavy = (np.where(equal, sign * size, np.inf).argmin(axis=1) for sign in (1, -1))
    base = loads[:, items, light]
    used = base.sum(axis=1, keepdims=True) + np.cumsum(loads[:, items, heavy] - base, axis=1)
    return np.where(np.logical_and.accumulate((used <= limits[:, None]).all(axis=0)), heavy, light)


def _reachable(loads: Floats, limit: float) -> float:
    """Lower a limit to the last multiple of the loads' common unit, such as one person."""
    sizes = np.unique(np.abs(loads[loads != 0]))
    unit = sizes[0] if len(sizes) else 1.0
    for _ in range(8):
        off = np.abs(sizes / unit - np.round(sizes / unit)) > 1e-14 * sizes / unit
        if not off.any():
            return min(limit, np.floor(limit / unit) * unit + _SLACK)
        unit /= Fraction(sizes[off][0] / unit).limit_denominator(10**6).denominator
        if unit < 1e3 * _SLACK:
            break
    return limit


def fractional_prices(values: Floats, loads: Floats, limits: Floats) -> Floats:
    """Return the prices of the fractional problem. Any that are not negative give a true bound."""
    if len(limits) > 1:
        item, option = np.nonzero(values[:, 1:] > -np.inf)
        gains = values[item, option + 1]
        if not gains.any():
            return 0 * limits
        one_each = sparse.coo_array((np.ones(len(item)), (item, np.arange(len(item)))))
        matrix = sparse.vstack([sparse.coo_array(loads[:, item, option + 1]), one_each])
        unit = np.abs(gains).max()
        result = linprog(-gains / unit, matrix, np.append(limits, np.ones(one_each.shape[0])))
        return unit * np.maximum(-result.ineqlin.marginals[: len(limits)], 0)

    def fits(price: float) -> bool:
        taken = (values - price * loads[0]).argmax(axis=1)
        return loads[0][np.arange(len(taken)), taken].sum() <= limits[0]

    if fits(0.0):
        return np.zeros(1)
    # floats that are not negative sort as their bits do, so this ends on the very threshold
    low, high = 0, int(np.float64(1e200).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fits(float(np.int64(middle).view(float))) else (middle, high)
    return np.array([high]).view(float)


def _mixed(rate: Floats, direction: Floats, tolerance: float) -> Array:
    """Order the items by rate. Among equals, those that add and that shed load take turns."""
    rate, adds = np.where(rate <= 1e3 * tolerance, 0, rate), direction > 0
    return np.lexsort((np.where(adds, np.cumsum(adds), np.cumsum(~adds)), rate))


def _undominated(loss: Floats, room: Floats, tolerance: float) -> Array:
    """Drop each partial choice that another beats in both value and room."""
    steps = np.round(room / (_SLACK / 64))
    order = np.lexsort((loss, *-steps.T))
    if room.shape[1] > 1:
        return order[np.append(True, np.diff(steps[order], axis=0).any(axis=1))]
    before = np.append(np.inf, np.minimum.accumulate(loss[order])[:-1])
    return order[loss[order] < before - tolerance]


def _treat_ties(choice: Array, values: Floats, loads: Floats, limits: Floats) -> Array:
    """A tie treats: give an option of no value where nothing else was given, while it fits."""
    option = 1 + (values[:, 1:] == 0).argmax(axis=1)
    tied = np.flatnonzero((choice == 0) & (values[np.arange(len(choice)), option] == 0))
    tied = tied[np.argsort(loads[:, tied, option[tied]].sum(axis=0), kind="stable")]
    room = limits - loads[:, np.arange(len(choice)), choice].sum(axis=1)
    fits = (np.cumsum(loads[:, tied, option[tied]], axis=1) <= room[:, None]).all(axis=0)
    tied = tied[np.logical_and.accumulate(fits)]
    choice[tied] = option[tied]
    return choice


def warn_if_unproved(gap: float, gain: float) -> None:
    """Warn when a search stopped before it had shown that no better decisions exist."""
    if gap > 1e-9 * abs(gain):
        warn(
            "These decisions are the best found within the search's limit, and were not proved "
            f"best: others could gain up to {gap:.2g} more per person, on an estimated {gain:.4g}. "
            "Use fewer groups if that matters."
        )
