"""A table of effects on one policy's terms, and the fit that a choice of weights makes of it."""

from dataclasses import replace

import numpy as np

from .._checks import warn
from .._typing import Floats
from ..effects import GroupEffects, origin_of, padded
from ..exceptions import SettingWarning
from ..groups import Keys, align_keys, is_keyed, read_keyed, refuse_per_row, split_keyed
from ._fitted._costs import cost_of
from ._fitted._locations import Fallback
from ._fitted._problem import Problem
from ._fitted._rule_fit import RuleFit, round_ties
from ._fitted._settings import Settings


def _with_target_groups(effects: GroupEffects, settings: Settings) -> GroupEffects:
    """Add the groups that ``shares`` names and the trial lacks, if their location may decide."""
    groups = origin_of(effects).keys
    if settings.outcome.shares is None or len(settings.outcome.shares) <= len(groups):
        return effects
    shares = read_keyed(settings.outcome.shares, groups, "shares", low=0)
    shares.for_groups(groups)  # which raises if a key is misspelled
    untried = shares.keys[(groups.locate(shares.keys) < 0) & (shares.values > 0)]

    is_decided = np.full(len(untried), settings.handle_unknown == "pool")
    for name in "cost", "location", "regressors":
        if is_keyed(parameter := getattr(settings, name)):
            is_decided &= align_keys(split_keyed(parameter)[0], groups, name).locate(untried) >= 0
    if not is_decided.all():
        warn(
            "shares has keys that match no group, which are ignored: "
            f"{untried[~is_decided].describe()}. To decide such a group by its location, give it "
            "any cost and regressors that the others have, and leave handle_unknown at 'pool'.",
            SettingWarning,
        )
    if not is_decided.any():
        return effects
    added = replace(untried[is_decided], names=groups.names)
    return padded(effects, Keys.concat([groups, added]).unique()[0])


class NetEffects:
    """Each array has the shape (n_groups,), and ``known`` marks the groups that have an estimate.

    ``gross`` holds the estimates with the sign that makes more better, and ``cate`` is net of cost.
    """

    def __init__(self, effects: GroupEffects, settings: Settings) -> None:
        self.effects = effects = _with_target_groups(effects, settings)
        self.settings = settings
        self.groups = origin_of(effects).keys
        self.arms = settings.outcome.arms_for(effects)
        n_rows = np.sum(effects.n_treated + effects.n_control)
        refuse_per_row(settings.cost, len(self.groups), n_rows)
        self.shares = settings.outcome.shares_of(self.groups, effects.shares)
        self.known = ~np.isnan(effects.estimate)
        self.cost = cost_of(settings.cost, self.groups)
        self.gross = settings.outcome.sign * effects.estimate
        self.cate = self.gross - self.cost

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
