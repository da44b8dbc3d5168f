"""``budget`` and ``max_spend``: their loads, the best arms within them, and what is left."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_number
from ..._typing import Array, Floats
from ._knapsack import Packing, fractional_prices, pack, warn_if_unproved

LIMITS = ("budget", "max_spend")


def limits_of(policy: Any) -> dict[str, float]:
    """Return the limits that a policy sets."""
    return {name: value for name in LIMITS if (value := getattr(policy, name, None)) is not None}


def check_limits(policy: Any) -> None:
    """Raise if a limit is not allowed."""
    if policy.budget is not None:
        check_number("budget", policy.budget, 0, 1, alternative="None or a share: ")
    if policy.max_spend is not None:
        check_number("max_spend", policy.max_spend, 0, alternative="None or a cost per head: ")


def loads_of(limits: Mapping[str, float], shares: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """Return what each group's each arm adds to each limit, and the limits."""
    if "max_spend" in limits and not costs.any():
        raise ValueError(
            "max_spend limits the cost, which is 0. Set cost, or use budget for a share."
        )
    each: dict[str, Array] = {"budget": np.arange(costs.shape[1]) > 0, "max_spend": costs}
    loads = np.reshape([shares[:, None] * each[name] for name in limits], (-1, *costs.shape))
    return loads, np.array(list(limits.values()), dtype=float)


def allocate(
    limits: Mapping[str, float], effects: Floats, shares: Floats, costs: Floats
) -> Packing:
    """Give each group one arm, given its net effects and costs in each; the control comes first."""
    values = np.where((effects < 0) & (costs >= 0), -np.inf, shares[:, None] * effects)
    found = pack(values, *loads_of(limits, shares, costs))
    warn_if_unproved(found.gap, float(values[np.arange(len(values)), found.choice].sum()))
    best = np.where(effects[:, 1:].max(axis=1) >= 0, 1 + effects[:, 1:].argmax(axis=1), 0)
    return replace(found, choice=np.where(shares > 0, found.choice, best))


def standing(
    limits: Mapping[str, float], net: Floats, weight: Floats, costs: Floats
) -> Floats | None:
    """Return each row's place in the queue for its best treatment, or None if all are served.

    The first row has 1, the last that the limits allow 0, and all from twice as far back −1. A tree
    on this spends its leaves where the limits bite.
    """
    step = 1 + len(net) // 2000
    shares, effects = weight[::step] / weight[::step].sum(), np.insert(net[::step], 0, 0, axis=1)
    loads, most = loads_of(limits, shares, np.broadcast_to(costs, effects.shape))
    prices = fractional_prices(shares[:, None] * effects, loads, most)
    if not prices.any():
        return None
    net = net - prices @ loads[:, 0, 1:] / shares[0]
    rank = np.unique(-net.max(axis=1), return_inverse=True)[1]
    mass = np.bincount(rank, weight) / weight.sum()
    place = (np.cumsum(mass) - mass / 2)[rank]
    served = place[np.abs(net.max(axis=1)).argmin()]
    return np.where(
        net == net.max(axis=1, keepdims=True), np.maximum(1 - place / served, -1)[:, None], -1
    )


def spending_table(
    limits: Mapping[str, float], decisions: Array, shares: Floats, costs: Floats, prices: Floats
) -> pd.DataFrame:
    """Return the policy's ``spending_``."""
    used = shares @ (decisions > 0), shares @ costs[np.arange(len(costs)), decisions]
    table = pd.DataFrame({"limit": pd.Series(limits, LIMITS, float), "used": used})
    table["left"] = (table["limit"] - table["used"]).clip(lower=0)
    return table.assign(marginal_gain=pd.Series(prices, list(limits), float))
