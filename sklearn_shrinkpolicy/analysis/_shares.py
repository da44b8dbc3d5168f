"""How a fitted policy divides the people among its groups and its arms."""

from .._typing import Floats
from ..policies import Fit, SegmentFit, TableFit


def population_shares(fit: Fit) -> Floats:
    """Return each group's or segment's share of the people."""
    if isinstance(fit, SegmentFit):
        return fit.shares
    assert isinstance(fit, TableFit)
    return fit.rules[0].shares


def arm_shares(fit: Fit) -> Floats:
    """Return the share of the people who get each arm."""
    return population_shares(fit) @ fit.probabilities(fit.groups)


def single_arm(fit: Fit) -> int | None:
    """Return the arm that everyone gets, or None if the policy targets."""
    shares = arm_shares(fit)
    return int(shares.argmax()) if shares.max() > 1 - 1e-12 else None
