"""The fields of a saved effect model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._typing import Floats, Json
from ...segments import EffectModel, Feature, Linked, Lookup, Term, TermSum
from ._json import load_floats


def dump_model(model: EffectModel, place: Mapping[int, int]) -> Json:
    """Return the model, with each feature numbered by its ``place`` in the file."""
    linked = None
    if model.linked:
        link, score, lift = model.linked
        linked = {"link": link, "score": _dump_sum(score, place), "lift": _dump_sum(lift, place)}
    limits = None if model.limits is None else model.limits.tolist()
    return _dump_sum(model.additive, place) | {"linked": linked, "limits": limits}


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
    if not math.isfinite(sum(map(_largest_size, terms))):
        raise ValueError("its model's effects overflow")
    return TermSum(constant, tuple(terms))


def _largest_size(term: Term) -> float:
    sizes = (sum(float(np.abs(values).max()) for _, values in factor) for factor in term.factors)
    return math.prod(sizes) * float(np.abs(term.coefficients).max())


def _finite(values: object, *shape: int) -> Floats:
    array = load_floats(values, *shape)
    if not np.isfinite(array).all():
        raise ValueError("its model lacks a number")
    return array


def _lookup(features: Sequence[Feature], feature: int, values: object) -> Lookup:
    return Lookup(range(len(features))[feature], _finite(values, features[feature].size))
