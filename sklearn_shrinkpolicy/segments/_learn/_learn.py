"""The steps from a baseline to the final effect model."""

from typing import NamedTuple

import numpy as np

from .._model import EffectModel
from .._sizes import MAX_ROWS
from ._baseline import Baseline
from ._cuts import refine_cuts
from ._effects import fit_effects


class Learned(NamedTuple):
    """The ``model`` reads the bins of this ``baseline``. ``std_error`` is an average effect's."""

    baseline: Baseline
    model: EffectModel
    std_error: float


def learn(baseline: Baseline) -> Learned:
    """Fit a pilot, and fit again if it had only some rows, or shows where a bin needs a cut."""
    sample = baseline.binned.sample
    head = sample[:MAX_ROWS]
    if len(sample) < 2 * MAX_ROWS or len(np.unique(head.arm)) <= sample.arm.max():
        head = sample
    pilot = fit_effects(baseline.with_sample(head))

    improved = refine_cuts(baseline, pilot)
    if improved is baseline and head is sample:
        return Learned(baseline, *pilot)
    return Learned(improved, *fit_effects(improved))
