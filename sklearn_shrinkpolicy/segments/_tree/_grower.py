"""Grow a tree greedily, prune it, and polish its splits."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Floats
from ._axes import Axis
from ._node import Node, Objective, People, Split
from ._splits import Cut, best_cut, best_first_cut, most_advantage

# The discount on a gain that needs a second level of splits, and so more leaves. A higher value
# favours interactions over single splits that gain at once.
_TWO_STEPS = 0.6
# The most passes of polishing a tree, and of growing it again. More passes take longer, and may
# find a slightly better tree.
MAX_PASSES = 3


@dataclass(frozen=True)
class Grower:
    """Builds trees that split on these ``axes``, and are judged by this ``objective``.

    ``pairs`` holds the pairs of axis numbers on which a split looks one step ahead.
    """

    axes: Sequence[Axis]
    pairs: Sequence[tuple[int, int]]
    objective: Objective

    def _tables(self, people: People, numbers: Sequence[int]) -> list[Floats]:
        """Return the people's totals at each position of each of these axes."""
        return [
            people.totals_by(people.positions[number], self.axes[number].size) for number in numbers
        ]

    def _best_split(self, people: People) -> tuple[float, Split]:
        tables = self._tables(people, range(len(self.axes)))
        cuts = [best_cut(tables, self.axes, self.objective)]
        for pair in self.pairs:
            cuts += self._first_cuts(people, *pair)
        number, cut = max(cuts, key=lambda option: option[1].gain)
        return cut.gain, Split(number, cut.left)

    def _first_cuts(self, people: People, first: int, second: int) -> Iterator[tuple[int, Cut]]:
        """Yield the best look-ahead split on each axis of a pair, with its gain discounted."""
        rows = self.axes[first]
        columns = self.axes[second]
        cell = people.positions[first].astype(np.intp) * columns.size + people.positions[second]
        table = people.totals_by(cell, rows.size * columns.size).reshape(
            -1, rows.size, columns.size
        )
        for number, cut in (
            (first, best_first_cut(table, rows, columns, self.objective)),
            (second, best_first_cut(table.mT, columns, rows, self.objective)),
        ):
            yield number, cut._replace(gain=_TWO_STEPS * cut.gain)

    def grow(self, tree: Node, people: People, n_leaves: int) -> Node:
        """Split the leaf that gains most, until the tree has ``n_leaves`` or no split gains."""
        children: dict[Node, tuple[Split, list[Node]]] = {}
        waiting: list[tuple[float, int, Node, Split, People]] = []
        tickets = itertools.count()  # break ties

        def consider(leaf: Node, its_people: People) -> None:
            if not self.objective.is_ample(leaf.totals[0] / 2):
                return
            gain, split = self._best_split(its_people)
            if gain > 1e-9:
                heapq.heappush(waiting, (-gain, next(tickets), leaf, split, its_people))

        for leaf, its_people in _leaves_with_people(tree, people):
            consider(leaf, its_people)
        for _ in range(n_leaves - len(list(tree.leaves()))):
            if not waiting:
                break
            _, _, leaf, split, its_people = heapq.heappop(waiting)
            sides = its_people.parted(split)
            children[leaf] = split, [Node(side.totals) for side in sides]
            for child, side in zip(children[leaf][1], sides, strict=True):
                consider(child, side)
        return _grafted(tree, children)

    def prunings(self, tree: Node, max_leaves: int) -> dict[int, tuple[float, Node]]:
        """Return the best value and subtree for each number of leaves, by dynamic programming."""
        leaf = Node(tree.totals)
        options = {1: (float(self.objective.of_leaves(tree.totals)), leaf)}
        if not tree.children:
            return options
        on_left, on_right = (self.prunings(child, max_leaves) for child in tree.children)
        for n_left, n_right in itertools.product(on_left, on_right):
            n_leaves = n_left + n_right
            left_value, left = on_left[n_left]
            right_value, right = on_right[n_right]
            value = left_value + right_value
            if n_leaves <= max_leaves and value > options.get(n_leaves, (-np.inf,))[0]:
                options[n_leaves] = value, replace(tree, children=(left, right))
        return options

    def polish(self, tree: Node, people: People) -> Node:
        """Repeat ``rechosen`` until the tree stops improving, at most ``MAX_PASSES`` times."""
        for _ in range(MAX_PASSES):
            before = self.objective.of_tree(tree)
            tree = self.rechosen(tree, people)
            if self.objective.of_tree(tree) <= before + 1e-3:
                break
        return tree

    def rechosen(self, tree: Node, people: People, keep_axes: bool = False) -> Node:
        """Make one pass of tree alternating optimisation (Carreira-Perpiñán and Tavallali, 2018).

        From the root down, each split is chosen again with its two subtrees held fixed. A person's
        "advantage" is the first-order gain in the objective from going left and not right. The new
        split maximises the total advantage of the people on its left. A leaf's value is convex in
        its totals, so the true gain is at least the first-order gain, unless a leaf becomes too
        small. The old split is kept if the new one is no better.

        With ``keep_axes``, each split may move only along its present axis.
        """
        if tree.split is None:
            return tree
        advantage = np.zeros(people.values.shape[1])
        for child, sign in zip(tree.children, (1, -1), strict=True):
            slopes = self.objective.slopes(child.leaf_totals).take(child.leaf_of(people), axis=1)
            advantage += sign * np.einsum("vp,vp->p", slopes, people.values)

        numbers = [tree.split.axis] if keep_axes else range(len(self.axes))
        tables = self._tables(
            People(people.positions, np.array([people.values[0], advantage])), numbers
        )
        best, cut = most_advantage(
            tables, [self.axes[number] for number in numbers], self.objective
        )
        moved = replace(tree, split=Split(numbers[best], cut.left)).recounted(people)
        tree = max(tree, moved, key=self._rounded_value)

        assert tree.split is not None
        sides = zip(tree.children, people.parted(tree.split), strict=True)
        children = tuple(self.rechosen(child, side, keep_axes) for child, side in sides)
        return replace(tree, children=children)

    def _rounded_value(self, tree: Node) -> float:
        """Return the tree's value, rounded so that floating-point error cannot break a tie."""
        return round(self.objective.of_tree(tree), 6)


def _leaves_with_people(tree: Node, people: People) -> Iterator[tuple[Node, People]]:
    if tree.split is None:
        yield tree, people
        return
    for child, side in zip(tree.children, people.parted(tree.split), strict=True):
        yield from _leaves_with_people(child, side)


def _grafted(tree: Node, children: dict[Node, tuple[Split, list[Node]]]) -> Node:
    """Return the tree with the splits in ``children`` attached to its leaves, recursively."""
    split, below = children.get(tree, (tree.split, tree.children))
    return Node(tree.totals, split, tuple(_grafted(child, children) for child in below))
