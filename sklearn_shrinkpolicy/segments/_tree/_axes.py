"""The ways in which a tree may order a feature's bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from ..._typing import Array, Floats
from .._features import Feature
from .._model import EffectModel
from .._sizes import MAX_CELLS
from .._terms import TermSum
from .._what_if import importances

_MAX_FEATURES = 12
_SLIGHT = 1e-3  # a feature with less of the effects' variance is not split on
_FEW_LEVELS = 12
_MAX_ORDERS = 3  # of a feature with more levels
_MAX_PAIRS = 3
_NOTABLE = 0.05  # the part of the effects' variance that makes an interaction worth a look ahead


@dataclass(frozen=True, eq=False)
class Axis:
    """Each of a ``feature``'s bins has a ``position``.

    A split cuts the first ``n_ordered`` positions in two runs, and sends the rest to either side.
    With none in order, it takes any set of positions.
    """

    feature: int
    position: Array
    n_ordered: int

    @cached_property
    def size(self) -> int:
        """The number of positions."""
        return int(self.position.max()) + 1


def find_axes(
    features: Sequence[Feature], model: EffectModel, bins: Array
) -> tuple[list[Axis], list[tuple[int, int]]]:
    """Return the axes of the features that matter, and the pairs of them that interact.

    ``bins`` is of people in random order, with equal weights.
    """
    variances = importances(model, bins)
    terms = model.linearised(bins)
    sizes = np.array(
        [term.values(bins).std() * np.linalg.norm(term.coefficients) for term in terms.terms]
    )
    largest = np.argsort(-variances, kind="stable")[:_MAX_FEATURES]
    axes = []
    for number in largest[variances[largest] > _SLIGHT * variances.sum()].tolist():
        axes += _axes_of(number, features[number], terms, sizes)

    total = model.predict(bins, bins.shape[1]).var(axis=0).sum()
    pairs = [
        (first, second)
        for pair in _interactions(terms, sizes**2 / (total or 1))
        for first, second in product(range(len(axes)), repeat=2)
        if (axes[first].feature, axes[second].feature) == pair
        and axes[first].size * axes[second].size <= MAX_CELLS
    ]
    return axes, pairs[:_MAX_PAIRS]


def _axes_of(number: int, feature: Feature, model: TermSum, sizes: Floats) -> list[Axis]:
    """Many levels are ordered by the model's look-ups: a free choice would fit other columns."""
    if feature.kind != "level":
        return [Axis(number, np.arange(feature.size), feature.size - 1 - feature.is_level)]
    if len(feature.cuts) <= _FEW_LEVELS:
        return [Axis(number, np.arange(feature.size), 0)]

    tables = [
        lookup.values
        for term in np.argsort(-sizes, kind="stable")
        for factor in model.terms[term].factors
        for lookup in factor
        if lookup.feature == number
    ]
    positions = [np.unique(values, return_inverse=True)[1] for values in tables[:_MAX_ORDERS]]
    return [Axis(number, position, int(position.max()) + 1) for position in positions]


def _interactions(model: TermSum, parts: Floats) -> list[tuple[int, ...]]:
    """Return the pairs of features whose products explain a notable part, the largest first."""
    by_pair: dict[tuple[int, ...], float] = {}
    for term, part in zip(model.terms, parts, strict=True):
        if len(term.features) == len(term.factors):
            for pair in combinations(term.features, 2):
                by_pair[pair] = by_pair.get(pair, 0.0) + part
    notable = [pair for pair, part in by_pair.items() if part > _NOTABLE]
    return sorted(notable, key=lambda pair: -by_pair[pair])
