"""Segments, or the effect model itself, as SQL."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Floats
from ...groups import as_objects
from ...segments import MAX_SCORE, DatePart, EffectModel, Feature, Term, TermSum
from .._fitted._segment_fit import SegmentFit
from ._sql_derived import derived_expression
from ._sql_writer import Writer


def segment_expression(sql: Writer, fit: SegmentFit) -> Any:
    """Return the expression that gives each row its arm."""
    reader = fit.reader
    for source in reader.inputs.values():
        _check_unit(source)
    for feature in reader.features.values():
        if feature.derivation:
            sql.define(feature.name, derived_expression(sql, feature))
    if fit.segments is None:
        return _best_arm(sql, fit)

    usual = int(np.bincount(fit.decisions).argmax())
    cases = []
    for segment, decision in zip(fit.segments, fit.decisions, strict=True):
        if decision != usual:
            tests = (_holds(sql, fit.features[number], mask) for number, mask in segment.items())
            cases.append((sql.exp.and_(*tests), sql.value(fit.arms[decision])))
    return sql.case(cases, sql.value(fit.arms[usual]))


def _check_unit(feature: Feature) -> None:
    if feature.unit == "days":
        raise ValueError(
            f"Column {feature.name!r} holds durations, which SQL dialects do not share. Fit on "
            "numbers."
        )
    if feature.unit not in ("", "UTC"):
        kind = "dates" if feature.kind == "date" else "numbers"
        raise ValueError(
            f"Column {feature.name!r} held {kind} as text, which SQL would not read. Fit on it as "
            f"{kind}."
        )


def _has_intervals(feature: Feature) -> bool:
    return feature.is_level and isinstance(feature.cuts[0], pd.Interval)


def _is_missing(sql: Writer, feature: Feature) -> Any:
    is_whole = isinstance(feature.derivation, DatePart)
    missing = sql.is_missing(feature.name, feature.kind in ("number", "binary") and not is_whole)
    if not _has_intervals(feature):
        return missing
    in_no_interval = sql.exp.not_(sql.is_in(feature.name, as_objects(feature.cuts)))
    return sql.exp.or_(missing, in_no_interval)


def _holds(sql: Writer, feature: Feature, mask: Array) -> Any:
    """Return a test that is true for these bins, and otherwise false or NULL."""
    exp = sql.exp
    missing = _is_missing(sql, feature)
    if feature.is_level:
        test = _among_levels(sql, feature, mask)
    elif mask[:-1].any():
        test = _within(sql, feature, *np.flatnonzero(mask[:-1])[[0, -1]])
    else:
        test = exp.false()
    if mask[-1]:
        return exp.or_(test, missing)
    is_null_when_missing = isinstance(missing, exp.Is) and not isinstance(test, exp.Boolean)
    return test if is_null_when_missing else exp.and_(test, exp.not_(missing))


def _among_levels(sql: Writer, feature: Feature, mask: Array) -> Any:
    holds_others = bool(mask[-2]) and not _has_intervals(feature)
    listed = as_objects(feature.cuts)[mask[:-2] != holds_others]
    if not len(listed):
        return sql.exp.true() if holds_others else sql.exp.false()
    test = sql.is_in(feature.name, listed)
    return sql.exp.not_(test) if holds_others else test


def _within(sql: Writer, feature: Feature, first: int, last: int) -> Any:
    """Test for the bins from ``first`` to ``last``."""
    low = _threshold(feature, first - 1) if first else None
    high = _threshold(feature, last) if last < len(feature.cuts) else None
    return sql.between(feature.name, low, high, "left" if feature.kind == "date" else "right")


def _threshold(feature: Feature, position: int) -> Any:
    cut = feature.cuts[position]
    return pd.Timestamp(cut, unit="s", tz=feature.unit or None) if feature.kind == "date" else cut


def _best_arm(sql: Writer, fit: SegmentFit) -> Any:
    """Return the first treatment with the highest net effect, unless that is negative."""
    model = fit.deciding_model
    control, *treatments = map(sql.value, fit.arms)
    effects = [_effect(sql, model, fit.features, number) for number in range(len(treatments))]
    if len(effects) == 1:
        is_treated = sql.exp.GTE(this=effects[0], expression=sql.value(0))
        return sql.case([(is_treated, treatments[0])], control)
    best = sql.greatest([*(effect.copy() for effect in effects), sql.double(0.0)])
    return sql.case(list(zip(effects, treatments, strict=True)), control, of=best)


def _effect(sql: Writer, model: EffectModel, features: Sequence[Feature], treatment: int) -> Any:
    effect = _sum(sql, model.additive, features, treatment)
    if model.linked:
        link, score, lift = model.linked
        slope = _slope(sql, link, _sum(sql, score, features, 0))
        lifted = sql.exp.Mul(this=slope, expression=_sum(sql, lift, features, treatment))
        effect = sql.sum([effect, lifted])
    return effect if model.limits is None else sql.clip(effect, *model.limits[:, treatment])


def _slope(sql: Writer, link: str, score: Any) -> Any:
    """Return the slope of the inverse link, in a form that needs the score only once."""
    growth = sql.call("EXP", sql.clip(score, -MAX_SCORE, MAX_SCORE))
    if link == "log":
        return growth
    chance_of_no = sql.call("POWER", sql.sum([sql.double(1), growth]), sql.double(-1))
    square = sql.call("POWER", sql.sum([chance_of_no, sql.double(-0.5)]), sql.double(2))
    return sql.exp.Paren(this=sql.exp.Sub(this=sql.double(0.25), expression=square))


def _sum(sql: Writer, part: TermSum, features: Sequence[Feature], treatment: int) -> Any:
    terms = [term for term in part.terms if term.coefficients[treatment]]
    products = [_product(sql, term, features, term.coefficients[treatment]) for term in terms]
    return sql.sum([sql.double(part.constant[treatment]), *products])


def _product(sql: Writer, term: Term, features: Sequence[Feature], coefficient: float) -> Any:
    product = sql.double(coefficient)
    for factor in term.factors:
        lookups = [_lookup(sql, features[feature], values) for feature, values in factor]
        product = sql.exp.Mul(this=product, expression=sql.sum(lookups))
    return product


def _lookup(sql: Writer, feature: Feature, values: Floats) -> Any:
    """Return the value of each row's bin. Bins with one value share a test."""
    tests = [_is_missing(sql, feature)]
    results = [values[-1]]
    if feature.is_level:
        levels = as_objects(feature.cuts)
        for value in np.setdiff1d(values[:-2], values[-2]):
            tests.append(sql.is_in(feature.name, levels[values[:-2] == value]))
            results.append(value)
    else:
        for last in np.flatnonzero(np.diff(values[:-1])).tolist():
            tests.append(_within(sql, feature, 0, last))
            results.append(values[last])
    cases = list(zip(tests, map(sql.scientific, results), strict=True))
    return sql.as_double(sql.case(cases, sql.scientific(values[-2])))
