"""Ways to keep the limits without targeting: each arm goes to a random share of the people."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._typing import Floats


class Untargeted(NamedTuple):
    """The arms' shares in some random policies, (n_mixes, n_arms), and the limits' ``prices``.

    The first mix is the best, and the prices are what more of each limit would add to its gain.
    """

    mixes: Floats
    prices: Floats


def untargeted(net: Floats, loads: Floats, most: Floats) -> Untargeted:
    """Return the random policies that keep the limits, and that a fitted one should beat.

    ``net`` (n_arms,) and ``loads`` (n_limits, n_arms) are averages over everyone, with the control
    first. Beside the best mix, there is treating no one, and giving each treatment alone to as many
    people as can have it. There is no mix at all if no random policy keeps the limits.
    """
    n_arms = len(net)
    unit = np.abs(net).max() or 1.0
    objectives = [net / unit, *np.eye(n_arms)]
    allowed = [np.ones(n_arms), *np.maximum(np.eye(n_arms), np.eye(n_arms)[0])]
    size = np.where(loads.any(axis=1), np.abs(loads).max(axis=1), 1.0)
    solutions = []
    for objective, upper in zip(objectives, allowed, strict=True):
        result = linprog(
            -objective,
            A_ub=loads / size[:, None],
            b_ub=most / size,
            A_eq=np.ones((1, n_arms)),
            b_eq=1,
            bounds=np.column_stack([np.zeros(n_arms), upper]),
        )
        if result.x is not None:
            solutions.append(result)
    if not solutions:
        return Untargeted(np.zeros((0, n_arms)), 0 * most)
    distinct = dict.fromkeys(tuple(solution.x.round(12)) for solution in solutions)
    return Untargeted(np.array(list(distinct)), -unit * solutions[0].ineqlin.marginals / size)
