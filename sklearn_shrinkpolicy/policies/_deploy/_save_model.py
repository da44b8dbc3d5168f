"""The fields of a saved effect model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._typing import Floats, Json
from ...segments import EffectModel, Feature, Lookup, Term
from ._json import load_floats


def dump_model(model: EffectModel, place: Mapping[int, int]) -> Json:
    """Return the model, with each feature numbered by its ``place`` in the file."""
    terms = [
        {
            "coefficients": term.coefficients.tolist(),
            "factors": [
                [[place[feature], values.tolist()] for feature, values in factor]
                for factor in term.factors
            ],
        }
        for term in model.terms
    ]
    return {"constant": model.constant.tolist(), "terms": terms}


def load_model(saved: Json, features: Sequence[Feature], n_treatments: int) -> EffectModel:
    """Undo :func:`dump_model`."""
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
    return EffectModel(constant, tuple(terms))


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
