"""Mergeable moments: all that is kept of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._checks import warn
from .._typing import Array, Floats
from ._cells import Cells
from ._keys import Keys
from ._levels import as_objects, objects, sort_levels
from ._rows import Rows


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


@dataclass(frozen=True, eq=False)
class Moments:
    """``sums`` for each distinct row of ``keys``: the group, the arm, then any cluster.

    ``extras`` names what else the rows came with; only batches with the same can be merged.
    """

    keys: Keys
    sums: Sums
    names: tuple[Any, ...] | None
    extras: tuple[str, ...] = ()
    n_missing: int = 0
    fractional: bool = False

    @property
    def n_columns(self) -> int:
        """The number of columns that define a group."""
        return len(self.keys.levels) - 1 - ("cluster" in self.extras)

    @property
    def arms(self) -> list[Any]:
        """The treatment labels found, in sorted order."""
        return list(as_objects(self.keys.levels[self.n_columns]))

    def tidy(self) -> "Moments":
        """Sort the cells, merge those with equal keys and drop the empty ones."""
        filled = np.flatnonzero(self.sums.count > 0)
        keys, target = self.keys[filled].unique()
        sums = self.sums if len(filled) == len(self.keys) else self.sums[filled]
        return replace(self, keys=keys, sums=sums.combine(target, len(keys)))

    def labelled(self, arms: tuple[Any, ...]) -> "Moments":
        """Give the arms 0 and 1 these labels."""
        levels, positions = sort_levels(objects(arms))
        codes = self.keys.codes.copy()
        codes[:, -1] = positions[self.keys.column(-1)]
        return replace(self, keys=Keys((*self.keys.levels[:-1], levels), codes)).tidy()

    def report(self, missing: str) -> None:
        """Raise or warn about what was met in the rows."""
        if self.n_missing and missing == "raise":
            raise ValueError(
                f"The outcome or the treatment is missing (NaN) in {self.n_missing:,} of the rows. "
                "Fill them in, or pass missing='drop' to leave those rows out."
            )
        if self.fractional:
            warn(
                "sample_weight has fractions, but it counts how often a row occurred: survey "
                "weights read that way give wrong standard errors. Pass those as survey_weight."
            )


def merge(parts: Sequence[Moments]) -> Moments:
    """Return the moments of all the parts' rows together."""
    first = parts[0]
    for part in parts[1:]:
        if (part.names, part.n_columns) != (first.names, first.n_columns):
            raise ValueError(
                f"The batches define groups by different columns: {first.names or first.n_columns} "
                f"and {part.names or part.n_columns}. Use the same columns in the same order."
            )
        if part.extras != first.extras:
            raise ValueError(
                f"One batch came with {list(first.extras)} and another with {list(part.extras)}. "
                "Give every batch the same propensity, covariates, cluster and survey_weight "
                "arguments."
            )
    fields = zip(*(vars(part.sums).values() for part in parts), strict=True)
    return Moments(
        Keys.concat([part.keys for part in parts]),
        Sums(*map(np.concatenate, fields)),
        first.names,
        first.extras,
        sum(part.n_missing for part in parts),
        any(part.fractional for part in parts),
    ).tidy()


def name_extras(
    *, two_arm_chance: bool, chance: bool, survey: bool, covariates: Sequence[Any], cluster: bool
) -> tuple[str, ...]:
    """Describe what the rows came with."""
    flags = {
        "propensity": chance,
        "two arms": two_arm_chance,
        "survey_weight": survey,
        "cluster": cluster,
    }
    found = [name for name, given in flags.items() if given]
    # a lone covariate cannot be in the wrong order, and may come with or without a name
    names = covariates if len(covariates) != 1 else [0]
    return (*found, *(f"covariate {name}" for name in names))


def accumulate(rows: Rows) -> Moments:
    """Sum the rows in one pass, with memory that does not grow with them."""
    cells = Cells([*rows.groups, rows.arm, *([rows.cluster] if rows.cluster else [])])
    width = len(rows.values) + 1
    pairs = list(combinations_with_replacement(range(width), 2))
    designed = rows.chance is not None or rows.survey is not None
    pivot = np.full((width - 1, cells.size), np.nan)
    cross = np.zeros((1 + designed, len(pairs), cells.size))
    counts = np.zeros((2 * designed, cells.size))
    fractional = False

    for part, cell in cells:
        index: Array | slice = part
        if rows.keep is not None:
            kept = np.flatnonzero(rows.keep[part])
            index, cell = kept + part.start, cell[kept]
        x = [
            None,
            *(
                _centre(values[index], cell, at)
                for values, at in zip(rows.values, pivot, strict=True)
            ),
        ]
        frequency, survey, design = rows.weights(index)
        fractional |= frequency is not None and bool((frequency % 1).any())
        weights = [_times(frequency, design)]
        if designed:
            weights.append(weights[0] * design)
            _add(counts[0], cell, frequency)
            _add(counts[1], cell, _times(frequency, survey))
        for totals, weight in zip(cross, weights, strict=True):
            for total, (i, j) in zip(totals, pairs, strict=True):
                _add(total, cell, _times(_times(weight, x[i]), x[j]))

    filled = np.flatnonzero(cross[0, 0] > 0)
    if not np.isfinite(cross[..., filled]).all():
        raise ValueError("The outcomes or weights are too large to square. Use larger units.")
    matrices = [symmetric(totals[:, filled].T, width) for totals in cross]
    count, mass = counts[:, filled] if designed else [matrices[0][:, 0, 0]] * 2
    extras = name_extras(
        two_arm_chance=rows.two_arm_chance,
        chance=rows.chance is not None,
        survey=rows.survey is not None,
        covariates=rows.covariate_names,
        cluster=rows.cluster is not None,
    )
    sums = Sums(pivot[:, filled].T, count, mass, matrices[0], matrices[-1])
    return Moments(cells.keys(filled), sums, rows.names, extras, rows.n_missing, fractional).tidy()


def symmetric(upper: Floats, width: int) -> Floats:
    """Unpack each row, an upper triangle read row by row, into a symmetric matrix."""
    position = np.zeros((width, width), dtype=np.intp)
    i, j = np.triu_indices(width)
    position[i, j] = position[j, i] = np.arange(len(i))
    return upper[:, position]


def _centre(values: Array, cell: Array, pivot: Floats) -> Floats:
    """Subtract each cell's pivot, giving one to the cells met for the first time."""
    own = pivot.take(cell, mode="clip")
    if np.isnan(own.max(initial=0)):
        new = np.flatnonzero(np.isnan(own))
        pivot[cell[new]] = values[new]
        own[new] = pivot[cell[new]]
    return np.subtract(values, own, out=own)


def _times(left: Any, right: Any) -> Any:
    """Multiply, with None standing for all ones."""
    return right if left is None else left if right is None else left * right


def _add(totals: Floats, cell: Array, values: Any) -> None:
    np.add.at(totals, cell, 1.0 if values is None else values)
