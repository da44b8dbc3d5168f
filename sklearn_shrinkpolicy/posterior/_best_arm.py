"""The probability that each arm is the best, from the posteriors of the arms' differences."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._typing import Floats

# Quadrature nodes: equally likely values of a standard normal. More are more exact, and slower.
_NODES = ndtri((np.arange(64) + 0.5) / 64)


def arm_variances(
    against_control: Floats, against_reference: Floats | None, reference: int
) -> Floats:
    """Return variances of independent arms that approximate the variances of their differences.

    The result has shape (n_groups, n_arms), with the control first. ``against_control`` holds the
    variance of each treatment's difference from the control, shape (n_groups, n_treatments).
    ``against_reference`` holds the variance of its difference from the treatment numbered
    ``reference``, in the same shape. If that is None, the control is taken to be as uncertain as
    the most precise treatment.
    """
    least = against_control.min(axis=1, keepdims=True)
    if against_reference is None:
        return np.column_stack([least / 2, against_control - least / 2])

    # For independent arms, Var(c) = (Var(t − c) + Var(r − c) − Var(t − r)) / 2, where c is the
    # control and r the reference. This is averaged over the remaining treatments t.
    of_pair = against_control[:, [reference]]
    of_control = (against_control + of_pair - against_reference) / 2
    of_control = np.delete(of_control, reference, axis=1).mean(axis=1, keepdims=True)
    closest = np.delete(against_reference, reference, axis=1).min(axis=1, keepdims=True)
    # The comparisons were fitted separately, so the solution can be negative unless it is clipped.
    of_reference = np.clip(of_pair - of_control, 0, closest)
    of_treatments = against_reference - of_reference
    of_treatments[:, [reference]] = of_reference
    return np.column_stack([np.maximum(of_pair - of_reference, 0), of_treatments])


def probability_best(means: Floats, variances: Floats) -> Floats:
    """Return the probability that each of some independent normal arms is the largest.

    For the arm a, this is the mean of Π Φ((x − mean_b) / std_b) over the other arms b, where x
    follows a's distribution. The arguments and the result have shape (n_groups, n_arms).
    """
    std = np.sqrt(variances + 1e-12 * variances.max(axis=1, keepdims=True) + 1e-300)
    best = np.zeros(means.shape)
    for node in _NODES:
        values = means + std * node
        with np.errstate(over="ignore"):
            beats = ndtr((values[:, :, None] - means[:, None, :]) / std[:, None, :])
        best += np.where(np.eye(means.shape[1], dtype=bool), 1, beats).prod(axis=2)
    return best / best.sum(axis=1, keepdims=True)
