"""What an analysis says of an outcome that was made from censored times."""

import numpy as np

from .._printable import printable
from .._text import percent_text
from .._typing import Table
from ..effects import Times, column_behind_censoring
from ._context import Check, Line, quoted
from ._events import few_events


def notes_on_times(times: Times, horizon: float, estimand: str) -> list[Line]:
    """Name the outcome, and give the share of each arm that is censored."""
    shares = times.censored_shares(horizon)
    censored = ", ".join(f"{percent_text(share)} of {quoted(arm)}" for arm, share in shares.items())
    assumption = "The estimates need this to depend on nothing but the arm."
    return [
        Line("Outcome", f"The {printable(estimand)}, from Kaplan-Meier pseudo-observations."),
        Line("Censored", f"{censored}, before the horizon. {assumption}"),
    ]


def checks_of_times(times: Times, horizon: float, X: Table) -> dict[str, Check]:
    """Check the events up to the horizon, and that censoring does not depend on X."""
    is_event = times.event & (times.time <= horizon)
    by_arm = times.rows_by_arm
    events = np.array([times.people[rows] @ is_event[rows] for rows in by_arm.values()])
    people = np.array([times.people[rows].sum() for rows in by_arm.values()])
    return {
        "few_events": few_events(events, people, list(by_arm)),
        "censoring": _censoring(times, horizon, X),
    }


def _censoring(times: Times, horizon: float, X: Table) -> Check:
    column = column_behind_censoring(times, horizon, X)
    if column is None:
        return Check(True, "Within each arm, censoring depends on no column beyond chance.")
    return Check(
        False,
        f"Censoring depends on the column {quoted(column)}, as when some people were enrolled "
        "later or left sooner, so the effects may be biased. Use an earlier horizon, or analyse "
        "each of its levels on its own.",
    )
