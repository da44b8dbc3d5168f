"""The steps from a baseline to the final effect model."""

from typing import NamedTuple

import numpy as np

from .._model import EffectModel
from ._baseline import Baseline
from ._cuts import received_effects, refine_cuts
from ._effects import fit_effects

_PILOT_ROWS = 150_000  # enough to see any jump that all the rows could place within a bin
_STRONG = 0.1  # effects that vary by this part of the residual variance disturb the baseline


class Learned(NamedTuple):
    """The ``model`` reads the bins of this ``baseline``. ``std_error`` is an average effect's."""

    baseline: Baseline
    model: EffectModel
    std_error: float


def learn(baseline: Baseline) -> Learned:
    """Fit a pilot, and fit again if it had only some rows, or shows how to improve the baseline."""
    sample = baseline.binned.sample
    arm_counts = np.bincount(sample.arm, sample.count)
    head = sample[:_PILOT_ROWS]
    if len(sample) < 2 * _PILOT_ROWS or len(np.unique(head.arm)) < len(arm_counts):
        head = sample
    pilot = fit_effects(baseline.with_sample(head))

    improved = refine_cuts(baseline, pilot)
    effects = pilot.model.predict(head.bins, len(head)) / baseline.cap.ratio
    propensity = arm_counts[1:] / arm_counts.sum()
    heterogeneity = np.diag(np.atleast_2d(np.cov(effects.T, aweights=head.count, bias=True)))
    if heterogeneity @ (propensity * (1 - propensity)) > _STRONG * baseline.variance:
        received = received_effects(pilot.model, sample, arm_counts / arm_counts.sum())
        return Learned(improved, *fit_effects(improved.given_effects(received)))

    if improved is baseline and head is sample:
        return Learned(baseline, *pilot)
    return Learned(improved, *fit_effects(improved))
