"""The check that every arm has enough events for its mean to be trusted."""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats, Label
from ..moments import Rows
from ._context import Check, quoted

_FEW_EVENTS = 10
_NEAR_TOP = 0.5  # standard deviations within which an outcome counts as at its arm's highest value


def count_below_top(rows: Rows, arms: Sequence[Label]) -> Floats:
    """Count each arm's people whose outcome is clearly below a top value that most others have.

    These are the events behind a survival outcome. Whoever had none has about the highest
    pseudo-observation, though not exactly, so the sums cannot tell them apart. An arm in which
    most people are not near the top, or that is too small to show a top, gets NaN. The shape is
    (n_arms,).
    """
    position = rows.arm.position_in(arms)
    below = np.zeros(len(arms))
    people = np.zeros(len(arms))
    for arm in range(len(arms)):
        used = np.flatnonzero((position == arm) & rows.usable)
        count = np.ones(len(used)) if rows.frequency is None else rows.frequency[used]
        outcome = rows.outcome[used].astype(float)
        shortfall = outcome.max(initial=-np.inf) - outcome
        people[arm] = count.sum()
        if shortfall.any():
            variance = np.cov(shortfall, aweights=count, bias=True)
            below[arm] = count @ (shortfall > _NEAR_TOP * np.sqrt(variance))

    has_top = (below < people / 2) & (people >= 2 * _FEW_EVENTS)
    # an arm with one outcome for all has no events only if another arm shows what an event is
    return np.where(has_top & below[has_top].any(), below, np.nan)


def few_events(events: Floats, n_rows: Floats, arms: Sequence[Label]) -> Check:
    """Check each arm's number of events, which is NaN if they were not counted."""
    if np.isnan(events).all():
        return Check.untested("No events were counted: the outcome is not yes/no, nor mostly 0.")
    arm = int(np.nanargmin(events))
    if events[arm] >= _FEW_EVENTS:
        return Check(True, f"Every arm has {events[arm]:,.0f} events or more.")
    return Check(
        False,
        f"The arm {quoted(arms[arm])} has only {events[arm]:.0f} events (outcomes of the rarer "
        f"kind) in {n_rows[arm]:,.0f} rows, so chance decides the result. Run the experiment "
        "longer, or use an outcome that is more common.",
    )
