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
    limits: Limits, allocation: Allocation, shares: Floats, costs: Floats
) -> pd.DataFrame:
    """Return the policy's ``spending_``."""
    choice = allocation.choice
    used = {
        "budget": shares @ (choice > 0),
        "max_spend": shares @ costs[np.arange(len(costs)), choice],
    }
    table = pd.DataFrame({"limit": pd.Series(limits.stated, list(used), float), "used": used})
    table["left"] = (table["limit"] - table["used"]).clip(lower=0)
    return table.assign(marginal_gain=pd.Series(allocation.prices, list(limits.stated), float))
