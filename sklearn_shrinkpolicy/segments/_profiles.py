"""The partial dependence of an effect model on one column, or on a pair of columns."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Floats
from ._model import EffectModel
from ._sizes import MAX_CELLS
from ._terms import Lookup, TermSum
from ._what_if import WhatIf


class Profile(NamedTuple):
    """The partial dependence of the effect on one or two ``features``.

    ``effects`` has one axis for each feature's bins. ``size`` is the standard deviation of a single
    feature's effects, or of a pair's interaction after both main effects are removed.
    """

    features: tuple[int, ...]
    effects: Floats
    size: float


def profiles(model: EffectModel, shares: Mapping[int, Floats], treatment: int) -> list[Profile]:
    """Return the profile of each feature, and of each pair that shares a product, largest first.

    ``shares`` maps each feature to the share of the people in each of its bins. The features are
    taken as independent.
    """
    terms = model.additive.terms + (model.linked.lift.terms if model.linked else ())
    products = [term for term in terms if len(term.features) == len(term.factors)]
    pairs = {pair for term in products for pair in combinations(term.features, 2)}
    mean = _mean_effect(model.additive, shares, treatment)
    linked = _LinkedPart(model, shares, treatment)

    results = []
    for features in [(feature,) for feature in model.features] + sorted(pairs):
        margins = [shares[feature] for feature in features]
        if math.prod(map(len, margins)) > 10 * MAX_CELLS:
            continue
        effects = mean + _departures(model.additive, shares, features, treatment)
        effects += linked.averaged(features)
        if model.limits is not None:
            effects = np.clip(effects, *model.limits[:, treatment])
        results.append(Profile(features, effects, _size(effects, margins)))
    return sorted(results, key=lambda profile: -profile.size)


class _LinkedPart:
    """Averages the linked part of a model over simulated people, since it has no closed form."""

    def __init__(self, model: EffectModel, shares: Mapping[int, Floats], treatment: int) -> None:
        self._model = EffectModel(model.additive.times(0), model.linked)
        self._shares = shares
        self._treatment = treatment

    def averaged(self, features: tuple[int, ...]) -> Floats | float:
        """Return the mean in each cell of these features' bins. A finer grid gets fewer people."""
        if not self._model.linked:
            return 0.0
        shape = [len(self._shares[feature]) for feature in features]
        n_people = min(40 * MAX_CELLS // math.prod(shape), 2000)
        people = WhatIf(self._model, self._people(n_people), n_people)
        grid = dict(zip(features, np.indices(shape)[..., None], strict=True))
        return people.effects_with(grid)[..., self._treatment].mean(axis=-1)

    def _people(self, n_people: int) -> dict[int, Array]:
        """Return bins that have each feature's shares, in independent orders: a Latin hypercube."""
        rng = np.random.default_rng(0)
        quantiles = (np.arange(n_people) + 0.5) / n_people
        return {
            feature: rng.permutation(np.searchsorted(np.cumsum(shares)[:-1], quantiles))
            for feature, shares in self._shares.items()
        }


def _mean_effect(model: TermSum, shares: Mapping[int, Floats], treatment: int) -> float:
    """Return the mean of one treatment's sum, with the features taken as independent."""
    mean = model.constant[treatment]
    for term in model.terms:
        value = math.prod(_averaged(factor, {}, shares) for factor in term.factors)
        if len(term.factors) == 2:  # factors that share a feature are correlated
            value += _covariance(*term.factors, shares)
        mean += term.coefficients[treatment] * value
    return float(mean)


def _covariance(
    first: tuple[Lookup, ...], second: tuple[Lookup, ...], shares: Mapping[int, Floats]
) -> float:
    """Return the covariance of two sums of look-ups, which arises from their shared features."""
    of_second = dict(second)
    return sum(
        float(shares[feature] @ ((values - shares[feature] @ values) * of_second[feature]))
        for feature, values in first
        if feature in of_second
    )


def _departures(
    model: TermSum, shares: Mapping[int, Floats], features: tuple[int, ...], treatment: int
) -> Floats:
    """Return the sum's mean in each cell of these features' bins, less its overall mean."""
    weights = reduce(np.multiply.outer, (shares[feature] for feature in features))
    grid = dict(zip(features, np.indices(weights.shape).reshape(len(features), -1), strict=True))

    effects = np.zeros(weights.shape)
    for term in model.terms:
        if set(term.features) & set(features):
            factors = (_averaged(factor, grid, shares) for factor in term.factors)
            effects += term.coefficients[treatment] * np.reshape(math.prod(factors), weights.shape)
    return effects - (weights * effects).sum()


def _size(effects: Floats, margins: Sequence[Floats]) -> float:
    """Return the standard deviation of the effects after centring them along each axis."""
    for axis, shares in enumerate(margins):
        effects = effects - np.average(effects, axis, shares, keepdims=True)
    return float(np.sqrt((reduce(np.multiply.outer, margins) * effects**2).sum()))


def _averaged(
    factor: tuple[Lookup, ...], grid: Mapping[int, Array], shares: Mapping[int, Floats]
) -> Any:
    """Return a factor on the grid, with the mean for each look-up whose feature is not in it."""
    return sum(
        values[grid[feature]] if feature in grid else shares[feature] @ values
        for feature, values in factor
    )
