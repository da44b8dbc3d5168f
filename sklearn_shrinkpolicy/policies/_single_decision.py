"""One decision for everyone, as a policy that is saved and applied like any other."""

import numpy as np

from .._typing import Floats, Name
from ..allocation import Allocation
from ..moments import DesignRecord
from ..segments import Words
from ._fitted._fit import Fit, as_policy
from ._fitted._segment_fit import Estimates, SegmentFit, segment_keys
from ._segment import SegmentPolicy


def single_decision(
    like: Fit, columns: tuple[Name, ...] | int, arm: int, costs: Floats, estimates: Estimates
) -> SegmentPolicy:
    """Return a policy of one segment that gives ``arm``, with the arms and direction of a fit.

    ``columns`` holds the names of X's columns, or their number. ``costs`` has one for each arm.
    """
    settings = like.outcome_settings
    policy = SegmentPolicy(
        max_segments=1,
        cost=dict(zip(like.arms[1:], costs[1:].tolist(), strict=True)),
        control=like.arms[0],
        treated=settings.treated,
        greater_is_better=settings.greater_is_better,
        missing=settings.missing,
    )
    fit = SegmentFit(
        policy,
        like.arms,
        segment_keys(1),
        None,
        names=None if isinstance(columns, int) else columns,
        features=[],
        segments=[{}],
        model=None,
        bin_shares={},
        words=[Words.plain("everyone")],
        estimates=estimates,
        shares=np.ones(1),
        allocation=Allocation(np.array([arm]), np.zeros(0)),
        importances=np.zeros(columns if isinstance(columns, int) else len(columns)),
        design=DesignRecord(),
    )
    return as_policy(fit)
