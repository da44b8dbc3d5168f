"""Choose the features that a tree may split on, and the orders in which to cut their bins."""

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

# The most features that a tree may split on. More can find a better tree, and take longer.
_MAX_FEATURES = 12
# A feature with a smaller share of the total importance is not split on. A lower value admits
# features that hardly change the effects.
_SLIGHT = 1e-3
# Up to this many levels, a split may group the levels freely. With more, a free grouping could fit
# the effects of other columns by chance, so the model's tables fix the order of the levels.
_FEW_LEVELS = 12
# The most orders that are tried for a feature with more levels. Each costs as much as a feature.
_MAX_ORDERS = 3
# The most pairs of axes on which a split looks ahead. Each costs a two-way table at every node.
_MAX_PAIRS = 3
# The share of the effects' variance that an interaction needs for a look ahead. A lower value
# spends that time on weaker interactions too.
_NOTABLE = 0.05


@dataclass(frozen=True, eq=False)
class Axis:
    """An arrangement of a ``feature``'s bins. ``position``, shape (n_bins,), places each bin.

    A split cuts the first ``n_ordered`` positions at a threshold, and sends the remaining
    positions, such as missing values, to either side. If ``n_ordered`` is 0, a split may take any
    set of positions.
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
    """Return the axes of the important features, and the pairs of axis numbers that interact.

    ``bins``, shape (n_features, n_people), is of people in random order, with equal weights.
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
    """Return the axes of one feature.

    An ordered feature keeps its order, and a feature with few levels needs none. A feature with
    many levels gets one axis for each of its largest terms, sorted by that term's values. ``sizes``
    holds the standard deviation of each of the model's terms.
    """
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
    """Return the pairs of features with a notable interaction, the strongest first.

    ``parts`` holds each term's variance as a share of the variance of the effects.
    """
    by_pair: dict[tuple[int, ...], float] = {}
    for term, part in zip(model.terms, parts, strict=True):
        if len(term.features) == len(term.factors):
            for pair in combinations(term.features, 2):
                by_pair[pair] = by_pair.get(pair, 0.0) + part
    notable = [pair for pair, part in by_pair.items() if part > _NOTABLE]
    return sorted(notable, key=lambda pair: -by_pair[pair])
