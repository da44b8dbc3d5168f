"""Tests of whether the levels of a column hold the arms in the expected proportions."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betainc, chdtrc, ndtr, ndtri

from .._typing import Array, Floats
from ._rows import Rows


class Units(NamedTuple):
    """Rows, or cells of them: each one's ``arm``, Σa and Σa² over its people, and any cluster.

    a is a person's weight, with which every level should hold the arms in the same proportions.
    """

    arm: Array
    n_arms: int
    weight: Floats
    squares: Floats
    cluster: Array | None

    @classmethod
    def of(cls, rows: Rows, used: Array, arm: Array, n_arms: int) -> "Units":
        """Take the ``used`` rows, whose ``arm`` is given."""
        frequency, _, design = rows.weights(used)
        people = np.broadcast_to(1.0, len(used)) if frequency is None else frequency
        weight = people if design is None else people * design
        squares = people if design is None else weight * design
        cluster = None if rows.cluster is None else rows.cluster.positions(used)
        return cls(arm, n_arms, weight, squares, cluster)

    def take(self, units: Array) -> "Units":
        """Keep these units."""
        cluster = None if self.cluster is None else self.cluster[units]
        return Units(self.arm[units], self.n_arms, self.weight[units], self.squares[units], cluster)


class LevelSplit(NamedTuple):
    """Each level's ``weight`` in each arm, and the ``squares`` of its independent parts."""

    weight: Floats  # (n_levels, n_arms)
    squares: Floats

    @classmethod
    def of(cls, units: Units, level: Array) -> "LevelSplit":
        """Tabulate the units by their levels, which count from 0."""
        cell = level.astype(np.intp) * units.n_arms + units.arm
        n_cells = (int(level.max()) + 1) * units.n_arms
        weight: Array = np.bincount(cell, units.weight, n_cells)
        if units.cluster is None:
            squares: Array = np.bincount(cell, units.squares, n_cells)
        else:
            shape = (n_cells, units.cluster.max() + 1)
            squares = sparse.csr_array((units.weight, (cell, units.cluster)), shape).power(2).sum(1)
        return cls(weight.reshape(-1, units.n_arms), squares.reshape(-1, units.n_arms))

    @property
    def level_shares(self) -> Floats:
        """Each level's part of all the weight."""
        return self.weight.sum(axis=1) / self.weight.sum()

    def z_scores(self, expected: Floats | None = None) -> Floats:
        """Return how far each arm's share is from the ``expected``, or from that of all levels.

        These are exact binomial tests of each arm against the rest, on Kish's effective counts, as
        normal deviates of at least 0. The shape is (n_levels, n_arms).
        """
        shares = self.weight.sum(axis=0) / self.weight.sum() if expected is None else expected
        this_arm = _EffectiveCounts.of(self.weight, self.squares)
        others = _EffectiveCounts.of(_of_other_arms(self.weight), _of_other_arms(self.squares))
        odds = shares / this_arm.worth * others.worth / (1 - shares)
        probability = odds / (1 + odds)
        too_many = betainc(np.maximum(this_arm.people, 1e-300), others.people + 1, probability)
        too_few = betainc(np.maximum(others.people, 1e-300), this_arm.people + 1, 1 - probability)
        z = -ndtri(np.clip(np.minimum(too_many, too_few), 1e-300, 0.5))
        if expected is None:  # a level pulls the overall shares toward its own
            z /= np.sqrt(np.maximum(1 - self.level_shares, 0.01))[:, None]
        return z

    def p_value(self) -> float:
        """Test that all the levels have the same proportions, against small differences in many."""
        is_ample = _EffectiveCounts.of(self.weight, self.squares).people.sum(axis=1) >= 10
        n_arms = self.weight.shape[1]
        squares = (self.z_scores() ** 2).sum(axis=1) * (1 - self.level_shares)
        statistic = squares[is_ample].sum() * (n_arms - 1) / n_arms
        return float(chdtrc(max(is_ample.sum() - 1, 1) * (n_arms - 1), statistic))


def arms_p_values(z: Floats) -> Floats:
    """Return two-sided p-values that allow for the arms on the last axis; two give one test."""
    return 2 * ndtr(-z) * (z.shape[-1] if z.shape[-1] > 2 else 1)


def _of_other_arms(table: Floats) -> Floats:
    return table @ (1 - np.eye(table.shape[1]))


class _EffectiveCounts(NamedTuple):
    """A weight as a number of ``people`` of equal ``worth``; the largest if there are none."""

    people: Floats
    worth: Floats

    @classmethod
    def of(cls, weight: Floats, squares: Floats) -> "_EffectiveCounts":
        worth = squares / np.where(weight > 0, weight, np.inf)
        worth = np.where(worth > 0, worth, worth.max(axis=0))
        return cls(weight / worth, worth)
