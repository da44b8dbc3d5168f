"""The few segments that keep the most of the model's welfare."""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, Floats
from ._features import Feature

# Chosen in benchmarks/segments.py. The unit is the effects' deviation.
_EVIDENCE = 0.6  # errors of the average effect; effects that vary less get one segment
_WORTH, _WORTH_IN_ERRORS = 0.0075, 0.02  # a split must earn both in welfare,
_DISTINCT = 0.1  # or else explain this part of the effects' variance, and a squared error
_SHARP = 4.0
_GROWTH = 3  # times as many leaves are grown as are kept

Segment = dict[int, Array]  # for each feature that it depends on, the bins that it holds


@dataclass
class _Node:
    segment: Segment
    totals: Floats  # the weight, then the weighted net effects
    children: tuple["_Node", ...] = ()


def assign(segments: Sequence[Segment], bins: Any, n_rows: int) -> Array:
    """Return each row's segment. ``bins`` is indexed by feature."""
    numbers = np.zeros(n_rows, dtype=np.intp)
    for number, segment in enumerate(segments[1:], start=1):
        numbers[np.all([held[bins[at]] for at, held in segment.items()], axis=0)] = number
    return numbers


def find_segments(
    features: Sequence[Feature],
    bins: Array,
    net: Floats,
    weight: Floats,
    error: float,
    most: int,
    min_share: float,
    fine: bool = False,
) -> list[Segment]:
    """Grow a tree on the net effects (rows by treatments), prune it, and return its leaves.

    ``fine`` keeps small differences too, which a budget needs in order to be filled.
    """
    weight = weight / weight.sum()
    deviation = float(np.sqrt((weight @ (net - weight @ net) ** 2).sum()))
    if deviation <= _EVIDENCE * error or deviation <= 1e-6 * np.abs(net).max():
        return [{}]
    values = np.vstack([weight, weight * net.T / deviation])
    root, noise = _Node({}, values.sum(axis=1)), error / deviation
    waiting: list[Any] = []

    def consider(node: _Node, rows: Array) -> None:
        own = values[:, rows]
        splits = [
            _best_split(f, b[rows], own, min_share) for f, b in zip(features, bins, strict=False)
        ]
        at = max(range(len(splits)), key=lambda at: splits[at][0])
        if splits[at][0] > 1e-9:
            heapq.heappush(waiting, (-splits[at][0], rows[0], at, splits[at][1], node, rows))

    consider(root, np.arange(len(weight)))
    for _ in range(_GROWTH * most - 1):
        if not waiting:
            break
        *_, at, left, node, rows = heapq.heappop(waiting)
        for held in left, ~left:
            some = rows[held[bins[at][rows]]]
            child = _Node(
                node.segment | {at: held & node.segment.get(at, True)}, values[:, some].sum(axis=1)
            )
            node.children += (child,)
            consider(child, some)
    options = _prunings(
        root,
        most,
        max(_WORTH, _WORTH_IN_ERRORS * noise),
        1e-4 if fine else max(_DISTINCT, noise**2),
    )
    leaves = max(options.values(), key=lambda option: option[0])[1]
    leaves.sort(key=lambda leaf: -leaf.totals[1:].max() / leaf.totals[0])
    return [leaf.segment for leaf in leaves]


def _smooth_welfare(totals: Floats) -> Floats:
    """Welfare with its kink rounded off, so that a split is also paid for nearing a decision."""
    means = totals[1:] / np.maximum(totals[0], 1e-12)
    softened = np.logaddexp(0, np.logaddexp.reduce(_SHARP * means, axis=0)) / _SHARP
    return totals[0] * (softened + 0.03 * (means**2).sum(axis=0))


def _best_split(
    feature: Feature, bins: Array, values: Floats, min_share: float
) -> tuple[float, Array]:
    """Return the gain of the best split on one column, and the bins on its first side."""
    table = np.array([np.bincount(bins, each, feature.size) for each in values])
    filled, total = table[0] > 0, table.sum(axis=1, keepdims=True)
    if feature.kind == "level":
        means = np.where(filled, table[1:] / np.maximum(table[0], 1e-300), np.inf)
        ranks = means.argsort(axis=1, kind="stable").argsort(axis=1)
        sides = (ranks[:, None] <= np.arange(filled.sum())[:, None]).reshape(-1, feature.size)
        ordered = 0
    else:
        ordered = feature.size - 1 - feature.is_level
        sides = np.tri(ordered, feature.size, dtype=bool)
        sides = np.vstack([sides, sides | (np.arange(feature.size) >= ordered)])
    left = table @ sides.T
    gains = _smooth_welfare(left) + _smooth_welfare(total - left) - _smooth_welfare(total)
    gains[np.minimum(left[0], total[0] - left[0]) < max(min_share, 1e-12)] = 0
    best = int(gains.argmax())
    # a value that these rows lack goes with the larger side
    lacking = ~filled & (np.arange(feature.size) >= ordered)
    return float(gains[best]), np.where(lacking, 2 * left[0, best] >= total[0, 0], sides[best])


def _prunings(
    node: _Node, most: int, worth: float, distinct: float
) -> dict[int, tuple[float, list[_Node]]]:
    """Return the best value and leaves under a node, for each number of leaves."""
    share, totals = node.totals[0], node.totals[1:]
    options = {1: (max(totals.max(), 0) / worth + totals @ totals / share / distinct - 1, [node])}
    if node.children:
        left, right = (_prunings(child, most, worth, distinct).values() for child in node.children)
        for (one, first), (other, second) in itertools.product(left, right):
            count = len(first) + len(second)
            if count <= most and one + other > options.get(count, (-np.inf,))[0]:
                options[count] = one + other, first + second
    return options
