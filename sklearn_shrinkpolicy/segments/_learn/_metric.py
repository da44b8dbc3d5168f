"""Learn the effect on a further outcome, so that a limit on it can be checked on held-out rows.

A policy that keeps a limit on fitted effects picks the people whose harm is underestimated, and so
exceeds the true limit (the winner's curse). Therefore one model is fitted on each half of the rows.
The average of the two models is deployed, and each model's error is measured on the half that it
was not fitted on.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Floats
from .._model_sum import ModelSum
from .._prepare import Binned
from .._sample import Sample, group_means
from ._baseline import CrossFit
from ._effects import fit_effects

_NO_FOLD = -1


@dataclass(frozen=True, eq=False)
class LearnedMetric:
    """A ``model`` of a metric's effects, and what checks it in a ``sample`` of the rows.

    The arrays have the shape (n_entries, n_treatments). ``held_out`` holds each entry's effects by
    the model of the other half. The mean of the ``errors`` over any people who were picked by those
    effects is an unbiased estimate of how much larger their true effects are.
    """

    model: ModelSum
    sample: Sample
    held_out: Floats
    errors: Floats


def learn_metric(binned: Binned, values: Floats, seed: int) -> LearnedMetric:
    """Model a metric on these bins. ``values`` has an entry for each of the experiment's rows.

    Metrics that are learned with one ``seed`` have the same entries in their samples.
    """
    sample = binned.sample.in_two_folds(np.random.default_rng(seed))
    sample = replace(sample, outcome=values[sample.row].astype(float))
    baseline = CrossFit(replace(binned, sample=sample)).baseline_for_refit([0, 1], _NO_FOLD)
    sample = baseline.binned.sample

    n_treatments = int(sample.arm.max())
    held_out = np.empty((len(sample), n_treatments))
    models = []
    for fold in range(2):
        models.append(fit_effects(baseline.with_sample(sample.of_folds([fold]))).model)
        others = np.flatnonzero(sample.fold != fold)
        held_out[others] = models[-1].predict(sample.bins.take(others, axis=1), len(others))
    model = ModelSum(np.zeros(n_treatments), tuple(models), (0.5, 0.5))
    return LearnedMetric(model, sample, held_out, weighted_errors(sample, held_out))


def weighted_errors(sample: Sample, effects: Floats) -> Floats:
    """Return each entry's inverse-propensity estimate of its true effects less these ``effects``.

    The estimate is residual · (1[arm = t] / p_t − 1[arm = control] / p_control) for the treatment
    t, where p is an arm's share. It is scaled to be averaged with ``sample.mass`` as the weights.
    Both ``effects`` and the result have shape (n_entries, n_treatments).
    """
    arm_shares = np.bincount(sample.arm, sample.count) / sample.count.sum()
    by_arm = np.insert(effects, 0, 0, axis=1)
    own_effect = by_arm[np.arange(len(sample)), sample.arm]
    # The baseline predicts the mean over all the arms, so only the arm's difference is taken out.
    residual = sample.outcome - sample.predicted - (own_effect - by_arm @ arm_shares)
    residual -= group_means(sample.arm, residual, sample.count * sample.design) @ arm_shares

    is_in_arm = np.eye(len(arm_shares))[sample.arm] / arm_shares  # (n_entries, n_arms)
    weight = sample.design / sample.survey * np.average(sample.survey, weights=sample.count)
    return (weight * residual)[:, None] * (is_in_arm[:, 1:] - is_in_arm[:, :1])
