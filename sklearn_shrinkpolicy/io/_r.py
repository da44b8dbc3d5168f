"""R's data frames, with haven's labels and missing codes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._optional import require
from .._options import option
from .._typing import Floats
from ._source import ColumnNotes, ReadOptions, Source, loaded_source, simplest


class _Labelled(NamedTuple):
    """A column that haven brought from Stata, SPSS or SAS."""

    values: Any
    notes: ColumnNotes


class _DataFrame(NamedTuple):
    """A data frame, with notes on its columns by position."""

    cells: pd.DataFrame
    notes: dict[int, ColumnNotes]


def open_r(path: Path, single: bool, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Open an rds file, or the data frame of an rda file that ``sheet`` or the columns pick."""
    frames = _frames(path, single, options.encoding)
    names = [name for name in frames if options.sheet in (None, name)]
    if len(names) > 1:
        keys = set(map(simplest, wanted))
        names = [name for name in names if keys <= set(map(simplest, frames[name].cells))]
    if len(names) != 1:
        raise ValueError(
            f"The R file holds the data frames {list(frames)}. Exactly one is needed. If there are "
            f"several, choose one with {option('sheet')}."
        )
    return loaded_source(*frames[names[0]])


class _Constructors(dict[str, Any]):
    """Builds an R object by the first of its classes that is known, as a tibble by data.frame.

    rdata would do the same, but warns of every class that it passes over.
    """

    def get(self, name: str, default: Any = None) -> Any:
        return self._construct

    def _construct(self, values: Any, attributes: Mapping[str, Any]) -> Any:
        known = [name for name in attributes["class"] if name in self]
        return self[known[0]](values, attributes) if known else values


def _frames(path: Path, single: bool, encoding: str | None) -> dict[str, _DataFrame]:
    rdata = require("rdata", "files")
    known = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": partial(_frame, rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]),
        **_COLUMN_CLASSES,
        "haven_labelled": _labelled,
        "labelled": _labelled,
    }
    parsed = rdata.parser.parse_data(path.read_bytes(), extension=".rds" if single else ".rda")
    content = rdata.conversion.convert(
        parsed, _Constructors(known), default_encoding=encoding or "utf-8"
    )
    named = {"": content} if single else content
    return {str(name): value for name, value in named.items() if isinstance(value, _DataFrame)}


def _frame(build: Any, columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> _DataFrame:
    flat = {}
    notes = {}
    for position, (name, values) in enumerate(_flattened(columns)):
        flat[name] = values
        if isinstance(values, _Labelled):
            flat[name], notes[position] = values
    return _DataFrame(build(flat, attributes), notes)


def _flattened(columns: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the columns. Those of a matrix or an inner frame get names such as x.1, as R prints."""
    for name, values in columns.items():
        if isinstance(values, _DataFrame):
            yield from ((f"{name}.{inner}", cells.array) for inner, cells in values.cells.items())
        elif getattr(values, "ndim", 1) != 2:
            yield name, values
        elif values.shape[1] == 1:
            yield name, _array(values)[:, 0]
        else:
            yield from (
                (f"{name}.{number}", cells)
                for number, cells in enumerate(_array(values).T, start=1)
            )


def _array(values: Any) -> Any:
    """A vector or matrix that has names comes as an xarray."""
    return values.to_numpy() if hasattr(values, "dims") else values


def _unmasked(values: Any) -> Floats:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _integer64(values: Any, _: Any) -> Any:
    """bit64 keeps an integer's bits in a double, and its least value is NA."""
    integers = np.ascontiguousarray(np.ma.getdata(_array(values)), dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """After addNA, one of the levels is itself missing."""
    levels = np.asarray(attributes["levels"]).tolist()
    positions = np.nan_to_num(_unmasked(codes)).astype(int).clip(min=0)
    values = np.array([None, *levels], dtype=object)[positions]
    categories = [level for level in levels if level is not None]
    return pd.Categorical(values, categories, ordered="ordered" in attributes["class"])


def _dates(days: Any, _: Any) -> pd.DatetimeIndex:
    seconds = 24 * 3600 * _unmasked(days)
    return pd.DatetimeIndex(np.where(np.isinf(seconds), np.nan, seconds).astype("datetime64[s]"))


def _local_times(fields: Mapping[str, Any], _: Any) -> pd.DatetimeIndex:
    """POSIXlt counts years from 1900, and months from 0."""
    names = {"mday": "day", "hour": "hour", "min": "minute", "sec": "second"}
    parts = pd.DataFrame({ours: _unmasked(fields[theirs]) for theirs, ours in names.items()})
    parts["year"] = 1900 + _unmasked(fields["year"])
    parts["month"] = 1 + _unmasked(fields["mon"])
    return pd.DatetimeIndex(pd.to_datetime(parts.dropna()).reindex(parts.index))


_COLUMN_CLASSES: dict[str, Callable[[Any, Any], Any]] = {
    "factor": _factor,
    "ordered": _factor,
    "Date": _dates,
    "POSIXct": lambda seconds, _: pd.to_datetime(_unmasked(seconds), unit="s", utc=True),
    "POSIXlt": _local_times,
    "integer64": _integer64,
}


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Hmisc gives the same class to a column of any kind that has a title."""
    for name in attributes["class"]:
        if name in _COLUMN_CLASSES:
            return _COLUMN_CLASSES[name](values, attributes)

    codes = attributes.get("labels", ())
    labels = {}
    if hasattr(codes, "dims"):
        names = codes[codes.dims[0]].to_numpy().tolist()
        pairs = zip(codes.to_numpy().tolist(), names, strict=True)
        labels = {code: name for code, name in pairs if not pd.isna(code)}
    missing = [(code, code) for code in np.asarray(attributes.get("na_values", [])).tolist()]
    if "na_range" in attributes:
        missing.append(tuple(np.asarray(attributes["na_range"]).tolist()))
    return _Labelled(values, ColumnNotes(labels, tuple(missing)))
