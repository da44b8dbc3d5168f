"""A small summary by which a fitted policy recognises its training rows without keeping them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._typing import Label
from ._moments import Moments
from ._sums import Sums

# Means count as equal within this many standard errors. That passes outcomes which an export has
# rounded, and takes about one new trial in 500 for the old one, if their arms' sizes are equal too.
_TOLERANCE = 0.003


class Fingerprint(NamedTuple):
    """The number of ``people`` in each arm, their ``mean`` outcome, and whether that is weighted.

    The mean is NaN for a policy that was saved without it.
    """

    people: tuple[float, ...]
    mean: float
    is_weighted: bool

    @classmethod
    def of(cls, moments: Moments, arms: Sequence[Label]) -> Self:
        """Compute the fingerprint of the rows whose arm is one of ``arms``."""
        by_label = dict(zip(moments.arms, moments.arm_counts.tolist(), strict=True))
        people = tuple(by_label.get(arm, 0.0) for arm in arms)
        if not any(people):
            return cls(people, np.nan, is_weighted=False)
        sums = _sums_of(moments, arms)
        mean = (sums.pivot + sums.offset)[0, 0]
        # (Σa)² = n·Σa² only if all the weights a are equal.
        is_weighted = sums.weight[0] ** 2 < (1 - 1e-9) * sums.count[0] * sums.cross_sq[0, 0, 0]
        rounded = float(f"{mean:.12g}")  # later digits depend on the order of the rows
        return cls(people, rounded, bool(is_weighted))

    def matches(self, moments: Moments, arms: Sequence[Label]) -> bool:
        """Tell whether these may be the sums of the same rows.

        The same rows may come again without their weights, and then only the counts are compared.
        """
        other = self.of(moments, arms)
        if not np.allclose(self.people, other.people, rtol=1e-9):
            return False
        if np.isnan(self.mean) or self.is_weighted != other.is_weighted:
            return True
        sums = _sums_of(moments, arms).centred()
        std_error = np.sqrt(max(sums.cross_sq[0, 1, 1], 0)) / sums.weight[0]
        return bool(abs(self.mean - other.mean) <= _TOLERANCE * std_error + 1e-11 * abs(self.mean))


def _sums_of(moments: Moments, arms: Sequence[Label]) -> Sums:
    """Add up the cells of these arms into one."""
    is_listed = np.array([label in arms for label in moments.arms])
    cells = moments.sums[is_listed[moments.arm_codes]]
    return cells.combine(np.zeros(len(cells.count), dtype=np.intp), 1)
