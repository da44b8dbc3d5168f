"""A ratio metric as an ordinary outcome, by the delta method."""

import numpy as np

from .._typing import Floats
from ._arms import TooFewRowsError
from ._sums import Sums


def linearised(sums: Sums, owner: Sums) -> Sums:
    """Turn sums over (y, d, covariates) into sums over (R + (y − R·d)/d̄, covariates).

    R = ȳ/d̄ and d̄ are those of each cell's ``owner``: its group and arm. The new outcome has the
    mean R there, and the delta method's variance. Its tails are taken to be those of y.
    """
    means = owner.pivot + owner.offset  # (..., 2 + n_covariates)
    denominator = np.where(owner.count > 0, means[..., 1], 1)
    if (denominator <= 0).any():
        raise TooFewRowsError(
            "The denominator is 0 throughout an arm of some group, which so has no ratio. Use "
            "larger groups."
        )
    ratio = means[..., 0] / denominator

    centred = sums.about(means)
    jacobian = _jacobian(ratio, denominator, width=sums.cross.shape[-1])
    cross = jacobian @ centred.cross @ jacobian.mT
    cross_sq = jacobian @ centred.cross_sq @ jacobian.mT

    higher = centred.higher_at(cross_sq)
    pivot = np.concatenate([ratio[..., None], means[..., 2:]], axis=-1)
    return Sums(pivot, sums.count, sums.mass, cross, cross_sq, higher)


def _jacobian(ratio: Floats, denominator: Floats, width: int) -> Floats:
    """Map the centred (1, y, d, covariates) to (1, (y − R·d)/d̄, covariates), for each cell."""
    without_d = np.delete(np.eye(width), 2, axis=0)
    jacobian = np.broadcast_to(without_d, (*ratio.shape, width - 1, width)).copy()
    jacobian[..., 1, 1] = 1 / denominator
    jacobian[..., 1, 2] = -ratio / denominator
    return jacobian
