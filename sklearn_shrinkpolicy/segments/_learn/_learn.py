"""The steps from a baseline to the final effect model."""

from typing import NamedTuple

import numpy as np

from .._model import EffectModel
from .._sizes import MAX_ROWS
from ._baseline import Baseline
from ._cuts import refine_cuts
from ._effects import fit_effects


class Learned(NamedTuple):
    """A fitted effect ``model``, and the ``baseline`` whose bins it reads.

    ``std_error`` is the standard error of an average effect, as in ``Effects``.
    """

    baseline: Baseline
    model: EffectModel
    std_error: float


def learn(baseline: Baseline) -> Learned:
    """Fit a pilot model of the effects, refine the cuts where it jumps, and fit the final model.

    On a large sample the pilot uses only the first ``MAX_ROWS`` entries. A pilot that used all the
    entries and led to no new cut is the final model.
    """
    sample = baseline.binned.sample
    head = sample[:MAX_ROWS]
    if len(sample) < 2 * MAX_ROWS or len(np.unique(head.arm)) <= sample.arm.max():
        head = sample
    pilot = fit_effects(baseline.with_sample(head))

    improved = refine_cuts(baseline, pilot)
    if improved is baseline and head is sample:
        return Learned(baseline, *pilot)
    return Learned(improved, *fit_effects(improved))
