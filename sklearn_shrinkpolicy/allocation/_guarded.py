"""Guardrails on a given list of people, beside its hard caps."""

import numpy as np

from .._typing import Floats
from ._caps import Candidates, Caps
from ._prices import Market


def charged_for_guardrails(
    candidates: Candidates, caps: Caps, spend: Floats, loads: Floats, most: Floats
) -> Candidates:
    """Return the candidates, with a charge for each guardrail taken from their net effects.

    ``loads`` (n_guardrails, n_items, n_treatments) holds what each treatment adds to each
    guardrail's quantity, and ``most`` (n_guardrails,) bounds the mean of that quantity over the
    list. ``spend`` has the shape (n_items, n_treatments).

    The guardrails and the caps are priced together, but only the guardrails are charged here, since
    :class:`CappedList` enforces the caps. A negative load gives a negative charge, which can make a
    negative net effect positive.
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
