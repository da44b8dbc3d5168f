"""Which rows share a Kaplan-Meier curve, when the arms were assigned within strata."""

from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats
from ..moments import Assigned

_AMPLE = 50  # the people that a stratum needs in each arm to get separate curves


class Pools(NamedTuple):
    """Each row's ``pool`` of strata and its ``weight`` in that pool, both of shape (n_rows,).

    Each arm of a pool gets one Kaplan-Meier curve.
    """

    pool: Array
    weight: Floats


def pool_strata(assigned: Assigned, is_followed: Array) -> Pools:
    """Pool the strata that hold the same arms. ``is_followed`` marks rows that reach the horizon.

    The weights give every arm of a pool the same mix of strata. A large stratum that is followed to
    the horizon in each arm forms a pool by itself, so that censoring may differ by stratum. But it
    stays in the common pool if some arm of that pool would otherwise have no row that reaches the
    horizon.
    """
    assert assigned.stratum is not None
    people = assigned.units_by_stratum()
    is_held = people > 0
    reaches = np.bincount(assigned.place, is_followed, people.size).reshape(people.shape) > 0
    kind = np.unique(is_held, axis=0, return_inverse=True)[1]
    is_alone = np.all(~is_held | (reaches & (people >= _AMPLE)), axis=1)

    rest_reaches = np.zeros((kind.max() + 1, people.shape[1]), dtype=bool)
    np.logical_or.at(rest_reaches, kind[~is_alone], reaches[~is_alone])
    is_stranded = ~is_alone & np.any(is_held & ~rest_reaches[kind], axis=1)
    is_alone &= ~np.isin(kind, kind[is_stranded])

    pool = np.where(is_alone, len(kind) + np.arange(len(kind)), kind)
    weight = people.sum(axis=1)[assigned.stratum] / people.ravel()[assigned.place]
    return Pools(pool[assigned.stratum], weight)
