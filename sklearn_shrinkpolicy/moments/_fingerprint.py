"""A few numbers by which the rows of a fit are known again, although the fit keeps none of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._typing import Label
from ._moments import Moments


class Fingerprint(NamedTuple):
    """The ``people`` in each arm, and their ``mean`` outcome.

    The mean is NaN for weighted rows, since the same rows may come again without their weights.
    """

    people: tuple[float, ...]
    mean: float

    @classmethod
    def of(cls, moments: Moments, arms: Sequence[Label]) -> Self:
        """Take the rows of these arms."""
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
