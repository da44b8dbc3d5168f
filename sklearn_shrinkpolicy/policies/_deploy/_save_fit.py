"""Each kind of fitted state as a JSON object, and back."""

import importlib
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from ..._typing import Json, Label, Name
from ...allocation import Allocation
from ...groups import Keys, as_objects, objects
from ...moments import Moments
from .._ewm import EWMPolicy
from .._fitted._constrained_fit import ConstrainedFit
from .._fitted._fit import Fit
from .._fitted._lookup_fit import REFUSED, LookupFit
from .._fitted._multi_arm_fit import MultiArmFit
from .._fitted._rule_fit import RuleFit
from .._fitted._segment_fit import SegmentFit
from .._fitted._settings import Recipe, Settings
from .._multi_arm import MultiArmPolicy
from .._segment import SegmentPolicy
from ._json import (
    dump_floats,
    dump_keys,
    dump_value,
    load_floats,
    load_keys,
    load_positions,
    load_value,
)
from ._save_rule import dump_rule, load_rule
from ._save_segments import dump_segments, load_segments


def _classes() -> dict[str, Any]:
    """Return the policies that the package exports, by name."""
    package = importlib.import_module("..", __package__)
    exported = {name: getattr(package, name) for name in package.__all__}
    return {name: kind for name, kind in exported.items() if isinstance(kind, type)}


def check_class(kind: type) -> None:
    """Raise unless a file could name this class of policy."""
    if _classes().get(kind.__name__) is not kind:
        raise ValueError(
            f"Only {', '.join(_classes())} can be saved; got a {kind.__name__}. For a search, save "
            "its best_estimator_; for a Pipeline, its last step."
        )


def _dump_recipe(recipe: Recipe) -> Json:
    check_class(recipe.kind)
    parameters = dict(recipe.parameters)
    inner = parameters.pop("estimator", None)
    model = parameters.get("outcome_model")
    if model is not None and not isinstance(model, str):
        parameters["outcome_model"] = repr(model)
    settings = {
        "class": recipe.kind.__name__,
        "parameters": {name: dump_value(value) for name, value in parameters.items()},
    }
    return settings if inner is None else settings | {"estimator": _dump_recipe(Recipe.of(inner))}


def _load_unfitted(saved: dict[str, Any]) -> Any:
    parameters = {name: load_value(value) for name, value in saved["parameters"].items()}
    if "estimator" in saved:
        parameters["estimator"] = _load_unfitted(saved["estimator"])
    policy = _classes()[saved["class"]](**parameters)
    for name in policy.get_params(deep=False).keys() - parameters.keys() - {"estimator"}:
        raise KeyError(name)  # its default might not be what the policy was fitted with
    return policy


def dump_fit(fit: Fit) -> Json:
    """Return a fit with its settings. Its moments are saved apart, since inner fits share them."""
    names = fit.plan.names
    layout = {"columns": dump_value(names and list(names)), "arms": dump_value(list(fit.arms))}
    return _dump_recipe(fit.settings.recipe) | layout | _dump_state(fit)


@singledispatch
def _dump_state(fit: Fit) -> Json:
    raise NotImplementedError(type(fit).__name__)


_dump_state.register(RuleFit, dump_rule)


@_dump_state.register
def _dump_constrained(fit: ConstrainedFit) -> Json:
    return {
        "decisions": fit.allocation.choice.tolist(),
        "prices": dump_floats(fit.allocation.prices),
        "inner": dump_fit(fit.rule),
    }


@_dump_state.register
def _dump_multi_arm(fit: MultiArmFit) -> Json:
    return {
        "by_arm": list(map(dump_fit, fit.by_arm)),
        "decisions": fit.decisions.tolist(),
        "prices": [] if fit.allocation is None else dump_floats(fit.allocation.prices),
        "reference": fit.reference,
        "duels": list(map(dump_fit, fit.duels)),
    }


@_dump_state.register
def _dump_lookup(fit: LookupFit) -> Json:
    lookup = {
        "levels": dump_value(list(map(as_objects, fit.levels))),
        "cases": fit.cases.T.tolist(),
        "answers": fit.answers.tolist(),
        "default": fit.default,
    }
    return {"groups": dump_keys(fit.groups), "lookup": lookup}


@_dump_state.register
def _dump_segment_fit(fit: SegmentFit) -> Json:
    return dump_segments(fit) | {"inner": fit.inner and dump_fit(fit.inner)}


def load_fit(saved: Json, names: tuple[Name, ...] | None, moments: Moments | None) -> Any:
    """Undo :func:`dump_fit`."""
    policy = _load_unfitted(saved)
    settings = policy._settings()
    arms = tuple(load_value(saved["arms"]))
    if None in arms or len(set(arms)) < len(arms):
        raise ValueError("its arms do not have distinct labels")
    if "lookup" in saved:
        groups = _distinct(load_keys(saved["groups"], names))
        return _load_lookup(settings, saved["lookup"], arms, groups)
    if isinstance(policy, SegmentPolicy):
        inner = saved["inner"] and load_fit(saved["inner"], ("segment",), None)
        return load_segments(settings, saved, arms, names, inner)
    if isinstance(policy, MultiArmPolicy):
        return _load_multi_arm(settings, saved, arms, names, moments)

    fit: Fit
    if isinstance(policy, EWMPolicy):
        rule = load_fit(saved["inner"], names, moments)
        fit = ConstrainedFit.of(settings, rule, _load_allocation(saved, settings, rule))
    else:
        groups = _distinct(load_keys(saved["groups"], names, saved["orders"]))
        fit = load_rule(settings, saved, groups, arms, moments)
    if fit.arms != arms or not np.array_equal(fit.decisions, saved["decisions"]):
        raise ValueError("its decisions contradict its other fields")
    return fit


def _distinct(groups: Keys) -> Keys:
    if len(groups.unique()[0]) < len(groups):
        raise ValueError("it lists a group twice")
    return groups


def _load_allocation(saved: Json, settings: Settings, fit: Fit) -> Allocation:
    prices = load_floats(saved["prices"], len(settings.limits))
    return Allocation(load_positions(saved["decisions"], len(fit.arms), len(fit.groups)), prices)


def _load_multi_arm(
    settings: Settings,
    saved: Json,
    arms: tuple[Label, ...],
    names: tuple[Name, ...] | None,
    moments: Moments | None,
) -> MultiArmFit:
    by_arm = tuple(load_fit(inner, names, None) for inner in saved["by_arm"])
    duels = tuple(load_fit(duel, names, None) for duel in saved["duels"])
    reference = saved["reference"]
    fit = MultiArmFit.of(settings, moments, by_arm, reference, duels)
    has_duels = reference in range(1, len(arms)) and len(duels) in (0, len(arms) - 2)
    if fit.arms != arms or not has_duels:
        raise ValueError("its comparisons do not match its arms")
    return replace(fit, allocation=_load_allocation(saved, settings, fit)) if fit.limits else fit


def _load_lookup(
    settings: Settings, saved: Json, arms: tuple[Label, ...], groups: Keys
) -> LookupFit:
    n_cases = len(saved["answers"])
    levels = tuple(map(objects, load_value(saved["levels"])))
    cases = [
        load_positions(codes, len(known) + 2, n_cases)
        for codes, known in zip(saved["cases"], levels, strict=True)
    ]
    return LookupFit(
        settings,
        arms,
        groups,
        moments=None,
        shares=np.full(len(groups), np.nan),
        levels=levels,
        cases=np.column_stack(cases),
        answers=load_positions(saved["answers"], len(arms), n_cases),
        default=int(load_positions(saved["default"], len(arms), low=REFUSED)),
    )
