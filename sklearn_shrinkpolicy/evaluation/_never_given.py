"""People who were never given some arm, as in the logs of a policy that passes them over."""

import numpy as np

from .._typing import Array, Floats

_LEVEL = 1e-4  # the probability of finding any such people in an experiment with one coin for all


def never_given(count: Floats, decision: Array) -> Array:
    """Mark the arms that a group lacks, if one coin for everyone would hardly have missed them.

    ``count`` and the result have the shape (n_groups, n_arms). The groups with one ``decision`` are
    also tested together, since each of them may be too small to tell.
    """
    by_decision = np.eye(count.shape[1])[decision].T @ count
    return _is_missed(count) | _is_missed(by_decision)[decision]


def _is_missed(count: Floats) -> Array:
    share = count.sum(axis=0) / count.sum()
    probability_of_none = (1 - share) ** count.sum(axis=1, keepdims=True)
    return (count == 0) & (probability_of_none < _LEVEL / (2 * count.size))
