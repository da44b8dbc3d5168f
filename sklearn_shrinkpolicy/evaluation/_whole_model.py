"""How much more a :class:`SegmentPolicy` would gain if its model decided, and not its segments."""

from typing import Any

from sklearn.pipeline import Pipeline

from ..policies import SegmentFit, SegmentPolicy, as_policy, fitted_as
from ._experiment import Experiment
from ._folds import RotatedFolds
from ._interval import CrossValidated, Influence, Noise
from ._over_random import Gain
from ._row_scores import RowScores
from ._terms import Terms


def could_use_model(estimator: Any) -> bool:
    """Tell whether ``max_segments=None`` alone would make this fitted estimator use its model."""
    if isinstance(estimator, Pipeline):
        return could_use_model(estimator[-1])
    if not isinstance(estimator, SegmentPolicy):
        return False
    fit = fitted_as(estimator, SegmentFit)
    return not (fit.decides_by_model or fit.limits or fit.inner)


def lead_of_model(folds: RotatedFolds, policy: Any, alpha: float) -> Gain:
    """Return the cross-validated gain of the model over the segments, on the same rows.

    Each of the folds' fits has a model already, so nothing more is fitted.
    """
    trained = [folds.train(policy, fold) for fold in folds.tested]
    leads = []
    under_other_fold = []
    outcomes = []
    for number, fold in enumerate(folds.tested):
        test = folds.test(fold)
        lead, rows = _lead(trained[number], test)
        leads.append(lead)
        outcomes.append(rows.outcomes())
        # with one rotation, no fit has seen a later fold, so the folds' errors are uncorrelated
        is_ring = folds.n_rotations > 1
        under_other_fold.append(_lead(trained[number - 1], test)[0] if is_ring else lead)

    estimate = CrossValidated.of(leads, under_other_fold)
    value = estimate.influence.value
    return Gain(value, Noise(outcomes).measure_cross_validated(estimate).bound(value, alpha))


def _lead(estimator: Any, test: Experiment) -> tuple[Influence, RowScores]:
    """Return the model's welfare less the segments' in these rows, and the scored rows."""
    by_segments = RowScores(estimator, Terms(), test, by_groups=False)
    by_model = RowScores(_deciding_by_model(estimator), Terms(), test, by_groups=False)
    return by_model.influence() - by_segments.influence(), by_segments


def _deciding_by_model(estimator: Any) -> Any:
    if isinstance(estimator, Pipeline):
        *steps, (name, last) = estimator.steps
        return Pipeline([*steps, (name, _deciding_by_model(last))])
    return as_policy(fitted_as(estimator, SegmentFit).without_segments())
