"""Find the best split of a node: on any one axis, or as the first of two splits on a pair.

A split sorts the positions of an axis in some order, and sends the first few to the left. All the
orders of all the axes are scored in one pass, because on tables this small the overhead of each
numpy call takes most of the time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Floats
from ._axes import Axis
from ._node import Objective

# The sharpness of the smooth maximum, per standard deviation of the effects. A higher value is
# closer to the true welfare, and gives less credit to a split that changes no decision yet.
_SHARPNESS = 4.0
# The weight of the squared effects, which lets a split separate effects that are far from 0. A
# higher value favours explaining variance over improving decisions.
_CURVATURE = 0.03


class Cut(NamedTuple):
    """A mask of the positions that go ``left``, and the ``gain`` in smooth welfare."""

    gain: float
    left: Array


def smooth_welfare(totals: Floats) -> Floats:
    """Return a smooth version of the welfare p·max(0, max m) of a leaf with these totals.

    For the share p and the mean net effects m, it is p·(log(1 + Σ exp(k·m)) / k + c·Σ m²), where k
    is ``_SHARPNESS`` and c is ``_CURVATURE``. The true welfare gives no credit to a split whose two
    sides get the same arm, so greedy growth would stop too early.

    ``totals`` has shape (1 + n_treatments, ...), and the result drops the first axis.
    """
    means = totals[1:] / np.maximum(totals[0], 1e-12)
    softened = np.logaddexp(0, np.logaddexp.reduce(_SHARPNESS * means, axis=0)) / _SHARPNESS
    return totals[0] * (softened + _CURVATURE * (means**2).sum(axis=0))


def _parted_welfare(on_left: Floats, on_right: Floats, objective: Objective) -> Floats:
    """Return the welfare of two sides with these totals, or −inf if a side is too small."""
    is_allowed = objective.is_ample(np.minimum(on_left[0], on_right[0]))
    return np.where(is_allowed, smooth_welfare(on_left) + smooth_welfare(on_right), -np.inf)


def _orders(axis: Axis, totals: Floats, shares: Floats) -> list[Array]:
    """Return the orders of an axis's positions. Each prefix of an order is a split to try.

    An unordered axis gives one order for each row of ``totals``, sorted by ``totals / shares``. On
    an ordered axis, the missing values are tried at both ends, if anyone has them.
    """
    if not axis.n_ordered:
        return list(np.argsort(totals / np.maximum(shares, 1e-300), axis=1, kind="stable"))
    in_order = np.arange(len(shares))
    if not shares[axis.n_ordered :].any():
        return [in_order]
    return [in_order, np.roll(in_order, len(shares) - axis.n_ordered)]


def _best_order(gains: Floats, orders: Sequence[tuple[int, Array]]) -> tuple[int, Array, Floats]:
    """Return the axis number, the order and the gains of the order with the largest gain.

    ``orders`` holds pairs of an axis number and an order. ``gains`` concatenates the gains of all
    those orders.
    """
    ends = np.cumsum([len(order) for _, order in orders])
    best = int(np.searchsorted(ends, gains.argmax(), side="right"))
    number, order = orders[best]
    return number, order, gains[ends[best] - len(order) : ends[best]]


def _cut(gains: Floats, order: Array, axis: Axis, shares: Floats) -> Cut:
    """Return the best of the cuts after each place in an order."""
    left = np.zeros(axis.size, dtype=bool)
    left[order[: gains.argmax() + 1]] = True
    return Cut(float(gains.max()), placing_unseen(left, axis, shares))


def placing_unseen(left: Array, axis: Axis, shares: Floats) -> Array:
    """Send each position that has no order, and that no one holds, with the larger side."""
    is_unseen = (shares <= 0) & (np.arange(axis.size) >= axis.n_ordered)
    return np.where(is_unseen, 2 * shares @ left >= shares.sum(), left)


def best_cut(
    tables: Sequence[Floats], axes: Sequence[Axis], objective: Objective
) -> tuple[int, Cut]:
    """Return the number of the best axis to split, and the split.

    Each axis's table holds the totals at its positions, shape (1 + n_treatments, n_positions).
    """
    orders = [
        (number, order)
        for number, table in enumerate(tables)
        for order in _orders(axes[number], table[1:], table[0])
    ]
    on_left = np.hstack([tables[number][:, order].cumsum(axis=1) for number, order in orders])
    everyone = tables[0].sum(axis=1, keepdims=True)
    gains = _parted_welfare(on_left, everyone - on_left, objective)
    gains -= smooth_welfare(everyone)
    number, order, gains = _best_order(gains, orders)
    return number, _cut(gains, order, axes[number], tables[number][0])


def best_first_cut(table: Floats, first: Axis, second: Axis, objective: Objective) -> Cut:
    """Return the split on ``first`` that gains most if each side may then be split on ``second``.

    Under a pure interaction the first split gains nothing alone, so a greedy search would miss it.
    ``table`` holds the totals, shape (1 + n_treatments, first.size, second.size).
    """
    first_scores, second_scores = _leading_scores(table)
    first_order = _orders(first, first_scores[None], np.ones(first.size))[0]
    second_order = _orders(second, second_scores[None], np.ones(second.size))[0]
    on_left = table[:, first_order][:, :, second_order].cumsum(axis=1).cumsum(axis=2)
    on_right = on_left[:, -1:] - on_left

    gains = -smooth_welfare(on_left[:, -1, -1])
    for side in on_left, on_right:
        parted = _parted_welfare(side, side[..., -1:] - side, objective).max(axis=1)
        best = np.maximum(parted, smooth_welfare(side[:, :, -1]))
        gains = gains + np.where(objective.is_ample(side[0, :, -1]), best, -np.inf)
    return _cut(gains, first_order, first, table[0].sum(axis=1))


def _leading_scores(table: Floats) -> tuple[Floats, Floats]:
    """Score the positions of both axes, so that unordered levels can be sorted.

    As in correspondence analysis, the scores are the leading singular vectors of the table of
    centred totals, scaled by its margins. The treatment whose table varies most is used.
    """
    shares = table[0]
    centred = table[1:] - shares * (table[1:].sum(axis=(1, 2)) / shares.sum())[:, None, None]
    strongest = centred[(centred**2).sum(axis=(1, 2)).argmax()]
    by_first = np.sqrt(np.maximum(shares.sum(axis=1), 1e-300))
    by_second = np.sqrt(np.maximum(shares.sum(axis=0), 1e-300))
    left, _, right = np.linalg.svd(strongest / by_first[:, None] / by_second, full_matrices=False)
    return left[:, 0] / by_first, right[0] / by_second


def most_advantage(
    tables: Sequence[Floats], axes: Sequence[Axis], objective: Objective
) -> tuple[int, Cut]:
    """Return the number of an axis, and its split whose left side has the largest advantage.

    Each axis's table holds the share and the summed advantage at its positions, (2, n_positions).
    """
    orders = [
        (number, order[::direction])
        for number, table in enumerate(tables)
        for order in _orders(axes[number], table[1:], table[0])
        for direction in (1, -1)
    ]
    on_left = np.hstack([tables[number][:, order].cumsum(axis=1) for number, order in orders])
    shares, advantages = on_left
    is_allowed = objective.is_ample(np.minimum(shares, tables[0][0].sum() - shares))
    number, order, gains = _best_order(np.where(is_allowed, advantages, -np.inf), orders)
    return number, _cut(gains, order, axes[number], tables[number][0])
