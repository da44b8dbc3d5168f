"""Restate an outcome on the scale of a link: the log odds of a yes, or the log of a mean amount.

A treatment often acts on that scale. The "score" is a person's log odds or log mean, and the "lift"
is what the treatment adds to the score. A constant lift of the log odds has its largest effect
where the probability is near ½, and a constant lift of the log mean where the mean is largest.

To first order, a lift d(x) changes the mean outcome by slope(x) · d(x), where the slope is the
derivative of the inverse link at the score. So the lift is the effect on outcome / slope, and it is
learned like any other effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Floats
from ...moments import N_FOLDS
from .._features import Feature
from .._model import link_mean, link_slope
from .._sample import Sample
from .._sizes import MAX_ROWS
from .._terms import TermSum
from ._baseline import Baseline
from ._outcome import backfit_outcome, standard_deviation
from ._tails import Cap, find_cap

# Amounts get the log link only if their mean is within this many standard deviations of 0. Further
# out, the slope hardly varies between people, so the second fit would add time and little else.
_NEAR_ZERO = 3.0


class Scale(NamedTuple):
    """An outcome's ``link``, "logit" or "log", and how the outcome is rescaled for that link.

    The outcome equals ``floors[arm] + unit * value``. The value is 0 or 1 under the logit link, and
    a non-negative amount with a mean of 1 under the log link. The floors, shape (n_arms,), differ
    between the arms when a cost was subtracted from a yes/no outcome.
    """

    link: str
    floors: Floats
    unit: float

    @property
    def offsets(self) -> Floats:
        """The part of each treatment's effect that is the difference of the floors."""
        return self.floors[1:] - self.floors[0]

    @property
    def limits(self) -> Floats | None:
        """The least and the greatest possible effect, shape (2, n_treatments), if there are any."""
        return np.add.outer([-self.unit, self.unit], self.offsets) if self.link == "logit" else None


def find_scale(sample: Sample) -> Scale | None:
    """Return the scale of an outcome that has two values, or that holds amounts of one sign."""
    outcome = sample.outcome
    if not np.ptp(outcome):
        return None
    by_arm = [outcome[sample.arm == arm] for arm in range(sample.arm.max() + 1)]
    for floors in np.full(len(by_arm), outcome.min()), np.array(list(map(np.min, by_arm))):
        above = outcome - floors[sample.arm]
        unit = float(above.max())
        if unit and np.allclose(above / unit, np.rint(above / unit), rtol=0, atol=1e-9):
            return Scale("logit", floors, unit)

    mean = float(np.average(outcome, weights=sample.count))
    has_one_sign = outcome.min() >= 0 or outcome.max() <= 0
    if has_one_sign and abs(mean) < _NEAR_ZERO * standard_deviation(outcome, sample.count):
        return Scale("log", np.zeros(len(by_arm)), mean)
    return None


class _Score(NamedTuple):
    """A ``model`` of the score midway between the arms, and each arm's intercept about it."""

    model: TermSum
    intercepts: Floats


@dataclass(frozen=True, eq=False)
class OnLink:
    """A ``baseline`` whose outcomes are divided by their slopes, so that its effects are lifts.

    ``score`` predicts the log odds or the log mean from X's columns, midway between the arms. It is
    fitted on all the folds, and becomes part of the final model. It cannot be used to learn the
    lift, because it has fitted some of the rows' noise, which would look like an effect. So each
    fold's slopes come from its score in ``held_out``, which is fitted on other folds.
    """

    scale: Scale
    score: TermSum
    held_out: Mapping[int, _Score]
    baseline: Baseline

    @cached_property
    def weighted_by_slopes(self) -> Baseline:
        """The baseline on which two models are compared, with each row weighted by its slope.

        Under the log link, an error in the lift then counts more where the amounts are large.
        """
        sample = self.baseline.binned.sample
        if self.scale.link == "logit":  # its rows have those weights already
            return self.baseline
        weights = sample.design * self.slopes(sample) / self.scale.unit
        return self.baseline.with_sample(replace(sample, design=weights))

    def slopes(self, sample: Sample) -> Floats:
        """Return the change of each entry's outcome for a lift of 1."""
        return self.scale.unit * link_slope(self.scale.link, _scores(self.held_out, sample)[0])


def _scores(held_out: Mapping[int, _Score], sample: Sample) -> tuple[Floats, Floats]:
    """Return each entry's score midway between the arms, and in each arm (n_entries, n_arms)."""
    midway = np.empty(len(sample))
    intercepts = np.zeros((N_FOLDS, len(next(iter(held_out.values())).intercepts)))
    for fold, score in held_out.items():
        entries = np.flatnonzero(sample.fold == fold)
        midway[entries] = score.model.predict(sample.bins.take(entries, axis=1), len(entries))[:, 0]
        intercepts[fold] = score.intercepts
    return midway, midway[:, None] + intercepts[sample.fold]


def on_link(baseline: Baseline, scale: Scale) -> OnLink | None:
    """Model the outcome on the link's scale, and restate the baseline on that scale.

    Return None if the rows are too few to hold any out.
    """
    sample = baseline.binned.sample
    sample = replace(sample, outcome=(sample.outcome - scale.floors[sample.arm]) / scale.unit)
    if not np.ptp(sample.fold):  # a refit on a single fold
        sample = sample.in_folds(np.random.default_rng(0))
    folds = np.unique(sample.fold).tolist()
    if len(folds) < 2:
        return None

    features = baseline.binned.own_features
    held_out: dict[int, _Score] = {}
    for half, others in (folds[::2], folds[1::2]), (folds[1::2], folds[::2]):
        held_out |= dict.fromkeys(half, _fit_score(scale, features, sample.of_folds(others)))
    score = _fit_score(scale, features, sample).model
    return OnLink(scale, score, held_out, _restated(baseline.with_sample(sample), scale, held_out))


def _restated(baseline: Baseline, scale: Scale, held_out: Mapping[int, _Score]) -> Baseline:
    """Divide the outcomes and their predictions by the slopes, and weight the rows by precision."""
    sample = baseline.binned.sample
    midway, by_arm = _scores(held_out, sample)
    slopes = link_slope(scale.link, midway)
    arm_shares = np.bincount(sample.arm, sample.count) / sample.count.sum()
    means = link_mean(scale.link, by_arm) @ arm_shares
    means += _further_prediction(sample, means, sample.predicted / scale.unit, slopes)

    relative = replace(sample, outcome=sample.outcome / slopes, predicted=means / slopes)
    if scale.link == "logit":  # a yes/no value over its slope has a variance of 1 / slope
        relative = replace(relative, design=sample.design * slopes)
        cap = Cap()
    else:  # an amount's noise grows about as its mean does, so the rows keep their weights
        cap = find_cap(relative.outcome, sample.count)
    unit = standard_deviation(cap.apply(relative.outcome), relative.count * relative.design)
    return replace(baseline.with_sample(relative), cap=cap, unit=unit)


def _fit_score(scale: Scale, features: Sequence[Feature], sample: Sample) -> _Score:
    """Fit a model of the score on these rows, in three steps.

    1. A generalised linear model on the arm and the cross-fitted prediction gives a first score η.
    2. One step of iteratively reweighted least squares improves it: the working response η + (y −
       mean) / slope is regressed on all the terms, with the slopes as weights.
    3. The arms' intercepts are fitted again, with the improved score as an offset.
    """
    link = scale.link
    sample = sample[:MAX_ROWS]
    arms = np.eye(len(scale.floors))[sample.arm]  # (n_entries, n_arms)
    predicted = sample.predicted / (sample.predicted.std() or 1)
    coefficients = _fit_glm(link, sample, np.column_stack([arms, predicted]), 0.0)
    first_score = coefficients[-1] * predicted
    with_arm = first_score + coefficients[sample.arm]

    slopes = link_slope(link, with_arm)
    working = first_score + (sample.outcome - link_mean(link, with_arm)) / slopes
    weighted = replace(sample, outcome=working, design=sample.design * slopes)
    score = backfit_outcome(weighted, features, thorough=False).run()

    intercepts = _fit_glm(link, sample, arms, score.predict(sample.bins, len(sample))[:, 0])
    midway = intercepts.mean(keepdims=True)
    return _Score(score + TermSum(midway), intercepts - midway)


def _fit_glm(link: str, sample: Sample, regressors: Floats, offset: Floats | float) -> Floats:
    """Return the coefficients of a logistic or Poisson regression, by Newton's method.

    A weak normal prior keeps them finite if an arm has no events, or the outcome is separated.
    """
    weight = sample.count * sample.design
    coefficients = np.zeros(regressors.shape[1])
    precision = 0.1
    for _ in range(30):
        score = offset + regressors @ coefficients
        gradient = weight * (sample.outcome - link_mean(link, score)) @ regressors
        information = regressors.T * (weight * link_slope(link, score)) @ regressors
        information += precision * np.eye(len(coefficients))
        step = np.linalg.solve(information, gradient - precision * coefficients)
        longest = np.abs(step).max()
        coefficients += step / max(longest, 1)  # a long step could overshoot
        if longest < 1e-6:
            break
    return coefficients


def _further_prediction(sample: Sample, means: Floats, predicted: Floats, slopes: Floats) -> Floats:
    """Return the improvement of the link's ``means`` by the cross-fitted prediction.

    The cross-fitted prediction may know more than the score, since it also uses the covariates. The
    result is b · (predicted − means), centred, where b is the weighted least-squares slope clipped
    to [0, 1]. All the arrays have shape (n_entries,).
    """
    weight = sample.count * sample.design / slopes
    difference = predicted - means
    difference -= np.average(difference, weights=sample.count)
    spread = weight @ difference**2
    share = (weight * difference) @ (sample.outcome - means) / spread if spread else 0.0
    return np.clip(share, 0, 1) * difference
