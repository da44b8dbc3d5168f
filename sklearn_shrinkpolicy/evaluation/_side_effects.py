"""How a fitted policy changes each metric, free of the bias from being fitted on the rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import quietly
from .._typing import Floats
from ..effects import Estimate
from ..groups import numbers
from ..moments import metric_columns
from ._experiment import Experiment
from ._folds import RotatedFolds
from ._interval import Noise
from ._row_scores import RowScores
from ._terms import Terms

_PLAIN_MEAN = Terms(cost=0.0, greater_is_better=True)


def side_effects(
    folds: RotatedFolds, fitted_policy: Any, policy: Any, confidence: float
) -> dict[str, Estimate]:
    """Estimate the change of each metric's mean over everyone, against treating no one.

    The estimate starts from the fitted policy's decisions on all the rows. That figure is
    optimistic, because the same rows chose the decisions. To estimate the optimism, the unfitted
    ``policy`` is refitted on folds, and each refit's change in its training rows is compared with
    its change in held-out rows. The optimism is then subtracted. The refits' held-out changes
    cannot be reported directly, because a refit may treat more or fewer people.
    """
    experiment, in_fold = folds.rows_in_folds()
    is_left_out = np.isnan(numbers(experiment.outcome, "y").astype(float))
    estimates = {}
    with quietly():  # the fit has said it
        weights = _debiased_probabilities(folds, experiment, in_fold, fitted_policy, policy)
        for name, column in metric_columns(experiment.design.metrics).items():
            outcome = np.where(is_left_out, np.nan, numbers(column, name))
            of_metric = replace(experiment, outcome=outcome).adjusted(in_fold.argmax(axis=1))
            rows = RowScores(fitted_policy, _PLAIN_MEAN, of_metric, by_groups=False)
            change = rows.influence_of(weights) - rows.baselines()[0]
            noise = Noise([rows.outcomes()]).measure(change)
            interval = noise.interval(change.value, confidence)
            estimates[name] = Estimate(change.value, noise.std_error, interval)
    return estimates


def _debiased_probabilities(
    folds: RotatedFolds, experiment: Experiment, in_fold: Floats, fitted_policy: Any, policy: Any
) -> Floats:
    """Return the weight of each used row's score for each arm, shape (n_used, n_arms).

    A fit's optimism falls in proportion to its rows, so a refit's counts by its share of them.
    """
    own = RowScores(fitted_policy, _PLAIN_MEAN, experiment, by_groups=False)
    in_fold = in_fold[own.used]
    weights = own.probabilities.copy()
    for tested in folds.tested:
        refit = RowScores(folds.train(policy, tested), _PLAIN_MEAN, experiment, by_groups=False)
        is_tested = in_fold[:, tested]
        is_trained = in_fold[:, folds.training(tested)].sum(axis=1)
        people = own.people
        contrast = is_tested * (people @ is_trained) / (people @ is_tested) - is_trained
        weights += contrast[:, None] * refit.probabilities / len(folds.tested)
    return weights
