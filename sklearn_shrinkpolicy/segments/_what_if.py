"""What a model's effects would be if people had other values in a few of their columns."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from .._typing import Array, Floats
from ._model import EffectModel
from ._terms import Bins, Lookup, TermSum, add_up


class WhatIf:
    """Predicts some people's effects with the bins of a few features replaced.

    The terms' values are cached, so only the terms that read a replaced feature are computed again.
    ``effects`` holds the people's unchanged effects, shape (n_people, n_treatments).
    """

    def __init__(self, model: EffectModel, bins: Bins, n_people: int) -> None:
        self._model = model
        self._sums = [_HeldSum(part, bins, n_people) for part in model.sums]
        self.effects = self.effects_with({})

    def effects_with(self, other_bins: Mapping[int, Array]) -> Floats:
        """Return the effects if each feature in ``other_bins`` had the bins given there.

        The bins broadcast against (n_people,). The result has shape (..., n_people, n_treatments).
        """
        return self._model.combine([held.values_with(other_bins) for held in self._sums])


class _HeldSum:
    """One sum of terms, with the value of each term's factors for each person."""

    def __init__(self, part: TermSum, bins: Bins, n_people: int) -> None:
        self._bins = bins
        self._values = part.predict(bins, n_people)
        self._terms = [
            (term, set(term.features), [add_up(factor, bins) for factor in term.factors])
            for term in part.terms
        ]

    def values_with(self, other_bins: Mapping[int, Array]) -> Floats:
        values = self._values
        for term, features, factors in self._terms:
            if features.isdisjoint(other_bins):
                continue
            moved = [
                held + self._change(lookups, other_bins)
                for held, lookups in zip(factors, term.factors, strict=True)
            ]
            change = reduce(np.multiply, moved) - reduce(np.multiply, factors)
            values = values + change[..., None] * term.coefficients
        return values

    def _change(self, lookups: tuple[Lookup, ...], other_bins: Mapping[int, Array]) -> Floats | int:
        return sum(
            table.take(other_bins[feature]) - table.take(self._bins[feature])
            for feature, table in lookups
            if feature in other_bins
        )


def importances(model: EffectModel, bins: Array) -> Floats:
    """Return the variance of the effects that involves each feature, shape (n_features,).

    This is Sobol's total index before normalising, by Jansen's estimator: half the mean squared
    change in the effects when each person gets another person's value of the feature. It is summed
    over the treatments. ``bins``, shape (n_features, n_people), is of people in random order, with
    equal weights.
    """
    n_features, n_people = bins.shape
    people = WhatIf(model, bins, n_people)
    variances = np.zeros(n_features)
    for feature in model.features:
        change = people.effects_with({feature: np.roll(bins[feature], 1)}) - people.effects
        variances[feature] = (change**2).sum() / (2 * n_people)
    return variances
