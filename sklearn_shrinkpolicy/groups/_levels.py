"""The distinct values of a column, in one order whatever container they came in."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Label, Vector
from ..parsing import widen

_TYPED = {"integer": np.int64, "floating": np.float64, "boolean": np.bool_}


class Coded(str):
    """A value label from Stata, SPSS or SAS, which remembers the ``code`` that it stands for."""

    code: Any


def coded(label: str, code: Any) -> Coded:
    """Return a label with its code."""
    text = Coded(label)
    text.code = code
    return text


def plain(value: Label) -> Any:
    """Return a numpy scalar as the Python value that it stands for."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.float32):
        return widen(np.array([value])).item()
    return value.item() if isinstance(value, np.generic) else value


def objects(values: Vector) -> Array:
    """Return a one-dimensional object array, even of tuples."""
    return np.fromiter(values, dtype=object, count=len(values))


def _sort_key(value: Label) -> tuple[str, Any]:
    if isinstance(value, Real | Decimal):
        return "", value
    ordered = isinstance(value, str | bytes | pd.Timestamp | pd.Timedelta | pd.Interval | pd.Period)
    return type(value).__name__, value if ordered else repr(value)


def sort_levels(values: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values, and each value's position among them.

    Missing values get the position after the last level. Values that Python calls equal (1,
    1.0 and True) are one level, and no others are: ints beside floats are not rounded.
    """
    present = ~np.asarray(pd.isna(values))
    known = values[present]
    if known.dtype.kind in "OUST":
        known = _narrow(known.astype(object))
    if known.dtype.kind == "c":
        raise ValueError("Complex data not supported. Groups and arms need real numbers or text.")

    if known.dtype.kind == "O":
        levels, ranks = _sort_objects(known)
    else:
        levels, ranks = np.unique(_widest(known), return_inverse=True)
    positions = np.full(len(values), len(levels), dtype=np.intp)
    positions[present] = ranks
    return levels, positions


def _sort_objects(values: Array) -> tuple[Array, Array]:
    only_text = pd.api.types.infer_dtype(values) == "string"
    distinct = dict.fromkeys(values)
    ordered = sorted(distinct) if only_text else sorted(distinct, key=_sort_key)
    rank = dict(zip(ordered, range(len(ordered)), strict=True))
    return objects(ordered), np.fromiter(map(rank.get, values), np.intp, len(values))


def _widest(values: Array) -> Array:
    """Convert numbers to int64 or float64, so that levels do not depend on how they were stored."""
    kind = values.dtype.kind
    if kind == "f":
        return widen(values)
    if kind == "i" or (kind == "u" and values.max(initial=0) < 2**63):
        return values.astype(np.int64, copy=False)
    return values


def _narrow(values: Array) -> Array:
    """Give objects of one kind their own dtype, where that loses nothing."""
    kind = pd.api.types.infer_dtype(values)
    if kind in _TYPED:
        try:
            return values.astype(_TYPED[kind])
        except OverflowError:
            pass
    if kind == "complex":
        return values.astype(complex)
    return values if kind == "string" else objects([plain(value) for value in values])


def join_levels(parts: list[Array]) -> Array:
    """Concatenate levels without letting numpy convert one kind to another."""
    filled = [part for part in parts if len(part)] or parts[:1]
    if len({part.dtype for part in filled}) == 1:
        return np.concatenate(filled)
    return np.concatenate([as_objects(part) for part in filled])


def as_objects(levels: Array) -> Array:
    """Return levels as Python values, with times as pandas' own."""
    if levels.dtype.kind in "mM":
        return pd.Index(levels).to_numpy(dtype=object)
    return levels.astype(object)
