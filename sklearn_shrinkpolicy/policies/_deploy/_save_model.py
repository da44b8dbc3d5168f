"""The fields of a saved effect model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._typing import Floats, Json
from ...segments import EffectModel, Feature, Linked, Lookup, ModelSum, Term, TermSum
from ._json import load_floats


def dump_model(model: EffectModel, place: Mapping[int, int]) -> Json:
    """Return the model, with each feature numbered by its ``place`` in the file."""
    linked = None
    if model.linked:
        link, score, lift = model.linked
        linked = {"link": link, "score": _dump_sum(score, place), "lift": _dump_sum(lift, place)}
    limits = None if model.limits is None else model.limits.tolist()
    return _dump_sum(model.additive, place) | {"linked": linked, "limits": limits}


def dump_model_sum(models: ModelSum | None, place: Mapping[int, int]) -> Json | None:
    """Return a weighted sum of models, if there is one."""
    if models is None:
        return None
    parts = [{"weight": weight} | dump_model(model, place) for weight, model in models.parts]
    return {"constant": models.constant.tolist(), "parts": parts}


def load_model_sum(saved: Json, features: Sequence[Feature], n_treatments: int) -> ModelSum:
    """Undo :func:`dump_model_sum`."""
    parts = saved["parts"]
    models = tuple(load_model(part, features, n_treatments) for part in parts)
    weights = _finite([part["weight"] for part in parts], len(parts))
    return ModelSum(_finite(saved["constant"], n_treatments), models, tuple(weights.tolist()))


def _dump_sum(part: TermSum, place: Mapping[int, int]) -> Json:
    terms = [
        {
            "coefficients": term.coefficients.tolist(),
            "factors": [
                [[place[feature], values.tolist()] for feature, values in factor]
                for factor in term.factors
            ],
        }
        for term in part.terms
    ]
    return {"constant": part.constant.tolist(), "terms": terms}


def load_model(saved: Json, features: Sequence[Feature], n_treatments: int) -> EffectModel:
    """Undo :func:`dump_model`."""
    linked = limits = None
    if saved["linked"] is not None:
        linked = _load_linked(saved["linked"], features, n_treatments)
    if saved["limits"] is not None:
        limits = _finite(saved["limits"], 2, n_treatments)
        if (limits[0] >= limits[1]).any():
            raise ValueError("the limits of its model's effects are not in order")
    return EffectModel(_load_sum(saved, features, n_treatments), linked, limits)


def _load_linked(saved: Json, features: Sequence[Feature], n_treatments: int) -> Linked:
    if saved["link"] not in ("logit", "log"):
        raise ValueError("its model has an unknown link")
    score = _load_sum(saved["score"], features, 1)
    return Linked(saved["link"], score, _load_sum(saved["lift"], features, n_treatments))


def _load_sum(saved: Json, features: Sequence[Feature], n_treatments: int) -> TermSum:
    constant = _finite(saved["constant"], n_treatments)
    terms = []
    for term in saved["terms"]:
        factors = tuple(
            tuple(_lookup(features, feature, values) for feature, values in factor)
            for factor in term["factors"]
        )
        if not factors or not all(factors):
            raise ValueError("a term of its model is empty")
        terms.append(Term(factors, _finite(term["coefficients"], n_treatments)))
    part = TermSum(constant, tuple(terms))
    with np.errstate(over="ignore", invalid="ignore"):
        if not math.isfinite(part.bound):
            raise ValueError("its model's effects overflow")
    return part


def _finite(values: object, *shape: int) -> Floats:
    array = load_floats(values, *shape)
    if not np.isfinite(array).all():
        raise ValueError("its model lacks a number")
    return array


def _lookup(features: Sequence[Feature], feature: int, values: object) -> Lookup:
    return Lookup(range(len(features))[feature], _finite(values, features[feature].size))
