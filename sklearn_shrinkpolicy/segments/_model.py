"""The model of each row's effect (CATE), in the outcome's units.

The effect is ``additive(x) + slope(score(x)) * lift(x)``, where each of the three is a sum of
terms. The second part is a treatment that acts on the scale of a link. The score is the log odds,
or the log of the mean outcome, and the lift is what the treatment adds to it. The slope of the
inverse link turns that lift into a change of the outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._typing import Array, Floats
from ._terms import Bins, TermSum

# Scores are clipped to plus or minus this value, so that no slope overflows or is rounded to 0.
MAX_SCORE = 20.0


def link_mean(link: str, score: Floats) -> Floats:
    """Return the mean outcome at each score, under the ``link`` "logit" or "log"."""
    score = np.clip(score, -MAX_SCORE, MAX_SCORE)
    return expit(score) if link == "logit" else np.exp(score)


def link_slope(link: str, score: Floats) -> Floats:
    """Return the derivative of the mean outcome with respect to the score."""
    mean = link_mean(link, score)
    return mean * link_mean(link, -score) if link == "logit" else mean


class Linked(NamedTuple):
    """A ``score`` on the scale of a ``link``, and each treatment's ``lift`` of it.

    The lifts are multiplied by the outcome's unit, such as the value of one conversion.
    """

    link: str
    score: TermSum
    lift: TermSum


@dataclass(frozen=True, eq=False)
class EffectModel:
    """Each treatment's effect is the ``additive`` part plus any ``linked`` one.

    A yes/no outcome has ``limits``, shape (2, n_treatments): the least and the greatest effect
    that is possible. Effects are cut off at them.
    """

    additive: TermSum
    linked: Linked | None = None
    limits: Floats | None = None

    @property
    def sums(self) -> list[TermSum]:
        """The additive part, and then the score and the lift if there is a link."""
        return [self.additive, *(self.linked[1:] if self.linked else ())]

    @property
    def features(self) -> list[int]:
        """The features that the effects depend on, sorted."""
        return sorted({feature for part in self.sums for feature in part.features})

    @property
    def effect_bound(self) -> float:
        """An upper bound on the absolute value of any effect."""
        if self.limits is not None:
            return float(np.abs(self.limits).max())
        if not self.linked:
            return self.additive.bound
        link, score, lift = self.linked
        steepest = np.array(0.0 if link == "logit" else score.bound)
        return self.additive.bound + float(link_slope(link, steepest)) * lift.bound

    def less(self, costs: Floats) -> "EffectModel":
        """Return the model of the effects net of each treatment's cost."""
        limits = None if self.limits is None else self.limits - costs
        return replace(self, additive=self.additive + TermSum(-costs), limits=limits)

    def predict(self, bins: Bins, n_rows: int) -> Floats:
        """Return the effects, shape (n_rows, n_treatments)."""
        return self.combine([part.predict(bins, n_rows) for part in self.sums])

    def combine(self, values: Sequence[Floats]) -> Floats:
        """Return the effects from the values of the ``sums``, whose last axis is the treatment."""
        effects = values[0]
        if self.linked:
            effects = effects + link_slope(self.linked.link, values[1]) * values[2]
        return self.possible(effects)

    def possible(self, effects: Floats) -> Floats:
        """Cut off effects at the limits. Their last axis is the treatment."""
        return effects if self.limits is None else np.clip(effects, *self.limits)

    def linearised(self, bins: Array) -> TermSum:
        """Return one sum of all the terms, each scaled to about its influence on the effects.

        To first order, slope(score) · lift changes by slope · Δlift + slope′ · lift · Δscore. The
        two multipliers are replaced by their root mean squares over the people with these ``bins``.
        The result ranks terms and features, and does not predict effects.
        """
        if not self.linked:
            return self.additive
        link, score, lift = self.linked
        scores = score.predict(bins, bins.shape[1])
        slopes = link_slope(link, scores)
        curvature = slopes * (1 - 2 * expit(scores)) if link == "logit" else slopes
        per_score = _root_mean_square(curvature * lift.predict(bins, bins.shape[1]))
        return self.additive + lift.times(_root_mean_square(slopes)) + score.times(per_score)


def _root_mean_square(values: Floats) -> Floats:
    return np.sqrt((values**2).mean(axis=0))
