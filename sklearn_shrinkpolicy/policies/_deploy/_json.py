"""Values as JSON, keeping their types and every digit."""

import datetime
import json
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Array, Floats, Name
from ...groups import Coded, Keys, as_objects, code_column, coded, keys_of, objects, plain

MAX_DEPTH = 64


def dump_value(value: Any) -> Any:
    """Return JSON's own form of a value, or an object whose one key names its type."""
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    value = plain(value)
    if isinstance(value, list | set | frozenset | range | np.ndarray):
        return [dump_value(item) for item in value]
    is_plain_text = isinstance(value, str) and not isinstance(value, Coded)
    if (
        is_plain_text
        or isinstance(value, int)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    for name, codec in _CODECS.items():
        if isinstance(value, codec.kind):
            return {name: dump_value(codec.write(value))}
    raise ValueError(
        f"The {type(value).__name__} {value!r:.60} cannot be saved as JSON. Convert such keys and "
        "labels to text or numbers before fitting."
    )


def _index(names: list[Any], entries: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(entries, names=names)
    mixed = len(set(map(type, entries))) > 1
    return pd.Index(entries, object if mixed else None, name=names[0], tupleize_cols=False)


def _cells(frame: pd.DataFrame) -> Array:
    """Return a frame's cells, with categories as text so that none is read back as a number."""
    categorical = frame.select_dtypes("category").columns
    return frame.astype(dict.fromkeys(categorical, str)).to_numpy()


class _Codec(NamedTuple):
    """How to ``write`` a kind of value as simpler ones, and to ``read`` it back from those."""

    kind: type
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


_CODECS = {
    "coded": _Codec(Coded, lambda label: [str(label), label.code], lambda saved: coded(*saved)),
    "uuid": _Codec(uuid.UUID, str, uuid.UUID),
    "float": _Codec(float, repr, float),
    "dict": _Codec(Mapping, lambda mapping: list(map(list, mapping.items())), dict),
    "series": _Codec(
        pd.Series,
        lambda series: [series.index, series.tolist()],
        lambda saved: pd.Series(saved[1], index=saved[0]),
    ),
    "frame": _Codec(
        pd.DataFrame,
        lambda frame: [frame.index, frame.columns, _cells(frame)],
        lambda saved: pd.DataFrame(saved[2], index=saved[0], columns=saved[1]),
    ),
    "index": _Codec(
        pd.Index, lambda index: [list(index.names), index.tolist()], lambda saved: _index(*saved)
    ),
    "tuple": _Codec(tuple, list, tuple),
    "timestamp": _Codec(pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "timedelta": _Codec(pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "time": _Codec(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "interval": _Codec(
        pd.Interval,
        lambda interval: [interval.left, interval.right, interval.closed],
        lambda saved: pd.Interval(*saved),
    ),
    "period": _Codec(
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda saved: pd.Period(ordinal=saved[0], freq=saved[1]),
    ),
    "decimal": _Codec(Decimal, str, Decimal),
    "bytes": _Codec(bytes, bytes.hex, bytes.fromhex),
}


def load_value(value: Any, depth: int = 0) -> Any:
    """Undo :func:`dump_value`."""
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [load_value(item, depth + 1) for item in value]
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _CODECS[kind].read(load_value(content, depth + 1))
    return value


def dump_floats(values: Floats | float) -> Any:
    """Return nested lists of numbers, with null for NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def load_floats(values: Any, *shape: int) -> Floats:
    """Undo :func:`dump_floats`, and check the shape."""
    array = np.array(values, dtype=float)
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"an array has the shape {array.shape} in place of {shape}")
    return array.reshape(shape)


def load_positions(values: Any, count: int, *shape: int, low: int = 0) -> Array:
    """Read whole numbers from ``low`` to below ``count``, and check the shape."""
    array = load_floats(values, *shape)
    if not ((array % 1 == 0) & (array >= low) & (array < count)).all():
        raise ValueError("a position is out of range")
    return array.astype(np.intp)


def dump_keys(keys: Keys) -> list[Any]:
    """Return one list of values per column, with null for missing."""
    columns = []
    for levels, codes in zip(keys.levels, keys.codes.T, strict=True):
        dumped = objects([*map(dump_value, as_objects(levels)), None])
        columns.append(dumped[codes].tolist())
    return columns


def load_keys(
    columns: list[Any], names: tuple[Name, ...] | None = None, orders: Sequence[Any] = ()
) -> Keys:
    """Undo :func:`dump_keys` and :func:`dump_orders`."""
    keys = keys_of([code_column(objects(load_value(column))) for column in columns], names)
    stated = {
        position: objects(load_value(order)) for position, order in enumerate(orders) if order
    }
    return replace(keys, orders=stated)


def render(value: Any, indent: str = "") -> str:
    """Write JSON with one line per field, and each list of plain values on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        fields = (f"{inner}{json.dumps(key)}: {render(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(fields) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict) and len(value[0]) > 1:
        return "[\n" + ",\n".join(inner + render(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def dump_orders(keys: Keys) -> list[Any]:
    """Return each column's stated order of levels, or null."""
    orders = (keys.orders.get(column) for column in range(len(keys.levels)))
    return [None if order is None else dump_value(as_objects(order)) for order in orders]
