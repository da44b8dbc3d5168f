"""A table of effects on one policy's terms, and the fit that a choice of weights makes of it."""

import numpy as np

from .._checks import warn
from .._typing import Floats
from ..effects import GroupEffects, origin_of
from ..exceptions import SettingWarning
from ..groups import read_keyed, refuse_per_row
from ._fitted._costs import cost_of
from ._fitted._locations import Fallback
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit, round_ties
from ._fitted._settings import Settings


class NetEffects:
    """Each array has the shape (n_groups,), and ``known`` marks the groups that have an estimate.

    ``gross`` holds the estimates with the sign that makes more better, and ``cate`` is net of cost.
    """

    def __init__(self, effects: GroupEffects, settings: Settings) -> None:
        self.effects = effects
        self.settings = settings
        self.groups = origin_of(effects).keys
        self.arms = settings.outcome.arms_for(effects)
        n_rows = np.sum(effects.n_treated + effects.n_control)
        refuse_per_row(settings.cost, len(self.groups), n_rows)
        self.shares = settings.outcome.shares_of(self.groups, effects.shares)
        self._warn_of_unused_shares()
        self.known = ~np.isnan(effects.estimate)
        self.cost = cost_of(settings.cost, self.groups)
        self.gross = settings.outcome.sign * effects.estimate
        self.cate = self.gross - self.cost

    def _warn_of_unused_shares(self) -> None:
        shares = self.settings.outcome.shares
        if shares is not None and len(shares) > len(self.groups):
            keys = read_keyed(shares, self.groups, "shares").keys
            warn(
                f"shares has keys that match no group, which are ignored: "
                f"{keys[self.groups.locate(keys) < 0].describe()}.",
                SettingWarning,
            )

    def problem(self) -> Problem:
        """Return what the estimated groups' weights are to be chosen for."""
        return Problem.of(self.effects, self.shares, self.settings)

    def round_ties(self, net: Floats) -> Floats:
        """Set to 0 the net effects that only rounding keeps from it."""
        return round_ties(net, self.cost, self.effects.std_error, self.effects.std_error)

    def by_overall_effect(self) -> RuleFit:
        """Return the fit for a table in which no group has an estimate."""
        overall = self.settings.outcome.sign * origin_of(self.effects).overall
        return self.shrink(np.zeros(0), np.zeros(0), Fallback(overall))

    def shrink(self, weights: Floats, location: Floats, fallback: Fallback) -> RuleFit:
        """Shrink the estimated groups toward their gross location. Others get their fallback."""
        all_weights, all_locations = np.zeros((2, len(self.groups)))
        all_weights[self.known] = weights
        all_locations[self.known] = location
        all_locations[~self.known] = fallback.for_groups(self.groups[~self.known])
        net_location = all_locations - self.cost
        shrunk = all_weights * np.nan_to_num(self.cate) + (1 - all_weights) * net_location
        return self.fit(all_weights, net_location, self.round_ties(shrunk), fallback)

    def fit(self, weights: Floats, location: Floats, shrunk: Floats, fallback: Fallback) -> RuleFit:
        """Return the fit in which every group has this weight, net location and shrunk effect."""
        return RuleFit(
            settings=self.settings,
            arms=self.arms,
            groups=self.groups,
            moments=origin_of(self.effects).moments,
            shares=self.shares,
            effects=self.effects,
            cate=self.cate,
            std_error=self.effects.std_error,
            weights=weights,
            location=location,
            shrunk_cate=shrunk,
            fallback=fallback,
        )
