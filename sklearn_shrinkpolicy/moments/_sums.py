"""Weighted sums that can be added, moved and regrouped without losing digits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array, Floats


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums for each cell, over x = (1, outcome, covariates...) less ``pivot``.

    The pivot is a value from the cell itself, so squares lose no digits however large the
    outcome, and a cell with no spread sums to exactly 0. With f a row's frequency, s its survey
    weight and a = s / (chance of its arm): ``count`` is Σf, ``mass`` Σfs, ``cross`` Σfa·xx' and
    ``cross_sq`` Σfa²·xx'.
    """

    pivot: Floats
    count: Floats
    mass: Floats
    cross: Floats
    cross_sq: Floats

    def __getitem__(self, index: Any) -> "Sums":
        return Sums(*(values[index] for values in vars(self).values()))

    @property
    def weight(self) -> Floats:
        """Σfa."""
        return self.cross[..., 0, 0]

    @property
    def offset(self) -> Floats:
        """The weighted mean less the pivot; 0 in an empty cell."""
        return self.cross[..., 0, 1:] / np.where(self.weight > 0, self.weight, 1)[..., None]

    def about(self, pivot: Floats) -> "Sums":
        """Return the same sums, taken about another pivot."""
        return replace(self.shifted(self.pivot - pivot), pivot=pivot)

    def shifted(self, step: Floats) -> "Sums":
        """Return the sums that result from adding ``step`` to every row."""
        delta = np.concatenate([np.zeros_like(step[..., :1]), step], axis=-1)

        def move(cross: Floats) -> Floats:
            moved = cross + delta[..., :, None] * cross[..., :1, :]
            return moved + moved[..., :, :1] * delta[..., None, :]

        cross = move(self.cross)
        cross_sq = cross if self.cross_sq is self.cross else move(self.cross_sq)
        return Sums(self.pivot - step, self.count, self.mass, cross, cross_sq)

    def combine(self, target: Array, size: int) -> "Sums":
        """Add each cell into the cell ``target`` of a table of ``size`` cells."""
        pivot = np.zeros((size, self.pivot.shape[1]))
        filled = self.count > 0
        pivot[target[filled]] = self.pivot[filled]
        alone = np.bincount(target, minlength=1).max() <= 1
        moved = self if alone else self.about(pivot[target])

        def total(values: Floats) -> Floats:
            result = np.zeros((size, *values.shape[1:]))
            if alone:
                result[target] = values
            else:
                np.add.at(result, target, values)
            return result

        return Sums(pivot, *map(total, (moved.count, moved.mass, moved.cross, moved.cross_sq)))

    def reshape(self, *shape: int) -> "Sums":
        """Arrange the cells in this shape."""
        return Sums(*(v.reshape(*shape, *v.shape[1:]) for v in vars(self).values()))


def symmetric(upper: Floats, width: int) -> Floats:
    """Unpack each row, an upper triangle read row by row, into a symmetric matrix."""
    position = np.zeros((width, width), dtype=np.intp)
    i, j = np.triu_indices(width)
    position[i, j] = position[j, i] = np.arange(len(i))
    return upper[:, position]
