"""The check that numbers from before the treatment have the same mean in every arm.

A treatment may raise a number in some groups and lower it in others, which cancels overall. So the
means are also compared within the levels of every other column, and within the groups.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from .._typing import Array, Floats
from ..moments import Units, arms_p_values
from ._columns import Columns, Levels, Measure
from ._context import Check, p_text, quoted

# The probabilities of a false alarm from the overall means, and from the means within levels.
_LEVEL = 0.004
_LEVEL_WITHIN = 0.002
# Within levels, every pair of columns is compared. To limit that work, a random part of the units
# stands in for them all if the units times the pairs pass the first number, or the units the
# second.
_MAX_WORK = 300_000_000
_MAX_UNITS = 200_000
_REMEDY = (
    "If it was measured after the treatment, leave it out. Otherwise the assignment was not "
    "random, or rows were lost; find out which before you act."
)


class BalanceCheck:
    """Takes the columns one at a time, and keeps only what the tests within levels need."""

    def __init__(self, columns: Columns) -> None:
        self._units = columns.units
        n_units = len(columns.people)
        n_kept = min(_MAX_UNITS, _MAX_WORK // max(columns.n_columns, 1) ** 2)
        self._kept = np.arange(n_units)
        if n_units > n_kept:
            self._kept = np.sort(np.random.default_rng(0).choice(n_units, n_kept, replace=False))
        self._names: list[Any] = []
        self._overall: list[float] = []  # each number's p-value
        self._sums: list[Floats] = []  # each number's three sums in the kept units
        self._levels: list[Levels] = []
        if columns.groups is not None:
            self.add_levels(columns.groups)

    def add_number(self, measure: Measure) -> None:
        """Compare the overall means of one more number."""
        sums = np.array(measure[1:])
        one_level = np.zeros(sums.shape[1], dtype=np.intp)
        z = z_scores_of_means(self._units, one_level, sums[..., None])
        self._names.append(measure.name)
        self._overall.append(float(arms_p_values(z).min()))
        self._sums.append(sums[:, self._kept])

    def add_levels(self, column: Levels) -> None:
        """Note one more column, within whose levels the numbers are compared."""
        self._levels.append(column._replace(codes=column.codes[self._kept]))

    def result(self) -> Check:
        """Return the check of all the columns that were added."""
        if not self._names:
            return Check.untested("There is no numeric column or covariate to compare.")
        number = int(np.argmin(self._overall))
        p_value = self._overall[number] * len(self._names)
        if p_value < _LEVEL:
            name = quoted(self._names[number])
            return Check(
                False, f"The mean of {name} differs between the arms ({p_text(p_value)}). {_REMEDY}"
            )
        if fact := self._worst_within_levels():
            return Check(False, f"{fact} {_REMEDY}")
        within = ", overall or within the other columns' levels" if self._levels else ""
        return Check(True, f"No numeric column differs between the arms beyond chance{within}.")

    def _worst_within_levels(self) -> str | None:
        """Name the number and the level with the clearest difference, if it is beyond chance."""
        units = self._units.take(self._kept)
        sums = np.stack(self._sums, axis=-1)
        least = _LEVEL_WITHIN
        fact = None
        for column in self._levels:
            z = z_scores_of_means(units, column.codes, sums)
            p_values = _p_values_over_levels(z, are_independent=units.cluster is None)
            p_values *= len(self._levels) * len(self._names)
            # within its own ranges, a number differs only if the split does, which has its check
            p_values[[name == column.name for name in self._names]] = 1
            number = int(p_values.argmin())
            if p_values[number] < least:
                least = p_values[number]
                level = int(z[:, number].max(axis=1).argmax())
                fact = (
                    f"The mean of {quoted(self._names[number])} differs between the arms where "
                    f"{column.where(level)}, though not overall ({p_text(least)})."
                )
        return fact


class _CellSums(NamedTuple):
    """Σa, Σa², Σa·d, Σa²·d and Σa²·d² in each level and arm, for the weights a and numbers d.

    The weights have been multiplied by ``scale``. It and the first two sums have the shape
    (n_levels, 1, n_arms), and the other sums have the shape (n_levels, n_numbers, n_arms).
    """

    scale: Floats
    weight: Floats
    weight_squares: Floats
    totals: Floats
    cross: Floats
    squares: Floats

    @classmethod
    def of(cls, units: Units, level: Array, sums: Floats) -> "_CellSums":
        """Add up the units, with each cell's weights scaled to sum to its effective size.

        Without that scaling, a few heavy rows of a rare arm would pull the level's mean to
        themselves, and hide their own spread.
        """
        n_levels = int(level.max()) + 1
        by_cell = _adder(level.astype(np.intp) * units.n_arms + units.arm, n_levels * units.n_arms)

        def tabulated(values: Floats) -> Floats:
            """Sum values (n_units, n) into the shape (n_levels, n, n_arms)."""
            return (by_cell @ values).reshape(n_levels, units.n_arms, -1).mT

        weight = tabulated(units.weight[:, None])
        weight_squares = tabulated(units.squares[:, None])
        totals, cross, squares = map(tabulated, sums)
        scale = weight / np.where(weight_squares > 0, weight_squares, np.inf)
        return cls(
            scale=scale,
            weight=scale * weight,
            weight_squares=scale**2 * weight_squares,
            totals=scale * totals,
            cross=scale**2 * cross,
            squares=scale**2 * squares,
        )


def z_scores_of_means(units: Units, level: Array, sums: Floats) -> Floats:
    """Return how far each arm's mean lies from the other arms', within each level.

    ``sums`` holds the three sums of a :class:`Measure` for several numbers, and has the shape
    (3, n_units, n_numbers). The result is at least 0, with the shape (n_levels, n_numbers, n_arms).
    The noise is the largest of three estimates: from each arm's own spread, from the pooled spread,
    and from any clusters.
    """
    cells = _CellSums.of(units, level, sums)
    level_weight = np.maximum(_over_arms(cells.weight), 1e-300)
    mean = _over_arms(cells.totals) / level_weight
    centred_squares = cells.squares - 2 * mean * cells.cross + mean**2 * cells.weight_squares
    # The axes of the contrasts are the level, the unit's arm, and the arm that is tested.
    contrasts = np.eye(units.n_arms) - cells.weight / level_weight
    gaps = np.abs((cells.totals - mean * cells.weight) @ contrasts)

    # This is the variance of one person in the level, with Bessel's correction.
    pooled = _over_arms(centred_squares) / np.maximum(level_weight - 1, 1e-9)
    variance = centred_squares @ contrasts**2
    variance = np.maximum(variance, (pooled * cells.weight_squares) @ contrasts**2)
    if units.cluster is not None:
        deviations = sums[0] - units.weight[:, None] * mean[level, :, 0]
        deviations *= cells.scale[level, :, units.arm]
        moves = deviations[..., None] * contrasts[level, units.arm][:, None]
        variance = np.maximum(variance, _clustered_variance(moves, level, units.cluster))

    # A number that is constant within a level leaves only the rounding of its squares.
    varies = _over_arms(centred_squares) > 1e-9 * _over_arms(cells.squares)
    return gaps / np.sqrt(np.where(varies & (variance > 0), variance, np.inf))


def _over_arms(values: Floats) -> Floats:
    """Sum over the last axis, which holds the arms, and keep that axis."""
    return values.sum(axis=-1, keepdims=True)


def _adder(cell: Array, n_cells: int) -> sparse.csc_array:
    """Return the matrix that adds each unit into its cell, shape (n_cells, n_units)."""
    entries = np.ones(len(cell)), cell, np.arange(len(cell) + 1)
    return sparse.csc_array(entries, shape=(n_cells, len(cell)))


def _clustered_variance(moves: Floats, level: Array, cluster: Array) -> Floats:
    """Add the units' ``moves`` within each cluster and level, and sum the squares by level."""
    n_levels = int(level.max()) + 1
    pieces, piece = np.unique(cluster.astype(np.int64) * n_levels + level, return_inverse=True)
    by_piece = _adder(piece, len(pieces)) @ moves.reshape(len(moves), -1)
    return (_adder(pieces % n_levels, n_levels) @ by_piece**2).reshape(n_levels, *moves.shape[1:])


def _p_values_over_levels(z: Floats, are_independent: bool) -> Floats:
    """Return each number's p-value for a large difference in one level, or small ones in many.

    The second test needs independent levels, and clusters may reach into several.
    """
    n_tested = np.maximum(np.count_nonzero(z.max(axis=2), axis=0), 1)
    in_one = n_tested * arms_p_values(z).min(axis=(0, 2))
    if not are_independent:
        return in_one
    n_arms = z.shape[2]
    in_many = chdtrc(n_tested[:, None], (z**2).sum(axis=0)).min(axis=1)
    return 2 * np.minimum(in_one, in_many * (n_arms if n_arms > 2 else 1))
