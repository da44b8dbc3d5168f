"""The model of each row's effect (CATE): a sum of products of look-up tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._typing import Array, Floats

_CHUNK = 1 << 16  # rows whose temporaries stay in the processor's cache

Bins: TypeAlias = Any  # indexed by feature, each row's bin: an array (n_features, n_rows) or a dict


class Lookup(NamedTuple):
    """One value for each bin of a feature."""

    feature: int
    values: Floats


@dataclass(frozen=True, eq=False)
class Term:
    """A product of ``factors``, each a sum of look-ups, times one coefficient per treatment.

    Most terms are one look-up, or a product of two or three. The predicted outcome is a factor
    that sums many.
    """

    factors: tuple[tuple[Lookup, ...], ...]
    coefficients: Floats = field(default_factory=lambda: np.ones(1))

    @classmethod
    def product(cls, lookups: Iterable[Lookup], coefficient: float = 1.0) -> "Term":
        """Return the product of single look-ups, for one treatment."""
        return cls(tuple((lookup,) for lookup in lookups), np.array([coefficient]))

    @property
    def features(self) -> tuple[int, ...]:
        """The features that the term reads, sorted."""
        return tuple(sorted({lookup.feature for factor in self.factors for lookup in factor}))

    def values(self, bins: Bins) -> Floats:
        """Return the product for each row, without the coefficients."""
        return reduce(np.multiply, (add_up(factor, bins) for factor in self.factors))

    def times(self, multiplier: Floats | float) -> "Term":
        """Return the term with its coefficients multiplied."""
        return replace(self, coefficients=self.coefficients * multiplier)

    def mapped(self, change: Callable[[Lookup], Lookup]) -> "Term":
        """Return the term with each of its look-ups changed."""
        return replace(self, factors=tuple(tuple(map(change, factor)) for factor in self.factors))


def add_up(lookups: Iterable[Lookup], bins: Bins) -> Floats:
    """Return the sum of each row's entries in one or more look-ups."""
    return reduce(np.add, (values.take(bins[feature]) for feature, values in lookups))


@dataclass(frozen=True, eq=False)
class EffectModel:
    """Each treatment's gross effect is its ``constant`` plus the ``terms``."""

    constant: Floats  # (n_treatments,)
    terms: tuple[Term, ...] = ()

    def __add__(self, other: "EffectModel") -> "EffectModel":
        return EffectModel(self.constant + other.constant, self.terms + other.terms)

    def times(self, multiplier: Floats | float) -> "EffectModel":
        """Multiply the effects. A model of one treatment may get a multiplier for several."""
        terms = tuple(term.times(multiplier) for term in self.terms)
        return EffectModel(self.constant * multiplier, terms)

    @property
    def features(self) -> list[int]:
        """The features that the effects depend on, sorted."""
        return sorted({feature for term in self.terms for feature in term.features})

    def mapped(self, change: Callable[[Lookup], Lookup]) -> "EffectModel":
        """Return the model with each of its look-ups changed."""
        return replace(self, terms=tuple(term.mapped(change) for term in self.terms))

    def predict(self, bins: Bins, n_rows: int) -> Floats:
        """Return the effects, shape (n_rows, n_treatments)."""
        effects = np.tile(self.constant[:, None], n_rows)
        features = self.features
        for start in range(0, n_rows, _CHUNK):
            rows = slice(start, start + _CHUNK)
            chunk = {feature: bins[feature][rows].astype(np.intp) for feature in features}
            for term in self.terms:
                values = term.values(chunk)
                for treatment in np.flatnonzero(term.coefficients):
                    effects[treatment, rows] += term.coefficients[treatment] * values
        return effects.T


def term_sizes(model: EffectModel, bins: Array) -> Floats:
    """Return the standard deviation of each term's effects, over people of equal weight."""
    return np.array(
        [term.values(bins).std() * np.linalg.norm(term.coefficients) for term in model.terms]
    )


def importances(model: EffectModel, bins: Array) -> Floats:
    """Return the variance of the effects that each feature has a part in, shape (n_features,).

    This is Sobol's total index, by Jansen's estimator: half the mean squared change when a person
    gets another's value. ``bins`` is of people in random order, with equal weights.
    """
    n_features, n_people = bins.shape
    swapped_bins = np.roll(bins, 1, axis=1)
    changes = {feature: np.zeros((len(model.constant), n_people)) for feature in model.features}
    for term in model.terms:
        factors = np.array([add_up(factor, bins) for factor in term.factors])
        product = factors.prod(axis=0)
        for feature in term.features:
            # A factor is a sum, so only this feature's look-up in it has to be done again.
            swapped = factors.copy()
            for values, factor in zip(swapped, term.factors, strict=True):
                for table in (lookup.values for lookup in factor if lookup.feature == feature):
                    values += table.take(swapped_bins[feature]) - table.take(bins[feature])
            changes[feature] += np.outer(term.coefficients, swapped.prod(axis=0) - product)

    variances = np.zeros(n_features)
    variances[list(changes)] = [(change**2).sum() / (2 * n_people) for change in changes.values()]
    return variances
