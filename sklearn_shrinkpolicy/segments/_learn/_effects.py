"""Fit the effects of all the treatments, on the outcome's scale and on the scale of any link."""

from typing import NamedTuple

import numpy as np

from .._model import EffectModel, Linked
from .._terms import TermSum
from ._baseline import Baseline
from ._comparison import Comparison, Difference
from ._link import OnLink, find_scale, on_link


class Effects(NamedTuple):
    """A model of the effects, and the least standard error of any comparison's average effect."""

    model: EffectModel
    std_error: float


def fit_effects(baseline: Baseline) -> Effects:
    """Compare every arm with the largest arm, and restate the results against the control.

    A treatment's effect is (treatment − largest) − (control − largest). The noise of a small
    control arm then cancels from the differences between treatments.
    """
    sample = baseline.binned.sample
    sizes = np.bincount(sample.arm, sample.count)
    largest = int(sizes.argmax())
    # Shape (n_arms, n_treatments): the sign with which each arm's difference from the largest arm
    # enters each treatment's effect.
    signs = np.eye(len(sizes))[:, 1:] - np.eye(len(sizes))[:, :1]
    scale = find_scale(sample)
    linked = on_link(baseline, scale) if scale else None

    additive = lift = TermSum(np.zeros(len(sizes) - 1))
    std_errors = []
    for arm in np.delete(np.arange(len(sizes)), largest).tolist():
        difference = Comparison(baseline, arm, largest).fit(may_follow_outcome=True)
        std_errors.append(difference.std_error)
        if linked is None:
            additive += difference.model.times(signs[arm])
            continue
        own_additive, own_lift = _on_both_scales(linked, difference, arm, largest)
        additive += own_additive.times(signs[arm])
        lift += own_lift.times(signs[arm])

    on_scale = None
    if linked and lift.constant.any():
        on_scale = Linked(linked.scale.link, linked.score, lift)
    limits = scale.limits if scale else None
    return Effects(EffectModel(additive, on_scale, limits), min(std_errors))


def _on_both_scales(
    linked: OnLink, plain: Difference, arm: int, reference: int
) -> tuple[TermSum, TermSum]:
    """Fit an arm's effect on the link's scale too, and average it with the ``plain`` fit.

    With the weight w from Mallows' model averaging (Hansen, 2007), the effect is

        w · plain(x) + (1 − w) · (constant + slope(x) · lift(x)).

    Return the additive part of this sum, and the weighted lift in the outcome's units.
    """
    judge = Comparison(linked.weighted_by_slopes, arm, reference)
    sample = judge.sample
    slopes = linked.slopes(sample)
    floors = linked.scale.floors
    offset = floors[[arm]] - floors[reference]
    plain_effects = plain.model.predict(sample.bins, len(sample))[:, 0] - offset

    # A lift can only roughly mimic an amount that is added to everyone's outcome, and it errs most
    # where the slope is largest. So first estimate how much of the average effect is such a
    # constant amount, and remove that amount before fitting the lift.
    average = np.average(plain_effects, weights=sample.count)
    added = average * judge.share_of_rival(0 * slopes, average / slopes, 0)
    comparison = Comparison(linked.baseline, arm, reference)
    comparison.take_out(added / slopes)
    lift = comparison.fit(may_follow_outcome=False)

    plain_share = judge.share_of_rival(
        lift.model.predict(sample.bins, len(sample))[:, 0] + added / slopes,
        plain_effects / slopes,
        plain.degrees_of_freedom - lift.degrees_of_freedom,
    )
    additive = plain.model.times(plain_share) + TermSum((1 - plain_share) * (offset + added))
    return additive, lift.model.times((1 - plain_share) * linked.scale.unit)
