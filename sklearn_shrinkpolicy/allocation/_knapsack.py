"""The multiple-choice knapsack: the best option for each item, under limits on the summed loads.

With a price λ on each load, every item has a best option, and any other option costs a penalty. A
choice is then worth exactly (the Lagrangian bound) − (its penalties) − λ·(its unused limits). So
only items with a small penalty can change, and dynamic programming goes through those, cheapest
first. The work is capped by counts, never by time, so every machine gives the same answer.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats
from ._problem import SLACK, Allocation, Loads, fractional_prices

_MAX_STATES = 1 << 15  # partial choices kept at once
_MAX_WORK = 3_000_000  # partial choices formed before the search narrows; at twice this it ends
_NARROW_STATES = 64
_WORK_PER_ITEM = 1000  # what an item costs in itself, counted in partial choices


@dataclass(frozen=True)
class Packing(Allocation):
    """An allocation, and the ``gap`` that a better one could still gain: 0 if it is proved best."""

    gap: float


def pack(values: Floats, loads: Loads) -> Packing:
    """Maximise the sum of ``values`` (n_items, n_options), with the loads within their limits.

    Option 0 has no value and no load, so it always fits. A value of −inf bars an option.
    """
    scale = np.abs(loads.amounts).max(axis=2).sum(axis=1)
    scale = np.where(scale > 0, scale, 1)
    amounts = loads.amounts / scale[:, None, None]
    limits = np.array(list(map(_reachable, amounts, loads.limits / scale + SLACK)))
    loads = Loads(amounts, limits)

    changes = _priced_changes(values, loads)
    search = _LossProgramme(changes)
    choice = _treat_ties(search.run(), values, loads)
    return Packing(choice, changes.prices / scale, search.gap)


@dataclass(frozen=True)
class _Changes:
    """Each item's best option at the ``prices``, and the penalty and load of switching from it."""

    prices: Floats  # (n_limits,)
    start: Array  # (n_items,)
    penalty: Floats  # (n_items, n_options)
    added_load: Floats  # (n_limits, n_items, n_options)
    room: Floats  # (n_limits,): what the start leaves of each limit
    bound: float  # no choice is worth more
    tolerance: float


def _priced_changes(values: Floats, loads: Loads) -> _Changes:
    items = np.arange(len(values))
    prices = fractional_prices(values, loads)
    priced = values - np.tensordot(prices, loads.amounts, 1)
    start = _best_options(priced, loads, tolerance=SLACK * values.max(axis=1))
    room = loads.limits - loads.of(start).sum(axis=1)
    return _Changes(
        prices=prices,
        start=start,
        penalty=np.maximum(priced[items, start][:, None] - priced, 0),
        added_load=loads.amounts - loads.of(start)[..., None],
        room=room,
        bound=values[items, start].sum() + prices @ room,
        tolerance=SLACK * values.max(axis=1).sum(),
    )


class _Step(NamedTuple):
    """For each partial choice after ``item``: the one that it came from, and the option taken."""

    item: int
    parent: Array
    option: Array


class _LossProgramme:
    """The dynamic programme. A choice's loss is how far it falls short of the bound.

    Each partial choice has ``_paid`` its penalties, shape (n_states,), and has ``_room`` left,
    shape (n_states, n_limits), which is negative where it is over a limit.
    """

    def __init__(self, changes: _Changes) -> None:
        self._changes = changes
        self._paid = np.zeros(1)
        self._room = changes.room[None, :]
        self._steps: list[_Step] = []
        self._work = 0
        self._best_loss = changes.bound  # that of option 0 throughout
        self._best_state: int | None = None
        self._best_depth = 0
        self._least_dropped_loss = np.inf

    @property
    def gap(self) -> float:
        """The most that a partial choice dropped for lack of space could have gained."""
        return float(max(self._best_loss - self._least_dropped_loss, 0))

    def run(self) -> Array:
        """Return the best choice found."""
        order, least_penalty, least_rate = _cheapest_first(self._changes)
        for item, rate in zip(order, least_rate, strict=True):
            self._note_best()
            floor = self._loss_floor(rate)
            alive = np.flatnonzero(floor < self._best_loss - self._changes.tolerance)
            if len(alive) and least_penalty[item] >= self._best_loss:
                continue
            alive = self._most_promising(alive, floor)
            if not len(alive):
                break
            self._extend(item, alive)
        self._note_best()
        return self._best_choice()

    def _note_best(self) -> None:
        feasible = (self._room >= 0).all(axis=1)
        losses = np.where(feasible, self._paid + self._room @ self._changes.prices, np.inf)
        if losses.min() < self._best_loss - self._changes.tolerance / 2:
            self._best_loss = float(losses.min())
            self._best_state = int(losses.argmin())
            self._best_depth = len(self._steps)

    def _loss_floor(self, rate: float) -> Floats:
        """Return each state's least possible loss, if moving a unit of load costs ``rate``."""
        rate = min(rate, 1e200)
        floor = self._paid + np.maximum(-self._room, 0).sum(axis=1) * rate
        if len(self._changes.prices) == 1:
            floor += np.maximum(self._room[:, 0], 0) * min(rate, self._changes.prices[0])
        return floor

    def _most_promising(self, alive: Array, floor: Floats) -> Array:
        """Keep as many states as the work done so far allows."""
        width = _MAX_STATES if self._work < _MAX_WORK else _NARROW_STATES
        if self._work > 2 * _MAX_WORK:
            width = 0
        if len(alive) <= width:
            return alive
        outlook = floor + np.abs(self._room) @ self._changes.prices
        alive = alive[np.argsort(outlook[alive], kind="stable")]
        self._least_dropped_loss = min(self._least_dropped_loss, floor[alive[width:]].min())
        return alive[:width]

    def _extend(self, item: int, alive: Array) -> None:
        """Give each living state each of the item's options."""
        changes = self._changes
        options = np.flatnonzero(changes.penalty[item] < self._best_loss)
        parent = np.tile(alive, len(options))
        option = np.repeat(options, len(alive))
        paid = self._paid[parent] + changes.penalty[item, option]
        room = self._room[parent] - changes.added_load[:, item, option].T

        tolerance = changes.tolerance / len(changes.start)
        kept = _undominated(paid + room @ changes.prices, room, tolerance)
        self._paid = paid[kept]
        self._room = room[kept]
        self._work += len(parent) + _WORK_PER_ITEM
        self._steps.append(_Step(item, parent[kept], option[kept]))

    def _best_choice(self) -> Array:
        if self._best_state is None:
            return np.zeros_like(self._changes.start)
        choice = self._changes.start.copy()
        state = self._best_state
        for step in reversed(self._steps[: self._best_depth]):
            choice[step.item] = step.option[state]
            state = step.parent[state]
        return choice


def _cheapest_first(changes: _Changes) -> tuple[Array, Floats, Floats]:
    """Order the items by their rate: the least penalty for each unit of load that they move.

    Return that order, each item's least penalty, and the lowest rate still to come at each step.
    """
    penalty = changes.penalty.copy()
    penalty[np.arange(len(penalty)), changes.start] = np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = penalty / np.abs(changes.added_load).sum(axis=0)
    rate = np.nan_to_num(rates, nan=np.inf, posinf=np.inf).min(axis=1)

    # among equals, those that add and that shed load take turns
    adds = changes.added_load.sum(axis=(0, 2)) > 0
    turn = np.where(adds, np.cumsum(adds), np.cumsum(~adds))
    order = np.lexsort((turn, np.where(rate <= 1e3 * changes.tolerance, 0, rate)))
    return order, penalty.min(axis=1), np.minimum.accumulate(rate[order][::-1])[::-1]


def _best_options(priced: Floats, loads: Loads, tolerance: Floats) -> Array:
    """Give each item its best option; among equally good ones, the heavier while they fit."""
    size = loads.amounts.sum(axis=0)
    is_best = priced >= (priced.max(axis=1) - tolerance)[:, None]
    light = np.where(is_best, size, np.inf).argmin(axis=1)
    heavy = np.where(is_best, -size, np.inf).argmin(axis=1)
    used = loads.of(light).sum(axis=1, keepdims=True)
    used = used + np.cumsum(loads.of(heavy) - loads.of(light), axis=1)
    fits = (used <= loads.limits[:, None]).all(axis=0)
    return np.where(np.logical_and.accumulate(fits), heavy, light)


def _reachable(amounts: Floats, limit: float) -> float:
    """Lower a limit to the last multiple of the loads' common unit, such as one person."""
    sizes = np.unique(np.abs(amounts[amounts != 0]))
    unit = sizes[0] if len(sizes) else 1.0
    for _ in range(8):
        multiples = sizes / unit
        is_fraction = np.abs(multiples - np.round(multiples)) > 1e-14 * multiples
        if not is_fraction.any():
            return min(limit, np.floor(limit / unit) * unit + SLACK)
        unit /= Fraction(multiples[is_fraction][0]).limit_denominator(10**6).denominator
        if unit < 1e3 * SLACK:
            break
    return limit


def _undominated(loss: Floats, room: Floats, tolerance: float) -> Array:
    """Return the positions of the partial choices that are worth keeping.

    With one limit, a choice is dropped if another has at least as much room and no more loss. With
    several limits, only choices that leave the same room are compared.
    """
    steps = np.round(room / (SLACK / 64))
    order = np.lexsort((loss, *-steps.T))
    if room.shape[1] > 1:
        return order[np.append(True, np.diff(steps[order], axis=0).any(axis=1))]
    before = np.append(np.inf, np.minimum.accumulate(loss[order])[:-1])
    return order[loss[order] < before - tolerance]


def _treat_ties(choice: Array, values: Floats, loads: Loads) -> Array:
    """Give untreated items a treatment whose value is exactly 0, lightest first, while they fit."""
    option = 1 + (values[:, 1:] == 0).argmax(axis=1)
    tied = np.flatnonzero((choice == 0) & (values[np.arange(len(choice)), option] == 0))
    amounts = loads.of(option)
    tied = tied[np.argsort(amounts[:, tied].sum(axis=0), kind="stable")]
    room = loads.limits - loads.of(choice).sum(axis=1)
    fits = (np.cumsum(amounts[:, tied], axis=1) <= room[:, None]).all(axis=0)
    tied = tied[np.logical_and.accumulate(fits)]
    choice[tied] = option[tied]
    return choice
