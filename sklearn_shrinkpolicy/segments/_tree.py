"""The few segments that keep the most of the model's welfare."""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array, Floats
from ._features import Feature

# Chosen in benchmarks/segments.py. The unit is the effects' deviation.
_EVIDENCE = 0.8  # errors of the average effect; effects that vary less get one segment
_WORTH, _WORTH_IN_ERRORS = 0.0075, 0.02  # a split must earn both in welfare,
_DISTINCT = 0.1  # or else explain this part of the effects' variance, and a squared error
_SHARP = 4.0
_GROWTH = 3  # times as many leaves are grown as are kept
_SMALLER = 3  # leaves that the best tree may lose by moving its splits

Segment = dict[int, Array]  # for each feature that it depends on, the bins that it holds


@dataclass
class _Node:
    """The bins ``left`` of the feature ``at`` go to the first child, if it has children."""

    totals: Floats  # the weight, then the weighted net effects
    at: int = 0
    left: Any = None
    children: tuple["_Node", ...] = ()

    def leaves(self, segment: Segment) -> list[tuple[Segment, Floats]]:
        """Return each leaf's part of a segment, and its totals."""
        if not self.children:
            return [(segment, self.totals)]
        return [
            leaf
            for child, held in zip(self.children, (self.left, ~self.left), strict=True)
            for leaf in child.leaves(segment | {self.at: held & segment.get(self.at, True)})
        ]

    def part(self, bins: Array, rows: Array) -> tuple[Array, Array]:
        """Return each child's rows."""
        first = self.left[bins[self.at][rows]]
        return rows[first], rows[~first]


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
    root, noise = _Node(values.sum(axis=1)), error / deviation
    waiting: list[Any] = []

    def consider(node: _Node, rows: Array) -> None:
        own = values[:, rows]
        splits = [
            _best_split(f, b[rows], own, min_share) for f, b in zip(features, bins, strict=False)
        ]
        at = max(range(len(splits)), key=lambda at: splits[at][0])
        if splits[at][0] > 1e-9:
            heapq.heappush(waiting, (-splits[at][0], rows[0], at, splits[at][1], node, rows))

    def moved(node: _Node, rows: Array) -> _Node:
        """Choose each split again, now that those below it are known."""
        totals = values[:, rows].sum(axis=1)
        if not node.children:
            return _Node(totals)
        own = bins[:, rows]
        below = [assign([s for s, _ in c.leaves({})], own, len(rows)) for c in node.children]
        gain, left = _best_split(features[node.at], own[node.at], values[:, rows], min_share, below)
        node = replace(node, totals=totals, left=left if gain > 0 else node.left)
        return replace(node, children=tuple(map(moved, node.children, node.part(bins, rows))))

    def value(tree: _Node) -> float:
        totals = [each for _, each in tree.leaves({})]
        ample = min(each[0] for each in totals) >= max(min_share, 1e-12)
        return sum(_leaf_value(each, *prices) for each in totals) if ample else -np.inf

    consider(root, everyone := np.arange(len(weight)))
    for _ in range(_GROWTH * most - 1):
        if not waiting:
            break
        *_, at, left, node, rows = heapq.heappop(waiting)
        node.at, node.left = at, left
        for some in node.part(bins, rows):
            node.children += (_Node(values[:, some].sum(axis=1)),)
            consider(node.children[-1], some)
    prices = max(_WORTH, _WORTH_IN_ERRORS * noise), 1e-4 if fine else max(_DISTINCT, noise**2)
    options = _prunings(root, most, *prices)
    size = max(options, key=lambda count: options[count][0])
    # a greedy split that is slightly off is patched by further leaves, which moving it saves
    others = (moved(options[n][1], everyone) for n in range(max(size - _SMALLER, 3), size + 1))
    leaves = max([options[size][1], *others], key=value).leaves({})
    leaves.sort(key=lambda leaf: -leaf[1][1:].max() / leaf[1][0])
    return [segment for segment, _ in leaves]


def _smooth_welfare(totals: Floats) -> Floats:
    """Welfare with its kink rounded off, so that a split is also paid for nearing a decision."""
    means = totals[1:] / np.maximum(totals[0], 1e-12)
    softened = np.logaddexp(0, np.logaddexp.reduce(_SHARP * means, axis=0)) / _SHARP
    return totals[0] * (softened + 0.03 * (means**2).sum(axis=0))


def _best_split(
    feature: Feature, bins: Array, values: Floats, min_share: float, below: Sequence[Array] = ()
) -> tuple[float, Array]:
    """Return the gain of the best split on one column, and the bins on its first side.

    ``below`` gives the leaf that each row would reach on either side, if they are split further.
    """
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
    tables = [table[:, None]] * 2
    for side, leaf in enumerate(below):
        cell, shape = leaf * feature.size + bins, (leaf.max() + 1, feature.size)
        tables[side] = np.array(
            [np.bincount(cell, v, np.prod(shape)).reshape(shape) for v in values]
        )
    leaves = np.concatenate([tables[0] @ sides.T, tables[1] @ ~sides.T], axis=1)
    gains = _smooth_welfare(leaves).sum(axis=0) - _smooth_welfare(total)
    gains[leaves[0].min(axis=0) < max(min_share, 1e-12)] = 0
    best = int(gains.argmax())
    # a value that these rows lack goes with the larger side
    lacking = ~filled & (np.arange(feature.size) >= ordered)
    return float(gains[best]), np.where(
        lacking, 2 * table[0] @ sides[best] >= total[0, 0], sides[best]
    )


def _leaf_value(totals: Floats, worth: float, distinct: float) -> float:
    """Return a leaf's welfare and explained variance, in units of what one more leaf costs."""
    share, net = totals[0], totals[1:]
    return float(max(net.max(), 0) / worth + net @ net / share / distinct - 1)


def _prunings(
    node: _Node, most: int, worth: float, distinct: float
) -> dict[int, tuple[float, _Node]]:
    """Return the best value and tree under a node, for each number of leaves."""
    options = {1: (_leaf_value(node.totals, worth, distinct), _Node(node.totals))}
    if node.children:
        left, right = (_prunings(child, most, worth, distinct).items() for child in node.children)
        for (m, (one, first)), (n, (other, second)) in itertools.product(left, right):
            if m + n <= most and one + other > options.get(m + n, (-np.inf,))[0]:
                options[m + n] = one + other, replace(node, children=(first, second))
    return options
