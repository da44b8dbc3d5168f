"""Choosing under budgets and constraints: arrays in, arrays out."""

from ._caps import Candidates, CappedList, Caps, chosen
from ._grid import Grid
from ._guarded import guarded_arms
from ._limits import Limit, Limits, best_arms, best_within
from ._prices import Market, mean_of_chosen, priority
from ._problem import Allocation, Loads, UnmetLimitsError
from ._untargeted import Untargeted, untargeted

__all__: list[str] = []
