"""Hard caps on a given list: the most people to treat, and the most to spend on all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import check_count, check_number
from .._options import option
from .._typing import Array, Floats
from ._limits import best_arms

_BISECTIONS = 60
_TOP_UPS = 30  # rounds, in each of which only cheaper people are left
_SPEND_BISECTIONS = 30  # fewer, because each step solves for the cap on people again


@dataclass(frozen=True)
class Caps:
    """The most people to treat, and the most to spend on them. At least one must be set."""

    n_treated: int | None
    total_spend: float | None

    def __post_init__(self) -> None:
        if self.n_treated is None and self.total_spend is None:
            raise ValueError("Give n_treated, total_spend or both. With no cap, use predict.")
        if self.n_treated is not None:
            check_count(option("n_treated").rstrip("="), self.n_treated, 0)
        if self.total_spend is not None:
            check_number(option("total_spend").rstrip("="), self.total_spend, 0)


class Candidates(NamedTuple):
    """Items that each stand for some interchangeable people, such as a group or a single row.

    ``net`` (n_items, n_treatments) holds the net effect per person, and ``people`` (n_items,) the
    number of people in each item.
    """

    net: Floats
    people: Floats

    def at_the_margin(self, load: Floats, cap: float) -> tuple[Array, Array]:
        """Return each item's arm at the least price that keeps a cap, and at one just below that.

        The two differ for the items at the margin. ``load`` has the shape of ``net``.
        """
        generous = best_arms(self.net)
        if self.people @ chosen(load, generous) <= cap:
            return generous, generous
        low = 0.0
        high = _price_of_none(self.net, load)
        strict = best_arms(self.net - high * load)
        used = self.people @ chosen(load, strict)
        # Only the items whose arm differs between the two prices need be looked at again.
        undecided = np.flatnonzero(strict != generous)
        for _ in range(_BISECTIONS):
            price = (low + high) / 2
            own_load = load[undecided]
            arms = best_arms(self.net[undecided] - price * own_load)
            added = chosen(own_load, arms) - chosen(own_load, strict[undecided])
            if (total := used + self.people[undecided] @ added) <= cap:
                high, used, strict[undecided] = price, total, arms
            else:
                low, generous[undecided] = price, arms
            undecided = undecided[strict[undecided] != generous[undecided]]
        return strict, generous


def _price_of_none(net: Floats, load: Floats) -> float:
    """Return a price at which no treatment with a positive load is worth its charge."""
    is_priced = (load > 0) & (net > 0)
    return 2 * float(np.divide(net, load, where=is_priced, out=np.zeros(net.shape)).max()) or 1.0


def chosen(values: Floats, arms: Array) -> Floats:
    """Return each item's value (n_items, n_treatments) for its arm, with 0 for the control."""
    if values.shape[1] == 1:
        return values[:, 0] * arms
    return np.where(arms > 0, values[np.arange(len(arms)), arms - 1], 0.0)


class CappedList:
    """Chooses the arms of a list of rows, each of which belongs to one item of the ``candidates``.

    ``to_rows`` gives each row the value of its item. ``in_order`` takes the positions of rows that
    are tied at the margin, and returns them in the order in which they are served.
    """

    def __init__(
        self,
        candidates: Candidates,
        to_rows: Callable[[Array], Array],
        in_order: Callable[[Array], Array],
    ) -> None:
        self._candidates = candidates
        self._to_rows = to_rows
        self._in_order = in_order

    def arms(self, caps: Caps, spend: Floats) -> Array:
        """Return each row's arm within the caps. ``spend`` is (n_items, n_treatments)."""
        arms = self._by_prices(caps, spend)
        return arms if caps.total_spend is None else self._topped_up(arms, caps, spend)

    def _topped_up(self, arms: Array, caps: Caps, spend: Floats) -> Array:
        """Spend what is left on untreated people whom it can pay for, the best value first.

        Prices stop at the first person who does not fit, though cheaper people may follow.
        """
        assert caps.total_spend is not None
        net = self._candidates.net
        spend_of_rows = self._to_rows(spend)
        for _ in range(_TOP_UPS):
            money = caps.total_spend - chosen(spend_of_rows, arms).sum()
            places = (
                len(arms) if caps.n_treated is None else caps.n_treated - np.count_nonzero(arms)
            )
            is_affordable = (net > 0) & (spend > 0) & (spend <= money)
            if places <= 0 or not is_affordable.any():
                break
            value = np.divide(net, spend, where=is_affordable, out=np.zeros(net.shape))
            best_value = self._to_rows(value.max(axis=1))
            waiting = np.flatnonzero((arms == 0) & (best_value > 0))
            if not len(waiting):
                break
            waiting = self._in_order(waiting)
            waiting = waiting[np.argsort(-best_value[waiting], kind="stable")][:places]
            offered = 1 + self._to_rows(value.argmax(axis=1))[waiting]
            fits = np.cumsum(chosen(spend_of_rows[waiting], offered)) <= money
            arms[waiting[fits]] = offered[fits]
        return arms

    def _by_prices(self, caps: Caps, spend: Floats) -> Array:
        """Return each row's arm at the least prices that keep the caps."""
        n_treated = caps.n_treated
        total_spend = caps.total_spend
        if n_treated is None:
            assert total_spend is not None
            return self._within(self._candidates, spend, total_spend)
        arms = self._at_most(n_treated, self._candidates.net)
        if total_spend is None:
            return arms
        spend_of_rows = self._to_rows(spend)
        if chosen(spend_of_rows, arms).sum() <= total_spend:
            return arms

        # Both caps matter. Raise the price of money until the best people fit, and then serve
        # those who would have been next at a price just below.
        low, high = 0.0, _price_of_none(self._candidates.net, spend)
        strict, generous = self._at_most(n_treated, self._candidates.net - high * spend), arms
        for _ in range(_SPEND_BISECTIONS):
            price = (low + high) / 2
            arms = self._at_most(n_treated, self._candidates.net - price * spend)
            if chosen(spend_of_rows, arms).sum() <= total_spend:
                high, strict = price, arms
            else:
                low, generous = price, arms
        generous = np.where(generous > 0, generous, strict)
        people = np.broadcast_to(1.0, spend_of_rows.shape)
        return self._filled(strict, generous, [(spend_of_rows, total_spend), (people, n_treated)])

    def _at_most(self, n_treated: float, net: Floats) -> Array:
        candidates = self._candidates._replace(net=net)
        return self._within(candidates, np.broadcast_to(1.0, net.shape), n_treated)

    def _within(self, candidates: Candidates, load: Floats, cap: float) -> Array:
        strict, generous = map(self._to_rows, candidates.at_the_margin(load, cap))
        return self._filled(strict, generous, [(self._to_rows(load), cap)])

    def _filled(self, strict: Array, generous: Array, caps: list[tuple[Floats, float]]) -> Array:
        """Move the rows at the margin from their ``strict`` to their ``generous`` arm, in turn.

        It stops at the first row that would pass a cap. Each of ``caps`` is a pair of the rows'
        loads (n_rows, n_treatments) and the most that they may add up to.
        """
        waiting = np.flatnonzero(strict != generous)
        if not len(waiting):
            return strict
        waiting = self._in_order(waiting)
        fits = np.ones(len(waiting), dtype=bool)
        for load, cap in caps:
            own_load = load[waiting]
            added = chosen(own_load, generous[waiting]) - chosen(own_load, strict[waiting])
            # a sum of costs such as 0.1 may pass a cap that it equals, by rounding alone
            fits &= chosen(load, strict).sum() + np.cumsum(added) <= cap * (1 + 1e-12)
        served = waiting[np.logical_and.accumulate(fits)]
        strict[served] = generous[served]
        return strict
