"""Whether propensities come so near 0 or 1 that a few rows carry the estimates."""

from dataclasses import dataclass

import numpy as np

from ._rows import Rows
from ._strata import Strata

# The fewest rows that may carry the variance, once some propensity is below each of these.
_NEEDED_ROWS = {0.01: 100, 0.05: 15}


@dataclass(frozen=True)
class Overlap:
    """The ``least`` probability of an arm, and the expected Σa² and Σa⁴ of the weights a = 1/p.

    ``is_observed`` tells that the probabilities are the arms' shares of their strata. Every weight
    has then occurred, so the standard errors can allow for it.
    """

    least: float = 1.0
    squares: float = 0.0
    fourths: float = 0.0
    is_observed: bool = False

    @classmethod
    def of_strata(cls, strata: Strata) -> "Overlap":
        """Take the weights of the rows in the strata that compare some arms."""
        compares = np.count_nonzero(strata.people, axis=1) > 1
        people = strata.people[compares]
        share = (people / people.sum(axis=1, keepdims=True))[people > 0]
        people = people[people > 0]
        return cls(share.min(initial=1), people @ share**-2, people @ share**-4, is_observed=True)

    @classmethod
    def of(cls, rows: Rows) -> "Overlap":
        """With two arms, the weights that rows might have had count too: the worst seldom occur."""
        if rows.propensity is None:
            return cls()
        is_random = rows.usable & (rows.propensity < 1)  # as all rows are, except in logs
        if not is_random.any():
            return cls()
        propensity = rows.propensity[is_random].astype(float)
        count = 1.0 if rows.frequency is None else rows.frequency[is_random]
        if rows.two_arm_propensity or len(rows.arm.levels) == 2:
            rarer = np.minimum(propensity, 1 - propensity)
            return cls(rarer.min(), (count / rarer).sum(), (count / (rarer * rarer * rarer)).sum())
        return cls(propensity.min(), (count / propensity**2).sum(), (count / propensity**4).sum())

    def __add__(self, other: "Overlap") -> "Overlap":
        least = min(self.least, other.least)
        return Overlap(least, self.squares + other.squares, self.fourths + other.fourths)

    @property
    def problem(self) -> str | None:
        """The cause and the remedy if the overlap is poor, by a heuristic."""
        needed = max(
            (rows for limit, rows in _NEEDED_ROWS.items() if self.least < limit), default=0
        )
        if self.is_observed:
            needed = min(needed, *_NEEDED_ROWS.values())
        if self.squares**2 >= needed * self.fourths:
            return None
        return (
            f"The overlap is poor: propensities come within {self.least:.2g} of 0 or 1, so a few "
            "rows get very large weights, and intervals are too narrow. Leave out the rows whose "
            "propensity is under 0.05 or over 0.95; the results are then about the others."
        )
