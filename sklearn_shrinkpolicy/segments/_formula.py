"""An effect model as one expression, in any language that has arithmetic."""

from functools import reduce
from typing import Any, Protocol

from ..moments import balanced
from ._model import MAX_SCORE, EffectModel
from ._model_sum import ModelSum
from ._terms import Lookup, Term, TermSum


class Algebra(Protocol):
    """The operations by which an engine or a database builds an expression of 8-byte numbers."""

    def number(self, value: float) -> Any: ...

    def look_up(self, lookup: Lookup) -> Any: ...

    def add(self, first: Any, second: Any) -> Any: ...

    def multiply(self, first: Any, second: Any) -> Any: ...

    def power(self, base: Any, exponent: float) -> Any: ...

    def exp(self, exponent: Any) -> Any: ...

    def clip(self, value: Any, low: float, high: float) -> Any: ...


def sum_formula(models: ModelSum, treatment: int, algebra: Algebra) -> Any:
    """Return the expression of one treatment's sum, which ``models.predict`` also gives."""
    constant = float(models.constant[treatment])
    parts = [algebra.number(constant)] if constant or not models.models else []
    for weight, model in models.parts:
        effect = effect_formula(model, treatment, algebra)
        parts.append(effect if weight == 1 else algebra.multiply(effect, algebra.number(weight)))
    return balanced(algebra.add, parts)


def effect_formula(model: EffectModel, treatment: int, algebra: Algebra) -> Any:
    """Return the expression of one treatment's effect, which ``model.predict`` also gives."""
    effect = _sum(model.additive, treatment, algebra)
    if model.linked:
        link, score, lift = model.linked
        slope = _slope(link, _sum(score, 0, algebra), algebra)
        effect = algebra.add(effect, algebra.multiply(slope, _sum(lift, treatment, algebra)))
    if model.limits is None:
        return effect
    return algebra.clip(effect, *model.limits[:, treatment].tolist())


def _slope(link: str, score: Any, algebra: Algebra) -> Any:
    """Return the slope of the inverse link, in a form that needs the score only once."""
    growth = algebra.exp(algebra.clip(score, -MAX_SCORE, MAX_SCORE))
    if link == "log":
        return growth
    # p(1 − p) = 1/4 − (p − 1/2)², where p is the chance of either answer
    chance_of_no = algebra.power(algebra.add(algebra.number(1.0), growth), -1.0)
    square = algebra.power(algebra.add(chance_of_no, algebra.number(-0.5)), 2.0)
    return algebra.add(algebra.number(0.25), algebra.multiply(algebra.number(-1.0), square))


def _sum(part: TermSum, treatment: int, algebra: Algebra) -> Any:
    own = part.of_treatment(treatment).merged()
    products = [_product(term, algebra) for term in own.terms]
    return balanced(algebra.add, [algebra.number(float(own.constant[0])), *products])


def _product(term: Term, algebra: Algebra) -> Any:
    factors = [balanced(algebra.add, list(map(algebra.look_up, each))) for each in term.factors]
    coefficient = float(term.coefficients[0])
    if coefficient != 1:
        factors.append(algebra.number(coefficient))
    return reduce(algebra.multiply, factors)
