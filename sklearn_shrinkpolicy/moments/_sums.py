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
    ``cross_sq`` Σfa²·xx'. With d the outcome less its pivot, ``higher`` holds Σfa²·d³, Σfa²·d⁴
    and the Σf of the outcomes that are 0; it is NaN where those are not known.
    """

    pivot: Floats
    count: Floats
    mass: Floats
    cross: Floats
    cross_sq: Floats
    higher: Floats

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
        s, (third, fourth, zeros) = step[..., 0], np.moveaxis(self.higher, -1, 0)
        n, first, second = (self.cross_sq[..., i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows counts as not known
            fourth = fourth + s * (4 * third + s * (6 * second + s * (4 * first + s * n)))
            third = third + s * (3 * second + s * (3 * first + s * n))
        higher = np.stack([third, fourth, zeros], axis=-1)
        higher[~np.isfinite(higher)] = np.nan
        return Sums(self.pivot - step, self.count, self.mass, cross, cross_sq, higher)

    @classmethod
    def without_higher(cls, *lower: Floats) -> "Sums":
        """Build sums that lack ``higher``. It follows from the rest if the outcome is 0 or 1."""
        pivot, count, mass, cross, cross_sq = lower
        sums = cls(pivot, count, mass, cross, cross_sq, np.full((len(count), 3), np.nan))
        raw = sums.about(0 * pivot)
        rate, (total, ones) = raw.offset[:, 0], raw.cross_sq[:, 0, :2].T
        # a table may round its variances, or divide them by n in place of n − 1
        slack = (0.02 + 1 / np.maximum(count, 1)) * np.minimum(ones, total - ones) + 1e-9 * total
        if (np.abs(raw.cross_sq[:, 1, 1] - ones) > slack).any():
            return sums
        higher = np.column_stack([ones, ones, count * (1 - rate)])
        return replace(sums, higher=replace(raw, higher=higher).about(pivot).higher)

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

        return Sums(pivot, *map(total, list(vars(moved).values())[1:]))

    def reshape(self, *shape: int) -> "Sums":
        """Arrange the cells in this shape."""
        return Sums(*(v.reshape(*shape, *v.shape[1:]) for v in vars(self).values()))


def symmetric(upper: Floats, width: int) -> Floats:
    """Unpack each row, an upper triangle read row by row, into a symmetric matrix."""
    position = np.zeros((width, width), dtype=np.intp)
    i, j = np.triu_indices(width)
    position[i, j] = position[j, i] = np.arange(len(i))
    return upper[:, position]
