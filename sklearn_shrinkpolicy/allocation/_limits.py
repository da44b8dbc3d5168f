"""The limits ``budget``, ``max_spend`` and ``guardrails``, and the best arms within them.

An arm's load on a limit is what giving that arm adds to the limited quantity.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_number
from .._typing import Array, Floats
from ._knapsack import pack
from ._problem import Allocation, Loads, UnmetLimitsError, warn_if_unproved
from ._required import pack_with_requirements

_OWN_NAMES = ("budget", "max_spend")


class Limit(NamedTuple):
    """A bound on the mean of a ``quantity`` per person.

    ``value`` is an upper bound if ``sign`` is 1, and a lower bound if it is −1. The quantity is
    "budget" for being treated, "max_spend" for the cost, or a metric's name for the change in that
    metric.
    """

    quantity: str
    value: float
    sign: float = 1.0

    @property
    def name(self) -> str:
        """The limit's row in a policy's ``spending_``."""
        return self.quantity if self.sign > 0 else f"{self.quantity} (lowest)"


@dataclass(frozen=True)
class Limits:
    """The largest share to treat, the most to spend per person, and limits on metrics' changes.

    Its length is the number of limits that are set, so it is false if there are none.
    """

    budget: float | None = None
    max_spend: float | None = None
    guardrails: Mapping[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.each)

    @property
    def each(self) -> list[Limit]:
        """The limits that are set. Prices and loads come in this order."""
        own = zip(_OWN_NAMES, (self.budget, self.max_spend), strict=True)
        limits = [Limit(name, value) for name, value in own if value is not None]
        for metric, stated in (self.guardrails or {}).items():
            lowest, highest = _ends(stated)
            limits += [] if highest is None else [Limit(metric, highest)]
            limits += [] if lowest is None else [Limit(metric, lowest, -1.0)]
        return limits

    @property
    def most(self) -> Floats:
        """The most that each limit's signed quantity may be, shape (n_limits,)."""
        return np.array([limit.sign * limit.value for limit in self.each], dtype=float)

    def check(self) -> None:
        """Raise if a limit is not allowed."""
        if self.budget is not None:
            check_number("budget", self.budget, 0, 1, alternative="None or a share: ")
        if self.max_spend is not None:
            check_number("max_spend", self.max_spend, 0, alternative="None or a cost per person: ")
        if self.guardrails is None:
            return
        if not isinstance(self.guardrails, Mapping):
            raise ValueError(
                "guardrails must be a dict from a metric's name to its limit, such as "
                f"{{'unsubscribed': 0.002}}; got {self.guardrails!r}."
            )
        for metric, stated in self.guardrails.items():
            _check_guardrail(metric, stated)

    def per_person(self, spend: Floats, changes: Mapping[str, Floats]) -> Floats:
        """Return what each arm adds to each limit's signed quantity, (n_limits, n_items, n_arms).

        ``spend`` and each metric's ``changes`` have the shape (n_items, n_arms), control first.
        """
        is_treatment = np.broadcast_to(np.arange(spend.shape[1]) > 0, spend.shape)
        quantities: dict[str, Array] = {"budget": is_treatment, "max_spend": spend, **changes}
        signed = [limit.sign * quantities[limit.quantity] for limit in self.each]
        return np.reshape(signed, (-1, *spend.shape))

    def loads(self, shares: Floats, spend: Floats, changes: Mapping[str, Floats]) -> Loads:
        """Return the loads of groups with these shares: ``per_person`` times each group's share."""
        self.check_spend(spend)
        return Loads(shares[:, None] * self.per_person(spend, changes), self.most)

    def check_spend(self, spend: Floats) -> None:
        """Raise if the spend is limited, and nothing costs anything."""
        if self.max_spend is not None and not spend.any():
            raise ValueError(
                "max_spend limits the cost, which is 0. Set cost, or use budget for a share."
            )


def _ends(stated: Any) -> tuple[Any, Any]:
    """Return a guardrail's lowest and highest change, either of which may be None."""
    return tuple(stated) if isinstance(stated, tuple | list) else (None, stated)


def _check_guardrail(metric: Any, stated: Any) -> None:
    if not isinstance(metric, str) or metric in _OWN_NAMES:
        raise ValueError(
            f"guardrails has the key {metric!r}. Its keys must be the names of metrics, other than "
            "'budget' and 'max_spend'."
        )
    name = f"guardrails[{metric!r}]"
    ends = _ends(stated)
    if len(ends) != 2 or ends == (None, None):
        raise ValueError(f"{name} must be a number, or a pair (lowest, highest); got {stated!r}.")
    lowest, highest = (end if end is None else check_number(name, end) for end in ends)
    if lowest is not None and highest is not None and lowest > highest:
        raise UnmetLimitsError(f"{name} has its lowest value above its highest. Swap them.")


def best_arms(net: Floats) -> Array:
    """Return each row's best arm, 0 for the control, from (n_rows, n_treatments). A tie treats."""
    if net.shape[1] == 1:
        return (net[:, 0] >= 0).astype(np.intp)
    return np.where(net.max(axis=1) >= 0, 1 + net.argmax(axis=1), 0)


def best_within(effects: Floats, shares: Floats, loads: Loads) -> Allocation:
    """Give each group the arm that maximises the total gain within the limits.

    ``effects`` (n_groups, n_arms) holds the net effects, with the control first. An arm with a
    negative effect is considered only if it makes room under some limit. A group with no share uses
    nothing, so it gets its best arm.
    """
    frees_nothing = (loads.amounts >= 0).all(axis=0)
    values = np.where((effects < 0) & frees_nothing, -np.inf, shares[:, None] * effects)
    allocation = best_options(values, loads)
    choice = np.where(shares > 0, allocation.choice, best_arms(effects[:, 1:]))
    return Allocation(choice, allocation.prices)


def best_options(values: Floats, loads: Loads) -> Allocation:
    """Maximise the sum of one of each item's ``values`` (n_items, n_options), within the limits."""
    if (loads.limits < 0).any():
        return pack_with_requirements(values, loads)
    packing = pack(values, loads)
    warn_if_unproved(packing.gap, float(values[np.arange(len(values)), packing.choice].sum()))
    return Allocation(packing.choice, packing.prices)
