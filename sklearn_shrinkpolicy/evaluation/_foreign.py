"""Decisions that come from outside this package: arrays, and other libraries' models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import has_fit_parameter

from .._typing import Array, Floats, Label, Table, Vector
from ..groups import as_array, as_objects, code_labels, shape_of
from ..moments import control_first, label_array, warn_if_shuffled
from ._experiment import Experiment
from ._terms import Terms, unwrap


@dataclass(frozen=True, eq=False)
class FixedDecisions:
    """The label of an arm for each row of an experiment. Nothing is fitted."""

    arms: Array


def is_array(candidate: Any) -> bool:
    """Tell whether a candidate holds decisions or scores, and is no model."""
    if isinstance(candidate, list | tuple):
        return True
    return hasattr(type(candidate), "__array__") and not hasattr(type(candidate), "predict")


def as_fixed(candidate: Any, experiment: Experiment, terms: Terms) -> FixedDecisions | None:
    """Return the decisions of an array, or of a fitted model of the effect; otherwise None."""
    if is_array(candidate):
        if shape_of(candidate)[:1] != shape_of(experiment.X)[:1]:
            raise ValueError(
                f"X has {shape_of(experiment.X)[0]:,} rows, and the decisions or scores have the "
                f"shape {shape_of(candidate)}. Give one for each row."
            )
        warn_if_shuffled(experiment.X, {"policy": candidate})
        return FixedDecisions(_arms_of_array(_as_typed(candidate), experiment, terms))
    if unwrap(candidate)[0] is not None:
        return None
    X = experiment.input_for(candidate)
    if hasattr(candidate, "effect"):
        effects = effects_of_model(candidate, X, _arms(experiment, terms))
        return FixedDecisions(_best_arms(effects, experiment, terms))
    if not hasattr(candidate, "predict") and not hasattr(candidate, "fit"):
        raise ValueError(
            f"A {type(candidate).__name__} has no predict or effect. Pass a fitted policy or "
            "model, or an array of decisions or scores."
        )
    return None


def is_taken_as_it_is(candidate: Any, experiment: Experiment) -> bool:
    """Tell whether a candidate is scored without refits: an array, or a fitted effect model."""
    if is_array(candidate) or hasattr(candidate, "effect"):
        return True
    if unwrap(candidate)[0] is not None or isinstance(candidate, FrozenEstimator):
        return False
    try:
        answers = _as_typed(candidate.predict(experiment.input_for(candidate)))
    except Exception:  # an unfitted model may raise anything, and is then fitted on the folds
        return False
    return not _predicts_outcomes(candidate) and _are_scores(answers, experiment)


def decisions_of(estimator: Any, experiment: Experiment, terms: Terms) -> Vector:
    """Return the label of the arm that another library's policy gives each of these rows."""
    if isinstance(estimator, FixedDecisions):
        return estimator.arms if experiment.origin is None else estimator.arms[experiment.origin]
    answers = estimator.predict(experiment.input_for(estimator))
    if _predicts_outcomes(estimator) or not _are_scores(_as_typed(answers), experiment):
        return answers
    return _best_arms(_as_typed(answers), experiment, terms)


def effects_of_model(model: Any, X: Table, arms: tuple[Label, ...]) -> Floats:
    """Return the effects that a fitted EconML model gives, shape (n_rows, n_treatments)."""
    if arms == (0, 1):
        return np.reshape(model.effect(X), (shape_of(X)[0], -1))
    return np.column_stack([model.effect(X, T0=arms[0], T1=arm) for arm in arms[1:]])


def _as_typed(values: Vector) -> Array:
    """Convert to numpy, with a numeric type if the values are all numbers."""
    array = as_array(values)
    are_floats = array.dtype == object and all(isinstance(each, float) for each in array.flat[:99])
    return array.astype(float) if are_floats else array


def _predicts_outcomes(estimator: Any) -> bool:
    """Tell whether this is a plain regressor, which never saw a treatment."""
    is_plain = hasattr(estimator, "__sklearn_tags__") and is_regressor(estimator)
    return is_plain and not has_fit_parameter(estimator, "treatment")


def _labels(experiment: Experiment) -> list[Label]:
    return list(as_objects(code_labels(experiment.treatment, "treatment").levels))


def _arms(experiment: Experiment, terms: Terms) -> tuple[Label, ...]:
    labels = _labels(experiment)
    return tuple(labels[code] for code in control_first(labels, terms.control))


def _are_scores(answers: Array, experiment: Experiment) -> bool:
    """Tell whether the answers are estimated effects, as opposed to labels of arms.

    They are effects if they are floats, and either have several columns or hold a value that is not
    an arm's label.
    """
    if answers.dtype.kind != "f":
        return False
    return not set(np.unique(answers).tolist()) <= set(_labels(experiment)) or (
        answers.shape[1:] not in ((), (1,))
    )


def _arms_of_array(values: Array, experiment: Experiment, terms: Terms) -> Array:
    if values.dtype == bool and len(_labels(experiment)) == 2:  # True treats
        return label_array(_arms(experiment, terms))[values.ravel().astype(np.intp)]
    if not _are_scores(values, experiment):
        return values
    if terms.greater_is_better is False:
        raise ValueError(
            "With greater_is_better=False it is unclear whether a high score is good. Pass "
            "decisions, such as scores < 0, in place of the scores."
        )
    return _best_arms(values, experiment, terms)


def _best_arms(effects: Floats, experiment: Experiment, terms: Terms) -> Array:
    """Give each row the treatment whose effect exceeds its cost the most, or else the control."""
    arms = _arms(experiment, terms)
    effects = effects.reshape(len(effects), -1)
    if effects.shape[1] == len(arms):
        effects = effects[:, 1:] - effects[:, :1]
    if effects.shape[1] != len(arms) - 1 or np.isnan(effects).any():
        raise ValueError(
            f"Scores must give an effect for each row and each treatment {list(arms[1:])}, with "
            "none missing. Or pass decisions, in the treatment's labels."
        )
    if isinstance(terms.cost, str):
        raise ValueError(
            f"The cost is the metric {terms.cost!r}, so there is no number to compare the scores "
            "with. Pass decisions in their place."
        )
    sign = -1.0 if terms.greater_is_better is False else 1.0
    net = np.insert(sign * effects, 0, 0, axis=1) - terms.costs(arms)
    return label_array(arms)[net.argmax(axis=1)]
