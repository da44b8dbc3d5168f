"""The effect model: every arm against the largest, on the outcome's scale and on a link's."""

from typing import NamedTuple

import numpy as np

from .._model import EffectModel, Linked
from .._terms import TermSum
from ._baseline import Baseline
from ._comparison import Comparison, Difference
from ._link import OnLink, find_scale, on_link


class Effects(NamedTuple):
    """A model of the effects, and the standard error of an average one."""

    model: EffectModel
    std_error: float


def fit_effects(baseline: Baseline) -> Effects:
    """Compare every arm with the largest, so that a small control's noise cancels."""
    sample = baseline.binned.sample
    sizes = np.bincount(sample.arm, sample.count)
    largest = int(sizes.argmax())
    # what each arm's difference from the largest adds to each treatment's from the control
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
    """Fit an arm's lift too. Return the ``plain`` model and the lift, each times its weight."""
    lift = Comparison(linked.baseline, arm, reference).fit(may_follow_outcome=False)

    comparison = Comparison(linked.weighted_by_slopes, arm, reference)
    sample = comparison.sample
    floors = linked.scale.floors
    offset = TermSum(floors[[arm]] - floors[reference])
    above_floor = plain.model + offset.times(-1)
    plain_share = comparison.share_of_rival(
        lift.model.predict(sample.bins, len(sample))[:, 0],
        above_floor.predict(sample.bins, len(sample))[:, 0] / linked.slopes(sample),
        plain.degrees_of_freedom - lift.degrees_of_freedom,
    )
    additive = offset + above_floor.times(plain_share)
    return additive, lift.model.times((1 - plain_share) * linked.scale.unit)
