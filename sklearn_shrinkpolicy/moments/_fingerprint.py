"""A small summary by which a fitted policy recognises its training rows without keeping them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._typing import Label
from ._moments import Moments


class Fingerprint(NamedTuple):
    """The number of ``people`` in each arm, and the ``mean`` outcome over all those arms.

    The mean is NaN if the rows have propensities or survey weights, because the same rows may be
    passed again without those weights. Only the counts are compared in that case.
    """

    people: tuple[float, ...]
    mean: float

    @classmethod
    def of(cls, moments: Moments, arms: Sequence[Label]) -> Self:
        """Compute the fingerprint of the rows whose arm is one of ``arms``."""
        by_label = dict(zip(moments.arms, moments.arm_counts.tolist(), strict=True))
        people = tuple(by_label.get(arm, 0.0) for arm in arms)
        if moments.design.has_propensity or moments.design.has_survey_weight or not any(people):
            return cls(people, np.nan)
        is_listed = np.array([label in arms for label in moments.arms])
        sums = moments.sums[is_listed[moments.arm_codes]]
        mean = np.average((sums.pivot + sums.offset)[:, 0], weights=sums.count)
        return cls(people, float(f"{mean:.9g}"))  # later digits depend on the order of the rows

    def matches(self, other: "Fingerprint") -> bool:
        """Tell whether these may be the same rows."""
        means_differ = abs(self.mean - other.mean) > 1e-6 * abs(self.mean) + 1e-12
        return np.allclose(self.people, other.people, rtol=1e-9) and not means_differ
