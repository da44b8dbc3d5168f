"""A heuristic search for the best small tree: grown greedily, pruned, polished and grown again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._typing import Array, Floats
from .._features import Feature
from .._model import EffectModel
from .._sample import Sample, sums_by
from .._segment import Segment
from .._sizes import DIGITS, GLANCE, MAX_ROWS
from ._axes import Axis, find_axes
from ._grower import MAX_PASSES, Grower
from ._node import Node, Objective, People
from ._splits import placing_unseen

# Effects whose standard deviation is below this many standard errors of the average effect get one
# segment. A lower value finds fainter differences, and more often splits on noise.
_EVIDENCE = 0.8
# A split pays for itself by a welfare gain of _WORTH standard deviations of the effects, or of
# _WORTH_IN_ERRORS standard errors if that is more. Lower values add segments that gain little.
_WORTH = 0.003
_WORTH_IN_ERRORS = 0.02
# A split also pays for itself by explaining this share of the effects' variance, or one squared
# standard error if that is more. A lower value adds segments that get the same arm.
_DISTINCT = 0.1
# This many times the allowed number of leaves are grown before pruning. More take longer, and find
# more splits that only pay off further down.
_GROWTH = 3
# Prunings with up to this many fewer leaves than the best are polished too, since a smaller tree
# may win once its splits have moved. Each costs one more polish.
_SMALLER = 3
# The size of the sample on which the tree's structure is searched. A larger one is slower, and
# represents small segments better.
_SEARCHED_PEOPLE = 12_000


class TreeSearch:
    """Finds segments of a ``sample``, on the features that a ``model`` depends on."""

    def __init__(
        self,
        features: Sequence[Feature],
        model: EffectModel,
        sample: Sample,
        max_segments: int,
        min_share: float,
        rng: np.random.Generator,
    ) -> None:
        self._axes, self._pairs = find_axes(features, model, sample.drawn_bins(GLANCE, rng))
        self._max_segments = max_segments
        self._min_share = min_share
        self._weight = sample.mass / sample.mass.sum()
        self._positions = _positions(self._axes, sample.bins)

    def by_effects(self, net: Floats, std_error: float, welfare_only: bool) -> list[Segment]:
        """Return segments that separate the ``net`` effects, shape (n_entries, n_treatments).

        ``std_error`` is the standard error of the average effect. Unless ``welfare_only``, people
        with clearly different effects are separated even if they get the same arm. The segments are
        sorted by their best treatment's mean effect, the largest first.
        """
        std = self._std(net)
        if std <= _EVIDENCE * std_error:
            return [{}]
        noise = round(std_error / std, DIGITS)
        variance = 1e3 if welfare_only else max(_DISTINCT, noise**2)
        return self._search(net, max(_WORTH, _WORTH_IN_ERRORS * noise), variance)

    def by_priority(self, priority: Floats) -> list[Segment]:
        """Return segments that separate even small differences, so that a budget can be filled."""
        return self._search(priority, _WORTH, 1e-4)

    def _std(self, net: Floats) -> float:
        """Return the square root of the effects' variance, summed over the treatments."""
        return float(np.sqrt((self._weight @ (net - self._weight @ net) ** 2).sum()))

    def _people(self, standardised: Floats) -> People:
        totals = self._weight * standardised.T.round(DIGITS)
        return People(self._positions, np.vstack([self._weight, totals]))

    def _search(self, net: Floats, welfare: float, variance: float) -> list[Segment]:
        """Find the tree on a subsample, adjust it on more people, and return its segments.

        The effects are divided by their standard deviation. ``welfare`` and ``variance`` are the
        fields of the ``Objective``, in that unit.
        """
        std = self._std(net)
        if not self._axes or std <= 1e-6 * np.abs(net).max():
            return [{}]
        everyone = _thinned(self._people(net / std), MAX_ROWS)
        grower = Grower(self._axes, self._pairs, Objective(welfare, variance, self._min_share))
        searched = _thinned(everyone, _SEARCHED_PEOPLE)
        tree = _best_tree(grower, searched, self._max_segments)
        if searched is not everyone:
            tree = _fitted_to(grower, tree, everyone)

        leaves = list(_segments(_placed(tree, self._axes, everyone), self._axes, {}))
        leaves.sort(key=lambda leaf: -leaf[1][1:].max() / leaf[1][0])
        return [segment for segment, _ in leaves]


def _positions(axes: Sequence[Axis], bins: Array) -> Array:
    """Return each entry's position on each axis, shape (n_axes, n_entries)."""
    positions = np.empty((len(axes), bins.shape[1]), dtype=bins.dtype)
    for number, axis in enumerate(axes):
        positions[number] = axis.position.astype(bins.dtype).take(bins[axis.feature])
    return positions


def _thinned(people: People, size: int) -> People:
    """Return a systematic sample by weight, unless the people are no more than its ``size``."""
    weight = people.values[0]
    if len(weight) <= size:
        return people
    drawn = np.searchsorted(np.cumsum(weight), (np.arange(size) + 0.5) / size)
    values = people.values[:, drawn] / weight[drawn] / size
    return People(people.positions.take(drawn, axis=1), np.ascontiguousarray(values))


def _best_tree(grower: Grower, people: People, max_leaves: int) -> Node:
    """Grow, prune and polish a tree, and repeat from the result while it improves.

    Greedy growth patches a slightly misplaced split with further leaves. Polishing moves that
    split, which frees those leaves for the next pass.
    """
    value = grower.objective.of_tree
    best = Node(people.totals)
    for _ in range(MAX_PASSES):
        options = grower.prunings(grower.grow(best, people, _GROWTH * max_leaves), max_leaves)
        size = max(options, key=lambda n_leaves: options[n_leaves][0])
        sizes = [
            n_leaves for n_leaves in sorted(options) if size - _SMALLER <= n_leaves <= size + 1
        ]
        polished = max(
            (grower.polish(options[n_leaves][1], people) for n_leaves in sizes), key=value
        )
        if value(polished) <= value(best) + 0.05:
            break
        best = polished
    return best


def _fitted_to(grower: Grower, tree: Node, people: People) -> Node:
    """Move the splits on all the people, and merge any leaf that then proves too small."""
    tree = grower.rechosen(tree.recounted(people), people, keep_axes=True)
    options = grower.prunings(tree, len(list(tree.leaves())))
    return max(options.values(), key=lambda option: option[0])[1]


def _placed(tree: Node, axes: Sequence[Axis], people: People) -> Node:
    """At each split, send the unordered positions that nobody there holds to the larger side."""
    if tree.split is None:
        return tree
    axis = axes[tree.split.axis]
    shares = sums_by(people.positions[tree.split.axis], people.values[0], axis.size)
    split = tree.split._replace(left=placing_unseen(tree.split.left, axis, shares))
    sides = zip(tree.children, people.parted(split), strict=True)
    return replace(
        tree, split=split, children=tuple(_placed(child, axes, side) for child, side in sides)
    )


def _segments(
    tree: Node, axes: Sequence[Axis], within: Segment
) -> Iterator[tuple[Segment, Floats]]:
    """Yield each leaf's segment and totals. ``within`` holds the conditions above this node."""
    if tree.split is None:
        yield within, tree.totals
        return
    axis = axes[tree.split.axis]
    left = tree.split.left[axis.position]
    for child, side in zip(tree.children, (left, ~left), strict=True):
        narrowed = side & within.get(axis.feature, True)
        yield from _segments(child, axes, within | {axis.feature: narrowed})
