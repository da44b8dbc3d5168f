"""Pseudo-observations of a Kaplan-Meier estimate, by the infinitesimal jackknife."""

from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats


class RiskSets(NamedTuple):
    """The distinct ``times``, the people ``at_risk`` and the ``events`` at each; and each row's."""

    times: Floats
    at_risk: Floats
    events: Floats
    of_row: Array

    @classmethod
    def of(cls, time: Floats, event: Array, count: Floats) -> "RiskSets":
        """Someone who is censored at the time of an event is at risk of it."""
        times, of_row = np.unique(time, return_inverse=True)
        leaving = np.bincount(of_row, count)
        at_risk = np.cumsum(leaving[::-1], dtype=float)[::-1]
        events = np.bincount(of_row, count * event).astype(float, copy=False)
        return cls(times, at_risk, events, of_row)


def pseudo_observations(
    time: Floats, event: Array, count: Floats, horizon: float, target: str
) -> Floats:
    """Return θ + n·∂θ/∂wᵢ for each row i, whose mean is θ (Andersen and Pohar Perme, 2010).

    θ is the area under the curve up to the horizon, or its height there. A rise of the hazard hⱼ
    at one time lowers the part of θ that lies beyond by the fraction dhⱼ/(1 − hⱼ).
    """
    event = event & (time <= horizon)
    sets = RiskSets.of(np.minimum(time, horizon), event, count)
    hazard = sets.events / sets.at_risk
    survival = np.cumprod(1 - hazard)
    if target == "survival":
        beyond = np.full(len(survival), survival[-1])
        estimate = survival[-1]
    else:
        beyond = np.cumsum((survival * np.diff(sets.times, append=horizon))[::-1])[::-1]
        estimate = sets.times[0] + beyond[0]

    survivors = sets.at_risk - sets.events
    per_event = np.divide(beyond, survivors, out=np.zeros(len(beyond)), where=survivors > 0)
    per_event *= count.sum()  # what an event at each time takes from that row's value
    if_censored = estimate + np.cumsum(per_event * hazard)
    if_event = if_censored - per_event
    by_status_and_time = np.concatenate([if_censored, if_event])  # (2 * n_times,)
    return by_status_and_time[len(sets.times) * event + sets.of_row]


def expected_censorings(time: Floats, is_censored: Array, count: Floats) -> Floats:
    """Return each row's cumulative hazard of being censored, if all rows have the same hazard."""
    sets = RiskSets.of(time, is_censored, count)
    return np.cumsum(sets.events / sets.at_risk)[sets.of_row]
