"""A ratio metric as an ordinary outcome, by the delta method."""

import numpy as np

from ._arms import TooFewRowsError
from ._sums import Sums


def linearised(sums: Sums, owner: Sums) -> Sums:
    """Turn sums over (y, d, covariates) into sums over (R + (y − R·d)/d̄, covariates).

    R = ȳ/d̄ and d̄ are those of each cell's ``owner``: its group and arm. The new outcome has the
    mean R there, and the delta method's variance. Its tails are taken to be those of y.
    """
    means = owner.pivot + owner.offset
    size = np.where(owner.count > 0, means[..., 1], 1)
    if (size <= 0).any():
        raise TooFewRowsError(
            "The denominator is 0 throughout an arm of some group, which so has no ratio. Use "
            "larger groups."
        )
    ratio, width = means[..., 0] / size, sums.cross.shape[-1]
    change = np.broadcast_to(np.delete(np.eye(width), 2, 0), (*size.shape, width - 1, width)).copy()
    change[..., 1, 1], change[..., 1, 2] = 1 / size, -ratio / size
    centred = sums.about(means)
    cross, cross_sq = (change @ each @ change.mT for each in (centred.cross, centred.cross_sq))
    before = centred.cross_sq[..., 1, 1]
    stretch = np.sqrt(np.maximum(cross_sq[..., 1, 1], 0) / np.where(before > 0, before, np.inf))
    higher = centred.higher * stretch[..., None] ** np.array([3, 4, 0])
    pivot = np.concatenate([ratio[..., None], means[..., 2:]], axis=-1)
    return Sums(pivot, sums.count, sums.mass, cross, cross_sq, higher)
