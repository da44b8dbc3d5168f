"""The held-out gain of treating the most promising people first."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_number
from .._docs import documented
from .._typing import (
    ByKey,
    ColumnLike,
    Estimator,
    Floats,
    Predictor,
    Propensity,
    Table,
    TableLike,
)
from ..groups import shape_of
from ..moments import RowDesign, warn_if_shuffled
from ._area import Area, area_of
from ._experiment import Experiment
from ._folds import Folds, RowFolds
from ._foreign import effects_of_model
from ._interval import CrossValidated, Noise
from ._ranking import HeldOutRanking, Point, Queue
from ._terms import Terms, on_terms

_STEPS = np.linspace(0, 1, 21)


@dataclass(frozen=True, eq=False)
class GainCurve:
    """The result of :func:`gain_curve`.

    Attributes
    ----------
    table : DataFrame
        One row per step: the ``share`` treated, the ``spend`` and the ``gain`` over treating no
        one, both per person in the population, and the band's ``lower`` and ``upper`` ends.
    along : {"share", "spend"}
        The column in which the steps are even.
    confidence : float
        The band's level, at each step alone.
    area : Area
        The Qini coefficient: the area between the curve and the straight line of treating at
        random, in the outcome's units per person. It has a ``value``, a ``std_error`` and a
        ``confidence_interval``. For two rankings of the same rows, ``first.area - second.area`` is
        their paired difference, with the same three.
    """

    table: pd.DataFrame
    along: str
    confidence: float
    area: Area | None = None

    def __repr__(self) -> str:
        table = self.table.to_string(index=False)
        return f"Held-out gain along the {self.along}\n{table}\n{self.area or ''}".rstrip()


@documented
def gain_curve(
    policy: Estimator | Predictor | TableLike,
    X: TableLike,
    y: TableLike,
    treatment: ColumnLike | None = None,
    *,
    along: str = "share",
    confidence: float = 0.95,
    random_state: int | None = 0,
    propensity: Propensity | None = None,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    covariates: str | TableLike | None = None,
    cluster: ColumnLike | None = None,
    strata: str | TableLike | None = None,
    metrics: str | TableLike | None = None,
    cost: float | ByKey | None = None,
    control: Hashable | None = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
) -> GainCurve:
    """Estimate the gain of treating the highest-ranked people first: the Qini curve.

    People who are ranked equally are treated in equal part. The curve's highest point is biased
    upward; :func:`estimate_gain` is not. With scores, X may be None.

    Parameters
    ----------
    policy : estimator, fitted model or array-like
        Anything with a ``decision_function`` is cross-validated in five folds, unless it is in
        scikit-learn's ``FrozenEstimator``. Uplift scores, one for each row, and a fitted model with
        ``effect(X)`` (EconML) are taken as they are, so they must not have seen these rows. With
        several treatments, scores have a column for each in sorted order, and each person gets the
        one with the highest. One more column, in front, is the control's, and is subtracted.
    $X
    $y
    $treatment
    along : {"share", "spend"}, default="share"
        Rank by the net effect, or by the net effect for each unit of cost. Scores count as net.
    confidence : float, default=0.95
        The band's level. It allows for refitting by the heuristic of :func:`compare_policies`.
    random_state : int or None, default=0
        Seed of the folds.
    $propensity
    $sample_weight
    $survey_weight
    $covariates
    $cluster
    $strata
    $metrics
    $terms_cost
    $terms_control
    $terms_greater_is_better
    $terms_missing

    Returns
    -------
    GainCurve
        The curve with its band, and the Qini coefficient.

    See Also
    --------
    estimate_gain : What a way of deciding gains over one decision for all.
    sklearn_shrinkpolicy.display.GainCurveDisplay : The Qini curve.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import SegmentPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import gain_curve
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> table = gain_curve(SegmentPolicy(), X, y, arm).table
    >>> bool(table["lower"][10] > table["gain"][20] / 2)  # better than a random half
    True
    """
    check_choice("along", along, ("share", "spend"))
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    terms = Terms(cost, control, greater_is_better, missing)
    if X is None:
        if hasattr(policy, "decision_function") or hasattr(policy, "effect"):
            raise ValueError("X is missing. Pass the columns that the model ranks people by.")
        X = pd.DataFrame(
            {"x": np.zeros(shape_of(y)[0])}, y.index if isinstance(y, pd.Series) else None
        )
    design = RowDesign(
        sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
    )
    experiment = Experiment.for_refits(X, y, treatment, design, policy)
    if not hasattr(policy, "decision_function"):
        return _curve_of_scores(policy, experiment, terms, along, confidence, random_state)
    experiment.warn_if_refitted(policy)
    policy = on_terms("policy", policy, terms)
    folds = RowFolds(experiment, random_state)
    return curve_of_folds(folds, policy, terms, along, confidence)


def curve_of_folds(
    folds: Folds, policy: Any, terms: Terms, along: str, confidence: float
) -> GainCurve:
    """Return what :func:`gain_curve` does, for rows that are already in folds."""
    trained = [folds.train(policy, fold) for fold in folds.tested]
    held_out = []
    queues = []
    other_queues = []
    for number, fold in enumerate(folds.tested):
        test = folds.test(fold)
        rows = HeldOutRanking(trained[number], terms, test)
        held_out.append(rows)
        X = test.input_for(trained[number])
        queues.append(rows.queue(trained[number].decision_function(X), along))
        other_queues.append(rows.queue(trained[number - 1].decision_function(X), along))
    return _curve(held_out, queues, other_queues, folds.experiment, along, confidence)


def _curve_of_scores(
    ranking: Any,
    experiment: Experiment,
    terms: Terms,
    along: str,
    confidence: float,
    seed: int | None,
) -> GainCurve:
    """Score a fixed ranking on all the rows. Folds are only needed to adjust for covariates."""
    n_rows = shape_of(experiment.X)[0]
    scored = replace(experiment, origin=np.arange(n_rows))
    if experiment.design.covariates is not None:
        scored = RowFolds(experiment, seed).test_all()
    rows = HeldOutRanking(None, terms, scored)
    scores: Floats
    if hasattr(ranking, "effect"):
        sign = -1.0 if terms.greater_is_better is False else 1.0
        effects = sign * effects_of_model(ranking, experiment.X, rows.arms)
        scores = effects - terms.costs(rows.arms)[1:]
    else:
        scores = _checked_scores(ranking, n_rows, experiment.X)
    queues = [rows.queue(scores[scored.origin], along)]
    return _curve([rows], queues, queues, experiment, along, confidence)


def _checked_scores(scores: Any, n_rows: int, X: Table) -> Floats:
    try:
        values = np.asarray(scores, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"A {type(scores).__name__} has no decision_function or effect to rank people by. Pass "
            "its scores for these rows, as an array of numbers."
        ) from None
    if values.shape[:1] != (n_rows,) or values.ndim > 2:
        raise ValueError(
            f"X has {n_rows:,} rows, and the scores have the shape {values.shape}. Give one for "
            "each row."
        )
    warn_if_shuffled(X, {"scores": scores})
    return values


def _curve(
    held_out: list[HeldOutRanking],
    queues: list[Queue],
    other_queues: list[Queue],
    experiment: Experiment,
    along: str,
    confidence: float,
) -> GainCurve:
    """Average the folds, each under its own ranking; another fold's shows the refitting's noise."""
    noise = Noise([rows.outcomes() for rows in held_out])

    def points(queues: list[Queue], step: float) -> list[Point]:
        return [rows.point(queue, step) for rows, queue in zip(held_out, queues, strict=True)]

    records = [
        _record(points(queues, step), points(other_queues, step), noise, confidence)
        for step in _STEPS
    ]
    areas = (list(map(HeldOutRanking.area, held_out, order)) for order in (queues, other_queues))
    origins = [rows.origin for rows in held_out if rows.origin is not None]
    origin = np.concatenate(origins) if origins else None
    area = area_of(CrossValidated.of(*areas), noise, confidence, experiment, origin)
    return GainCurve(pd.DataFrame(records), along, confidence, area)


def _record(
    points: list[Point], others: list[Point], noise: Noise, confidence: float
) -> dict[str, float]:
    """Average one step over the folds, given also its points under another fold's ranking."""
    gain = CrossValidated.of([point.gain for point in points], [point.gain for point in others])
    lower, upper = noise.measure_cross_validated(gain).interval(gain.influence.value, confidence)
    return {
        "share": float(np.mean([point.share for point in points])),
        "spend": float(np.mean([point.spend for point in points])),
        "gain": gain.influence.value,
        "lower": lower,
        "upper": upper,
    }
