"""What a rule's weights are chosen for: the groups that have an estimate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._typing import Array, Floats
from ...effects import GroupEffects, origin_of
from ...groups import Keys
from ...regret import Design
from ._costs import cost_of
from ._locations import Fallback, fit_location
from ._settings import Settings


@dataclass(frozen=True)
class Problem:
    """The estimated groups (``known`` marks them): their keys, design and gross estimates."""

    known: Array
    groups: Keys
    design: Design
    gross: Floats
    fallback: Fallback

    @classmethod
    def of(cls, effects: GroupEffects, shares: Floats, settings: Settings) -> Self:
        """Set the problem for a table whose groups have these population shares."""
        known = ~np.isnan(effects.estimate)
        if not known.any():
            raise ValueError(
                "No group has both arms, so there is no design to assess. Use fewer groups."
            )
        groups = origin_of(effects).keys[known]
        gross = settings.outcome.sign * effects.estimate[known]
        shares = shares[known] if shares[known].any() else np.ones(len(groups))
        shares = shares / shares.sum()
        location, fallback = fit_location(
            settings.location, settings.regressors, groups, shares, gross
        )

        covariance = effects.covariance
        design = Design(
            std_error=effects.std_error[known],
            shares=shares,
            location=location,
            cost=cost_of(settings.cost, groups),
            noise=np.full(len(groups), settings.noise),
            covariance=None if covariance is None else covariance[np.ix_(known, known)],
        )
        return cls(known, groups, design, gross, fallback)
