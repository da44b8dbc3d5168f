"""What treatment costs, and what is spent of a policy's limits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._checks import check_number
from ..._typing import Floats, Label, PerGroup
from ...allocation import Allocation, Limits
from ...groups import Keys, is_keyed, read_keyed, refuse_per_row
from ...moments import control_label


def cost_of(cost: PerGroup, groups: Keys) -> Floats:
    """Return the cost of treating one person of each group."""
    if is_keyed(cost):
        return read_keyed(cost, groups, "cost").for_groups(groups)
    return np.full(len(groups), float(cost))


def arm_costs(cost: PerGroup, arms: tuple[Label, ...]) -> Floats:
    """Return each arm's cost, from one number or a dict by arm. The control comes first."""
    if isinstance(cost, Mapping | pd.Series):
        cost = dict(cost)
    else:
        cost = dict.fromkeys(arms[1:], check_number("cost", cost, alternative="a dict by arm, or "))
    if lacking := [arm for arm in arms[1:] if arm not in cost]:
        raise ValueError(f"cost has no entry for the arms {lacking}. Give each arm a cost.")
    return np.array([0.0, *(check_number("cost", cost[arm]) for arm in arms[1:])])


def check_arm_costs(cost: PerGroup, control: Label) -> None:
    """Raise unless ``cost`` is a number, a name, or keyed by arm with nothing for the control."""
    if isinstance(cost, str):
        return
    refuse_per_row(cost, 2)
    if not isinstance(cost, Mapping | pd.Series):
        check_number("cost", cost, alternative="a dict keyed by arm, or ")
    elif np.any(dict(cost).get(control_label(control), 0) != 0):
        raise ValueError("cost is counted above the control's, so the control's own must be 0.")


def cost_of_arm(cost: PerGroup, arm: Label) -> PerGroup:
    """Return one arm's entry in a cost that may be keyed by arm."""
    if not is_keyed(cost):
        return cost
    if arm not in dict(cost):
        raise ValueError(
            f"cost has no entry for the arm {arm!r}; its keys are {list(dict(cost))}. "
            "Give each arm a cost."
        )
    return dict(cost)[arm]


def spending_table(
    limits: Limits, allocation: Allocation, shares: Floats, quantities: Mapping[str, Floats]
) -> pd.DataFrame:
    """Return the policy's ``spending_``.

    ``quantities`` holds the spend and each metric's change, by group and arm.
    """
    choice = allocation.choice
    chosen = np.arange(len(choice)), choice
    used = {  # a group that holds no one may have no estimate
        name: shares @ np.where(shares > 0, by_arm[chosen], 0)
        for name, by_arm in quantities.items()
    }
    used["budget"] = shares @ (choice > 0)

    rows = {name: [np.nan, used[name], np.nan, np.nan] for name in ("budget", "max_spend")}
    for limit, price in zip(limits.each, allocation.prices, strict=True):
        left = np.maximum(limit.sign * (limit.value - used[limit.quantity]), 0)
        rows[limit.name] = [limit.value, used[limit.quantity], left, price]
    columns = ["limit", "used", "left", "marginal_gain"]
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float, columns=columns)
