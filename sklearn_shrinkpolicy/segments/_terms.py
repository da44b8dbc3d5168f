"""Functions of binned columns that are sums of products of look-up tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._typing import Floats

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
class TermSum:
    """For each treatment, a ``constant`` plus the ``terms``.

    A model of the outcome uses the same type, as if there were a single treatment.
    """

    constant: Floats  # (n_treatments,)
    terms: tuple[Term, ...] = ()

    def __add__(self, other: "TermSum") -> "TermSum":
        return TermSum(self.constant + other.constant, self.terms + other.terms)

    def times(self, multiplier: Floats | float) -> "TermSum":
        """Multiply the sum. Multipliers (n_treatments,) expand a one-treatment sum to several."""
        terms = tuple(term.times(multiplier) for term in self.terms if np.any(multiplier))
        return TermSum(self.constant * multiplier, terms)

    @property
    def features(self) -> list[int]:
        """The features that the sum depends on, sorted."""
        return sorted({feature for term in self.terms for feature in term.features})

    def mapped(self, change: Callable[[Lookup], Lookup]) -> "TermSum":
        """Return the sum with each of its look-ups changed."""
        return replace(self, terms=tuple(term.mapped(change) for term in self.terms))

    @property
    def bound(self) -> float:
        """An upper bound on the absolute value of any treatment's sum."""
        sizes = np.abs(self.constant)
        for term in self.terms:
            factors = [sum(np.abs(values).max() for _, values in each) for each in term.factors]
            sizes = sizes + np.abs(term.coefficients) * np.prod(factors)
        return float(sizes.max())

    def of_treatment(self, treatment: int) -> "TermSum":
        """Return the sum for one treatment alone, without the terms that it does not have."""
        terms = tuple(
            replace(term, coefficients=term.coefficients[[treatment]])
            for term in self.terms
            if term.coefficients[treatment]
        )
        return TermSum(self.constant[[treatment]], terms)

    def merged(self) -> "TermSum":
        """Return this one-treatment sum with a single main-effect table for each feature."""
        tables: dict[int, Floats] = {}
        products = []
        for term in self.terms:
            if len(term.factors) > 1:
                products.append(term)
                continue
            for feature, values in term.factors[0]:
                tables[feature] = tables.get(feature, 0) + term.coefficients[0] * values
        singles = [Term.product([Lookup(*table)]) for table in tables.items()]
        return replace(self, terms=(*singles, *products))

    def predict(self, bins: Bins, n_rows: int) -> Floats:
        """Return the sums, shape (n_rows, n_treatments)."""
        sums = np.tile(self.constant[:, None], n_rows)
        features = self.features
        for start in range(0, n_rows, _CHUNK):
            rows = slice(start, start + _CHUNK)
            chunk = {feature: bins[feature][rows].astype(np.intp) for feature in features}
            for term in self.terms:
                values = term.values(chunk)
                for treatment in np.flatnonzero(term.coefficients):
                    sums[treatment, rows] += term.coefficients[treatment] * values
        return sums.T
