"""Values as JSON, keeping their types and every digit."""

import datetime
import json
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Floats, Name
from ...groups import Coded, Keys, as_objects, code_column, coded, keys_of, objects, plain

MAX_DEPTH = 64


def dump_value(value: Any) -> Any:
    """Return JSON's own form of a value, or an object whose one key names its type."""
    value = plain(value) if value is not pd.NaT else None
    if isinstance(value, Coded):
        return {"coded": [str(value), dump_value(value.code)]}
    if isinstance(value, uuid.UUID):
        return {"uuid": str(value)}
    if value is None or value is pd.NA or isinstance(value, bool | int | str):
        return None if value is pd.NA else value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, Mapping):
        return {"dict": [[dump_value(key), dump_value(item)] for key, item in value.items()]}
    if isinstance(value, pd.Series):
        return {"series": [dump_value(value.index), dump_value(value.tolist())]}
    if isinstance(value, pd.DataFrame):
        return {
            "frame": [dump_value(part) for part in (value.index, value.columns, value.to_numpy())]
        }
    if isinstance(value, pd.Index):
        return {"index": [dump_value(list(value.names)), dump_value(value.tolist())]}
    if isinstance(value, tuple):
        return {"tuple": [dump_value(item) for item in value]}
    if isinstance(value, list | set | frozenset | range | np.ndarray):
        return [dump_value(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return {"timestamp": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, datetime.time):
        return {"time": value.isoformat()}
    if isinstance(value, pd.Interval):
        return {"interval": [dump_value(value.left), dump_value(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise ValueError(
        f"The {type(value).__name__} {value!r:.60} cannot be saved as JSON. Convert such keys and "
        "labels to text or numbers before fitting."
    )


def _index(names: list[Any], entries: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(entries, names=names)
    mixed = len(set(map(type, entries))) > 1
    return pd.Index(entries, object if mixed else None, name=names[0], tupleize_cols=False)


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "dict": dict,
    "series": lambda parts: pd.Series(parts[1], index=parts[0]),
    "frame": lambda parts: pd.DataFrame(parts[2], index=parts[0], columns=parts[1]),
    "index": lambda parts: _index(*parts),
    "tuple": tuple,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "time": datetime.time.fromisoformat,
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "coded": lambda parts: coded(*parts),
    "uuid": uuid.UUID,
}


def load_value(value: Any, depth: int = 0) -> Any:
    """Undo :func:`dump_value`."""
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [load_value(item, depth + 1) for item in value]
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _READERS[kind](load_value(content, depth + 1))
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
    stated = {at: objects(load_value(order)) for at, order in enumerate(orders) if order}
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
    orders = (keys.orders.get(at) for at in range(len(keys.levels)))
    return [None if order is None else dump_value(as_objects(order)) for order in orders]
