"""The data types of the tree search, and the objective that it maximises."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Floats
from .._sample import sums_by


class Split(NamedTuple):
    """The positions on an ``axis`` that go ``left``, as a mask."""

    axis: int
    left: Array


@dataclass(frozen=True)
class People:
    """The people in a node: their ``positions`` on each axis, and their ``values``.

    ``positions`` has shape (n_axes, n_people), and ``values`` (1 + n_treatments, n_people). The
    first row of ``values`` is each person's share of the population. The other rows are that share
    times the net effect of each treatment. Sums of values are called "totals", and have the same
    rows.
    """

    positions: Array
    values: Floats

    @property
    def totals(self) -> Floats:
        """The sums of the values."""
        return self.values.sum(axis=1)

    def goes_left(self, split: Split) -> Array:
        """Return a mask of the people on a split's left."""
        return split.left.take(self.positions[split.axis])

    def parted(self, split: Split) -> list["People"]:
        """Return those on the left, and those on the right."""
        left = self.goes_left(split)
        return [
            People(self.positions.take(side, axis=1), self.values.take(side, axis=1))
            for side in (np.flatnonzero(left), np.flatnonzero(~left))
        ]

    def totals_by(self, cell: Array, n_cells: int) -> Floats:
        """Return each cell's totals, shape (1 + n_treatments, n_cells)."""
        cell = cell.astype(np.intp, copy=False)
        return np.array([sums_by(cell, values, n_cells) for values in self.values])


@dataclass(frozen=True, eq=False)
class Node:
    """A leaf, or a ``split`` with two ``children``. ``totals`` sums its people's values."""

    totals: Floats
    split: Split | None = None
    children: tuple["Node", ...] = ()

    def leaves(self) -> Iterator["Node"]:
        """Yield the leaves from left to right."""
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()

    @property
    def leaf_totals(self) -> Floats:
        """The leaves' totals, shape (1 + n_treatments, n_leaves)."""
        return np.column_stack([leaf.totals for leaf in self.leaves()])

    def leaf_of(self, people: People) -> Array:
        """Return the number of each person's leaf."""
        if self.split is None:
            return np.zeros(people.values.shape[1], dtype=np.uint8)
        left, right = self.children
        on_right = right.leaf_of(people) + np.uint8(len(list(left.leaves())))
        return np.where(people.goes_left(self.split), left.leaf_of(people), on_right)

    def with_totals(self, of_leaves: Iterator[Floats]) -> "Node":
        """Return the same tree, with the next of these totals in each leaf."""
        if not self.children:
            return Node(next(of_leaves))
        left, right = (child.with_totals(of_leaves) for child in self.children)
        return replace(self, totals=left.totals + right.totals, children=(left, right))

    def recounted(self, people: People) -> "Node":
        """Return the same tree, with the totals of these people."""
        totals = people.totals_by(self.leaf_of(people), len(list(self.leaves())))
        return self.with_totals(iter(totals.T))


class Objective(NamedTuple):
    """The value of a tree, which is a sum over its leaves.

    A leaf with the share p of the people and the mean net effects m has the value

        p·max(0, max m) / welfare + p·Σ m² / variance − 1.

    The first term is the gain from giving the leaf its best arm, and the second rewards separating
    different effects. Each leaf costs 1. So ``welfare`` is the gain, and ``variance`` the explained
    variance, that pays for one more leaf. No leaf may have a share below ``min_share``.
    """

    welfare: float
    variance: float
    min_share: float

    def of_leaves(self, totals: Floats) -> Floats:
        """Return the value of each leaf, or −inf if it is too small."""
        share = np.maximum(totals[0], 1e-300)
        welfare = np.maximum(totals[1:].max(axis=0), 0)
        explained = (totals[1:] ** 2).sum(axis=0) / share
        value = welfare / self.welfare + explained / self.variance - 1
        return np.where(self.is_ample(share), value, -np.inf)

    def is_ample(self, share: Floats) -> Array:
        """Tell whether each share of the people is large enough for a leaf."""
        return share >= max(self.min_share - 1e-12, 1e-12)

    def of_tree(self, tree: Node) -> float:
        """Return the value of all a tree's leaves."""
        return float(self.of_leaves(tree.leaf_totals).sum())

    def slopes(self, totals: Floats) -> Floats:
        """Return the gradient of each leaf's value in its totals, (1 + n_treatments, n_leaves)."""
        means = totals[1:] / np.maximum(totals[0], 1e-300)
        is_chosen = (np.arange(len(means))[:, None] == means.argmax(axis=0)) & (means > 0)
        by_effects = is_chosen / self.welfare + 2 * means / self.variance
        return np.vstack([-(means**2).sum(axis=0) / self.variance, by_effects])
