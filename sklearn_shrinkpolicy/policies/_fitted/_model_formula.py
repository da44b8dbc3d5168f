"""An effect model as arithmetic within an engine, on look-ups that are joined to its rows."""

import operator
from collections.abc import Callable
from functools import reduce

import narwhals.stable.v2 as nw

from ..._typing import Array, Floats, Vector
from ...moments import balanced
from ...segments import MAX_SCORE, EffectModel, Lookup, Term, TermSum


class ModelFormula:
    """A :class:`Formula` for a ``model`` of net effects. Its keys are the model's features."""

    def __init__(self, model: EffectModel, bins_of: Callable[[int, Vector], Array]) -> None:
        self._model = model
        self._bins_of = bins_of
        self._lookups: dict[tuple[int, bytes], tuple[str, Lookup]] = {}
        for part in model.sums:
            part.mapped(self._register)

    def _register(self, lookup: Lookup) -> Lookup:
        name = f"lookup{len(self._lookups)}"
        self._lookups.setdefault((lookup.feature, lookup.values.tobytes()), (name, lookup))
        return lookup

    def inputs(self, position: int, values: Vector) -> dict[str, Floats]:
        """Return the look-ups of one key's values, by name."""
        feature = self._model.features[position]
        bins = self._bins_of(feature, values)
        return {
            name: lookup.values[bins]
            for name, lookup in self._lookups.values()
            if lookup.feature == feature
        }

    def scores(self) -> list[nw.Expr]:
        """Return each treatment's net effect."""
        return list(map(self._effect, range(len(self._model.additive.constant))))

    def _effect(self, treatment: int) -> nw.Expr:
        model = self._model
        effect = self._sum(model.additive, treatment)
        if model.linked:
            link, score, lift = model.linked
            effect += _slope(link, self._sum(score, 0)) * self._sum(lift, treatment)
        if model.limits is None:
            return effect
        return effect.clip(*model.limits[:, treatment].tolist())

    def _sum(self, part: TermSum, treatment: int) -> nw.Expr:
        products = [
            self._product(term) * float(term.coefficients[treatment])
            for term in part.terms
            if term.coefficients[treatment]
        ]
        constant = nw.lit(float(part.constant[treatment]), nw.Float64)
        return balanced(operator.add, [constant, *products])

    def _product(self, term: Term) -> nw.Expr:
        sums = (balanced(operator.add, list(map(self._column, factor))) for factor in term.factors)
        return reduce(operator.mul, sums)

    def _column(self, lookup: Lookup) -> nw.Expr:
        return nw.col(self._lookups[lookup.feature, lookup.values.tobytes()][0])


def _slope(link: str, score: nw.Expr) -> nw.Expr:
    """Return the slope of the inverse link, in a form that needs the score only once."""
    growth = score.clip(-MAX_SCORE, MAX_SCORE).exp()
    if link == "log":
        return growth
    return 0.25 - (1 / (1 + growth) - 0.5) ** 2
