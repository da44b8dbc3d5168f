"""Guardrails on a given list of people, beside its hard caps."""

import numpy as np

from .._typing import Floats
from ._caps import Candidates, Caps
from ._prices import Market


def charged_for_guardrails(
    candidates: Candidates, caps: Caps, spend: Floats, loads: Floats, most: Floats
) -> Candidates:
    """Return the candidates less the least charges at which this list keeps its guardrails.

    ``loads`` (n_guardrails, n_items, n_treatments) holds what each treatment adds to a guardrail,
    whose mean over the list may be at ``most`` so much. ``spend`` has the shape of the net effects.
    """
    n_people = candidates.people.sum()
    is_treatable = np.isfinite(candidates.net).all(axis=1)
    limits = list(zip(loads, most, strict=True))
    if caps.n_treated is not None:
        limits.append((np.ones(spend.shape), caps.n_treated / n_people))
    if caps.total_spend is not None:
        limits.append((spend, caps.total_spend / n_people))
    if not is_treatable.any():
        return candidates

    all_loads = np.array([load[is_treatable] for load, _ in limits])
    shares = candidates.people[is_treatable] / n_people
    market = Market(candidates.net[is_treatable], all_loads, shares)
    prices = market.prices(np.array([limit for _, limit in limits]))
    charges = np.tensordot(prices[: len(most)], loads, 1)
    return candidates._replace(net=candidates.net - charges)
