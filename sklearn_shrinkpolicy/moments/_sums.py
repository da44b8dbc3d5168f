"""Weighted sums that can be added, moved and regrouped without losing digits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array, Floats


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums for each cell, over x = (1, outcome, covariates...) less ``pivot``.

    The pivot is a value from the cell itself, so squares lose no digits however large the
    outcome, and a cell with no spread sums to exactly 0. With f a row's frequency, s its survey
    weight and a = s / P(its arm): ``count`` is Σf, ``mass`` Σfs, ``cross`` Σfa·xx' and
    ``cross_sq`` Σfa²·xx'. With d the outcome less its pivot, ``higher`` holds Σfa²·d³, Σfa²·d⁴
    and the Σf of the outcomes that are 0; it is NaN where those are not known.
    """

    # "..." is the shape of the cells, and v counts the outcome and the covariates
    pivot: Floats  # (..., v)
    count: Floats  # (...)
    mass: Floats  # (...)
    cross: Floats  # (..., v + 1, v + 1)
    cross_sq: Floats  # (..., v + 1, v + 1)
    higher: Floats  # (..., 3)

    def __getitem__(self, index: Any) -> "Sums":
        return self.map(lambda values: values[index])

    def _arrays(self) -> list[Floats]:
        return [self.pivot, self.count, self.mass, self.cross, self.cross_sq, self.higher]

    def map(self, function: Callable[[Floats], Floats]) -> "Sums":
        """Apply a function to every field."""
        return Sums(*map(function, self._arrays()))

    @classmethod
    def concatenate(cls, tables: Sequence["Sums"]) -> "Sums":
        """Stack the cells of several tables."""
        return cls(*map(np.concatenate, zip(*map(cls._arrays, tables), strict=True)))

    @property
    def weight(self) -> Floats:
        """Σfa."""
        return self.cross[..., 0, 0]

    @property
    def offset(self) -> Floats:
        """The weighted mean less the pivot; 0 in an empty cell."""
        return self.cross[..., 0, 1:] / np.where(self.weight > 0, self.weight, 1)[..., None]

    @property
    def inverse_size(self) -> Floats:
        """Σa²/(Σa)², by which one row's variance is multiplied in a weighted mean."""
        weight = np.where(self.count > 0, self.weight, 1.0)
        return (self.cross_sq[..., 0, 0] / weight) / weight

    def carrying_rows(self) -> Floats:
        """Return (Σe²)² / Σe⁴: about the number of rare events, or 1 with one huge outcome."""
        centred = self.centred()
        with np.errstate(all="ignore"):  # NaN stands for no spread, or for no fourth moment
            return centred.cross_sq[..., 1, 1] ** 2 / centred.higher[..., 1]

    def weighted(self, factor: Floats) -> "Sums":
        """Return the sums that result from multiplying the a of each cell's rows by its factor."""
        squared = factor**2
        return replace(
            self,
            cross=self.cross * factor[..., None, None],
            cross_sq=self.cross_sq * squared[..., None, None],
            higher=self.higher * np.stack([squared, squared, np.ones_like(factor)], axis=-1),
        )

    def about(self, pivot: Floats) -> "Sums":
        """Return the same sums, taken about another pivot."""
        return replace(self.shifted(self.pivot - pivot), pivot=pivot)

    def centred(self) -> "Sums":
        """Return the sums about each cell's weighted mean."""
        return self.shifted(-self.offset)

    def shifted(self, step: Floats) -> "Sums":
        """Return the sums that result from adding ``step`` (..., v) to every row's x."""
        cross = _shifted_products(self.cross, step)
        cross_sq = cross if self.cross_sq is self.cross else _shifted_products(self.cross_sq, step)
        higher = self._shifted_higher(step[..., 0])
        return Sums(self.pivot - step, self.count, self.mass, cross, cross_sq, higher)

    def _shifted_higher(self, s: Floats) -> Floats:
        """Expand Σ(d + s)³ and Σ(d + s)⁴ by the binomial theorem."""
        zeroth = self.cross_sq[..., 0, 0]
        first = self.cross_sq[..., 0, 1]
        second = self.cross_sq[..., 1, 1]
        third, fourth, zeros = np.moveaxis(self.higher, -1, 0)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows counts as not known
            fourth = fourth + s * (4 * third + s * (6 * second + s * (4 * first + s * zeroth)))
            third = third + s * (3 * second + s * (3 * first + s * zeroth))
        higher = np.stack([third, fourth, zeros], axis=-1)
        higher[~np.isfinite(higher)] = np.nan
        return higher

    @classmethod
    def without_higher(
        cls, pivot: Floats, count: Floats, mass: Floats, cross: Floats, cross_sq: Floats
    ) -> "Sums":
        """Build sums that lack ``higher``. It follows from the rest if the outcome is 0 or 1."""
        sums = cls(pivot, count, mass, cross, cross_sq, np.full((len(count), 3), np.nan))
        raw = sums.about(0 * pivot)
        total, ones = raw.cross_sq[:, 0, :2].T
        # a table may round its variances, or divide them by n in place of n − 1
        slack = (0.02 + 1 / np.maximum(count, 1)) * np.minimum(ones, total - ones) + 1e-9 * total
        if (np.abs(raw.cross_sq[:, 1, 1] - ones) > slack).any():
            return sums

        zeros = count * (1 - raw.offset[:, 0])
        raw = replace(raw, higher=np.column_stack([ones, ones, zeros]))
        return replace(sums, higher=raw.about(pivot).higher)

    def mixed(self, weights: Floats, others: Sequence[int]) -> "Sums":
        """Return the sums over a weighted total of the variables, followed by some ``others``.

        The cells lie along one axis. ``weights`` has the shape (v,), or (n_cells, v). The tails of
        a total that holds the outcome are taken to be those of the outcome.
        """
        n_cells, n_variables = self.pivot.shape
        kept = [0, 1, *(1 + position for position in others)]  # x starts with the constant 1
        mixing = np.tile(np.eye(n_variables + 1)[kept], (n_cells, 1, 1))
        mixing[:, 1, 1:] = weights
        is_outcome = (mixing[:, 1] == np.eye(n_variables + 1)[1]).all()
        sums = self if is_outcome else self.centred()
        pivot = np.einsum("cij,cj->ci", mixing[:, 1:, 1:], sums.pivot)
        cross = mixing @ sums.cross @ mixing.mT
        cross_sq = mixing @ sums.cross_sq @ mixing.mT
        if not mixing[:, 1, 1].any():
            return Sums.without_higher(pivot, self.count, self.mass, cross, cross_sq)
        return Sums(pivot, self.count, self.mass, cross, cross_sq, sums.higher_at(cross_sq))

    def higher_at(self, cross_sq: Floats) -> Floats:
        """Return ``higher`` for an outcome with the same tails, whose squares are as given."""
        before = self.cross_sq[..., 1, 1]
        after = np.maximum(cross_sq[..., 1, 1], 0)
        stretch = np.sqrt(after / np.where(before > 0, before, np.inf))
        return self.higher * stretch[..., None] ** np.array([3, 4, 0])

    def combine(self, target: Array, size: int) -> "Sums":
        """Add each cell into the cell ``target`` of a table of ``size`` cells."""
        pivot = np.zeros((size, self.pivot.shape[1]))
        filled = self.count > 0
        pivot[target[filled]] = self.pivot[filled]
        one_to_one = np.bincount(target, minlength=1).max() <= 1
        moved = self if one_to_one else self.about(pivot[target])

        def total(values: Floats) -> Floats:
            result = np.zeros((size, *values.shape[1:]))
            if one_to_one:
                result[target] = values
            else:
                np.add.at(result, target, values)
            return result

        added = (moved.count, moved.mass, moved.cross, moved.cross_sq, moved.higher)
        return Sums(pivot, *map(total, added))

    def reshape(self, *shape: int) -> "Sums":
        """Arrange the cells in this shape."""
        return self.map(lambda values: values.reshape(*shape, *values.shape[1:]))


def _shifted_products(cross: Floats, step: Floats) -> Floats:
    """Turn Σxx' into Σ(x + δ)(x + δ)', where x starts with 1 and δ is 0 and then ``step``."""
    delta = np.concatenate([np.zeros_like(step[..., :1]), step], axis=-1)
    moved = cross + delta[..., :, None] * cross[..., :1, :]
    return moved + moved[..., :, :1] * delta[..., None, :]


def symmetric(upper: Floats, width: int) -> Floats:
    """Unpack each row, an upper triangle read row by row, into a symmetric matrix."""
    position = np.zeros((width, width), dtype=np.intp)
    i, j = np.triu_indices(width)
    position[i, j] = position[j, i] = np.arange(len(i))
    return upper[:, position]
